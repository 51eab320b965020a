import { ClashError } from "../../codec/native/refusals.ts";
import { required } from "../../core/assert.ts";
import { DfrError } from "../../core/errors.ts";
import {
  clearedNameOf,
  foldersAbove,
  isManifestName,
  manifestNameOf,
  nameAt,
  nameFault,
  quoted,
} from "../../core/names.ts";
import { hasSameTerms, recordOfWrite } from "../../model/change.ts";
import type { Content, FileRecord } from "../../model/entry.ts";
import { traitsOf } from "../../model/entry.ts";
import { startMs } from "../../model/lifetimes.ts";
import type { Manifest } from "../../model/manifest.ts";
import { contentOfEntry } from "../../model/manifest.ts";
import { clearsFolder } from "../../model/version.ts";
import type { VolumeCore } from "../core.ts";
import { storeError } from "../paths.ts";
import type { Commit, Step } from "./commit.ts";
import type { Journal } from "./journal.ts";
import { RealNames } from "./real-names.ts";
/** Links are staged like files, with this for a hash. */
export const LINK_KEY = "link";

export interface Version {
  readonly journal: Journal;
  readonly manifest: Manifest;
  /** The path of that name in the staging area, if it is there with that SHA-256 or `LINK_KEY`. */
  staged(name: string, key: string): string | undefined;
  /** It was cut off before. */
  readonly isReplay?: boolean;
}

/**
 * The commit of a whole folder, or of its removal. Every entry gets the same rank. Once its journal is
 * written it is not refused, and it can be run again from the start, wherever it was cut off.
 */
export class VersionCommit {
  readonly commit: Commit;
  /** The real name of the folder. */
  readonly folder: string;
  /** The manifest's own step, unless the folder is being removed. */
  readonly top: Step | undefined;
  readonly puts: Step[] = [];
  /** Every change has been made, if not yet durably. */
  isWhole = false;
  readonly #core: VolumeCore;
  readonly #version: Version;

  constructor(core: VolumeCore, version: Version, commit: Commit) {
    const { journal, manifest, staged } = version;
    const { digest, terms } = journal;
    this.#core = core;
    this.#version = version;
    this.commit = commit;
    const realNames = new RealNames(core);
    this.folder = realFolderOf(journal.folder, realNames);
    const isStrict = Boolean(manifest.header.archive || manifest.header.mirror);
    const replaced = new Set(journal.removals.flatMap(({ path, first }) => (first ? path : [])));
    const untouched = new Set(journal.untouched);
    for (const listed of manifest.entries) {
      const { path } = listed;
      let name = nameAt(this.folder, path);
      if (!isStrict && !(replaced.size > 0 && foldersAbove(path).some((above) => replaced.has(above))))
        name = unlessBelowLeaf(() => realNames.of(name)) ?? name;
      const entry = contentOfEntry(listed);
      const from =
        listed.kind === "folder"
          ? undefined
          : staged(nameAt(journal.folder, path), listed.kind === "file" ? listed.sha256 : LINK_KEY);
      if (name !== "" && !untouched.has(path)) this.puts.push({ name, entry, from, terms });
    }
    const from = digest && staged(manifestNameOf(journal.folder), digest);
    this.top =
      digest === undefined
        ? undefined
        : { name: manifestNameOf(this.folder), entry: { size: 0, mtimeMs: 0, sha256: digest }, from, terms };
  }

  /** The manifest comes last, after the directory has heard of everything else. */
  async run(rankMs: number): Promise<void> {
    const { records } = this.#core;
    const { journal, manifest } = this.#version;
    const { edit } = this.commit;
    const manifestName = manifestNameOf(this.folder);
    const defaultCopies = this.commit.recordBefore(manifestName)?.copies;
    const fromMs = startMs(records.directory.clocks);
    const shared: { record?: FileRecord } = {};
    const put = (step: Step): void => {
      const defaults = records.defaultsFor(step.name, fromMs, step.entry?.kind === "folder");
      // An entry that is new to the folder is wanted as often as the folder is.
      const copies = this.commit.recordBefore(step.name)?.copies ?? defaultCopies ?? defaults.copies;
      const record = recordOfWrite(journal.terms ?? {}, rankMs, { copies, expiresMs: defaults.expiresMs });
      if (!shared.record || !hasSameTerms(shared.record, record)) shared.record = record;
      this.#put(step, shared.record);
    };
    const removals = journal.removals.map((removal) => ({
      ...removal,
      name: nameAt(this.folder, removal.path),
    }));
    await this.#each(removals, (removal) => removal.first && this.#remove(removal, rankMs));
    await this.#each(this.puts, put);
    await this.#each(removals, (removal) => removal.first || this.#remove(removal, rankMs));
    const mark = clearedNameOf(this.folder);
    if (
      clearsFolder(manifest.header) &&
      !journal.terms?.ifAbsent &&
      !nameFault(mark) &&
      !this.#isLater(mark, rankMs)
    )
      records.setTombstone(mark, { versionMs: rankMs - 1 });
    const { top } = this;
    if (top && !top.from && this.#core.catalog.fileAt(top.name)?.settling === false) put(top);
    else {
      // A removal goes on, since it may make the room that its records lack.
      const finishing = edit.finish({ keepFolders: true }).catch((error) => top && Promise.reject(error));
      await Promise.all([finishing, this.#core.announced()]);
      if (top) put(top);
      else
        await this.#each([{ name: manifestName }, { name: this.folder, isFolder: true }], (removal) =>
          this.#remove(removal, rankMs),
        );
    }
    this.isWhole = true;
    await edit.finish({ keepFolders: true });
  }

  async #each<Item extends { name: string }>(
    items: readonly Item[],
    act: (item: Item) => unknown,
  ): Promise<void> {
    for (const item of items) {
      try {
        act(item);
      } catch (error) {
        throw storeError(item.name, error);
      }
      const pause = this.commit.edit.pause();
      if (pause) await pause;
    }
  }

  /** A journal that is carried out late obeys the order like any other write. */
  #isLater(name: string, rankMs: number): boolean {
    const kept = this.#core.records.store.get(name);
    return (
      kept !== undefined &&
      ("record" in kept ? kept.record.versionMs > rankMs : kept.tombstone.versionMs >= rankMs)
    );
  }

  #put({ name, entry: listed, from }: Step, record: FileRecord): void {
    const { records, catalog } = this.#core;
    const { edit } = this.commit;
    const rankMs = record.versionMs;
    const entry = { ...required(listed, "the entry"), record };
    if (this.#isLater(name, rankMs)) return;
    if (from !== undefined) {
      if (!this.#isEditedSince(name, rankMs)) edit.put(name, entry, { from });
      return;
    }
    const kept = records.store.entryOf(name);
    if (!entry.kind && catalog.fileAt(name)?.sha256 !== entry.sha256) {
      // We may have moved it before we were cut off. Otherwise it is for other servers.
      const stats = edit.statOf(name);
      const isMoved =
        stats?.isFile() &&
        (isManifestName(name) || (stats.size === entry.size && Math.abs(stats.mtimeMs - rankMs) < 1));
      if (!isMoved) return;
      records.store.forget(name);
      this.#core.publish(name, entry.sha256);
    }
    // A push without modes leaves an unchanged file the ones that it has.
    if (!traitsOf(entry) && kept?.sha256 === entry.sha256) Object.assign(entry, kept?.traits);
    const isRenewal =
      kept !== undefined &&
      !isManifestName(name) &&
      this.isUnchanged(name, entry) &&
      hasSameTerms(kept.record, record) &&
      !this.commit.hasLookedUp(name);
    edit.put(name, entry, { isRenewal });
  }

  /** Whether the name has this very entry, with a record that nobody disputes. */
  isUnchanged(name: string, entry: Content): boolean {
    const { records } = this.#core;
    const kept = records.store.entryOf(name);
    const { kind, text, mode = kept?.traits?.mode, timeMs = kept?.traits?.timeMs } = entry;
    const { traits } = kept ?? {};
    const isSame =
      (kind || kept?.sha256 === entry.sha256) &&
      kind === traits?.kind &&
      text === traits?.text &&
      mode === traits?.mode &&
      timeMs === traits?.timeMs;
    return isSame && records.isProven(name) && !this.#core.reviewer.isPending(name);
  }

  #isEditedSince(name: string, rankMs: number): boolean {
    const stats =
      this.#version.isReplay && !this.#core.records.isProven(name)
        ? this.commit.edit.statOf(name)
        : undefined;
    return stats?.isFile() === true && stats.mtimeMs > rankMs + 1;
  }

  #remove(
    { name, isFolder = false, first }: { name: string; isFolder?: boolean; first?: boolean },
    rankMs: number,
  ): void {
    const { records } = this.#core;
    const { edit } = this.commit;
    if (
      this.#isLater(name, rankMs) ||
      records.store.entryOf(name)?.record.versionMs === rankMs ||
      this.#isEditedSince(name, rankMs)
    )
      return;
    const stats = edit.statOf(name);
    const tombstone = { versionMs: rankMs - 1 };

    if (isFolder && stats?.isDirectory() && name !== this.folder && !edit.removeFolder(name) && first)
      throw new DfrError("busy", `Another client is writing into ${quoted(name)}.`);
    if (stats && !isFolder && !stats.isDirectory()) edit.remove(name, tombstone);
    // Also if it is not here: it may be on a server that is away.
    else records.setTombstone(name, tombstone);
  }
}

/** A link that came through DFR is left as the folder's name, for the check to refuse or replace. */
export function realFolderOf(folder: string, realNames: RealNames): string {
  const name = folder === "" ? "" : realNames.of(folder);
  return name === "" || realNames.isLeafLink(name) ? name : realNames.folder(folder, folder);
}

function unlessBelowLeaf(find: () => string): string | undefined {
  try {
    return find();
  } catch (error) {
    if (error instanceof ClashError) return undefined;
    throw error;
  }
}
