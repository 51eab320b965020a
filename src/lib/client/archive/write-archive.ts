import fs from "node:fs";
import path from "node:path";
import { codeOf, DfrError } from "../../core/errors.ts";
import type { NameFilter } from "../../core/name-filter.ts";
import { compareNames } from "../../core/name-order.ts";
import { foldedName, parentName, quoted } from "../../core/names.ts";
import { Turns } from "../../core/time.ts";
import { replaceWithLink, setOwnModified } from "../../runtime/links.ts";
import { setModeAt } from "../../runtime/permissions.ts";
import { isOneFile } from "../../transfer/read/collisions.ts";
import type { Attributes } from "../../transfer/read/destination.ts";
import { attributesFor } from "../../transfer/read/destination.ts";
import { folderInTheWay, writeError } from "../../transfer/read/landing.ts";
import type { Archive, LinkEntry } from "../../transfer/read/snapshot/archive.ts";
import { LocalTree } from "../mirror/local-tree.ts";

export interface ArchiveTarget {
  readonly root: string;
  readonly filter: NameFilter;
  readonly dryRun: boolean;
  readonly signal: AbortSignal;
  /** The files that are in place, with what the server said of each. */
  files(): Iterable<[path: string, fromServer: Attributes]>;
  /** The files may have been written with the attributes of an earlier state of the folder. */
  readonly checkFiles: boolean;
  onLink(path: string, link: LinkEntry, changed: boolean): void;
  onEmptyFolder(path: string, mtimeMs: number): void;
  onFailed(path: string, error: unknown): void;
}

/**
 * Finishes an archive fetch whose files are in place: empty folders, then links, then modes and times.
 * Links come after all that could be written through one, and every path is checked on the disk, not
 * by its spelling, so neither the order of the entries nor their case can lead outside.
 */
export class ArchiveWriter {
  readonly #archive: Archive;
  readonly #target: ArchiveTarget;
  readonly #turns = new Turns();
  #destination: LocalTree;
  #byFoldedName: Map<string, string[]> | undefined;
  readonly #written = new Set<string>();

  constructor(archive: Archive, target: ArchiveTarget) {
    this.#archive = archive;
    this.#target = target;
    this.#destination = this.#newDestination();
  }

  async run(): Promise<void> {
    const { filter, dryRun } = this.#target;
    const { folders, links } = this.#archive;
    if (this.#target.checkFiles && !dryRun) await this.#setFileAttributes();
    const parents = new Set([...folders.keys(), ...links.keys()].filter(Boolean).map(parentName));
    for (const [name] of this.#target.files()) parents.add(parentName(name));
    await this.#each(folders, (name, { mtimeMs }) => {
      if (parents.has(name) || !(name === "" || filter.takes(name, true))) return;
      if (this.#destination.prepareFolder(name).made) this.#target.onEmptyFolder(name, mtimeMs);
    });
    await this.#each(links, (name, link) => {
      if (filter.takes(name)) this.#target.onLink(name, link, this.#writeLink(name, link));
    });
    if (!dryRun) await this.#setFolderAttributes();
  }

  async #each<Entry>(
    entries: Iterable<[string, Entry]>,
    work: (name: string, entry: Entry) => void,
  ): Promise<void> {
    for (const [name, entry] of entries) {
      if (this.#turns.isOver) await this.#turns.next();
      this.#target.signal.throwIfAborted();
      try {
        work(name, entry);
      } catch (error) {
        this.#target.onFailed(name, writeError(path.join(this.#target.root, name), error));
      }
    }
  }

  #newDestination(): LocalTree {
    const { root, dryRun } = this.#target;
    return new LocalTree(root, { dryRun, archive: this.#archive });
  }

  async #setFileAttributes(): Promise<void> {
    await this.#each(this.#target.files(), (name, fromServer) => {
      const { mode, mtimeMs } = attributesFor({ chosen: this.#archive.chosenFor(name) }, fromServer);
      const file = this.#destination.prepare(name).path;
      const stats = fs.lstatSync(file, { throwIfNoEntry: false });
      if (!stats?.isFile()) return;
      if (Math.floor(stats.mtimeMs) !== mtimeMs) setOwnModified(file, mtimeMs);
      if (mode !== undefined && (stats.mode & 0o7777) !== mode) setModeAt(file, mode);
    });
  }

  /** Returns whether it had to be made. */
  #writeLink(name: string, { target, mtimeMs }: LinkEntry): boolean {
    if (target === undefined)
      throw new DfrError("other", `Cannot make the link ${quoted(name)}: its target is not UTF-8.`);
    const { path: file, fresh } = this.#destination.prepare(name);
    const { dryRun } = this.#target;
    const old = dryRun && fresh ? undefined : fs.lstatSync(file, { throwIfNoEntry: false });
    const isRight = old?.isSymbolicLink() === true && fs.readlinkSync(file) === target;
    if (dryRun) return !isRight;
    if (old && !isRight) {
      this.#refuseTwin(name, file);
      if (old.isDirectory()) this.#removeEmptyFolder(file);
      replaceWithLink(file, target);
    } else if (!old) makeLink(file, target);
    this.#written.add(name);
    if (!isRight || Math.floor(old.mtimeMs) !== mtimeMs) setOwnModified(file, mtimeMs);
    return !isRight;
  }

  /** On a disk that ignores case, what is at the link's path may be another entry of this fetch. */
  #refuseTwin(name: string, file: string): void {
    const { folders, links } = this.#archive;
    this.#byFoldedName ??= Map.groupBy(
      [...Array.from(this.#target.files(), ([path]) => path), ...folders.keys(), ...links.keys()],
      foldedName,
    );
    const twin = this.#byFoldedName
      .get(foldedName(name))
      ?.filter((other) => other !== name && (!links.has(other) || this.#written.has(other)))
      .find((other) => isOneFile(path.join(this.#target.root, other), file));
    if (twin === undefined) return;
    throw new DfrError(
      "disk",
      `Cannot make the link ${file}: this disk does not tell ${quoted(name)} from ${quoted(twin)}. Use a case-sensitive disk.`,
    );
  }

  #removeEmptyFolder(folder: string): void {
    try {
      fs.rmdirSync(folder);
    } catch (error) {
      // Another fetch into the same folder may have been quicker.
      if (codeOf(error) !== "ENOENT" && codeOf(error) !== "ENOTDIR")
        throw codeOf(error) === "ENOTEMPTY" ? folderInTheWay() : error;
    }
    // The old one knows this path as a real folder.
    this.#destination = this.#newDestination();
  }

  async #setFolderAttributes(): Promise<void> {
    const { root, filter } = this.#target;
    const real = new Map<string, fs.Stats>();
    const inOrder = [...this.#archive.folders].sort(([a], [b]) => compareNames(a, b));
    await this.#each(inOrder, (name) => {
      if (name !== "" && !(real.has(parentName(name)) && filter.enters(name))) return;
      // The top folder is the user's own choice, and may be a link.
      const stats = (name === "" ? fs.statSync : fs.lstatSync)(path.join(root, name), {
        throwIfNoEntry: false,
      });
      if (stats?.isDirectory()) real.set(name, stats);
    });
    // The deepest first, since a mode may shut us out of a folder.
    await this.#each(inOrder.reverse(), (name, { mode, mtimeMs }) => {
      const stats = real.get(name);
      if (!stats) return;
      const folder = name === "" ? fs.realpathSync(root) : path.join(root, name);
      if (Math.floor(stats.mtimeMs) !== mtimeMs) setOwnModified(folder, mtimeMs);
      if ((stats.mode & 0o1777) !== mode) setModeAt(folder, mode | (stats.mode & 0o2000));
    });
  }
}

/** Another fetch into the same folder may have made it since we looked. */
function makeLink(file: string, target: string): void {
  try {
    fs.symlinkSync(target, file);
  } catch (error) {
    if (codeOf(error) !== "EEXIST") throw error;
    if (!fs.lstatSync(file).isSymbolicLink() || fs.readlinkSync(file) !== target)
      replaceWithLink(file, target);
  }
}
