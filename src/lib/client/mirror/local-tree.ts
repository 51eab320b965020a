import fs from "node:fs";
import path from "node:path";
import { codeOf, DfrError } from "../../core/errors.ts";
import { parentName } from "../../core/names.ts";
import { writeError } from "../../transfer/read/landing.ts";
import { assertStorable } from "../fetch/fetch-file.ts";

const IN_THE_WAY = new Set(["EISDIR", "ENOTDIR", "EEXIST", "ELOOP"]);

/** Whether a file could not be placed only because a folder has its name, or a file or a link has its folder's. */
export function isInTheWay(error: unknown): boolean {
  return error instanceof DfrError && IN_THE_WAY.has(codeOf(error.cause) ?? "");
}

export interface TreeOptions {
  /** No folder is made. */
  readonly dryRun?: boolean;
  /** With `dryRun`: behaves as if nothing were there. */
  readonly emptied?: boolean;
  /** For an archive fetch: the modes of the folders. Such a fetch has removed the links in their way, unless it is a dry run. */
  readonly archive?: { readonly folders: ReadonlyMap<string, { readonly mode: number }> };
}

/** A local folder that a server's names are written below, and never outside. */
export class LocalTree {
  readonly #root: string;
  /** Folders known to be real ones, and whether this job made them. */
  readonly #folders = new Map<string, { made: boolean }>();

  readonly #options: TreeOptions;

  constructor(root: string, options: TreeOptions = {}) {
    this.#root = root;
    this.#options = options;
  }

  /** This job made the top folder. */
  get fresh(): boolean {
    return this.#folders.get("")?.made === true;
  }

  /** By their relative names. */
  get madeFolders(): string[] {
    return [...this.#folders].flatMap(([name, { made }]) => (made ? name : []));
  }

  /** For a tree with no files. */
  prepareRoot(): void {
    try {
      this.#folder("");
    } catch (error) {
      throw writeError(this.#root, error);
    }
  }

  prepareFolder(relativeName: string): { made: boolean } {
    assertStorable(relativeName);
    return this.#folder(relativeName);
  }

  pathOf(relativeName: string): string {
    return path.join(this.#root, relativeName);
  }

  /** Makes the folders above the file. `fresh` says that nothing from before this job can be there. */
  prepare(relativeName: string): { path: string; fresh: boolean } {
    assertStorable(relativeName);
    const filePath = this.pathOf(relativeName);
    try {
      return { path: filePath, fresh: this.#folder(parentName(relativeName)).made };
    } catch (error) {
      throw writeError(filePath, error);
    }
  }

  #folder(name: string): { made: boolean } {
    let folder = this.#folders.get(name);
    if (folder) return folder;
    const { dryRun, emptied, archive } = this.#options;
    if (emptied) return { made: true };
    // A private folder is private from the start, but we must be able to fill it.
    const mode = (archive?.folders.get(name)?.mode ?? 0o777) | 0o700;
    if (name === "") {
      if (archive && !dryRun) fs.mkdirSync(path.dirname(this.#root), { recursive: true });
      folder = {
        made: dryRun
          ? !fs.existsSync(this.#root)
          : fs.mkdirSync(this.#root, { recursive: true, mode }) !== undefined,
      };
    } else {
      const parent = this.#folder(parentName(name));
      const folderPath = this.pathOf(name);
      const found = dryRun && parent.made ? undefined : fs.lstatSync(folderPath, { throwIfNoEntry: false });
      const stats = dryRun && archive && found?.isSymbolicLink() ? undefined : found;
      // The server chooses the names, so following a link here would let it write wherever that leads.
      if (stats?.isSymbolicLink()) {
        throw new DfrError(
          "disk",
          `Cannot write below ${folderPath}: it is a link. Replace it with a folder.`,
          { code: "ELOOP" },
        );
      }
      if (stats && !stats.isDirectory()) throw Object.assign(new Error("a file"), { code: "EEXIST" });
      if (!stats && !dryRun) fs.mkdirSync(folderPath, { recursive: true, mode });
      folder = { made: !stats };
    }
    this.#folders.set(name, folder);
    return folder;
  }
}
