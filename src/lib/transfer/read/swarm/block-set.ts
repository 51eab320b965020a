import { BLOCK_BYTES, PIECE_BYTES, type Runs, toRuns } from "../../../codec/native/pieces.ts";

/** Eight, so that the blocks of one piece are the bits of one byte. */
export const BLOCKS_PER_PIECE = PIECE_BYTES / BLOCK_BYTES;

export function pieceOf(block: number): number {
  return Math.floor(block / BLOCKS_PER_PIECE);
}

/** `blocks` is the count of all blocks. The last piece may have fewer than the others. */
export function* blocksOf(pieces: Iterable<number>, blocks: number): Generator<number> {
  for (const piece of pieces) {
    const end = Math.min(blocks, (piece + 1) * BLOCKS_PER_PIECE);
    for (let block = piece * BLOCKS_PER_PIECE; block < end; block++) yield block;
  }
}

/** Takes the numbers in any order, and with repeats. */
export function runsOf(numbers: Iterable<number>): Runs {
  return toRuns([...new Set(numbers)].sort((a, b) => a - b));
}

/** A set of block numbers, at one bit for each block. */
export class BlockSet {
  size = 0;
  readonly blocks: number;
  readonly #bits: Uint8Array;

  constructor(blocks: number) {
    this.blocks = blocks;
    this.#bits = new Uint8Array(Math.ceil(blocks / BLOCKS_PER_PIECE));
  }

  get isFull(): boolean {
    return this.size === this.blocks;
  }

  has(block: number): boolean {
    return (this.#bitsOf(pieceOf(block)) & (1 << (block % BLOCKS_PER_PIECE))) !== 0;
  }

  hasPiece(piece: number): boolean {
    const count = Math.min(BLOCKS_PER_PIECE, this.blocks - piece * BLOCKS_PER_PIECE);
    return count > 0 && this.#bitsOf(piece) === (1 << count) - 1;
  }

  /** Returns false if it was in the set already. */
  add(block: number): boolean {
    if (this.has(block)) return false;
    const piece = pieceOf(block);
    this.#bits[piece] = this.#bitsOf(piece) | (1 << (block % BLOCKS_PER_PIECE));
    this.size++;
    return true;
  }

  delete(block: number): void {
    if (!this.has(block)) return;
    const piece = pieceOf(block);
    this.#bits[piece] = this.#bitsOf(piece) ^ (1 << (block % BLOCKS_PER_PIECE));
    this.size--;
  }

  /** In ascending order. */
  *[Symbol.iterator](): Generator<number> {
    for (let piece = 0; piece < this.#bits.length; piece++) {
      if (this.#bitsOf(piece) === 0) continue;
      for (const block of blocksOf([piece], this.blocks)) if (this.has(block)) yield block;
    }
  }

  #bitsOf(piece: number): number {
    return this.#bits[piece] ?? 0;
  }
}
