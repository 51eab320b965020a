import { Buffer } from "node:buffer";
import fs from "node:fs";
import { codeOf } from "../../core/errors.ts";
import { debugError } from "../../core/log.ts";
import { quoted } from "../../core/names.ts";
import { textHash } from "../../core/text-hash.ts";
import { sleep, Turns } from "../../core/time.ts";
import { readAt } from "../../runtime/files.ts";
import { createSha256 } from "../../runtime/hash.ts";
import type { RepairPace } from "../repair-pace.ts";
import { isUnchanged } from "../serve/open-file.ts";
import type { Catalog, CatalogEntry } from "../table/catalog.ts";

const SLICES_MAX = 1000;
const SLICE_MS_MIN = 100;
const READ_BYTES = 1024 * 1024;
const BYTES_PER_MS_MIN = 1024;
/** A shorter pause is saved up, since a timer would make it longer. */
const PAUSE_MS_MIN = 10;

export interface ScrubHost {
  readonly catalog: Catalog;
  readonly pace: RepairPace;
  open(entry: CatalogEntry): number;
  reportDamage(entry: CatalogEntry): void;
}

/**
 * Reads every file again once in each period, and holds it against its SHA-256. A name's time within
 * the period follows from its hash and the time of day, so a restart needs no note of how far it got.
 */
export class Scrubber {
  /** Read and checked since the start. */
  bytes = 0;
  readonly #host: ScrubHost;
  #owedMs = 0;

  constructor(host: ScrubHost) {
    this.#host = host;
  }

  /** Ends, by throwing, when `signal` aborts. */
  async run(periodMs: number, signal: AbortSignal): Promise<never> {
    const slices = Math.min(SLICES_MAX, Math.ceil(periodMs / SLICE_MS_MIN));
    const sliceMs = periodMs / slices;
    let next = Math.floor(Date.now() / sliceMs);
    for (;;) {
      await sleep(sliceMs, signal);
      const end = Math.floor(Date.now() / sliceMs);
      const [first, count] = [next % slices, end - next];
      next = end;
      const isDue = (name: string): boolean => (textHash(name) + slices - first) % slices < count;
      const { due, totalBytes } = await this.#select(isDue);
      // Twice the mean rate, so that it catches up after a large file or a busy hour.
      const bytesPerMs = Math.max(BYTES_PER_MS_MIN, (2 * totalBytes) / periodMs);
      const buffer = Buffer.allocUnsafe(due.length > 0 ? READ_BYTES : 0);
      for (const entry of due) await this.#check(entry, { buffer, bytesPerMs, signal });
    }
  }

  async #select(isDue: (name: string) => boolean): Promise<{ due: CatalogEntry[]; totalBytes: number }> {
    const turns = new Turns();
    const due: CatalogEntry[] = [];
    let [totalBytes, seen] = [0, 0];
    for (const entry of this.#host.catalog.entries()) {
      totalBytes += entry.size;
      if (entry.sha256 && isDue(entry.name)) due.push(entry);
      if (++seen % 1024 === 0 && turns.isOver) await turns.next();
    }
    return { due, totalBytes };
  }

  async #check(
    entry: CatalogEntry,
    { buffer, bytesPerMs, signal }: { buffer: Uint8Array; bytesPerMs: number; signal: AbortSignal },
  ): Promise<void> {
    const { catalog, pace, open, reportDamage } = this.#host;
    if (catalog.get(entry.name) !== entry) return;
    let fd: number | undefined;
    try {
      const opened = open(entry);
      fd = opened;
      const digest = createSha256();
      for (let position = 0; position < entry.size; position += buffer.length) {
        const wanted = buffer.subarray(0, entry.size - position);
        await pace.step(async () => digest.update(await readAt(opened, wanted, position)), signal);
        this.bytes += wanted.length;
        this.#owedMs += wanted.length / bytesPerMs;
        if (this.#owedMs < PAUSE_MS_MIN) continue;
        await sleep(this.#owedMs, signal);
        this.#owedMs = 0;
      }
      if (isUnchanged(fd, entry) && digest.digest("hex") !== entry.sha256) reportDamage(entry);
    } catch (error) {
      signal.throwIfAborted();
      if (codeOf(error) === "EIO") reportDamage(entry);
      debugError(`scrub ${quoted(entry.name)}`, error);
    } finally {
      if (fd !== undefined) fs.closeSync(fd);
    }
  }
}
