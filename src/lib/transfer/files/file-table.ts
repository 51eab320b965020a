import { Buffer } from "node:buffer";
import fs from "node:fs";
import path from "node:path";
import { debugError } from "../../core/log.ts";
import { defaultCacheFolder } from "../../runtime/cache-folder.ts";
import { lstatIfThere, realFolder, removeQuietly } from "../../runtime/files.ts";
import { crc32, randomHex, sha256Hex } from "../../runtime/hash.ts";
import { bootMs } from "../../runtime/platform.ts";

// After the header: for each file four little-endian 64-bit floats and its SHA-256, then a CRC-32 of all that.
// A file that has passed only its CRC has a negative inode number.
const HEADER = "dfr-files 1\n";
/** The same records, of pushed files only. */
const PUSHED_HEADER = "dfr-pushed 1\n";
const AT = { ino: 0, size: 8, mtimeMs: 16, ctimeMs: 24, sha256: 32 } as const;
const RECORD_BYTES = 64;
const CRC_BYTES = 4;
/** By then the system has written a file to its disk by itself. Linux starts after 30 s. */
const WRITTEN_BACK_MS = 120_000;
const FILE_BYTES_MAX = 512 * 1024 * 1024;
const UNUSED_MS_MAX = 30 * 24 * 3600_000;

/** A write this soon after a change may leave the change time as it is. */
const TICK_MS = 20;
/** FAT keeps times in steps of two seconds. */
const COARSE_TICK_MS = 2000 + TICK_MS;

export type Stamp = Pick<fs.Stats, "ino" | "size" | "mtimeMs" | "ctimeMs">;

export interface Facts {
  readonly sha256: string;
  /** `crc32`: a server has given the hash, and the bytes have passed that check on their way here. */
  readonly verified: "sha256" | "crc32";
}

/**
 * Remembers the SHA-256 of the files in one local folder, or of one file, for fetches and pushes. A file is
 * known by its inode and its change time, which no program can set back. Losing this costs only time.
 */
export class FileTable {
  readonly #top: string;
  readonly #bytesMin: number;
  #old: Buffer | undefined;
  #byInode: Map<number, number> | undefined;
  /** Most files come in the same order as last time. */
  #next = 0;
  /** Later files may have lost their bytes when the machine went down. */
  #safeBeforeMs = Number.POSITIVE_INFINITY;
  /** What this run has confirmed or learnt. Only that is saved. */
  #records = Buffer.alloc(0);
  #length = 0;
  #hasNews = false;

  /** Smaller files than `bytesMin` are not remembered. */
  constructor(top: string, { bytesMin = 0 } = {}) {
    this.#top = top;
    this.#bytesMin = bytesMin;
  }

  get isEmpty(): boolean {
    return this.#load().length === 0;
  }

  /** With `hashed`, only what was worked out on this machine counts. */
  get({ ino, size, mtimeMs, ctimeMs }: Stamp, { hashed = false } = {}): Facts | undefined {
    if (size < this.#bytesMin) return undefined;
    const old = this.#load();
    const at = this.#find(old, ino);
    if (at === undefined || ctimeMs > this.#safeBeforeMs) return undefined;
    const isHashed = old.readDoubleLE(at + AT.ino) > 0;
    const isSame =
      old.readDoubleLE(at + AT.ctimeMs) === ctimeMs &&
      old.readDoubleLE(at + AT.mtimeMs) === mtimeMs &&
      old.readDoubleLE(at + AT.size) === size;
    if (!isSame || (hashed && !isHashed)) return undefined;
    const to = this.#grow();
    old.copy(this.#records, to, at, at + RECORD_BYTES);
    return {
      sha256: old.toString("hex", at + AT.sha256, at + RECORD_BYTES),
      verified: isHashed ? "sha256" : "crc32",
    };
  }

  /** `stamp` was taken before the file was read, and `readAtMs` is when. */
  set(stamp: Stamp, facts: Facts, readAtMs: number): void {
    if (showsLaterWrites(stamp.ctimeMs, readAtMs)) this.#add(stamp, facts);
  }

  /** For a file that has just been renamed into place with an earlier time, which any write would move. */
  written(file: string, facts: Facts): void {
    const stats = lstatIfThere(file);
    if (stats && stats.ctimeMs % 1000 !== 0) this.#add(stats, facts);
  }

  save(): void {
    if (!this.#hasNews) return;
    const bytes = this.#records.subarray(0, this.#length + CRC_BYTES);
    bytes.writeUInt32LE(crc32(bytes.subarray(0, -CRC_BYTES)), this.#length);
    writeCacheFile(cachePathOf(this.#top, "files"), HEADER, bytes);
  }

  #load(): Buffer {
    if (this.#old) return this.#old;
    const file = cachePathOf(this.#top, "files");
    const own = readCacheFile(file, HEADER);
    const bytes = own ?? readCacheFile(cachePathOf(this.#top, "pushed"), PUSHED_HEADER);
    const records =
      bytes && bytes.length % RECORD_BYTES === CRC_BYTES ? bytes.subarray(0, -CRC_BYTES) : undefined;
    const savedMs = own && lstatIfThere(file)?.mtimeMs;
    // We sync no download, so a file that was new when the machine went down may have its stamp and not its bytes.
    if (savedMs && savedMs < bootMs()) this.#safeBeforeMs = savedMs - WRITTEN_BACK_MS;
    this.#old = records && crc32(records) === bytes?.readUInt32LE(records.length) ? records : Buffer.alloc(0);
    return this.#old;
  }

  #find(old: Buffer, ino: number): number | undefined {
    let at: number | undefined = this.#next;
    if (at >= old.length || Math.abs(old.readDoubleLE(at + AT.ino)) !== ino) {
      if (!this.#byInode) {
        this.#byInode = new Map();
        for (let each = 0; each < old.length; each += RECORD_BYTES)
          this.#byInode.set(Math.abs(old.readDoubleLE(each + AT.ino)), each);
      }
      at = this.#byInode.get(ino);
    }
    if (at !== undefined) this.#next = at + RECORD_BYTES;
    return at;
  }

  #add({ ino, size, mtimeMs, ctimeMs }: Stamp, { sha256, verified }: Facts): void {
    // Some disks have no inode numbers.
    if (size < this.#bytesMin || !Number.isSafeInteger(ino) || ino <= 0) return;
    const at = this.#grow();
    const records = this.#records;
    records.writeDoubleLE(verified === "sha256" ? ino : -ino, at + AT.ino);
    records.writeDoubleLE(size, at + AT.size);
    records.writeDoubleLE(mtimeMs, at + AT.mtimeMs);
    records.writeDoubleLE(ctimeMs, at + AT.ctimeMs);
    records.write(sha256, at + AT.sha256, "hex");
    this.#hasNews = true;
  }

  /** Returns the place of one more record. */
  #grow(): number {
    const at = this.#length;
    this.#length += RECORD_BYTES;
    if (this.#length + CRC_BYTES > this.#records.length) {
      const larger = Buffer.allocUnsafe(2 * this.#length);
      this.#records.copy(larger, 0, 0, at);
      this.#records = larger;
    }
    return at;
  }
}

export function cachePathOf(top: string, kind: "files" | "pushed" | "fetched"): string {
  return path.join(
    defaultCacheFolder(),
    kind,
    `${sha256Hex(realFolder(top)).slice(0, 32)}.${kind === "fetched" ? "checked" : "hashes"}`,
  );
}

/** Whether every write after `readAtMs` must give the file another change time. Only then may its hash be cached. */
function showsLaterWrites(ctimeMs: number, readAtMs: number): boolean {
  return readAtMs - ctimeMs >= (ctimeMs % 1000 === 0 ? COARSE_TICK_MS : TICK_MS);
}

/** The bytes after `header`. Returns undefined if the file is missing, too large or of another format. */
export function readCacheFile(file: string, header: string): Buffer | undefined {
  try {
    const size = fs.statSync(file, { throwIfNoEntry: false })?.size ?? 0;
    const bytes = size > header.length && size <= FILE_BYTES_MAX ? fs.readFileSync(file) : undefined;
    if (bytes?.toString("latin1", 0, header.length) === header) return bytes.subarray(header.length);
  } catch (error) {
    debugError(`read ${file}`, error);
  }
  return undefined;
}

/** Replaces the file whole, and removes those beside it that have long been unused. A failure costs only time. */
function writeCacheFile(file: string, header: string, bytes: Uint8Array): void {
  const folder = path.dirname(file);
  const draft = `${file}.${randomHex(6)}`;
  try {
    fs.mkdirSync(folder, { recursive: true, mode: 0o700 });
    fs.writeFileSync(draft, header);
    fs.appendFileSync(draft, bytes);
    fs.renameSync(draft, file);
    for (const base of fs.readdirSync(folder)) {
      const stats = fs.statSync(path.join(folder, base), { throwIfNoEntry: false });
      if (stats && Date.now() - Math.max(stats.atimeMs, stats.mtimeMs) > UNUSED_MS_MAX)
        removeQuietly(path.join(folder, base));
    }
  } catch (error) {
    debugError(`write ${file}`, error);
    removeQuietly(draft);
  }
}
