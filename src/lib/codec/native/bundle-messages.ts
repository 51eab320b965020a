import { Buffer } from "node:buffer";
import * as v from "valibot";
import { Count, Name, Sha256, Time } from "../../core/fields.ts";
import { PIECE_BYTES } from "./pieces.ts";
import { GetRanges } from "./range-messages.ts";

/** A bundle is many small files in one reply: their bytes, one after another, and then a table of their facts. */

export const BUNDLE_FILES_MAX = 1000;
export const BUNDLE_BYTES_MAX = PIECE_BYTES;
/** A larger file compresses well enough by itself, and its own requests cost little beside its bytes. */
export const BUNDLED_FILE_BYTES_MAX = 256 * 1024;
/** No row of the table is longer, as JSON. */
const ROW_BYTES_MAX = 128;
/** No bundle is longer, with its table. */
export const BUNDLE_WITH_TABLE_BYTES_MAX = BUNDLE_BYTES_MAX + (BUNDLE_FILES_MAX + 1) * ROW_BYTES_MAX;

export const GetBundle = v.object({
  /** Each is `[name, size]`. A file that has another size now is left out. */
  files: v.pipe(
    v.array(v.tuple([Name, v.pipe(Count, v.maxValue(BUNDLED_FILE_BYTES_MAX))])),
    v.maxLength(BUNDLE_FILES_MAX),
    v.check(
      (files) => files.reduce((sum, [, size]) => sum + size, 0) <= BUNDLE_BYTES_MAX,
      `they may have at most ${BUNDLE_BYTES_MAX} bytes in all`,
    ),
  ),
  compress: GetRanges.entries.compress,
  near: GetRanges.entries.near,
});
export type GetBundle = v.InferOutput<typeof GetBundle>;

/** For each file that was asked for: `[mtimeMs, executable, sha256]`, or null if it was left out. */
export const BundleTable = v.array(v.nullable(v.tuple([Time, v.boolean(), v.nullable(Sha256)])));
export type BundleTable = v.InferOutput<typeof BundleTable>;

export const BundleReply = v.object({ tableBytes: Count, checksum: Count });
export type BundleReply = v.InferOutput<typeof BundleReply>;

/** The most that the files and their table can come to. */
export function bundleBytesMax(files: GetBundle["files"]): number {
  return files.reduce((sum, [, size]) => sum + size + ROW_BYTES_MAX, "[]".length);
}

/** The checksum goes on over these bytes, so that a request that was damaged on the way cannot bring other files. */
export function bundleSubject(files: GetBundle["files"]): Uint8Array {
  return Buffer.from(JSON.stringify(files));
}
