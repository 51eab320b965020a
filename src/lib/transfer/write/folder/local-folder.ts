import fs from "node:fs";
import path from "node:path";
import { option } from "../../../core/advice.ts";
import { DfrError } from "../../../core/errors.ts";
import { type FilterOptions, type NameFilter, nameFilter } from "../../../core/name-filter.ts";
import { sortByName } from "../../../core/name-order.ts";
import {
  childName,
  isSystemLeftover,
  isTemporaryName,
  MANIFEST_BASE,
  nameAt,
  nameFault,
  pathIn,
  quoted,
} from "../../../core/names.ts";
import { Turns } from "../../../core/time.ts";
import { STICKY } from "../../../model/entry.ts";
import type { ManifestFolder, ManifestLink } from "../../../model/manifest.ts";
import { absolutePath } from "../../../runtime/files.ts";
import { defaultMode } from "../../../runtime/permissions.ts";
import type { Failure, Skipped } from "../../types.ts";
import { LocalFault } from "../team.ts";
import { diskBytesOf, readError } from "../upload/source-file.ts";

/** Links between folders can multiply a small tree without forming a loop. Past this, and the rest ten times over, the push is refused. */
const LINKED_ENTRIES_MIN = 100_000;
export const LEADS_OUTSIDE = "it is a link that leads out of the folder";
export const WORKING_FILE = "it is one of DFR's working files";

/** A file as the walk saw it, and then what has become of it. There may be a million, so it is kept small. */
export interface FoundFile {
  readonly name: string;
  size: number;
  /** The nine permission bits. */
  readonly mode: number;
  readonly mtimeMs: number;
  readonly ctimeMs: number;
  readonly ino: number;
  sha256: string | undefined;
  /** Undefined while it has been sent to no server. */
  reusedBytes: number | undefined;
  wireBytes: number;
}

export interface WalkOptions extends FilterOptions {
  /** Also follows links that lead out of the folder. */
  readonly followLinks?: boolean;
  /** Lists folders and links as entries. */
  readonly archive?: boolean;
}

/** What a push of a local folder would send. Whatever the filter takes is in exactly one of the lists. */
export class LocalFolder {
  /** In the order of their names, as is `others`. */
  readonly files: FoundFile[] = [];
  /** Only with `archive`. */
  readonly others: (ManifestLink | ManifestFolder)[] = [];
  readonly skipped: Skipped[] = [];
  readonly failures: Failure[] = [];
  /** What only `archive` would keep. */
  readonly lost = { links: 0, emptyFolders: 0, modes: 0 };
  /** The room that each sparse file needs. */
  readonly sparse = new Map<FoundFile, number>();
  readonly startedMs: number = Date.now();
  readonly path: string;
  readonly prefix: string;
  readonly realPath: string;
  /** The "folder" is one file, which is pushed as `prefix`. */
  readonly isFile: boolean;
  readonly #options: WalkOptions;
  readonly #filter: NameFilter;
  readonly #turns = new Turns();
  readonly #counts = { real: 0, linked: 0 };
  #isEndless = false;
  readonly #usualModes = [defaultMode(false), defaultMode(true)];

  /** Throws if `folder` cannot be read. */
  constructor(folder: string, prefix: string, options: WalkOptions) {
    this.path = folder;
    this.prefix = prefix;
    this.#options = options;
    this.#filter = nameFilter(options);
    try {
      this.realPath = fs.realpathSync(absolutePath(folder));
      this.isFile = !fs.statSync(this.realPath).isDirectory();
    } catch (error) {
      throw readError(folder, error);
    }
  }

  relativeOf(name: string): string {
    return pathIn(this.prefix, name);
  }

  nameOf(relative: string): string {
    return nameAt(this.prefix, relative);
  }

  /** As the user would write it. */
  shownPath(name: string): string {
    return this.isFile ? this.path : path.join(this.path, this.relativeOf(name));
  }

  fullPath(name: string): string {
    return this.isFile ? this.realPath : `${this.realPath}/${this.relativeOf(name)}`;
  }

  async walk(signal: AbortSignal): Promise<void> {
    try {
      if (this.isFile) this.#takeFile(this.prefix, fs.statSync(this.realPath));
      else await this.#visit("", this.realPath, [], signal);
    } catch (error) {
      signal.throwIfAborted();
      throw readError(this.path, error);
    }
    sortByName(this.files, (file) => file.name);
    sortByName(this.others, (entry) => entry.path);
  }

  /** `above` holds the real paths of the folders that the walk is inside. */
  async #visit(
    relative: string,
    realPath: string,
    above: readonly string[],
    signal: AbortSignal,
  ): Promise<void> {
    const name = this.nameOf(relative);
    if (above.includes(realPath)) return this.#skip(name, "it is a link that loops");
    if (name !== "") this.#assertName(name);
    const children = fs.readdirSync(realPath, { withFileTypes: true });
    this.#counts[realPath === path.join(this.realPath, relative) ? "real" : "linked"] += children.length;
    if (!this.#options.followLinks && this.#counts.linked > LINKED_ENTRIES_MIN + 10 * this.#counts.real) {
      this.#isEndless = true;
      throw new LocalFault(
        "invalid",
        `The links in ${this.path} lead to more than ${LINKED_ENTRIES_MIN} further names. Keep them as links with ${option("archive")}, or exclude them.`,
      );
    }
    const found = this.files.length + this.others.length;
    const inside = [...above, realPath];
    const start = path.join(realPath, path.sep);
    for (const child of children) {
      const childPath = childName(relative, child.name);
      try {
        const folder = this.#take(childPath, start + child.name, child);
        if (folder !== undefined) await this.#visit(childPath, folder, inside, signal);
      } catch (error) {
        signal.throwIfAborted();
        if (this.#isEndless) throw error;
        const failed = this.nameOf(childPath);
        this.failures.push({ name: failed, error: readError(this.shownPath(failed), error) });
      }
      if (!this.#turns.isOver) continue;
      await this.#turns.next();
      signal.throwIfAborted();
    }
    const isEmpty = this.files.length + this.others.length === found;
    if (isEmpty && relative !== "" && !this.#filter.takes(relative, true)) return;
    if (!this.#options.archive) this.lost.emptyFolders += Number(children.length === 0);
    else {
      const { mode, mtimeMs } = fs.statSync(realPath);
      this.others.push({
        kind: "folder",
        path: relative,
        mode: mode & (STICKY | 0o777),
        mtimeMs: Math.floor(mtimeMs),
      });
    }
  }

  /** Returns the real path of a folder to go into. */
  #take(relative: string, fullPath: string, child: fs.Dirent): string | undefined {
    const name = this.nameOf(relative);
    const { archive, followLinks } = this.#options;
    if (child.name.startsWith(".") && isSystemLeftover(child.name)) return undefined;
    if (child.name.startsWith(".") && isTemporaryName(child.name)) {
      // A served folder may be pushed on, and its manifest is no content.
      if (child.name !== MANIFEST_BASE) this.#skip(name, WORKING_FILE);
      return undefined;
    }
    if (child.isDirectory()) return this.#filter.enters(relative) ? fullPath : undefined;
    const isTaken = this.#filter.takes(relative);
    if (!child.isSymbolicLink())
      return isTaken ? void this.#takeFile(name, fs.statSync(fullPath)) : undefined;
    if (archive && !followLinks) return isTaken ? void this.#takeLink(relative, fullPath) : undefined;

    const realPath = fs.existsSync(fullPath) ? fs.realpathSync(fullPath) : undefined;
    const stats = realPath === undefined ? undefined : fs.statSync(realPath);
    if (!(stats?.isDirectory() ? this.#filter.enters(relative) : isTaken)) return undefined;
    if (!followLinks) this.lost.links++;
    if (realPath === undefined || !stats) this.#skip(name, "it is a link to nothing");
    // As in a served folder, a link must not publish what lies outside.
    else if (!followLinks && !this.#contains(realPath)) this.#skip(name, LEADS_OUTSIDE);
    else if (stats.isDirectory()) return realPath;
    else this.#takeFile(name, stats);
    return undefined;
  }

  #takeFile(name: string, stats: fs.Stats): void {
    if (!stats.isFile()) {
      this.#skip(name, "it is not a regular file");
      return;
    }
    this.#assertName(name);
    const { size, mtimeMs, ctimeMs, ino } = stats;
    const mode = stats.mode & 0o777;
    const file = {
      name,
      size,
      mode,
      mtimeMs,
      ctimeMs,
      ino,
      sha256: undefined,
      reusedBytes: undefined,
      wireBytes: 0,
    };
    this.files.push(file);
    if (diskBytesOf(stats) < size) this.sparse.set(file, diskBytesOf(stats));
    if (!this.#options.archive && !this.#usualModes.includes(mode)) this.lost.modes++;
  }

  #takeLink(relative: string, fullPath: string): void {
    const name = this.nameOf(relative);
    this.#assertName(name);
    const target = fs.readlinkSync(fullPath);
    if (target.includes("\ufffd"))
      throw new DfrError("invalid", `Cannot push the link ${this.shownPath(name)}: its target is not UTF-8.`);
    this.others.push({
      kind: "link",
      path: relative,
      target,
      mtimeMs: Math.floor(fs.lstatSync(fullPath).mtimeMs),
    });
  }

  #assertName(name: string): void {
    const fault = nameFault(name);
    if (fault)
      throw new DfrError("invalid", `Cannot push ${this.shownPath(name)} as ${quoted(name)}: ${fault}.`);
  }

  #contains(realPath: string): boolean {
    return path.join(realPath, path.sep).startsWith(path.join(this.realPath, path.sep));
  }

  #skip(name: string, reason: string): void {
    this.skipped.push({ name, path: this.shownPath(name), reason });
  }
}
