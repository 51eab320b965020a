import fs from "node:fs";
import path from "node:path";
import { ClashError } from "../../codec/native/refusals.ts";
import { required } from "../../core/assert.ts";
import { codeOf, DfrError } from "../../core/errors.ts";
import { debugError } from "../../core/log.ts";
import {
  childName,
  isTemporaryName,
  MANIFEST_BASE,
  manifestNameOf,
  parentName,
  quoted,
  temporaryName,
} from "../../core/names.ts";
import { forEachConcurrently } from "../../core/tasks.ts";
import { Turns } from "../../core/time.ts";
import type { Content, Recorded, Tombstone } from "../../model/entry.ts";
import { modeOnServer, traitsOf } from "../../model/entry.ts";
import {
  isExecutable,
  lstatIfThere,
  removeQuietly,
  setExecutable,
  setModifiedIfAllowed,
  syncFolder,
} from "../../runtime/files.ts";
import { randomHex } from "../../runtime/hash.ts";
import { replaceWithLink } from "../../runtime/links.ts";
import { defaultMode, inheritPermissions, setMode } from "../../runtime/permissions.ts";
import { isWindows } from "../../runtime/platform.ts";
import type { VolumeCore } from "../core.ts";
import type { CatalogEntry } from "../table/catalog.ts";
import { stampOf } from "../table/stamp.ts";
import { RealNames } from "./real-names.ts";
import { setAside } from "./replaced-copies.ts";

const FOLDER_SYNCS_AT_ONCE = 16;
const { O_RDONLY, O_NOFOLLOW = 0, O_NONBLOCK = 0 } = fs.constants;
/** Setgid decides the group of what is put in a folder, which is its owner's business. */
const SETGID = 0o2000;

/**
 * The only code that changes entries in the served folder. Each change goes to the disk and to the
 * records in one turn. It takes real names, follows no link, and asks no questions: see `Commit`.
 */
export class Edit {
  readonly #core: VolumeCore;
  /** Known to be real folders, and whether we made them. Forgotten at each pause, since they may then be moved. */
  readonly #folders = new Map<string, boolean>();
  readonly #unsynced = new Set<string>();
  readonly #emptied = new Set<string>();
  readonly #removedFolders = new Set<string>();
  readonly #turns = new Turns();
  #hasForgotten = false;

  constructor(core: VolumeCore) {
    this.#core = core;
    this.#turns.begin();
  }

  /** Await it between changes, if it is not undefined. */
  pause(): Promise<void> | undefined {
    return this.#turns.isOver ? this.#turns.next().then(() => this.#folders.clear()) : undefined;
  }

  /** What the name holds. Undefined also if it lies below a link. */
  statOf(name: string): fs.Stats | undefined {
    const parent = parentName(name);
    if (parent !== "" && !this.#folders.has(parent)) {
      if (!this.statOf(parent)?.isDirectory()) return undefined;
      this.#folders.set(parent, false);
    }
    return lstatIfThere(this.#core.paths.pathOf(name));
  }

  /** Makes the folders above a name, and returns its path. For a file that the upstreams' cache puts in place. */
  pathFor(name: string): string {
    const real = new RealNames(this.#core).of(name);
    this.#core.paths.assertStorable(real);
    this.#prepareFolder(parentName(real));
    return this.#core.paths.pathOf(real);
  }

  /** Gives the name this entry. `from` is a staged file or link. Without it, a file must be there already. */
  put(name: string, entry: Recorded, { from, isRenewal }: { from?: string; isRenewal?: boolean } = {}): void {
    const { paths, records, scanner, catalog } = this.#core;
    const record = (): void => records.setEntry(name, entry.record, traitsOf(entry), { isRenewal });
    if (from !== undefined) this.#move(from, name, entry);
    else if (entry.kind === "folder") this.#makeFolder(name, entry.mode);
    else if (entry.kind === "link" && catalog.otherAt(name)?.text !== entry.text) {
      this.#prepareFolder(parentName(name));
      replaceWithLink(paths.pathOf(name), required(entry.text, "what a link says"));
    }
    if (entry.kind) {
      record();
      if (!isRenewal) scanner.examine(name);
    } else if (from !== undefined || this.#correctMode(name, entry))
      this.#core.publish(name, entry.sha256, record);
    else record();
  }

  /** Removes a file or a link. A folder goes at `finish`, if it is empty by then. Without `tombstone`, the name is forgotten. */
  remove(name: string, tombstone: Tombstone | undefined, { keepsAside = false } = {}): void {
    const { paths, records, scanner } = this.#core;
    const stats = this.statOf(name);
    if (stats && !stats.isDirectory()) {
      if (!(keepsAside && setAside(paths, name))) fs.unlinkSync(paths.pathOf(name));
      this.#unsynced.add(parentName(name));
    }
    this.#emptied.add(stats?.isDirectory() ? name : parentName(name));
    if (stats?.isDirectory()) this.#removedFolders.add(name);
    this.#hasForgotten ||= !tombstone;
    records.setTombstone(name, tombstone);
    if (stats) scanner.examine(name);
  }

  /** For a file that DFR deletes by itself. Returns false, and deletes nothing, if it is no longer that version. */
  drop(file: CatalogEntry, tombstone: Tombstone | undefined, how?: { keepsAside: boolean }): boolean {
    const stats = this.statOf(file.name);
    const isSame = stats !== undefined && stampOf(stats) === file.version;
    if (isSame) this.remove(file.name, tombstone, how);
    else this.#core.scanner.examine(file.name);
    return isSame;
  }

  /** Removes what is recorded under the name. What has taken its place by hand stays. */
  dropRecorded(name: string, tombstone: Tombstone | undefined): void {
    const { catalog, records } = this.#core;
    const file = catalog.fileAt(name);
    if (!records.isProven(name)) this.dropRecord(name, tombstone);
    else if (file) this.drop(file, tombstone);
    else this.remove(name, tombstone);
  }

  /** Removes only the record. If its entry was lost, that was the last thing to keep its folder. */
  dropRecord(name: string, tombstone: Tombstone | undefined): void {
    const { records } = this.#core;
    if (records.lost.has(name)) this.prune(parentName(name));
    records.setTombstone(name, tombstone);
  }

  /**
   * Returns false if it holds anything but a manifest and, with `partials`, broken-off uploads. The manifest goes with
   * the last entry, also where an upload keeps the folder on the disk.
   */
  removeFolder(name: string, { partials = true } = {}): boolean {
    const { paths, records, scanner } = this.#core;
    const folder = paths.pathOf(name);
    try {
      const bases = this.#workingFilesIn(name);
      if (!bases) return false;
      const others = bases.filter((base) => base !== MANIFEST_BASE).map((base) => path.join(folder, base));
      for (const other of partials ? others : [])
        if (isTemporaryName(path.basename(other))) this.#core.dropPartial(other);
      if (others.length < bases.length) {
        const versionMs = records.store.entryOf(manifestNameOf(name))?.record.versionMs;
        fs.unlinkSync(path.join(folder, MANIFEST_BASE));
        records.setTombstone(
          manifestNameOf(name),
          versionMs && !this.#hasForgotten ? { versionMs } : undefined,
        );
      }
      if (others.some((other) => fs.existsSync(other))) return false;
      fs.rmdirSync(folder);
    } catch (error) {
      debugError(`remove the folder ${quoted(name)}`, error);
      return false;
    }
    this.#folders.clear();
    this.#unsynced.delete(name);
    this.#unsynced.add(parentName(name));
    scanner.examine(name);
    return true;
  }

  /** The folder goes at `finish`, if it is empty. */
  prune(name: string): void {
    this.#emptied.add(name);
  }

  /** Removes the folders that are left empty, unless `keepFolders`, and makes all changes durable. */
  async finish({ keepFolders = false } = {}): Promise<void> {
    const { paths, records, scanner } = this.#core;
    for (let folder of keepFolders ? [] : this.#emptied) {
      while (folder !== "" && (this.#prune(folder) || this.#isKeptByUploads(folder)))
        folder = parentName(folder);
      await this.pause();
    }
    const folders = Array.from(this.#unsynced, (name) => paths.pathOf(name)).filter((folder) =>
      fs.existsSync(folder),
    );
    const isRemoval = this.#emptied.size > 0;
    this.#emptied.clear();
    this.#unsynced.clear();
    const syncing = forEachConcurrently(folders, FOLDER_SYNCS_AT_ONCE, syncFolder);
    // A file that came back after a power cut must still have its record.
    if (isRemoval) await syncing;
    await Promise.all([syncing, records.store.sync(), scanner.followLinks()]);
    this.#folders.clear();
  }

  /**
   * A folder goes with its last entry, unless it is an entry itself. One that was made by hand with its own mode or
   * owner stays too: made again, it could be open to more people. So does one that a hand-made link leads to.
   */
  #prune(name: string): boolean {
    const { records, scanner, catalog, paths } = this.#core;
    const stats = this.statOf(name);
    if (!stats?.isDirectory() || records.store.entryOf(name)?.traits?.kind === "folder") return false;
    if (this.#removedFolders.has(name) || records.wasRemoved(name, stats)) return this.removeFolder(name);
    const isLinkedTo = Iterator.from(scanner.linksTo(name)).some(
      (link) => catalog.otherAt(link)?.kind === "link" && !records.entryAt(link),
    );
    return (
      !isLinkedTo &&
      isPlainFolder(stats, fs.lstatSync(paths.pathOf(parentName(name)))) &&
      this.removeFolder(name, { partials: false })
    );
  }

  /** With the folders that are kept by uploads. Undefined if it holds anything else. A large folder is not read to its end. */
  #workingFilesIn(name: string): string[] | undefined {
    const [bases, children] = [[] as string[], fs.opendirSync(this.#core.paths.pathOf(name))];
    try {
      for (let child = children.readSync(); child; child = children.readSync()) {
        const isKept = (): boolean => this.#isKeptByUploads(childName(name, child.name));
        if (!isTemporaryName(child.name) && !(child.isDirectory() && isKept())) return undefined;
        bases.push(child.name);
      }
      return bases;
    } finally {
      children.closeSync();
    }
  }

  /** Whether the name is a folder only for the unfinished uploads in it. */
  #isKeptByUploads(name: string): boolean {
    if (this.#core.records.store.entryOf(name)) return false;
    try {
      const bases = this.statOf(name)?.isDirectory() ? (this.#workingFilesIn(name) ?? []) : [];
      return bases.length > 0 && !bases.includes(MANIFEST_BASE);
    } catch (error) {
      debugError(`list ${quoted(name)}`, error);
      return false;
    }
  }

  /** Makes the folder and those above it, for an entry that is about to be put there. Returns whether it is new. */
  #prepareFolder(name: string): boolean {
    const { paths } = this.#core;
    this.#unsynced.add(name);
    let isNew = this.#folders.get(name);
    if (isNew !== undefined) return isNew;
    const stats = this.statOf(name);
    if (stats && !stats.isDirectory())
      throw new ClashError(name, { leaf: name, isLink: stats.isSymbolicLink() });
    if (name === "" && !stats) throw new DfrError("disk", "The served folder is missing on the server.");
    paths.assertMounted(name, paths.pathOf(name));
    isNew = !stats;
    if (isNew) {
      this.#prepareFolder(parentName(name));
      fs.mkdirSync(paths.pathOf(name));
    }
    this.#folders.set(name, isNew);
    return isNew;
  }

  #makeFolder(name: string, mode: number | undefined): void {
    const stats = this.statOf(name);
    const wanted = mode === undefined ? undefined : modeOnServer({ kind: "folder", mode });
    if (stats?.isDirectory() && (wanted ?? stats.mode & 0o1777) === (stats.mode & 0o1777)) return;
    this.#prepareFolder(name);
    if (wanted !== undefined)
      withOpen(this.#core.paths.pathOf(name), (fd) => setMode(fd, wanted | (fs.fstatSync(fd).mode & SETGID)));
  }

  #move(from: string, name: string, { kind, mode }: Content): void {
    const target = this.#core.paths.pathOf(name);
    const isNew = this.#prepareFolder(parentName(name));
    const old = isNew || kind || mode !== undefined || isWindows ? undefined : lstatIfThere(target);
    if (mode !== undefined) withOpen(from, (fd) => setMode(fd, modeOnServer({ mode })));
    else if (old?.isFile())
      withOpen(from, (fd) => inheritPermissions(fd, old, isExecutable(fs.fstatSync(fd))));
    try {
      fs.renameSync(from, target);
    } catch (error) {
      if (codeOf(error) !== "EXDEV") throw error;
      moveAcrossDisks(from, target);
    }
  }

  /** For a file that has the right bytes. Returns whether it had to be changed. */
  #correctMode(name: string, { mode, executable = false }: Content): boolean {
    const file = required(this.#core.catalog.fileAt(name), "the file that stays");
    if (
      isWindows ||
      (mode === undefined ? file.executable === executable : file.mode === (modeOnServer({ mode }) & 0o777))
    )
      return false;
    const fd = this.#core.openVersion(file);
    try {
      if (mode === undefined) setExecutable(fd, executable);
      else setMode(fd, modeOnServer({ mode }));
    } finally {
      fs.closeSync(fd);
    }
    return true;
  }
}

export function withOpen(filePath: string, use: (fd: number) => void): void {
  const fd = fs.openSync(filePath, O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
  try {
    use(fd);
  } finally {
    fs.closeSync(fd);
  }
}

/** Whether an upload would make it again just as it is. */
function isPlainFolder(own: fs.Stats, parent: fs.Stats): boolean {
  const hasUsualOwner =
    own.uid === process.geteuid?.() && (own.gid === parent.gid || own.gid === process.getegid?.());
  return isWindows || ((own.mode & 0o777) === defaultMode(true) && hasUsualOwner);
}

/** For a folder that has another disk mounted inside it. */
function moveAcrossDisks(staged: string, target: string): void {
  const stats = fs.lstatSync(staged);

  const copy = path.join(path.dirname(target), temporaryName(randomHex(16), "upload"));
  try {
    if (stats.isSymbolicLink()) fs.symlinkSync(fs.readlinkSync(staged), copy);
    else {
      fs.copyFileSync(staged, copy);
      withOpen(copy, (fd) => {
        setModifiedIfAllowed(fd, Math.floor(stats.mtimeMs));
        fs.fsyncSync(fd);
      });
    }
    fs.renameSync(copy, target);
  } catch (error) {
    removeQuietly(copy);
    throw error;
  }
}
