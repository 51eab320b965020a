import { Buffer } from "node:buffer";
import fs from "node:fs";
import path from "node:path";
import {
  decodeIndexHeader,
  ENTRY_BYTES,
  entryCount,
  INDEX_HEADER_BYTES,
  type IndexPage,
  indexBytes,
  type Section,
  sectionStart,
} from "../../codec/native/file-index.ts";
import { option } from "../../core/advice.ts";
import { codeOf, diskError } from "../../core/errors.ts";
import { debugError, type Log } from "../../core/log.ts";
import { Turns } from "../../core/time.ts";
import { readAtSync, removeQuietly, writeAtSync } from "../../runtime/files.ts";
import { randomHex } from "../../runtime/hash.ts";
import type { Catalog } from "../table/catalog.ts";

/** An index that no file needs any more is kept this long, so that a renamed file finds it. */
const SWEEP_DELAY_MS = 60_000;
/** After the cache's disk has failed, no index is begun for this long. */
const RETRY_MS = 600_000;
const INDEX_NAME = /^[0-9a-f]{64}$/;

/** An index that is being written. End it with `commit` or `discard`. */
export interface IndexDraft {
  write(bytes: Uint8Array, position: number): void;
  commit(): void;
  discard(): void;
}

/** The indexes of one served folder, each in a file named by its content's SHA-256. Any may be lost. */
export class IndexStore {
  readonly #folder: string;
  readonly #catalog: Catalog;
  readonly #log: Log;
  readonly #stored = new Set<string>();
  #failedAtMs = Number.NEGATIVE_INFINITY;
  #catalogIsWhole = false;
  #sweepTimer: ReturnType<typeof setTimeout> | undefined;

  constructor({ folder, catalog, log }: { folder: string; catalog: Catalog; log: Log }) {
    this.#folder = folder;
    this.#catalog = catalog;
    this.#log = log;
    catalog.onChange(() => this.#sweepLater());
  }

  async load(): Promise<void> {
    try {
      for (const base of await fs.promises.readdir(this.#folder)) {
        if (INDEX_NAME.test(base)) this.#stored.add(base);
        else removeQuietly(path.join(this.#folder, base));
      }
    } catch (error) {
      if (codeOf(error) !== "ENOENT") debugError(`read ${this.#folder}`, error);
    }
  }

  /** Call this once the catalog is whole: from then on, it says which indexes are worth keeping. */
  scanned(): void {
    if (this.#catalogIsWhole) return;
    this.#catalogIsWhole = true;
    void this.#sweep();
  }

  get isWritable(): boolean {
    return performance.now() - this.#failedAtMs > RETRY_MS;
  }

  has(sha256: string): boolean {
    return this.#stored.has(sha256);
  }

  /** Returns undefined if there is no such index. One that is damaged or gone is forgotten. */
  read(sha256: string, part: { section: Section; first: number; count: number }): IndexPage | undefined {
    if (!this.#stored.has(sha256)) return undefined;
    let fd: number | undefined;
    try {
      fd = fs.openSync(this.#pathOf(sha256), "r");
      const header = decodeIndexHeader(readAtSync(fd, Buffer.allocUnsafe(INDEX_HEADER_BYTES), 0));
      if (header?.sha256 !== sha256 || fs.fstatSync(fd).size !== indexBytes(header))
        throw new Error("it is damaged");
      const { section, first } = part;
      const count = Math.max(0, Math.min(part.count, entryCount(header, section) - first));
      const start = sectionStart(header.size, section) + first * ENTRY_BYTES[section];
      return { header, entries: readAtSync(fd, Buffer.allocUnsafe(count * ENTRY_BYTES[section]), start) };
    } catch (error) {
      debugError(`read the index ${sha256}`, error);
      if (codeOf(error) !== "EMFILE" && codeOf(error) !== "ENFILE") this.delete(sha256);
      return undefined;
    } finally {
      if (fd !== undefined) fs.closeSync(fd);
    }
  }

  /** A fault of the cache's disk is logged, and `commit` then stores nothing. */
  begin(sha256: string): IndexDraft {
    const draft = this.#pathOf(`${sha256}-${randomHex(4)}`);
    let failed = false;
    const attempt = (step: () => void): void => {
      try {
        if (!failed) step();
      } catch (error) {
        failed = true;
        removeQuietly(draft);
        this.#fail(error);
      }
    };
    attempt(() => {
      fs.mkdirSync(this.#folder, { recursive: true, mode: 0o700 });
      fs.writeFileSync(draft, "", { mode: 0o600 });
    });
    return {
      // Opened each time: many drafts may be half done, and each would hold a descriptor.
      write: (bytes, position) =>
        attempt(() => {
          const fd = fs.openSync(draft, "r+");
          try {
            writeAtSync(fd, [bytes], position);
          } finally {
            fs.closeSync(fd);
          }
        }),
      commit: () =>
        attempt(() => {
          fs.renameSync(draft, this.#pathOf(sha256));
          this.#stored.add(sha256);
        }),
      discard: () => removeQuietly(draft),
    };
  }

  delete(sha256: string): void {
    if (this.#stored.delete(sha256)) removeQuietly(this.#pathOf(sha256));
  }

  #pathOf(base: string): string {
    return path.join(this.#folder, base);
  }

  #fail(error: unknown): void {
    this.#failedAtMs = performance.now();
    const { message } = diskError(`keep indexes in ${this.#folder}`, error);
    this.#log.warn(
      `${message} Without them, files are sent whole and rot is not noticed; ${option("cacheDir")} names another folder.`,
    );
  }

  #sweepLater(): void {
    if (!this.#catalogIsWhole || this.#sweepTimer || this.#stored.size === 0) return;
    this.#sweepTimer = setTimeout(() => {
      this.#sweepTimer = undefined;
      void this.#sweep();
    }, SWEEP_DELAY_MS);
  }

  async #sweep(): Promise<void> {
    if (this.#stored.size === 0) return;
    const unused = new Set(this.#stored);
    const turns = new Turns();
    for (const entry of this.#catalog.entries()) {
      unused.delete(entry.sha256 ?? "");
      if (turns.isOver) await turns.next();
    }
    for (const sha256 of unused) {
      this.delete(sha256);
      if (turns.isOver) await turns.next();
    }
  }
}
