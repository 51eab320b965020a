import * as v from "valibot";
import { decodeCheckedLine, encodeCheckedLine } from "../../codec/checked-line.ts";
import { Count, FileSize, Id, Sha256, Time } from "../../core/fields.ts";
import { FileRecord, Tombstone, Traits } from "../../model/entry.ts";
import type { RecordedFile } from "../../model/review.ts";

/** The stored form of records: a header, then lines of `CRC-32 JSON`. A later line overrides an earlier one. No I/O. */

export const HEADER_START = "dfr-records ";
export const HEADER = "dfr-records 2";
/** It has only files, and no `traits` or `same`. */
export const FIRST_HEADER = "dfr-records 1";
/** So that a damaged line loses few records. */
const NAMES_PER_LINE = 64;

/** A link or a folder has no size, time or version. */
export interface KeptEntry extends RecordedFile {
  readonly record: FileRecord;
  readonly traits?: Traits;
}

export interface KeptTombstone {
  readonly tombstone: Tombstone;
  readonly forgetAtMs: number;
}

/** What is kept for one name. */
export type Kept = KeptEntry | KeptTombstone;

/** The name keeps its entry, and gets this record. */
export interface Renewal {
  readonly record: FileRecord;
  readonly version?: undefined;
}

/** `undefined` forgets the name. */
export type Change = readonly [name: string, kept: Kept | Renewal | undefined];

const Line = v.union([
  v.object({
    record: FileRecord,
    files: v.array(v.tuple([v.string(), FileSize, Time, Id, v.nullish(Sha256), v.optional(Traits)])),
  }),
  v.object({ record: FileRecord, same: v.array(v.string()) }),
  v.object({ tombstone: Tombstone, forgetAtMs: Count, names: v.array(v.string()) }),
  v.object({ forget: v.array(v.string()) }),
]);

function sharesLine(a: Change[1], b: Change[1]): boolean {
  return a && b && "record" in a && "record" in b
    ? a.record === b.record && !a.version === !b.version
    : a === b;
}

function rowOf([name, kept]: Change): unknown[] {
  const { size, mtimeMs, version, sha256, traits } = kept as KeptEntry;
  return [name, size, mtimeMs, version, sha256, ...(traits ? [traits] : [])];
}

function encodeLine(changes: readonly Change[]): string {
  const first = changes[0]?.[1];
  const names = changes.map(([name]) => name);
  if (!first) return encodeCheckedLine({ forget: names });
  if ("tombstone" in first) return encodeCheckedLine({ ...first, names });
  return encodeCheckedLine({
    record: first.record,
    ...(first.version ? { files: changes.map(rowOf) } : { same: names }),
  });
}

export function* encodeLines(changes: Iterable<Change>): Generator<string> {
  let run: Change[] = [];
  for (const change of changes) {
    if (run[0] && (run.length === NAMES_PER_LINE || !sharesLine(run[0][1], change[1]))) {
      yield encodeLine(run);
      run = [];
    }
    run.push(change);
  }
  if (run.length > 0) yield encodeLine(run);
}

/** Returns undefined for a damaged line. */
export function decodeLine(text: string): Change[] | undefined {
  const line = decodeCheckedLine(Line, text);
  if (!line) return undefined;
  if ("forget" in line) return line.forget.map((name) => [name, undefined]);
  if ("record" in line) {
    const { record } = line;
    if ("same" in line) return line.same.map((name) => [name, { record }]);
    return line.files.map(([name, size, mtimeMs, version, sha256, traits]) => [
      name,
      { record, size, mtimeMs, version, sha256: sha256 ?? undefined, traits },
    ]);
  }
  const { names, ...kept } = line;
  return names.map((name) => [name, kept]);
}

/**
 * For a record from before a damaged line, which may have lifted its expiry. It no longer expires,
 * and any other server's record of that version outranks it.
 */
export function withoutExpiry(kept: Kept): Kept {
  if (!("record" in kept) || kept.record.expiresMs === undefined) return kept;
  return { ...kept, record: { ...kept.record, expiresMs: undefined, setMs: 0 } };
}
