import type { Copy } from "../../delta/matches.ts";

/** When a delta is worth its cost. It does no I/O. */

/** A server indexes a file of this size in about `INDEX_WAIT_MS`. A larger one is not waited for. */
export const QUICK_INDEX_BYTES = 256 * 2 ** 20;
export const INDEX_WAIT_MS = 1000;
/** Hashing and indexing on the server, and then chunking, copying and hashing here. */
const DELTA_BYTES_PER_MS = 150_000;
/** A delta costs a SHA-256 of the whole file, which a few reused bytes do not pay for. */
const REUSED_SHARE_MIN = 0.01;

/** For a download that began before the server had an index: whether to have the server make it now. */
export function isSlowEnoughForDelta(progress: {
  size: number;
  doneBytes: number;
  movedBytes: number;
  elapsedMs: number;
}): boolean {
  const { size, doneBytes, movedBytes, elapsedMs } = progress;
  const leftMs = ((size - doneBytes) * elapsedMs) / Math.max(1, movedBytes);
  return leftMs > size / DELTA_BYTES_PER_MS;
}

export function isWorthCopying(copies: readonly Copy[], size: number): boolean {
  return copies.reduce((sum, copy) => sum + copy.length, 0) >= size * REUSED_SHARE_MIN;
}
