// After the header, five 64-bit floats for each file, in the machine's byte order.

import fs from "node:fs";
import path from "node:path";
import { fingerprint, hashPart } from "../read/fingerprints.ts";
import { cachePathOf, readCacheFile } from "./file-table.ts";

const HEADER = "dfr-checked 1  \n";
const [KEY, HASH_START, HASH_NEXT, CTIME_MIN, CTIME_MAX] = [0, 1, 2, 3, 4];
const FIELDS = 5;

/**
 * Reads what a released `cl` has remembered of a fetched folder. That knows a file only by its name and change
 * time, so it counts only where no folder above the file has been changed, or swapped, since.
 * Returns a test of whether the file at `file`, fetched as `name`, has that hash; or undefined if there is no table.
 */
export function olderTableOf(
  top: string,
): ((file: { name: string; path: string }, sha256: string, stats: fs.Stats) => boolean) | undefined {
  const cachePath = cachePathOf(top, "fetched");
  const bytes = readCacheFile(cachePath, HEADER);
  if (!bytes || bytes.byteOffset % Float64Array.BYTES_PER_ELEMENT !== 0) return undefined;
  const savedMs = fs.statSync(cachePath).mtimeMs;
  const records = new Float64Array(
    bytes.buffer,
    bytes.byteOffset,
    Math.floor(bytes.length / Float64Array.BYTES_PER_ELEMENT),
  );
  const byKey = new Map<number | undefined, number>();
  for (let at = 0; at + FIELDS <= records.length; at += FIELDS) byKey.set(records[at + KEY], at);
  const still = new Map<string, boolean>();
  const isStill = (folder: string): boolean => {
    const known =
      still.get(folder) ??
      (fs.statSync(folder).ctimeMs <= savedMs &&
        (path.relative(top, folder) === "" || isStill(path.dirname(folder))));
    still.set(folder, known);
    return known;
  };
  return (file, sha256, { ctimeMs }) => {
    const at = byKey.get(fingerprint(file.name, sha256));
    if (
      at === undefined ||
      records[at + HASH_START] !== hashPart(sha256, 0) ||
      records[at + HASH_NEXT] !== hashPart(sha256, 1)
    )
      return false;
    const [min = 0, max = 0] = [records[at + CTIME_MIN], records[at + CTIME_MAX]];
    // A time in whole seconds is too coarse to be placed in a span.
    return (
      ctimeMs >= min &&
      ctimeMs <= max &&
      (min === max || ctimeMs % 1000 !== 0) &&
      isStill(path.dirname(file.path))
    );
  };
}
