import type { Buffer } from "node:buffer";
import fs from "node:fs";
import path from "node:path";
import { debugError } from "../core/log.ts";
import { removeQuietly } from "../runtime/files.ts";
import { randomHex } from "../runtime/hash.ts";

const FILE_BYTES_MAX = 512 * 1024 * 1024;
const UNUSED_MS_MAX = 30 * 24 * 3600_000;

/** A write this soon after a change may leave the change time as it is. */
export const TICK_MS = 20;
/** FAT keeps times in steps of two seconds. */
const COARSE_TICK_MS = 2000 + TICK_MS;

/** Whether every write after `readAtMs` must give the file another change time. Only then may its hash be cached. */
export function showsLaterWrites(ctimeMs: number, readAtMs: number): boolean {
  return readAtMs - ctimeMs >= (ctimeMs % 1000 === 0 ? COARSE_TICK_MS : TICK_MS);
}

/** The bytes after `header`. Returns undefined if the file is missing, too large or of another format. */
export function readCacheFile(file: string, header: string): Buffer | undefined {
  try {
    const size = fs.statSync(file, { throwIfNoEntry: false })?.size ?? 0;
    const bytes = size > header.length && size <= FILE_BYTES_MAX ? fs.readFileSync(file) : undefined;
    if (bytes?.toString("latin1", 0, header.length) === header) return bytes.subarray(header.length);
  } catch (error) {
    debugError(`read ${file}`, error);
  }
  return undefined;
}

/** Replaces the file whole, and removes those beside it that have long been unused. A failure costs only time. */
export function writeCacheFile(file: string, header: string, bytes: Uint8Array): void {
  const folder = path.dirname(file);
  const draft = `${file}.${randomHex(6)}`;
  try {
    fs.mkdirSync(folder, { recursive: true, mode: 0o700 });
    fs.writeFileSync(draft, header);
    fs.appendFileSync(draft, bytes);
    fs.renameSync(draft, file);
    for (const base of fs.readdirSync(folder)) {
      const stats = fs.statSync(path.join(folder, base), { throwIfNoEntry: false });
      if (stats && Date.now() - Math.max(stats.atimeMs, stats.mtimeMs) > UNUSED_MS_MAX)
        removeQuietly(path.join(folder, base));
    }
  } catch (error) {
    debugError(`write ${file}`, error);
    removeQuietly(draft);
  }
}
