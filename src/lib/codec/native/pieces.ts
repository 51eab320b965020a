/** Files travel, are checked and are resumed in pieces of this size; the last may be shorter. */
export const PIECE_BYTES = 1024 * 1024;
/** The unit that a file's index has checksums for. A piece is a whole number of blocks. */
export const BLOCK_BYTES = 128 * 1024;
/** On the wire each piece is followed by its checksum, big-endian. */
export const CHECKSUM_BYTES = 4;
/** Bounds the bookkeeping for one file, whatever size a server claims. */

/** An empty file has one empty piece, so that it needs no path of its own. */
export function pieceCount(fileBytes: number): number {
  return Math.max(1, Math.ceil(fileBytes / PIECE_BYTES));
}

export function pieceBytes(fileBytes: number, index: number): number {
  return Math.min(PIECE_BYTES, fileBytes - index * PIECE_BYTES);
}

export function encodeChecksum(crc: number): Uint8Array {
  return Uint8Array.of(crc >>> 24, crc >>> 16, crc >>> 8, crc);
}

/** Takes the checksum off the end of a piece's payload, which must be at least that long. */
export function splitChecksum(payload: readonly Uint8Array[]): { parts: Uint8Array[]; crc: number } {
  const parts = [...payload];
  let crc = 0;
  for (let taken = 0; taken < CHECKSUM_BYTES; taken++) {
    const last = parts.pop() as Uint8Array;
    crc += (last[last.length - 1] as number) * 256 ** taken;
    if (last.length > 1) parts.push(last.subarray(0, -1));
  }
  return { parts, crc };
}

/** Runs of piece numbers, as `[first, count]`. */
export type Runs = [first: number, count: number][];

export function toRuns(ascendingIndexes: Iterable<number>): Runs {
  const runs: Runs = [];
  for (const index of ascendingIndexes) {
    const last = runs.at(-1);
    if (last && last[0] + last[1] === index) last[1]++;
    else runs.push([index, 1]);
  }
  return runs;
}

export function* fromRuns(runs: Runs, pieces: number): Generator<number> {
  // Runs ascend, so a peer cannot make us walk the same pieces again and again.
  let index = 0;
  for (const [first, count] of runs) {
    for (index = Math.max(index, first); index < Math.min(first + count, pieces); index++) yield index;
  }
}
