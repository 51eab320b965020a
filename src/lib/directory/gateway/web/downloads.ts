import type { Grant, Location } from "../../../codec/native/directory-messages.ts";
import { refusal } from "../../../codec/native/refusals.ts";
import { formatAddress } from "../../../core/address.ts";
import { required } from "../../../core/assert.ts";
import { DfrError, isKind } from "../../../core/errors.ts";
import { debug, debugError } from "../../../core/log.ts";
import { quoted } from "../../../core/names.ts";
import type { Exchange } from "../../../net/http/exchange.ts";
import { HttpRefusal } from "../../../net/http/refusal.ts";
import { nameInPath, waitMsOf } from "../../../net/http/target.ts";
import type { Store } from "../../../repository/store.ts";
import { describeUnreadable } from "../../../transfer/locate/away.ts";
import { MemberSlots } from "../member-slots.ts";
import type { GatewayOptions } from "../options.ts";
import { preferSlot, takeSlot, unavailableError } from "../slot-choice.ts";
import { HandOvers } from "./hand-overs.ts";
import { breaksIfRedirected, doorFor, redirect } from "./redirect.ts";
import { Relay } from "./relay.ts";

interface Download {
  readonly exchange: Exchange;
  readonly name: string;
  readonly slots: MemberSlots;
  readonly waitMs: number;
  /** When `?wait=` runs out, by `performance.now()`. */
  readonly untilMs: number;
}

/** `/files/NAME` on the gateway: takes a slot as `cl` does, then redirects or relays. */
export class Downloads {
  readonly relay: Relay;
  redirects = 0;
  readonly #options: GatewayOptions;
  readonly #handOvers = new HandOvers();

  constructor(options: GatewayOptions) {
    this.#options = options;
    this.relay = new Relay(options);
  }

  /** `store` is the repository as this client may see it. */
  async answer(exchange: Exchange, store: Store): Promise<void> {
    const name = nameInPath(exchange.target.path);
    const waitMs = waitMsOf(exchange.target);
    const slots = new MemberSlots(store);
    let handedOver: Grant | undefined;
    try {
      handedOver = await this.#serve({ exchange, name, slots, waitMs, untilMs: performance.now() + waitMs });
    } catch (error) {
      if (isKind(error, "not-found")) await this.#refuseIfUnreadable(store, name);
      throw error;
    } finally {
      if (handedOver) this.#handOvers.keep(handedOver, () => void slots.close());
      else await slots.close();
    }
  }

  /** Resolves to the slot that the client is on its way to, if any. */
  async #serve(download: Download): Promise<Grant | undefined> {
    const { exchange, name, slots, waitMs } = download;
    const isHead = exchange.method === "HEAD";
    const limit = { deadline: this.#handOvers.deadline(name, waitMs), signal: exchange.signal };
    const hasDoor = async (location: Location): Promise<boolean> =>
      (await doorFor(exchange, location, this.#options)) !== undefined;
    const want = { name };
    // HEAD needs no slot, except on a server that can tell a size only by sending the file.
    const seen = isHead ? (await slots.peek(want)).location : undefined;
    const held = seen?.content
      ? undefined
      : await preferSlot(slots, want, { held: await takeSlot(slots, want, limit), suits: hasDoor });
    const location = held ?? required(seen, "the location for a HEAD");
    const relay = (): Promise<void> =>
      this.relay.send(exchange, { ...download, deadline: limit.deadline, held });
    try {
      return (await this.#sendTo(location, download, relay)) === "redirected" && !isHead ? held : undefined;
    } catch (error) {
      throw exchange.signal.aborted ? error : this.#relayFault(error, name);
    }
  }

  /** A name that no server has registered may be in a folder that a server cannot read. */
  async #refuseIfUnreadable(store: Store, name: string): Promise<void> {
    const unreadable = describeUnreadable((await store.status()).servers, `${name}/`);
    if (unreadable) throw unavailableError(name, unreadable);
  }

  /** What to answer when no server could send it. */
  #relayFault(error: unknown, name: string): unknown {
    if (!(error instanceof DfrError) || ["busy", "settling", "changed"].includes(error.kind)) return error;
    if (error.kind === "not-found") return refusal("unknown", name);
    const message = error.message.replace(/^Cannot fetch/, "Cannot relay");
    this.#options.gate.warnRarely("relay", message);
    return new HttpRefusal(502, message);
  }

  async #sendTo(
    location: Location,
    { exchange, untilMs }: Download,
    relay: () => Promise<void>,
  ): Promise<"redirected" | "relayed"> {
    const doorUrl = await doorFor(exchange, location, this.#options);
    if (doorUrl !== undefined && breaksIfRedirected(exchange, location.name)) {
      try {
        await relay();
        return "relayed";
      } catch (error) {
        // The door may still do, as when only the client trusts its certificate.
        const isAnswer = error instanceof HttpRefusal || isKind(error, "busy", "settling", "changed");
        if (isAnswer || exchange.status !== undefined || exchange.signal.aborted) throw error;
        debugError(`relay ${quoted(location.name)}`, error);
      }
    }
    debug(
      () =>
        `${doorUrl ? "Redirecting" : "Relaying"} ${quoted(location.name)}: it is at ${formatAddress(location)}.`,
    );
    if (doorUrl === undefined) {
      await relay();
      return "relayed";
    }
    await redirect(
      exchange,
      { doorUrl, name: location.name, waitMs: untilMs - performance.now() },
      this.#options,
    );
    this.redirects++;
    return "redirected";
  }
}
