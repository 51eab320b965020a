import type { Grant, Peek, Want } from "../../codec/native/directory-messages.ts";
import type { ByteRange } from "../../codec/native/range-messages.ts";
import { required } from "../../core/assert.ts";
import { isKind } from "../../core/errors.ts";
import { Limiter } from "../../core/limiter.ts";
import { ignoreFailure } from "../../core/tasks.ts";
import type { ConnectionPool } from "../../net/native/connection-pool.ts";
import type { Locator, NoSlot, Slot, Slots, WaitLimit } from "../../transfer/locate/locator.ts";
import { ServerFinder } from "../../transfer/locate/server-finder.ts";
import { RemoteFile } from "../../transfer/read/remote-file.ts";
import { Task } from "../../transfer/task.ts";
import type { MemberSlots } from "./member-slots.ts";
import type { WaitDeadline } from "./slot-choice.ts";
import { takeSlot } from "./slot-choice.ts";

/** A server frees a slot a moment after the directory does. */
const BUSY_MS_MIN = 1000;
const WINDOW_PIECES = 4;
/** With more readers than this, each holds one piece only, so that memory stays small in a crowd. */
const READING_AHEAD_MAX = 8;

let readers = 0;

export interface ReadingParts {
  readonly name: string;
  readonly slots: MemberSlots;
  readonly deadline: WaitDeadline;
  /** A slot that has been taken already. */
  readonly held?: Grant | undefined;
  /** How long to go on asking a server that says it is busy, by `performance.now()`. */
  readonly untilMs: number;
  readonly signal: AbortSignal;
  /** The pool may last only as long as this signal. */
  pool(signal: AbortSignal): ConnectionPool;
}

/** One read of one name for a client of a gateway. It finds, retries and checks as `cl` does. End it with `close`. */
export class Reading extends Task {
  readonly pool: ConnectionPool;
  readonly locator: StoreLocator;
  readonly finder: ServerFinder;
  #file: RemoteFile | undefined;

  constructor(parts: ReadingParts) {
    super({ signal: parts.signal, timeoutMs: Math.max(BUSY_MS_MIN, parts.untilMs - performance.now()) });
    this.pool = parts.pool(this.signal);
    this.locator = new StoreLocator(parts);
    this.finder = new ServerFinder(this, { name: parts.name });
    readers++;
  }

  /** It opens the file at the first call. */
  async file(): Promise<RemoteFile> {
    this.#file ??= await RemoteFile.open(this.finder, this.signal);
    return this.#file;
  }

  /** A chunk's memory is used again once the next is asked for. */
  chunks(range: ByteRange): AsyncGenerator<Uint8Array> {
    return required(this.#file, "the open file").read(range, () =>
      readers > READING_AHEAD_MAX ? 1 : WINDOW_PIECES,
    );
  }

  /** Resolves when the slots may be used again, or closed. */
  close(): Promise<void> {
    readers--;
    this.#file?.close();
    this.end();
    return this.locator.idle();
  }
}

/** Asks the store in this process. A server that has failed is not tried again: an HTTP client does that itself. */
class StoreLocator implements Locator {
  readonly #parts: ReadingParts;
  /** A member takes one call at a time. */
  readonly #turn = new Limiter();
  readonly #failed = new Set<string>();
  #held: Grant | undefined;

  constructor(parts: ReadingParts) {
    this.#parts = parts;
    this.#held = parts.held;
  }

  async awaitSlot(want: Want, { signal }: WaitLimit): Promise<Slot | NoSlot> {
    const { slots, deadline } = this.#parts;
    for (const server of want.avoid ?? []) this.#failed.add(server);
    const held = this.#held && this.#slotOf(this.#held);
    this.#held = undefined;
    if (held && !this.#failed.has(held.grant.server)) return held;
    held?.release();
    const avoid = this.#failed.size > 0 ? [...this.#failed] : undefined;
    try {
      return this.#slotOf(
        await this.#turn.run(() => takeSlot(slots, { ...want, avoid }, { deadline, signal })),
      );
    } catch (error) {
      if (avoid && isKind(error, "not-found")) return "avoided";
      throw error;
    }
  }

  async trySlot(want: Want): Promise<Slot | undefined> {
    const grant = await this.#turn.run(() => this.#parts.slots.trySlot(want));
    return grant && this.#slotOf(grant);
  }

  /** A gateway reads one file at a time. */
  async takeSlots(): Promise<Slots[]> {
    return [];
  }

  async peek(want: Want): Promise<Peek> {
    const held = this.#held;
    if (held && !want.avoid?.includes(held.server)) return { state: "busy", queued: 0, location: held };
    return this.#turn.run(() => this.#parts.slots.peek(want));
  }

  idle(): Promise<void> {
    return this.#turn.run(() => {});
  }

  #slotOf(grant: Grant): Slot {
    let isHeld = true;
    const release = (): void => {
      if (isHeld) ignoreFailure(this.#turn.run(() => this.#parts.slots.release(this.#parts.name, grant)));
      isHeld = false;
    };
    return { grant, lost: false, release };
  }
}
