import type { Grant, Location, Peek, Want } from "../../codec/native/directory-messages.ts";
import { formatAddress } from "../../core/address.ts";
import { debug, debugError } from "../../core/log.ts";
import { quoted } from "../../core/names.ts";
import type { Member, Refused, Store } from "../../repository/store.ts";
import type { QueuePlace, SlotDirectory } from "../../transfer/locate/slot-directory.ts";

function grantIn(outcome: Grant | Refused): Grant | undefined {
  if (typeof outcome === "string") return undefined;
  debug(() => `Granted ${quoted(outcome.name)} at ${formatAddress(outcome)} to the gateway.`);
  return outcome;
}

/** The slots of one HTTP request, as a member of the store in this process. Await each call before the next. */
export class MemberSlots implements SlotDirectory<Grant> {
  readonly #member: Member;
  #onOffer: (() => void) | undefined;

  constructor(store: Store) {
    this.#member = store.join({ notify: () => this.#onOffer?.() });
  }

  async trySlot(want: Want): Promise<Grant | undefined> {
    return grantIn(await this.#member.obtain(want));
  }

  async peek(want: Want): Promise<Peek> {
    return this.#member.peek(want);
  }

  enqueue(want: Want, wake: () => void): QueuePlace<Grant> {
    const member = this.#member;
    let state: "queued" | "offered" | "accepted" = "queued";
    this.#onOffer = () => {
      if (state === "queued") state = "offered";
      wake();
    };
    return {
      joined: Promise.try(() => member.wait(want)),
      get isOffered() {
        return state !== "queued";
      },
      async accept() {
        state = "accepted";
        return grantIn(await member.accept(want));
      },
      async leave() {
        if (state === "accepted") return;
        await Promise.try(() => member.cancelWait(want.name)).catch((error) =>
          debugError("leave a queue", error),
        );
      },
    };
  }

  async release(name: string, { server }: Location): Promise<void> {
    await this.#member.release({ name, server });
  }

  /** Gives up every slot. If the store is away, they expire by themselves. */
  async close(): Promise<void> {
    await Promise.try(() => this.#member.close()).catch((error) => debugError("give back a slot", error));
  }
}
