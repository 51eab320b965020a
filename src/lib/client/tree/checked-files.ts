import { Buffer } from "node:buffer";
import type fs from "node:fs";
import path from "node:path";
import { textHash } from "../../core/text-hash.ts";
import { defaultCacheFolder } from "../../runtime/cache-folder.ts";
import { sha256Hex } from "../../runtime/hash.ts";
import { readCacheFile, showsLaterWrites, TICK_MS, writeCacheFile } from "../../transfer/cache-file.ts";
import { realFolder } from "../fetch/collisions.ts";
import { hashPart } from "./fingerprints.ts";

// The file is this header, and then five 64-bit floats for each record, in the machine's byte order.
const HEADER = "dfr-checked 1  \n";
const [KEY, HASH_START, HASH_NEXT, CTIME_MIN, CTIME_MAX] = [0, 1, 2, 3, 4];
const FIELDS = 5;
/** A file is reported at most this long after its rename. */
const REPORT_MS = 250;

/**
 * Remembers, for one destination, which SHA-256 each file had at which change time. No program can
 * set that time back, so a file that still has it need not be read. Losing this costs only time.
 */
export class CheckedFiles {
  readonly #path: string;
  readonly #old: Float64Array;
  readonly #oldByKey = new Map<number, number>();
  #records = new Float64Array(1024 * FIELDS);
  #length = 0;
  #hasNews = false;

  constructor(destination: string) {
    const name = `${sha256Hex(realFolder(destination)).slice(0, 32)}.checked`;
    this.#path = path.join(defaultCacheFolder(), "fetched", name);
    this.#old = load(this.#path);
    for (let at = 0; at < this.#old.length; at += FIELDS) this.#oldByKey.set(this.#old[at + KEY] ?? 0, at);
  }

  /** Whether the file is known to have that hash. A yes is kept for the next run. */
  confirms(name: string, sha256: string, { ctimeMs }: fs.Stats): boolean {
    const start = hashPart(sha256, 0);
    const at = this.#oldByKey.get(start + textHash(name));
    const old = this.#old;
    if (at === undefined || old[at + HASH_START] !== start || old[at + HASH_NEXT] !== hashPart(sha256, 1))
      return false;
    const [min = 0, max = 0] = [old[at + CTIME_MIN], old[at + CTIME_MAX]];
    // A time in whole seconds is too coarse to be placed in a span.
    if (ctimeMs < min || ctimeMs > max || (min !== max && ctimeMs % 1000 === 0)) return false;
    this.#add(name, sha256, ctimeMs, ctimeMs);
    return true;
  }

  /** `stats` were taken before the file was read, and `readAtMs` is when. */
  hashed(name: string, sha256: string, stats: fs.Stats, readAtMs: number): void {
    if (!showsLaterWrites(stats.ctimeMs, readAtMs)) return;
    this.#add(name, sha256, stats.ctimeMs, stats.ctimeMs);
    this.#hasNews = true;
  }

  /** For a file that has just been renamed into place. A span of time saves a system call for each file. */
  written(name: string, sha256: string): void {
    const nowMs = Date.now();
    this.#add(name, sha256, nowMs - REPORT_MS, nowMs + 1);
    this.#hasNews = true;
  }

  save(): void {
    if (!this.#hasNews) return;
    const records = this.#records.subarray(0, this.#length);
    // Whoever runs after us could change these files within the same tick.
    const tooLateMs = Date.now() - TICK_MS;
    for (let at = 0; at < records.length; at += FIELDS)
      if ((records[at + CTIME_MAX] ?? 0) > tooLateMs) records[at + CTIME_MAX] = 0;
    writeCacheFile(this.#path, HEADER, Buffer.from(records.buffer, 0, records.byteLength));
  }

  #add(name: string, sha256: string, ctimeMin: number, ctimeMax: number): void {
    if (this.#length === this.#records.length) {
      const larger = new Float64Array(2 * this.#length);
      larger.set(this.#records);
      this.#records = larger;
    }
    const [records, at] = [this.#records, this.#length];
    const start = hashPart(sha256, 0);
    records[at + KEY] = start + textHash(name);
    records[at + HASH_START] = start;
    records[at + HASH_NEXT] = hashPart(sha256, 1);
    records[at + CTIME_MIN] = ctimeMin;
    records[at + CTIME_MAX] = ctimeMax;
    this.#length += FIELDS;
  }
}

function load(file: string): Float64Array {
  const bytes = readCacheFile(file, HEADER);
  if (!bytes || bytes.byteOffset % Float64Array.BYTES_PER_ELEMENT !== 0) return new Float64Array(0);
  const records = Math.floor(bytes.length / (FIELDS * Float64Array.BYTES_PER_ELEMENT));
  return new Float64Array(bytes.buffer, bytes.byteOffset, records * FIELDS);
}
