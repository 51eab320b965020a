import type fs from "node:fs";
import path from "node:path";
import type { Scope } from "../../auth/scope.ts";
import { ClashError } from "../../codec/native/refusals.ts";
import { DfrError } from "../../core/errors.ts";
import { baseName, foldersAbove, parentName, quoted } from "../../core/names.ts";
import { lstatIfThere } from "../../runtime/files.ts";
import { isInMemory } from "../../runtime/group-sync.ts";
import { isWindows } from "../../runtime/platform.ts";
import { RealNames } from "../commit/real-names.ts";
import type { VolumeCore } from "../core.ts";
import { notServed } from "../paths.ts";
import { emptyTreeAt } from "./empty-folders.ts";

/** Where an upload is staged, and the file that it would replace. */
export interface Target {
  /** Where it will end up. */
  readonly path: string;
  readonly folder: Folder;
  readonly old: fs.Stats | undefined;
}

export interface Folder {
  readonly path: string;
  /** `path` and a separator. */
  readonly prefix: string;
  readonly inMemory: boolean;
}

export function folderAt(folderPath: string): Folder {
  return { path: folderPath, prefix: path.join(folderPath, path.sep), inMemory: isInMemory(folderPath) };
}

/**
 * Finds the targets of uploads, and refuses early what the commit would. An upload is staged in the nearest
 * folder above its name that exists, so one that fails leaves no folder behind.
 */
export class Targets {
  readonly #core: VolumeCore;
  /** For the names that are asked for without a pause, by their folder. */
  readonly #nearest = new Map<string, Folder>();
  #realNames: { scope: Scope | undefined; names: RealNames } | undefined;

  constructor(core: VolumeCore) {
    this.#core = core;
  }

  /** See `UploadRequest.makeFolders`. */
  find(asked: string, { makeFolders, scope }: { makeFolders: boolean; scope?: Scope }): Target {
    const { paths } = this.#core;
    scope?.demand("add", asked);
    paths.assertStorable(asked);
    if (!this.#realNames || this.#realNames.scope !== scope) {
      this.#realNames = { scope, names: new RealNames(this.#core, scope) };
      // Another client may move a folder as soon as we wait for anything.
      queueMicrotask(() => {
        this.#realNames = undefined;
        this.#nearest.clear();
      });
    }
    const realNames = this.#realNames.names;
    try {
      return this.#locate(asked, realNames.of(asked), makeFolders);
    } catch (error) {
      // What is in the way may be about to go. The commit will know.
      if (!(error instanceof ClashError && makeFolders && this.#core.reviewer.isBusy)) throw error;
      return { path: paths.pathOf(asked), folder: folderAt(paths.root), old: undefined };
    }
  }

  #locate(asked: string, name: string, makeFolders: boolean): Target {
    const { paths } = this.#core;
    if (name !== asked && !paths.isVisible(name)) throw notServed(asked);
    const target = paths.pathOf(name);
    const folder = this.#nearest.get(parentName(name)) ?? this.#findNearest(name);
    this.#nearest.set(parentName(name), folder);
    const isBeside = folder.prefix + baseName(name) === target;
    if (!isBeside && !makeFolders)
      throw new DfrError("not-found", `There is no folder ${quoted(parentName(asked))}.`);
    const stats = isBeside ? lstatIfThere(target) : undefined;
    const isEmpty = (): boolean =>
      emptyTreeAt(target, (each) => paths.nameOf(each) !== undefined) !== undefined;
    const leadsToFolder =
      stats?.isSymbolicLink() && this.#core.scanner.hasFolder(name) && !this.#core.records.entryAt(name);
    if (leadsToFolder || (stats?.isDirectory() && !(makeFolders && isEmpty()))) throw new ClashError(asked);
    return { path: target, folder, old: stats?.isFile() && !isWindows ? stats : undefined };
  }

  #findNearest(name: string): Folder {
    const { paths } = this.#core;
    for (const above of [...foldersAbove(name), ""]) {
      const stats = lstatIfThere(paths.pathOf(above));
      if (stats && !stats.isDirectory()) throw new ClashError(name, { leaf: above });
      paths.assertMounted(name, paths.pathOf(above));
      if (stats) return folderAt(paths.pathOf(above));
    }
    throw new DfrError("disk", "The served folder is missing on the server.");
  }
}
