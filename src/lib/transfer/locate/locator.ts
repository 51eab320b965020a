import type { AwayServer } from "../../codec/native/away-messages.ts";
import type { Grant, Location, Peek, Want } from "../../codec/native/directory-messages.ts";
/** A slot as the directory counts it. The file server keeps its own count. */
export interface Slot {
  readonly grant: Grant;
  /** True once the directory that gave it is gone. */
  readonly lost: boolean;
  release(): void;
}

/** Slots at one server, for some of the names that were asked for. */
export interface Slots {
  readonly grant: Grant;
  readonly indexes: readonly number[];
  /** To whoever gave them. */
  readonly roundTripMs: number;
  release(): void;
}

export interface WaitLimit {
  readonly signal: AbortSignal;
  /** An unknown name is waited for until then, even without `wait`. */
  readonly unknownUntilMs?: number;
  /** Gives up as soon as no copy has the wanted hash, even with `wait`. */
  readonly hashMustExist?: boolean;
  /** The name comes from a listing. If it or its hash has gone, it is not waited for, even with `wait`. */
  readonly listed?: boolean;
  /** Called with the away servers that the wait is for. */
  onAway?(servers: readonly AwayServer[]): void;
  /** Called when a look finds a fitting copy, whether or not it has a free slot. */
  onCopy?(location: Location): void;
}

/** The reasons for which waiting will not help. */
export type NoSlot = "unknown" | "mismatch" | "avoided";

/** Says which servers to read from. A client asks the directory, a gateway its store, and repair knows. */
export interface Locator {
  /** Queues for a slot. Throws `busy` when it may wait no longer. */
  awaitSlot(want: Want, limit: WaitLimit): Promise<Slot | NoSlot>;
  /** A slot if one is free now. */
  trySlot(want: Want): Promise<Slot | undefined>;
  /** Those that are free now, for many names at once. */
  takeSlots(names: readonly string[], avoid: readonly string[]): Promise<Slots[]>;
  /** Takes no slot. With `signal`, it waits out an outage of the directory. */
  peek(want: Want, signal?: AbortSignal): Promise<Peek>;
}
