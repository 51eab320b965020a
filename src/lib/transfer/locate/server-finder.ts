import { Command } from "../../codec/native/codes.ts";
import { AVOIDED_SERVERS_MAX, type Location, type Want } from "../../codec/native/directory-messages.ts";
import { FileFacts } from "../../codec/native/file-messages.ts";
import { refusal } from "../../codec/native/refusals.ts";
import { formatAddress } from "../../core/address.ts";
import { asDfrError, DfrError, isKind } from "../../core/errors.ts";
import { debug, debugError } from "../../core/log.ts";
import { quoted } from "../../core/names.ts";
import { backoffMs, retry, sleep } from "../../core/time.ts";
import { openSource } from "../read/sources/open-source.ts";
import type { Source } from "../read/sources/source.ts";
import type { Task } from "../task.ts";
import { timeoutError } from "../task.ts";
import { noteConflict } from "./conflict-notice.ts";
import { awaitHashing } from "./hash-wait.ts";
import type { NoSlot, Slot, WaitLimit } from "./locator.ts";
import { describeFault, ServerHealth } from "./server-health.ts";
import { RETURN_MS } from "./slot-queue.ts";

const RETRY_MS_MAX = 1000;
const BUSY_RETRY_MS_MAX = 200;
/** Without waiting: the client before us may have told the directory sooner than the server. */
const BUSY_RETRIES_WITHOUT_WAIT = 1;
const DOWN_MS = 10_000;

/** A file open on a real server, and the slot that goes with it. */
export interface ServerSource {
  readonly source: Source;
  slot: Slot;
}

export function closeServerSource({ source, slot }: ServerSource): void {
  source.close();
  slot.release();
}

export interface Wanted {
  readonly name: string;
  readonly sha256?: string | undefined;
  /** The name comes from a listing. If it or its hash has gone, it is not waited for. */
  readonly listed?: boolean | undefined;
}

/** Finds servers for one file: queues for them, and goes on to others when they fail. */
export class ServerFinder {
  readonly health = new ServerHealth();
  readonly #task: Task;
  readonly #name: string;
  readonly #sha256: string | undefined;
  readonly #listed: boolean | undefined;
  #unknownUntilMs: number | undefined;

  /** `sha256` is what the user asked for, if anything. */
  constructor(task: Task, { name, sha256, listed }: Wanted) {
    this.#task = task;
    this.#name = name;
    this.#sha256 = sha256;
    this.#listed = listed;
    for (const [server, { address, error, untilMs }] of task.downServers) {
      if (untilMs > performance.now()) this.health.inherit(server, address, error);
    }
  }

  /** With `continuing`, only that content will do: throws `changed` when no server has it any more. */
  next(signal: AbortSignal, continuing?: string): Promise<ServerSource> {
    return retry({ pauseMsMax: RETRY_MS_MAX, signal }, async () =>
      this.#openWhenFree(await this.#slot({ signal }, continuing), signal, { continuing }),
    );
  }

  /** For a server that knows only `get_file`, which must be told where to begin. It keeps the slot. */
  async reopen({ source, slot }: ServerSource, offset: number, signal: AbortSignal): Promise<ServerSource> {
    source.close();
    const opened = await this.#openWhenFree(slot, signal, { offset });
    if (opened) return opened;
    throw this.health.error(this.#name);
  }

  /** A slot at one more server with exactly this content, if nobody is queued for it. */
  async spareSlot(sha256: string, held: string[]): Promise<Slot | undefined> {
    const avoid = [...held, ...this.health.givenUp].slice(0, AVOIDED_SERVERS_MAX);
    return this.#task.locator.trySlot({ name: this.#name, sha256, avoid, spare: true });
  }

  async openSpare(slot: Slot, sha256: string, signal: AbortSignal): Promise<ServerSource | undefined> {
    const startedMs = performance.now();
    try {
      return { slot, source: await this.#open(slot.grant, signal, sha256) };
    } catch (error) {
      slot.release();
      if (!signal.aborted && !isKind(error, "busy")) this.failed(slot.grant, error, startedMs);
      return undefined;
    }
  }

  /** Waits until some server has the file, and says which. It never waits for a slot: our own transfer may hold the last. */
  async locate(signal: AbortSignal): Promise<Location> {
    const want = { name: this.#name, sha256: this.#sha256, avoid: this.health.suspects };
    const { location } = await this.#task.locator.peek(want, signal);
    if (location) return location;
    const found = new AbortController();
    let copy: Location | undefined;
    const onCopy = (seen: Location): void => {
      copy = seen;
      found.abort();
    };
    try {
      const slot = await this.#slot({ signal: AbortSignal.any([signal, found.signal]), onCopy });
      slot.release();
      return slot.grant;
    } catch (error) {
      if (!copy) throw error;
      return copy;
    }
  }

  /** What a real server says of the file, by default once it has hashed it. Undefined if the server offers no hashes. */
  async describe(signal: AbortSignal, { wait = true } = {}): Promise<FileFacts | undefined> {
    const { facts } = await retry<{ facts?: FileFacts }>({ pauseMsMax: RETRY_MS_MAX, signal }, async () => {
      const location = await this.locate(signal);
      if (!location.content) return {};
      const startedMs = performance.now();
      try {
        const request = { name: location.name, wait };
        const asked = this.#task.pool.with(
          location,
          (to) => to.call(Command.getHash, request, FileFacts),
          signal,
        );
        const facts = await (location.content.sha256 || !wait
          ? asked
          : awaitHashing(this.#task, this.#name, asked, signal));
        if (!wait) return { facts };
        // The reply has no checksum of its own. It counts once the directory says the same.
        const registered = location.content.sha256 ?? (await this.locate(signal)).content?.sha256;
        if (facts.sha256 !== undefined && facts.sha256 === registered) return { facts };
        throw new DfrError("changed", "It has another version now.");
      } catch (error) {
        signal.throwIfAborted();
        if (isKind(error, "busy") && this.#task.waitLeftMs <= 0) throw error;
        this.failed(location, error, startedMs);
        return undefined;
      }
    });
    return facts;
  }

  failed(location: Location, cause: unknown, startedMs: number): void {
    const error = asDfrError(cause);
    const address = formatAddress(location);
    debug(`${address} failed for ${quoted(this.#name)}: ${error.message}`);
    this.health.add(location, error, { tookMs: performance.now() - startedMs });
    if (isKind(cause, "changed", "settling", "not-found")) return;
    this.#task.notice(`Trouble with ${quoted(this.#name)}: ${describeFault(address, error)}`);
    if (error.kind === "unreachable") this.#unknownUntilMs = performance.now() + RETURN_MS;
  }

  #want(avoid: string[], continuing?: string): Want {
    return {
      name: this.#name,
      sha256: continuing ?? this.#sha256,
      avoid: avoid.length > 0 ? avoid : undefined,
    };
  }

  /** Servers that have not failed come first; the others are tried again only when there are none. */
  async #slot(watch: Pick<WaitLimit, "signal" | "onCopy">, continuing?: string): Promise<Slot> {
    const { health } = this;
    if (health.hasTooManyFailures) throw health.error(this.#name);
    const limit: WaitLimit = {
      ...watch,
      unknownUntilMs: this.#unknownUntilMs,
      listed: this.#listed,
      hashMustExist: continuing !== undefined,
      // It will come back under the same id, and deserves a new try then.
      onAway: (servers) => {
        for (const { id } of servers) {
          health.clear(id);
          this.#task.downServers.delete(id);
        }
      },
    };
    const { suspects } = health;
    let outcome = await this.#task.locator.awaitSlot(this.#want(suspects, continuing), limit);
    if (outcome === "avoided" && suspects.length > health.givenUp.length) {
      outcome = await this.#task.locator.awaitSlot(this.#want(health.givenUp, continuing), limit);
    }

    if (typeof outcome === "string") throw this.#noSlotError(outcome, continuing);
    const { conflict, content } = outcome.grant;
    if (conflict && content) {
      const byHash = this.#sha256 !== undefined;
      noteConflict(this.#task, this.#name, { content, address: formatAddress(outcome.grant), byHash });
    }
    return outcome;
  }

  #noSlotError(why: NoSlot, continuing: string | undefined): DfrError {
    if (why === "mismatch" && continuing)
      return new DfrError("changed", `${quoted(this.#name)} has changed.`);
    return why === "avoided" || (why === "unknown" && this.health.hasFaults)
      ? this.health.error(this.#name)
      : refusal(why, this.#name);
  }

  /** The server decides on its own slots. While it is busy, we keep our turn and ask again. */
  async #openWhenFree(
    first: Slot,
    signal: AbortSignal,
    { continuing, offset }: { continuing?: string; offset?: number },
  ): Promise<ServerSource | undefined> {
    const task = this.#task;
    let slot = first;
    try {
      for (let attempt = 0; ; attempt++) {
        const startedMs = performance.now();
        try {
          return { slot, source: await this.#open(slot.grant, signal, continuing ?? this.#sha256, offset) };
        } catch (error) {
          signal.throwIfAborted();
          if (!isKind(error, "busy")) {
            this.#failedToOpen(slot.grant, error, startedMs);
            slot.release();
            return undefined;
          }
          if (task.options.wait === false && attempt >= BUSY_RETRIES_WITHOUT_WAIT + slot.grant.copies - 1)
            throw error;
        }
        if (task.waitLeftMs <= 0) throw timeoutError(task, this.#name, "every slot is taken");
        if (attempt > 0) task.emit({ type: "waiting", name: this.#name, reason: "queued" });
        slot = await this.#betterSlot(slot, continuing);
        await sleep(backoffMs(attempt - 2, BUSY_RETRY_MS_MAX), signal);
      }
    } catch (error) {
      slot.release();
      throw error;
    }
  }

  async #betterSlot(slot: Slot, continuing: string | undefined): Promise<Slot> {
    if (slot.grant.copies < 2) return slot;
    const want = this.#want(
      [slot.grant.server, ...this.health.suspects].slice(0, AVOIDED_SERVERS_MAX),
      continuing,
    );
    const other = await this.#task.locator
      .trySlot(want)
      .catch((error) => void debugError("ask for a slot at another server", error));
    if (other) slot.release();
    return other ?? slot;
  }

  #failedToOpen(location: Location, error: unknown, startedMs: number): void {
    this.failed(location, error, startedMs);
    if (!isKind(error, "unreachable") || !this.health.isGivenUp(location.server)) return;
    const down = { error, address: formatAddress(location), untilMs: performance.now() + DOWN_MS };
    this.#task.downServers.set(location.server, down);
  }

  async #open(
    location: Location,
    signal: AbortSignal,
    sha256: string | undefined,
    offset?: number,
  ): Promise<Source> {
    const { pool, options } = this.#task;
    const source = await openSource(location, {
      pool,
      offset,
      signal,
      compress: options.compress,
    });
    const differs = sha256 !== undefined && (source.facts.sha256 ?? sha256) !== sha256;
    if (!differs && !signal.aborted) return source;
    source.close();
    throw new DfrError("changed", "It has another version now.");
  }
}
