import type { Stats } from "node:fs";

/**
 * Changes whenever a file does. The change time is in it because no program can set that back,
 * as `cp -p` and `touch` do with the modification time.
 */
export function stampOf(stats: Stats): string {
  return `${stats.ino.toString(36)}-${stats.size.toString(36)}-${micros(stats.mtimeMs)}-${micros(stats.ctimeMs)}`;
}

/** A second, and the lag of the clock that the kernel stamps files with. */
const COARSE_TICK_MS = 1020;

/**
 * Deno and some disks give the change time in whole seconds. Until that second is over, a rewrite
 * that restores the modification time would leave the stamp as it is.
 */
export function msUntilStampIsSafe({ ctimeMs }: Stats): number {
  return ctimeMs % 1000 === 0 ? Math.min(COARSE_TICK_MS, ctimeMs + COARSE_TICK_MS - Date.now()) : 0;
}

function micros(ms: number): string {
  return Math.round(ms * 1000).toString(36);
}
