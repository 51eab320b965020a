import { BLOCK_BYTES } from "../../../../codec/native/pieces.ts";
import { bytesIn } from "../../../../codec/native/range-messages.ts";
import { required } from "../../../../core/assert.ts";
import type { Content } from "../../../../model/entry.ts";
import { createSha256 } from "../../../../runtime/hash.ts";
import type { Part, Plan } from "../../parts/plan.ts";
import { pieceOf } from "../block-set.ts";

/** The names of one block must fit in one command. */
const PACK_FILES_MAX = 256;
const PACK_NAME_LENGTH_MAX = 32 * 1024;
/** 128 GiB. Files past it are left out of the swarm. */
const BLOCKS_MAX = 2 ** 20;

export interface HashedFile {
  readonly name: string;
  readonly content: Content & { readonly sha256: string };
}

/** A whole small file, or one block of a larger one. Either way a server has given its SHA-256. */
export interface Extent {
  readonly file: HashedFile;
  /** Where it starts in the file. */
  readonly offset: number;
  /** Where it lies in the swarm's run of bytes. */
  readonly start: number;
  readonly end: number;
}

export function isPacked({ content }: HashedFile): boolean {
  return content.size <= BLOCK_BYTES;
}

/**
 * Lays a folder's files out as one run of blocks. Small files are packed together, and never cross the
 * edge of a block. A larger file starts a block, so that the hashes of its own index fit. The gaps are
 * never sent. All clients with the same listing get the same layout. It does no I/O.
 */
export class FolderLayout {
  /** Names the swarm. */
  readonly sha256: string;
  /** Each content once, under the first of its names. */
  readonly files: HashedFile[] = [];
  readonly #blocks: Extent[][] = [];
  /** Of each file that is not packed. */
  readonly #firstBlocks = new Map<HashedFile, number>();

  constructor(listed: Iterable<HashedFile>) {
    const hasher = createSha256();
    const seen = new Set<string>();
    let pack: { extents: Extent[]; start: number; end: number; nameLength: number } | undefined;
    hasher.update("dfr-folder-swarm 1\n");
    for (const file of listed) {
      const { size, sha256 } = file.content;
      if (size === 0 || seen.has(sha256)) continue;
      if (this.blocks + size / BLOCK_BYTES + 1 > BLOCKS_MAX) break;
      seen.add(sha256);
      this.files.push(file);
      hasher.update(`${sha256} ${size} ${file.name}\0`);
      if (!isPacked(file)) {
        this.#firstBlocks.set(file, this.blocks);
        for (let offset = 0; offset < size; offset += BLOCK_BYTES)
          this.#blocks.push([
            { file, offset, start: this.size, end: this.size + Math.min(BLOCK_BYTES, size - offset) },
          ]);
        continue;
      }
      if (
        !pack ||
        pack.end + size > pack.start + BLOCK_BYTES ||
        pack.extents.length === PACK_FILES_MAX ||
        pack.nameLength + file.name.length > PACK_NAME_LENGTH_MAX
      ) {
        pack = { extents: [], start: this.size, end: this.size, nameLength: 0 };
        this.#blocks.push(pack.extents);
      }
      pack.extents.push({ file, offset: 0, start: pack.end, end: pack.end + size });
      pack.end += size;
      pack.nameLength += file.name.length;
    }
    this.sha256 = hasher.digest("hex");
  }

  get blocks(): number {
    return this.#blocks.length;
  }

  /** With the gaps. */
  get size(): number {
    return this.blocks * BLOCK_BYTES;
  }

  /** Empty for a packed file. */
  blocksOf(file: HashedFile): Extent[] {
    const first = this.#firstBlocks.get(file);
    return first === undefined
      ? []
      : this.#blocks.slice(first, first + Math.ceil(file.content.size / BLOCK_BYTES)).flat();
  }

  extents(block: number): readonly Extent[] {
    return required(this.#blocks[block], "a block of the layout");
  }
}

/** A plan with one part for each block. A part has the extents of the files that are wanted, and may be empty. */
export class FolderPlan implements Plan {
  readonly parts: number;
  readonly bytes: number = 0;
  /** Blocks with nothing to fetch. */
  readonly unwanted: number[] = [];
  readonly #layout: FolderLayout;
  readonly #isWanted: (extent: Extent) => boolean;

  /** `isWanted` must always give the same answer for an extent. */
  constructor(layout: FolderLayout, isWanted: (extent: Extent) => boolean) {
    this.parts = layout.blocks;
    this.#layout = layout;
    this.#isWanted = isWanted;
    for (let block = 0; block < this.parts; block++) {
      const bytes = bytesIn(this.extents(block));
      this.bytes += bytes;
      if (bytes === 0) this.unwanted.push(block);
    }
  }

  extents(block: number): Extent[] {
    return this.#layout.extents(block).filter(this.#isWanted);
  }

  part(index: number): Part {
    const ranges: { start: number; end: number }[] = [];
    for (const { start, end } of this.extents(index)) {
      const last = ranges.at(-1);
      if (last?.end === start) last.end = end;
      else ranges.push({ start, end });
    }
    return { index, piece: pieceOf(index), ranges, bytes: bytesIn(ranges) };
  }
}
