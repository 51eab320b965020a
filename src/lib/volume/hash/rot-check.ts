import { Buffer } from "node:buffer";
import { joinCrc32 } from "../../codec/native/crc.ts";
import { ENTRY_BYTES, needsIndex } from "../../codec/native/file-index.ts";
import { BLOCK_BYTES } from "../../codec/native/pieces.ts";
import { DfrError } from "../../core/errors.ts";
import { quoted } from "../../core/names.ts";
import { readAtSync } from "../../runtime/files.ts";
import { crc32, sha256Hex } from "../../runtime/hash.ts";
import type { CatalogEntry } from "../table/catalog.ts";
import type { IndexStore } from "./index-store.ts";

/** Stored CRCs that one reader holds at a time. They cover 64 MiB of the file. */
const CRCS_HELD = 512;

let blockBuffer: Uint8Array | undefined;

export function damagedError(name: string): DfrError {
  return new DfrError(
    "corrupt",
    `This server's copy of ${quoted(name)} is damaged on its disk. Replace the file there.`,
  );
}

/** Compares what is read from one open file with what was there when it was hashed. */
export class RotCheck {
  /** The CRC-32 of the bytes that last passed, if the index gave it. It saves their sender a second pass. */
  passedCrc: number | undefined;
  readonly #entry: CatalogEntry;
  readonly #fd: number;
  readonly #indexes: IndexStore;
  #crcs: { readonly first: number; readonly view: DataView } | undefined;
  /** The block that was last read whole for the sake of a part of it. */
  #checkedBlock = -1;

  constructor(entry: CatalogEntry, fd: number, indexes: IndexStore) {
    this.#entry = entry;
    this.#fd = fd;
    this.#indexes = indexes;
  }

  /**
   * False if a block that these bytes lie in differs from the index. A part of a block costs a second
   * read, so read whole blocks where speed matters. A file that has no index yet always passes.
   */
  passes(bytes: Uint8Array, position: number): boolean {
    const { size, damaged } = this.#entry;
    if (damaged) return false;
    const end = position + bytes.length;
    let crc: number | undefined = 0;
    for (let block = Math.floor(position / BLOCK_BYTES); block * BLOCK_BYTES < end; block++) {
      const from = block * BLOCK_BYTES;
      const to = Math.min(size, from + BLOCK_BYTES);
      const isWhole = from >= position && to <= end;
      if (!isWhole) crc = undefined;
      if (!isWhole && block === this.#checkedBlock) continue;
      const read = (): Uint8Array =>
        isWhole ? bytes.subarray(from - position, to - position) : this.#read(from, to);
      const stored = this.#storedCrc(block);
      if (!(stored === undefined ? this.#passesByHash(read) : stored === crc32(read()))) return false;
      if (!isWhole) this.#checkedBlock = block;
      crc = crc === undefined || stored === undefined ? undefined : joinCrc32(crc, stored, to - from);
    }
    this.passedCrc = crc;
    return true;
  }

  /** A file of one block has no index, since its SHA-256 does as well. */
  #passesByHash(read: () => Uint8Array): boolean {
    const { size, sha256 } = this.#entry;
    return sha256 === undefined || needsIndex(size) || sha256Hex(read()) === sha256;
  }

  #read(from: number, to: number): Uint8Array {
    blockBuffer ??= Buffer.allocUnsafe(BLOCK_BYTES);
    return readAtSync(this.#fd, blockBuffer.subarray(0, to - from), from);
  }

  #storedCrc(block: number): number | undefined {
    const { size, sha256 } = this.#entry;
    if (sha256 === undefined || !needsIndex(size)) return undefined;
    const first = block - (block % CRCS_HELD);
    if (this.#crcs?.first !== first) {
      const entries = this.#indexes.read(sha256, { section: "crcs", first, count: CRCS_HELD })?.entries;
      if (!entries) return undefined;
      this.#crcs = { first, view: new DataView(entries.buffer, entries.byteOffset, entries.length) };
    }
    return this.#crcs.view.getUint32((block - first) * ENTRY_BYTES.crcs, true);
  }
}
