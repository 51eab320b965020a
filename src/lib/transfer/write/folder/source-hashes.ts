import { Buffer } from "node:buffer";
import path from "node:path";
import { defaultCacheFolder } from "../../../runtime/cache-folder.ts";
import { crc32, sha256Hex } from "../../../runtime/hash.ts";
import { readCacheFile, showsLaterWrites, writeCacheFile } from "../../cache-file.ts";
import type { FoundFile, LocalFolder } from "./local-folder.ts";

// After the header: for each file four little-endian 64-bit floats and its SHA-256, then a CRC-32 of all that.
const HEADER = "dfr-pushed 1\n";
const AT = { ino: 0, size: 8, mtimeMs: 16, ctimeMs: 24, sha256: 32 } as const;
const RECORD_BYTES = 64;
const CRC_BYTES = 4;

/**
 * Remembers the SHA-256 of each file of a pushed folder, with its change time. No program can set
 * that time back, so a file that still has it need not be read. Losing this costs only time.
 */
export class SourceHashes {
  readonly #folder: LocalFolder;
  readonly #path: string;
  #records: Buffer | undefined;
  #recalled = 0;

  constructor(folder: LocalFolder) {
    this.#folder = folder;
    this.#path = path.join(
      defaultCacheFolder(),
      "pushed",
      `${sha256Hex(folder.realPath).slice(0, 32)}.hashes`,
    );
    const bytes = readCacheFile(this.#path, HEADER);
    const records =
      bytes && bytes.length % RECORD_BYTES === CRC_BYTES ? bytes.subarray(0, -CRC_BYTES) : undefined;
    if (records && crc32(records) === bytes?.readUInt32LE(records.length)) this.#records = records;
  }

  get isEmpty(): boolean {
    return this.#records === undefined;
  }

  /** Gives their hashes to the files that have not changed. Call it once, after the walk. */
  recall(): void {
    const records = this.#records;
    this.#records = undefined;
    if (!records) return;
    const view = new DataView(records.buffer, records.byteOffset, records.length);
    const field = (at: number, offset: number): number => view.getFloat64(at + offset, true);
    let byInode: Map<number, number> | undefined;
    let next = 0;
    for (const file of this.#folder.files) {
      // Most files come in the same order as last time.
      let at: number | undefined = next;
      if (next >= records.length || field(next, AT.ino) !== file.ino) {
        if (!byInode) {
          byInode = new Map();
          for (let each = 0; each < records.length; each += RECORD_BYTES)
            byInode.set(field(each, AT.ino), each);
        }
        at = byInode.get(file.ino);
      }
      if (at === undefined) continue;
      next = at + RECORD_BYTES;
      const hasSameTimes = field(at, AT.ctimeMs) === file.ctimeMs && field(at, AT.mtimeMs) === file.mtimeMs;
      if (!hasSameTimes || field(at, AT.size) !== file.size) continue;
      file.sha256 = records.toString("hex", at + AT.sha256, next);
      this.#recalled++;
    }
  }

  save(): void {
    const files = this.#folder.files.filter((file) => file.sha256 && this.#isTrustworthy(file));
    if (files.length <= this.#recalled) return;
    const bytes = Buffer.allocUnsafe(files.length * RECORD_BYTES + CRC_BYTES);
    for (const [index, file] of files.entries()) {
      const at = index * RECORD_BYTES;
      bytes.writeDoubleLE(file.ino, at + AT.ino);
      bytes.writeDoubleLE(file.size, at + AT.size);
      bytes.writeDoubleLE(file.mtimeMs, at + AT.mtimeMs);
      bytes.writeDoubleLE(file.ctimeMs, at + AT.ctimeMs);
      bytes.write(file.sha256 ?? "", at + AT.sha256, "hex");
    }
    bytes.writeUInt32LE(crc32(bytes.subarray(0, -CRC_BYTES)), bytes.length - CRC_BYTES);
    writeCacheFile(this.#path, HEADER, bytes);
  }

  /** Some disks have no inode numbers. */
  #isTrustworthy({ ino, ctimeMs }: FoundFile): boolean {
    return Number.isSafeInteger(ino) && ino > 0 && showsLaterWrites(ctimeMs, this.#folder.startedMs);
  }
}
