import { BLOCK_BYTES, PIECE_BYTES, pieceCount } from "../../../codec/native/pieces.ts";
import { type ByteRange, bytesIn, RANGES_MAX } from "../../../codec/native/range-messages.ts";
import { assert, required } from "../../../core/assert.ts";

/** What one request asks for, and one checksum covers. All its ranges lie in one piece, in order. */
export interface Part {
  /** Its place in the plan. */
  readonly index: number;
  readonly piece: number;
  /** Empty only for the one part of an empty file. */
  readonly ranges: readonly ByteRange[];
  readonly bytes: number;
}

/** The bytes of a file that a transfer moves, cut into parts that do not overlap. */
export interface Plan {
  readonly parts: number;
  readonly bytes: number;
  part(index: number): Part;
}

export function wholePieces(fileBytes: number): Plan {
  return fileBytes === 0 ? EMPTY_FILE : oneRange({ start: 0, end: fileBytes });
}

/** Part numbers are block numbers. */
export function wholeBlocks(fileBytes: number): Plan {
  return fileBytes === 0 ? EMPTY_FILE : oneRange({ start: 0, end: fileBytes }, BLOCK_BYTES);
}

/** Parts are cut at the multiples of `partBytes`. */
export function oneRange({ start, end }: ByteRange, partBytes = PIECE_BYTES): Plan {
  assert(PIECE_BYTES % partBytes === 0, "no part crosses the edge of a piece");
  const first = Math.floor(start / partBytes);
  return {
    parts: start === end ? 0 : Math.ceil(end / partBytes) - first,
    bytes: end - start,
    part(index) {
      const from = (first + index) * partBytes;
      return partOf(index, [{ start: Math.max(start, from), end: Math.min(end, from + partBytes) }]);
    },
  };
}

/** The ranges must ascend and not overlap. Those in one piece are asked for together. */
export function manyRanges(ranges: Iterable<ByteRange>): Plan {
  const groups: ByteRange[][] = [];
  let bytes = 0;
  let done = 0;
  for (const range of ranges) {
    assert(range.start >= done && range.end >= range.start, "ranges ascend and do not overlap");
    for (let start = range.start; start < range.end; start = done) {
      const pieceStart = start - (start % PIECE_BYTES);
      const end = Math.min(range.end, pieceStart + PIECE_BYTES);
      const group = groups.at(-1);
      if (group && done > pieceStart && group.length < RANGES_MAX) group.push({ start, end });
      else groups.push([{ start, end }]);
      bytes += end - start;
      done = end;
    }
  }
  return { parts: groups.length, bytes, part: (index) => partOf(index, required(groups[index], "the part")) };
}

function partOf(index: number, ranges: readonly ByteRange[]): Part {
  return { index, piece: Math.floor((ranges[0]?.start ?? 0) / PIECE_BYTES), ranges, bytes: bytesIn(ranges) };
}

const EMPTY_FILE: Plan = { parts: pieceCount(0), bytes: 0, part: (index) => partOf(index, []) };
