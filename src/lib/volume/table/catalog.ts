import type { Stats } from "node:fs";
import type { FileFacts } from "../../codec/native/file-messages.ts";
import { Condition } from "../../core/condition.ts";
import { canonicalName, isManifestName } from "../../core/names.ts";
import type { Traits } from "../../model/entry.ts";
import { isExecutable } from "../../runtime/files.ts";
import { stampOf } from "./stamp.ts";

/** One version of one file. A change on disk makes a new entry. */
export interface CatalogEntry extends FileFacts {
  readonly name: string;
  /** The permission bits, without setuid, setgid and sticky. */
  readonly mode: number;
  /** It may still be half written, so it is not served. */
  settling: boolean;
  /** The SHA-256 that this version had, once its bytes have turned out to differ. It is then not served. */
  damaged?: string;
  /** It is deleted because its time is over, so transfers that have it open may finish. */
  expired?: boolean;
  /** For a name that is a link, or lies below one: the name that it leads to. */
  target?: string;
  /** With `target`: the first link in its name. */
  link?: string;
}

export function entryOf(name: string, stats: Stats): CatalogEntry {
  return {
    name,
    size: stats.size,
    mtimeMs: Math.floor(stats.mtimeMs),
    executable: isExecutable(stats),
    mode: stats.mode & 0o777,
    version: stampOf(stats),
    sha256: undefined,
    settling: true,
  };
}

/** What the served folder holds, as last seen. */
export class Catalog {
  /** Notified at every change. */
  readonly updated = new Condition();
  /** Counts the changes. */
  revision = 0;
  readonly #entries = new Map<string, CatalogEntry>();
  /** Names that are not in their canonical Unicode form, by that form. */
  readonly #otherForms = new Map<string, Set<string>>();
  readonly #listeners: ((name: string) => void)[] = [];

  /** What is no file, and is not reached through a link. */
  readonly #others = new Map<string, Traits>();
  readonly #otherListeners: ((name: string) => void)[] = [];
  #manifests = 0;

  get size(): number {
    return this.#entries.size;
  }

  /** Without the manifests. */
  get fileCount(): number {
    return this.#entries.size - this.#manifests;
  }

  get(name: string): CatalogEntry | undefined {
    return this.#entries.get(name);
  }

  /** The file of that name, unless it is an alias. */
  fileAt(name: string): CatalogEntry | undefined {
    const entry = this.#entries.get(name);
    return entry?.target === undefined ? entry : undefined;
  }

  otherAt(name: string): Traits | undefined {
    return this.#others.get(name);
  }

  others(): MapIterator<[string, Traits]> {
    return this.#others.entries();
  }

  setOther(name: string, traits: Traits | undefined): void {
    const before = this.#others.get(name);
    if (before?.kind === traits?.kind && before?.text === traits?.text) return;
    if (traits) this.#others.set(name, traits);
    else this.#others.delete(name);
    this.revision++;
    for (const listener of this.#otherListeners) listener(name);
  }

  onOtherChange(listener: (name: string) => void): void {
    this.#otherListeners.push(listener);
  }

  /** The exact name if there is such a file, or else its other Unicode form. */
  find(name: string): CatalogEntry | undefined {
    const exact = this.#entries.get(name);
    if (exact) return exact;
    const canonical = canonicalName(name);
    const [other = canonical] = this.#otherForms.get(canonical) ?? [];
    return this.#entries.get(canonical) ?? this.#entries.get(other);
  }

  entries(): MapIterator<CatalogEntry> {
    return this.#entries.values();
  }

  onChange(listener: (name: string) => void): void {
    this.#listeners.push(listener);
  }

  /** Call `changed` when others should hear of it. */
  set(entry: CatalogEntry): void {
    if (isManifestName(entry.name) && !this.#entries.has(entry.name)) this.#manifests++;
    this.#entries.set(entry.name, entry);
    const canonical = canonicalName(entry.name);
    if (canonical !== entry.name) {
      this.#otherForms.set(canonical, (this.#otherForms.get(canonical) ?? new Set<string>()).add(entry.name));
    }
  }

  delete(name: string): void {
    if (!this.#entries.delete(name)) return;
    if (isManifestName(name)) this.#manifests--;
    const canonical = canonicalName(name);
    const forms = this.#otherForms.get(canonical);
    if (forms?.delete(name) && forms.size === 0) this.#otherForms.delete(canonical);
    this.changed(name);
  }

  changed(name: string): void {
    this.revision++;
    for (const listener of this.#listeners) listener(name);
    this.updated.notify();
  }
}
