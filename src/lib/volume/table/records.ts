import type { Stats } from "node:fs";
import type { UploadTerms } from "../../codec/native/record-messages.ts";
import { globMatcher, type NameMatcher } from "../../core/globs.ts";
import { debugError, type Log } from "../../core/log.ts";
import { isClearedName, isManifestName, isTemporaryName, parentName } from "../../core/names.ts";
import { Turns } from "../../core/time.ts";
import type { Defaults, Terms } from "../../model/change.ts";
import { RENEWING } from "../../model/change.ts";
import type { Content, FileRecord, Recorded, Tombstone, Traces, Traits } from "../../model/entry.ts";
import { contentOfTraits, hashOf, noteOf, usualMode } from "../../model/entry.ts";
import { forgetAtMs, REMOVAL_MEMORY_MS, startMs } from "../../model/lifetimes.ts";
import { isRecordedFile } from "../../model/review.ts";
import { isWindows } from "../../runtime/platform.ts";
import type { VolumeHealth } from "../health.ts";
import type { Paths } from "../paths.ts";
import type { Catalog, CatalogEntry } from "./catalog.ts";
import { Claims } from "./claims.ts";
import { DirectoryView } from "./directory-view.ts";
import type { KeptEntry } from "./record-lines.ts";
import { RecordStore } from "./record-store.ts";

/** For a change that nobody waits for. */
const LAZY_SYNC_MS = 200;

export interface ExpiryRule {
  readonly glob: string;
  readonly expireMs: number;
}

/** For uploads that do not ask for anything else. */
export interface RecordDefaults {
  readonly copies?: number;
  /** The last rule that matches counts. */
  readonly expiryRules?: readonly ExpiryRule[];
}

export interface RecordsHost {
  readonly paths: Paths;
  readonly catalog: Catalog;
  readonly log: Log;
  readonly writable: boolean;
  readonly health: VolumeHealth;
  announced(): Promise<unknown>;
  /** The entry has the hash that it should have. Its bytes have another. */
  reportDamage(entry: CatalogEntry): void;
}

/** What the server has recorded, and what it knows from the directory. The write path and the reviewer change it. */
export class Records {
  readonly directory: DirectoryView;
  readonly claims: Claims;
  /** Another one after the served folder has been swapped. */
  store: RecordStore;
  /** Resolves when `store` has been read. */
  loaded: Promise<void> = Promise.resolve();
  isLoaded = false;
  /** How many copies a new name gets. */
  readonly copies: number;
  /** The names whose entries have gone from the disk without a removal. */
  readonly lost = new Set<string>();
  /** Names of which only the rank has changed. The directory hears of them when it has time. */
  readonly renewed = new Set<string>();
  readonly #host: RecordsHost;

  readonly #expiryRules: readonly { matches: NameMatcher; expireMs: number }[];
  readonly #listeners: ((name: string) => void)[] = [];
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(host: RecordsHost, { copies = 1, expiryRules = [] }: RecordDefaults) {
    this.#host = host;
    this.copies = copies;
    this.#expiryRules = expiryRules.map(({ glob, expireMs }) => ({ matches: globMatcher([glob]), expireMs }));
    this.store = new RecordStore(host.paths.root, host.log);
    this.directory = new DirectoryView(host.log);
    this.claims = new Claims({
      directory: this.directory,
      withOwn: (name, traces) => this.withOwn(name, traces),
      changed: (name) => this.#tombstoneChanged(name),
      announced: () => host.announced(),
    });
    host.catalog.onChange((name) => {
      this.#noteHash(name);
      this.#noteLoss(name);
    });
    host.health.onChange(() => {
      for (const name of this.lost) this.#noteLoss(name);
    });
    host.catalog.onOtherChange((name) => {
      this.#noteLoss(name);
      if (this.store.entryOf(name)?.traits?.kind || isTemporaryName(name)) this.#tombstoneChanged(name);
    });
    this.open();
  }

  /** Reads the records of the served folder. Call it again when that has become another folder. */
  open(): void {
    const { paths, log, catalog } = this.#host;
    const store = new RecordStore(paths.root, log);
    this.isLoaded = false;
    const loaded: Promise<void> = store.load().then(async () => {
      if (this.loaded !== loaded) return this.loaded;
      const before = this.store;
      this.store = store;
      const turns = new Turns();
      for (const entries of [before.entries(), store.entries()]) {
        for (const [name, kept] of entries) {
          if ("tombstone" in kept || kept.traits?.kind || this.lost.delete(name))
            this.#tombstoneChanged(name);
          if (catalog.get(name)) catalog.changed(name);
          if (turns.isOver) await turns.next();
        }
      }
      this.isLoaded = this.loaded === loaded;
    });
    this.loaded = loaded;
  }

  /** Call it when the folder has been read, and before anyone is told so. */
  async findLosses(): Promise<void> {
    const turns = new Turns();
    for (const [name] of this.store.entries()) {
      this.#noteLoss(name, { isScanned: true });
      if (turns.isOver) await turns.next();
    }
  }

  /** Returns undefined unless the file is, or most likely is, the one that was recorded. */
  recordOf(entry: CatalogEntry): FileRecord | undefined {
    return this.#keptFor(entry)?.record;
  }

  /** Whether the name holds just what was recorded. Only then may DFR delete or replace it by itself. */
  isProven(name: string): boolean {
    const kept = this.store.entryOf(name);
    if (kept?.traits?.kind) return this.entryAt(name)?.kind !== undefined;
    const file = this.#host.catalog.fileAt(name);
    return kept !== undefined && file !== undefined && isRecordedFile(kept, file) === "yes";
  }

  /** Whether a link that says `text` came through DFR. One that `keep` has recorded was still made by hand. */
  isPushedLink(name: string, text: string | undefined): boolean {
    const kept = this.store.entryOf(name);
    return kept?.traits?.kind === "link" && kept.traits.text === text && kept.record.source !== "keep";
  }

  /** Whether this folder is only what is left of one that was removed, or has expired. */
  wasRemoved(name: string, { birthtimeMs }: Stats): boolean {
    const kept = this.store.get(name);
    return (
      kept !== undefined && "tombstone" in kept && birthtimeMs <= kept.forgetAtMs - REMOVAL_MEMORY_MS + 1
    );
  }

  /** The file as the directory should know it. Undefined while it is settling. */
  contentOf(entry: CatalogEntry): Content | undefined {
    if (entry.settling) return undefined;
    const { size, mtimeMs, executable, sha256, damaged, target } = entry;
    const real = target === undefined ? entry : this.#host.catalog.fileAt(target);
    const kept = real?.version === entry.version ? this.#keptFor(real) : undefined;
    const [record, traits] = [target === undefined ? kept?.record : undefined, kept?.traits];
    const isChosen =
      traits?.mode !== undefined && (isWindows || ((traits.mode & 0o100) !== 0) === executable);
    const mode = isChosen
      ? traits.mode
      : entry.mode === usualMode(executable) || isWindows
        ? undefined
        : entry.mode;
    const content = {
      size,
      mtimeMs,
      executable: executable || undefined,
      sha256,
      damaged,
      target,
      record,
      mode,
      timeMs: traits?.timeMs,
    };
    const link = entry.link === undefined ? undefined : this.entryAt(entry.link)?.record;
    // An alias is as late as the last write that has changed what it gives.
    return link && target
      ? {
          ...content,
          rankMs: Math.max(link.versionMs, kept?.record.versionMs ?? 0, mtimeMs),
        }
      : content;
  }

  /** The whole file, the recorded link or the recorded folder that the name holds here. */
  entryAt(name: string): Content | undefined {
    const { catalog } = this.#host;
    const file = catalog.fileAt(name);
    if (file) return this.contentOf(file);
    const [kept, other] = [this.store.entryOf(name), catalog.otherAt(name)];
    return other && other.kind === kept?.traits?.kind && other.text === kept?.traits?.text && kept
      ? contentOfKept(kept)
      : undefined;
  }

  /** As the directory should know it: with any note, and any claim. */
  tombstoneOf(name: string): Tombstone | undefined {
    const [kept, other] = [this.store.get(name), this.#host.catalog.otherAt(name)];
    let tombstone: Tombstone | undefined;
    if (other?.kind === "skipped") tombstone = noteOf(contentOfTraits(other));
    else if (kept && "tombstone" in kept) tombstone = kept.tombstone;
    else if (kept && this.lost.has(name)) tombstone = noteOf({ ...contentOfKept(kept), lost: true });
    else if (kept?.traits?.kind && other && this.entryAt(name)) tombstone = noteOf(contentOfKept(kept));
    const claim = isClearedName(name) && this.renewed.has(name) ? RENEWING : this.claims.of(name);
    return claim ? { versionMs: 0, ...tombstone, claim } : tombstone;
  }

  *tombstoneNames(): Generator<string> {
    yield* this.claims.names();
    yield* this.lost;
    for (const [name, kept] of this.store.entries()) if ("tombstone" in kept || kept.traits?.kind) yield name;
    for (const [name, { kind }] of this.#host.catalog.others()) if (kind === "skipped") yield name;
  }

  onTombstoneChange(listener: (name: string) => void): void {
    this.#listeners.push(listener);
  }

  /** Turns what a client has sent into terms. Call it once, so that all its files expire at the same moment. */
  termsOf({ expireMs, nowMs, copies, attributes, ifAbsent, uploadId }: UploadTerms): Terms {
    const rest = { copies, attributes, ifAbsent, uploadId };
    if (expireMs === undefined || expireMs === null) return { ...rest, expiresMs: expireMs };
    return { ...rest, expiresMs: Math.min(8e15, startMs(this.directory.clocks, nowMs) + expireMs) };
  }

  /** A folder, and its manifest, follow the rule for the files in it. */
  defaultsFor(name: string, fromMs: number, isFolder = false): Defaults {
    if (this.#expiryRules.length === 0) return { copies: this.copies };
    const folder = isFolder ? name : isManifestName(name) ? parentName(name) : "";
    const matched = folder === "" ? name : `${folder}/-`;
    const rule = this.#expiryRules.findLast(({ matches }) => matches(matched));
    return { copies: this.copies, expiresMs: rule && fromMs + rule.expireMs };
  }

  /** Adds what this server itself has under the name, as it is now. */
  withOwn(name: string, found: Traces): Traces {
    const { self } = this.directory;
    const [file, content] = [this.#host.catalog.get(name), this.entryAt(name)];
    const tombstone = this.tombstoneOf(name);
    const own = [...(file ? [this.contentOf(file)] : []), ...(content?.kind ? [content] : [])];
    const server = self ?? "own";
    return {
      unsure: found.unsure,
      copies: [
        ...found.copies.filter((copy) => copy.server !== self),
        ...own.map((each) => ({ server, content: each })),
      ],
      tombstones: [
        ...found.tombstones.filter((each) => each.server !== self),
        ...(tombstone ? [{ server, tombstone }] : []),
      ],
    };
  }

  /** Records the link or folder in `traits`, or else the file that the name holds. It is durable after `store.sync`. */
  setEntry(name: string, record: FileRecord, traits: Traits | undefined, { isRenewal = false } = {}): void {
    const before = this.store.get(name);
    const file = traits?.kind ? undefined : (this.#host.catalog.fileAt(name) ?? this.store.entryOf(name));
    const { size = 0, mtimeMs = 0, version = "-" } = file ?? {};
    this.store.setEntry(name, { record, traits, size, mtimeMs, version, sha256: hashOf(file) });
    if (isRenewal) return void this.renewed.add(name);
    if (!file || (before && ("tombstone" in before || before.traits?.kind)) || this.lost.has(name))
      this.#tombstoneChanged(name);
    this.#host.catalog.changed(name);
  }

  /** Without `tombstone`, it forgets the name. It is durable after `store.sync`. */
  setTombstone(name: string, tombstone: Tombstone | undefined, clocks = this.directory.clocks): void {
    const kept = this.store.get(name);
    if (!tombstone && !kept) return;
    if (tombstone) this.store.setTombstone(name, { tombstone, forgetAtMs: forgetAtMs(clocks) });
    else this.store.forget(name);
    this.lost.delete(name);
    // It is told again, without `RENEWING`, after the new ranks.
    if (isClearedName(name) && this.renewed.size > 0) {
      this.renewed.delete(name);
      this.renewed.add(name);
    }
    this.#tombstoneChanged(name);
  }

  syncSoon(): void {
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined;
      this.store.sync().catch((error) => debugError("store records", error));
    }, LAZY_SYNC_MS);
  }

  #tombstoneChanged(name: string): void {
    for (const listener of this.#listeners) listener(name);
  }

  #keptFor(entry: CatalogEntry): KeptEntry | undefined {
    const kept = entry.target === undefined ? this.store.entryOf(entry.name) : undefined;
    return kept && isRecordedFile(kept, entry) !== "no" ? kept : undefined;
  }

  /** Whatever has taken the name by hand has replaced the entry, which is then not lost. Nor is a manifest an entry. */
  #noteLoss(name: string, { isScanned = this.#host.health.scanned } = {}): void {
    const { catalog, health, paths } = this.#host;
    const isGone = !catalog.get(name) && !catalog.otherAt(name) && this.store.entryOf(name) !== undefined;
    const isLost =
      isGone && isScanned && paths.isVisible(name) && health.unreadable.reasonFor(name) === undefined;
    if (isLost === this.lost.has(name)) return;
    if (isLost) this.lost.add(name);
    else this.lost.delete(name);
    this.#tombstoneChanged(name);
  }

  /** A door that does not hash leaves that to the hasher. A recorded hash also shows rot when the cache is lost. */
  #noteHash(name: string): void {
    const kept = this.store.entryOf(name);
    const entry = kept && !kept.traits?.kind ? this.#host.catalog.fileAt(name) : undefined;
    if (!kept || !entry?.sha256 || entry.sha256 === kept.sha256) return;
    // Nobody edits a manifest, so one that differs is damaged, whatever its times say.
    if (isManifestName(name) && kept.sha256) this.store.setEntry(name, { ...kept, version: entry.version });
    else if (entry.version !== kept.version) return;
    if (kept.sha256) {
      entry.sha256 = kept.sha256;
      this.#host.reportDamage(entry);
    } else if (this.#host.writable) {
      this.store.setEntry(name, { ...kept, sha256: entry.sha256 });
      this.syncSoon();
    }
  }
}

/** The entry as it was recorded. */
export function contentOfKept({ record, traits, size, mtimeMs, sha256 }: KeptEntry): Recorded {
  return { ...(traits?.kind ? contentOfTraits(traits) : { size, mtimeMs, sha256, ...traits }), record };
}
