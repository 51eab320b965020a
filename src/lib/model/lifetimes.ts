import type { FileRecord } from "./entry.ts";

/** The rules about time: when a copy expires, and when a removal is forgotten. No I/O. */

/** A server that is away for longer may bring removed files back. */
export const REMOVAL_MEMORY_MS = 30 * 24 * 3_600_000;

/** The time of day, by a server's own clock and by the directory's. */
export interface Clocks {
  readonly ownMs: number;
  /** Undefined until a directory has answered. A directory of the first release counts as agreeing. */
  readonly directoryMs: number | undefined;
}

/** The time that has passed by both clocks. Nothing is deleted by any other, so one wrong clock deletes nothing. */
export function agreedMs({ ownMs, directoryMs }: Clocks): number {
  return Math.max(0, Math.floor(Math.min(ownMs, directoryMs ?? 0)));
}

export function isExpired({ expiresMs }: FileRecord, clocks: Clocks): boolean {
  return expiresMs !== undefined && expiresMs <= agreedMs(clocks);
}

/** The time from which a lifetime is counted: the middle of three clocks, or the later of two. */
export function startMs({ ownMs, directoryMs = ownMs }: Clocks, clientMs = Number.POSITIVE_INFINITY): number {
  const [early, late] = [Math.min(ownMs, directoryMs), Math.max(ownMs, directoryMs)];
  return Math.max(0, Math.floor(Math.min(late, Math.max(early, clientMs))));
}

/** When a tombstone that is made now may be forgotten, by `agreedMs`. */
export function forgetAtMs(clocks: Clocks): number {
  return startMs(clocks) + REMOVAL_MEMORY_MS;
}
