import type { Scope } from "../auth/scope.ts";
import { Condition } from "../core/condition.ts";
import type { Log } from "../core/log.ts";
import { quoted } from "../core/names.ts";

/** Who a transfer is for. */
export interface Requester {
  readonly door: "native" | "http" | "ftp" | "cm" | "repair";
  /** Its address, as logs show it. */
  readonly peer: string;
  readonly user?: string;
  /** Set if it has a scoped token. */
  readonly scope?: Scope;
  /** Aborts when the requester has gone, and ends any wait made on its behalf. */
  readonly signal?: AbortSignal;
}

export type Direction = "sent" | "received";

export interface Totals {
  bytes: number;
  completed: number;
  failed: number;
}

export interface TransferMeter {
  moved(bytes: number): void;
  /** Call it once. */
  finish(completed: boolean): void;
}

/** Counts and logs the transfers of every door. */
export class TransferLog {
  running = 0;
  readonly finished = new Condition();
  /** By door, then by direction. */
  readonly totals = new Map<Requester["door"], Record<Direction, Totals>>();
  readonly #log: Log | undefined;

  /** Without a log, transfers are only counted. */
  constructor(log?: Log) {
    this.#log = log;
  }

  get sentBytes(): number {
    return [...this.totals.values()].reduce((sum, { sent }) => sum + sent.bytes, 0);
  }

  begin(
    direction: Direction,
    name: string,
    { door, peer, user }: Requester,
    startedMs = performance.now(),
  ): TransferMeter {
    const zero = (): Totals => ({ bytes: 0, completed: 0, failed: 0 });
    const ofDoor = this.totals.get(door) ?? { sent: zero(), received: zero() };
    this.totals.set(door, ofDoor);
    const totals = ofDoor[direction];
    let bytes = 0;
    this.running++;
    return {
      moved(count) {
        bytes += count;
        totals.bytes += count;
      },
      finish: (completed) => {
        this.running--;
        totals[completed ? "completed" : "failed"]++;
        this.finished.notify();
        if (!this.#log) return;
        const durationMs = Math.round(performance.now() - startedMs);
        const what = `${bytes} bytes of ${quoted(name)}`;
        const message = direction === "sent" ? `Sent ${what} to ${peer}` : `Received ${what} from ${peer}`;
        const fields = { event: "transfer", direction, door, name, peer, user, bytes, durationMs, completed };
        this.#log.info(completed ? `${message}.` : `${message}, unfinished.`, fields);
      },
    };
  }
}
