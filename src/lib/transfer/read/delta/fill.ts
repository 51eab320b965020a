import fs from "node:fs";
import { PIECE_BYTES } from "../../../codec/native/pieces.ts";
import type { ByteRange } from "../../../codec/native/range-messages.ts";
import { required } from "../../../core/assert.ts";
import { debugError } from "../../../core/log.ts";
import { copyRange } from "../../../runtime/copy-range.ts";
import type { LocalFile } from "../../delta/local-chunks.ts";
import type { Copy } from "../../delta/matches.ts";
import type { PartialFile } from "../partial/partial-file.ts";

export type OpenSeed = LocalFile & { readonly stats: fs.Stats };

export function hasChanged({ fd, stats }: OpenSeed): boolean {
  const now = fs.fstatSync(fd);
  return now.size !== stats.size || now.mtimeMs !== stats.mtimeMs || now.ctimeMs !== stats.ctimeMs;
}

export interface Filled {
  /** The ranges that were copied, in order. None lies in a piece that was held before. */
  readonly ranges: readonly ByteRange[];
  readonly bytes: number;
}

/** A seed that changes, or cannot be read, is used no further. What it would have given is left to be fetched. */
export async function fillFromSeeds(
  partial: PartialFile,
  { seeds, copies }: { seeds: readonly OpenSeed[]; copies: readonly Copy[] },
  { signal, onBytes }: { signal: AbortSignal; onBytes(total: number): void },
): Promise<Filled> {
  const ranges: { start: number; end: number }[] = [];
  const unusable = new Set<OpenSeed>();
  let bytes = 0;
  for (const copy of copies) {
    const seed = required(seeds[copy.seed], "the seed");
    for (
      let start = copy.to, end = start;
      start < copy.to + copy.length && !unusable.has(seed);
      start = end
    ) {
      const piece = Math.floor(start / PIECE_BYTES);
      end = Math.min(copy.to + copy.length, (piece + 1) * PIECE_BYTES);
      if (partial.held.has(piece)) continue;
      try {
        const from = { fd: seed.fd, position: copy.from + start - copy.to };
        const copied = await copyRange(from, { fd: partial.fd, position: start }, end - start, signal);
        if (copied < end - start || hasChanged(seed)) throw new Error("it has changed");
      } catch (error) {
        signal.throwIfAborted();
        // A fault of the destination's disk comes up again with the first fetched byte.
        debugError("copy from a seed", error);
        unusable.add(seed);
        partial.reject({ piece });
        continue;
      }
      await partial.markFilled({ start, end });
      const last = ranges.at(-1);
      if (last?.end === start) last.end = end;
      else ranges.push({ start, end });
      bytes += end - start;
      onBytes(bytes);
    }
  }
  return { ranges, bytes };
}

/** The parts of a file of `size` bytes that lie outside `ranges`. */
export function* gapsBetween(ranges: readonly ByteRange[], size: number): Generator<ByteRange> {
  let start = 0;
  for (const range of [...ranges, { start: size, end: size }]) {
    if (range.start > start) yield { start, end: range.start };
    start = range.end;
  }
}
