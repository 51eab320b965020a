import * as v from "valibot";
import { Count, Flag, PositiveCount } from "../../core/fields.ts";
import { PIECE_BYTES } from "./pieces.ts";

export const RANGES_MAX = 1024;

export interface ByteRange {
  readonly start: number;
  /** Exclusive. */
  readonly end: number;
}

export function bytesIn(ranges: readonly ByteRange[]): number {
  return ranges.reduce((sum, { start, end }) => sum + end - start, 0);
}

export const COMPRESS_MODES = ["auto", "on", "off"] as const;
/** `auto` compresses while the link is the limit and the bytes shrink. */
export type CompressMode = (typeof COMPRESS_MODES)[number];

export const GetRanges = v.object({
  /** Each is `[offset, length]`. */
  ranges: v.pipe(
    v.array(v.tuple([Count, PositiveCount])),
    v.maxLength(RANGES_MAX),
    v.check(
      (ranges) => ranges.reduce((sum, [, length]) => sum + length, 0) <= PIECE_BYTES,
      `they may have at most ${PIECE_BYTES} bytes in all`,
    ),
  ),
  compress: v.optional(v.picklist(COMPRESS_MODES), "off"),
  /** The round trip is short, so the link is probably fast. */
  near: Flag,
});
export type GetRanges = v.InferOutput<typeof GetRanges>;
