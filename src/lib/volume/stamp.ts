import type { Stats } from "node:fs";

/**
 * Changes whenever a file does. The change time is in it because no program can set that back,
 * as `cp -p` and `touch` do with the modification time.
 */
export function stampOf(stats: Stats): string {
  return `${stats.ino.toString(36)}-${stats.size.toString(36)}-${micros(stats.mtimeMs)}-${micros(stats.ctimeMs)}`;
}

function micros(ms: number): string {
  return Math.round(ms * 1000).toString(36);
}
