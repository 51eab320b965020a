import { Buffer } from "node:buffer";
import { ENTRY_BYTES } from "../../../codec/native/file-index.ts";
import { BLOCK_BYTES } from "../../../codec/native/pieces.ts";
import { type ByteRange, bytesIn, RANGES_MAX } from "../../../codec/native/range-messages.ts";
import { assert, required } from "../../../core/assert.ts";
import { sha256Hex } from "../../../runtime/hash.ts";
import { type Part, type Plan, wholeBlocks } from "../parts/plan.ts";
import type { BlockHashes } from "./block-hashes.ts";
import { BlockSet } from "./block-set.ts";

export interface BlockStore {
  /** Fills `buffer` from `position`, and returns the part that it filled. */
  readSync(buffer: Uint8Array, position: number): Uint8Array;
}

/** A plan with one part for each block. A part has only those bytes of its block that are missing. */
export class BlockPlan implements Plan {
  readonly parts: number;
  readonly bytes: number;
  /** Blocks of which nothing is missing. Their parts are whole blocks, and are not to be fetched. */
  readonly present: BlockSet;
  readonly #whole: Plan;
  /** The missing ranges of each block that is partly there. */
  readonly #gaps = new Map<number, ByteRange[]>();

  /** `missing` must ascend and not overlap. */
  constructor(size: number, missing: Iterable<ByteRange>) {
    this.#whole = wholeBlocks(size);
    this.parts = this.#whole.parts;
    this.present = new BlockSet(this.parts);
    for (let block = 0; block < this.parts; block++) this.present.add(block);
    for (const range of missing) {
      for (let start = range.start, end = start; start < range.end; start = end) {
        const block = Math.floor(start / BLOCK_BYTES);
        end = Math.min(range.end, (block + 1) * BLOCK_BYTES);
        this.present.delete(block);
        if (end - start < this.blockBytes(block)) this.#addGap(block, { start, end });
      }
    }
    this.bytes = this.#gaps
      .entries()
      .reduce((sum, [block, gaps]) => sum - this.blockBytes(block) + bytesIn(gaps), size);
  }

  blockBytes(block: number): number {
    return this.#whole.part(block).bytes;
  }

  part(block: number): Part {
    const whole = this.#whole.part(block);
    const ranges = this.#gaps.get(block);
    return ranges ? { ...whole, ranges, bytes: bytesIn(ranges) } : whole;
  }

  #addGap(block: number, gap: ByteRange): void {
    const gaps = this.#gaps.get(block) ?? [];
    assert(
      gaps.length < RANGES_MAX,
      "chunks are too large to leave more gaps in a block than one request takes",
    );
    this.#gaps.set(block, [...gaps, gap]);
  }
}

/** Checks blocks against the SHA-256 that a server gave for each. The hashes must be loaded first. */
export class BlockCheck {
  readonly #hashes: BlockHashes;
  readonly #plan: BlockPlan;
  readonly #store: BlockStore;
  readonly #buffer = Buffer.allocUnsafe(BLOCK_BYTES);

  constructor({ hashes, plan, store }: { hashes: BlockHashes; plan: BlockPlan; store: BlockStore }) {
    this.#hashes = hashes;
    this.#plan = plan;
    this.#store = store;
  }

  /** For the bytes of a part. What the block has besides is read from the store. */
  passes(block: number, bytes: Uint8Array): boolean {
    if (bytes.length === this.#plan.blockBytes(block)) return this.#matches(block, bytes);
    const whole = this.#read(block);
    let used = 0;
    for (const { start, end } of this.#plan.part(block).ranges) {
      whole.set(bytes.subarray(used, used + end - start), start - block * BLOCK_BYTES);
      used += end - start;
    }
    return this.#matches(block, whole);
  }

  storedPasses(block: number): boolean {
    return this.#matches(block, this.#read(block));
  }

  #read(block: number): Uint8Array {
    const whole = this.#buffer.subarray(0, this.#plan.blockBytes(block));
    // The store may end inside the block.
    return whole.fill(0, this.#store.readSync(whole, block * BLOCK_BYTES).length);
  }

  #matches(block: number, bytes: Uint8Array): boolean {
    const at = block * ENTRY_BYTES.hashes;
    return (
      sha256Hex(bytes) ===
      required(this.#hashes.bytes, "the block hashes").toString("hex", at, at + ENTRY_BYTES.hashes)
    );
  }
}
