import fs from "node:fs";
import type { Scope } from "../../auth/scope.ts";
import { needsIndex } from "../../codec/native/file-index.ts";
import { debugError } from "../../core/log.ts";
import { quoted } from "../../core/names.ts";
import { Turns } from "../../core/time.ts";
import { fingerprintOf } from "../../transfer/delta/fingerprint.ts";
import { mayRead } from "../scope-rules.ts";
import type { Catalog, CatalogEntry } from "./catalog.ts";

/** With more files of one size than this, hashing the new file is quicker than sampling them all. */
const SAMPLED_FILES_MAX = 64;
const STALE_ENTRIES_MIN = 10_000;

/** Entries by some key. Most keys have one, and a set for each would triple the memory. */
class EntryTable<Key> {
  readonly #entries = new Map<Key, CatalogEntry | Set<CatalogEntry>>();

  add(key: Key, entry: CatalogEntry): void {
    const known = this.#entries.get(key);
    if (known instanceof Set) known.add(entry);
    else this.#entries.set(key, known && known !== entry ? new Set([known, entry]) : entry);
  }

  /** Up to `count` entries that `scope` may read. Those that fail `isValid` are forgotten. */
  find(
    key: Key,
    count: number,
    scope: Scope | undefined,
    isValid: (entry: CatalogEntry) => boolean,
  ): CatalogEntry[] {
    const known = this.#entries.get(key);
    if (!(known instanceof Set)) return known && isValid(known) && mayRead(scope, known) ? [known] : [];
    const found: CatalogEntry[] = [];
    for (const entry of known) {
      if (!isValid(entry)) known.delete(entry);
      else if (mayRead(scope, entry) && found.push(entry) === count) break;
    }
    return found;
  }
}

/** Finds served files by their bytes, so that an upload can be built from them. It costs nothing until the first push. */
export class HeldContents {
  readonly #catalog: Catalog;
  readonly #open: (entry: CatalogEntry) => number;
  readonly #fingerprints = new WeakMap<CatalogEntry, string>();
  #byHash = new EntryTable<string>();
  #bySize = new EntryTable<number>();
  #filling: Promise<void> | undefined;
  #changes = 0;

  /** `open` returns a descriptor for exactly that version, or throws. */
  constructor(catalog: Catalog, open: (entry: CatalogEntry) => number) {
    this.#catalog = catalog;
    this.#open = open;
    catalog.onChange((name) => this.#filling && this.#noteChange(name));
  }

  /** Await it just before the other methods. */
  ready(): Promise<void> {
    this.#filling ??= this.#fill();
    return this.#filling;
  }

  withHash(sha256: string, scope?: Scope): CatalogEntry | undefined {
    return this.#byHash.find(
      sha256,
      1,
      scope,
      (entry) => this.#isServed(entry) && entry.sha256 === sha256,
    )[0];
  }

  /** The large files that may have the bytes of a file with this size and fingerprint, hashed or not. */
  alike(size: number, fingerprint: string, scope?: Scope): CatalogEntry[] {
    const sameSize = this.#bySize.find(size, SAMPLED_FILES_MAX + 1, scope, (entry) => this.#isServed(entry));
    return sameSize.filter(
      (entry, index) => index === SAMPLED_FILES_MAX || this.#sample(entry) === fingerprint,
    );
  }

  #isServed(entry: CatalogEntry): boolean {
    return this.#catalog.get(entry.name) === entry && !entry.settling && !entry.damaged;
  }

  #sample(entry: CatalogEntry): string | undefined {
    if (this.#fingerprints.has(entry)) return this.#fingerprints.get(entry);
    let fd: number | undefined;
    try {
      fd = this.#open(entry);
      this.#fingerprints.set(entry, fingerprintOf({ fd, size: entry.size }));
    } catch (error) {
      debugError(`sample ${quoted(entry.name)}`, error);
    }
    if (fd !== undefined) fs.closeSync(fd);
    return this.#fingerprints.get(entry);
  }

  #add(entry: CatalogEntry): void {
    if (entry.sha256) this.#byHash.add(entry.sha256, entry);
    if (needsIndex(entry.size)) this.#bySize.add(entry.size, entry);
  }

  #noteChange(name: string): void {
    const entry = this.#catalog.get(name);
    if (entry) this.#add(entry);
    // The tables are not told what has gone, so they are dropped before that can outweigh what is there.
    if (++this.#changes < 4 * this.#catalog.size + STALE_ENTRIES_MIN) return;
    this.#changes = 0;
    this.#byHash = new EntryTable();
    this.#bySize = new EntryTable();
    this.#filling = undefined;
  }

  async #fill(): Promise<void> {
    const turns = new Turns();
    turns.begin();
    for (const entry of this.#catalog.entries()) {
      this.#add(entry);
      if (turns.isOver) await turns.next();
    }
  }
}
