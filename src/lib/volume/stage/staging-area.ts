import fs from "node:fs";
import path from "node:path";
import { DfrError } from "../../core/errors.ts";
import { debugError } from "../../core/log.ts";
import { childName, manifestNameOf, parentName, temporaryName } from "../../core/names.ts";
import { Turns } from "../../core/time.ts";
import { removeQuietly } from "../../runtime/files.ts";
import { isInMemory } from "../../runtime/group-sync.ts";
import { randomHex, sha256Hex } from "../../runtime/hash.ts";
import type { Paths } from "../paths.ts";
import { notServed, storeError } from "../paths.ts";
import { giveUp, type StagedFile } from "./staged-file.ts";
import type { Folder } from "./targets.ts";

const AREA_BASE = /^\.dfr-[0-9a-f]{32}-folder\.upload$/;

export function isStagingArea(filePath: string): boolean {
  return AREA_BASE.test(path.basename(filePath));
}

/** The name of the area that every push of `folder` uses, unless another push is using it. */
export function usualAreaBase(folder: string): string {
  return temporaryName(`${sha256Hex(folder).slice(0, 32)}-folder`, "upload");
}

export function privateAreaBase(): string {
  return temporaryName(`${randomHex(16)}-folder`, "upload");
}

/** The base name of a file in an area. `key` is its SHA-256 once it is whole. */
export function stagedBase(name: string, key: string): string {
  return sha256Hex(`${key}\0${name}`).slice(0, 32);
}

/** The real paths of `folder` and of those above it that exist and are served, the nearest first. */
export function existingFolders(paths: Paths, folder: string): { name: string; path: string }[] {
  const found: { name: string; path: string }[] = [];
  for (let name = folder; ; name = parentName(name)) {
    const realPath = paths.resolve(name);
    if (realPath !== undefined && fs.statSync(realPath).isDirectory()) found.push({ name, path: realPath });
    if (name === "") return found;
  }
}

/**
 * A hidden folder that holds the files of one push until they are all there. It lies in the pushed
 * folder, or above it if that does not exist yet, so that a rename can put them in place.
 */
export class StagingArea {
  readonly folder: string;
  readonly base: string;
  readonly place: Folder;
  /** An earlier push has left files here. They are checked again before they count. */
  readonly hasPartials: boolean;
  /** The SHA-256 of each name that is whole, checked and synced. */
  readonly ready = new Map<string, string>();
  /** The times that the ready files have been given. */
  readonly times = new Set<number>();
  /** For a resume. Not after a fault of the disk, which may need its space back. */
  isWorthKeeping = true;
  readonly #paths: Paths;
  readonly #manifestName: string;
  #made: boolean;

  /** It makes nothing on the disk yet. Throws as `Paths.target` does. */
  constructor(paths: Paths, folder: string, base: string, { isLink }: { isLink: boolean }) {
    // Not in a folder that a link of that name leads to: the push may replace the link.
    const above = existingFolders(paths, folder).filter(({ name }) => name !== folder || !isLink);
    const [nearest] = above;
    if (!nearest) throw new DfrError("disk", "The served folder is missing on the server.");
    if (!paths.isVisible(folder)) throw notServed(folder);
    // This refuses a disk that has been unmounted.
    paths.assertMounted(folder, nearest.path);
    const used = above.find((each) =>
      fs.lstatSync(path.join(each.path, base), { throwIfNoEntry: false })?.isDirectory(),
    );
    const areaPath = path.join((used ?? nearest).path, base);
    this.folder = folder;
    this.base = base;
    this.place = { path: areaPath, prefix: areaPath + path.sep, inMemory: isInMemory(nearest.path) };
    this.hasPartials = this.#made = used !== undefined;
    this.#paths = paths;
    this.#manifestName = manifestNameOf(folder);
  }

  pathOf(name: string, key: string): string {
    return this.place.prefix + stagedBase(name, key);
  }

  /** How much an earlier push has left of that file. */
  resumableBytes(name: string, key: string): number {
    if (!this.hasPartials) return 0;
    return fs.lstatSync(this.pathOf(name, key), { throwIfNoEntry: false })?.size ?? 0;
  }

  /** Call it before a file is written here. Throws `denied` for a name that the version cannot have. */
  admit(name: string): void {
    const isInside = this.folder === "" || name.startsWith(childName(this.folder, ""));
    if (name !== this.#manifestName && !(isInside && this.#paths.isVisible(name))) throw notServed(name);
    this.ready.delete(name);
    this.make();
  }

  make(): void {
    // Private, since the files get their permissions only when they are put in place.
    if (!this.#made) fs.mkdirSync(this.place.path, { mode: 0o700 });
    this.#made = true;
  }

  /** Waits for the files' syncs, and notes them as ready. One that fails does not stop the rest. */
  async accept(files: readonly StagedFile[]): Promise<({ mtimeMs: number } | DfrError)[]> {
    for (const { syncing } of files) if (syncing) await syncing;
    return files.map(({ working, sha256 = "", mtimeMs, fault }) => {
      try {
        if (fault) throw fault;
        if (working.key !== sha256) fs.renameSync(working.path, this.pathOf(working.name, sha256));
      } catch (error) {
        giveUp(working, { keep: false });
        return storeError(working.name, error);
      }
      this.ready.set(working.name, sha256);
      this.times.add(mtimeMs);
      working.onEnd(false);
      working.transfer.finish(true);
      return { mtimeMs };
    });
  }

  /** After this, a file that is here under its name and hash can be trusted, even after a crash. */
  async dropUnchecked(keepBase: string): Promise<void> {
    if (!this.hasPartials) return;
    const checked = new Set(Array.from(this.ready, ([name, sha256]) => stagedBase(name, sha256)));
    const turns = new Turns();
    for (const base of await fs.promises.readdir(this.place.path)) {
      if (!checked.has(base) && base !== keepBase) fs.unlinkSync(this.place.prefix + base);
      if (turns.isOver) await turns.next();
    }
  }
}

export async function removeArea(areaPath: string): Promise<void> {
  try {
    const turns = new Turns();
    for (const base of await fs.promises.readdir(areaPath)) {
      removeQuietly(path.join(areaPath, base));
      if (turns.isOver) await turns.next();
    }
    fs.rmdirSync(areaPath);
  } catch (error) {
    debugError(`remove ${areaPath}`, error);
  }
}
