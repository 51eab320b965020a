import { Buffer, isUtf8 } from "node:buffer";
import fs from "node:fs";
import path from "node:path";
import type { Scope } from "../../auth/scope.ts";
import { codeOf, diskError } from "../../core/errors.ts";
import type { NameFilter } from "../../core/name-filter.ts";
import {
  addFolders,
  foldedName,
  isSystemLeftover,
  isTemporaryName,
  parentName,
  skippedNameOf,
} from "../../core/names.ts";
import { Turns } from "../../core/time.ts";
import { lstatIfThere } from "../../runtime/files.ts";
import { walk } from "../../runtime/walk.ts";
import { isOneFile } from "../../transfer/read/collisions.ts";
import { removeIfStale } from "../../transfer/read/partial/stale-partials.ts";

/** What the source has, by names relative to the folder. */
export class SourceNames {
  readonly #files = new Set<string>();
  readonly #folders = new Set<string>([""]);
  #byFoldedName: Map<string, string[]> | undefined;

  /** Also for a link. */
  addFile(name: string): void {
    this.#files.add(name);
    this.addFolder(parentName(name));
  }

  addFolder(name: string): void {
    addFolders(this.#folders, name);
  }

  /** The source's name for a local entry. It differs on a disk that ignores case or Unicode form. */
  nameOf(root: string, name: string, isFolder: boolean): string | undefined {
    const names = isFolder ? this.#folders : this.#files;
    if (names.has(name)) return name;
    this.#byFoldedName ??= Map.groupBy(this.#files.union(this.#folders), foldedName);
    return this.#byFoldedName
      .get(foldedName(name))
      ?.find((other) => names.has(other) && isOneFile(path.join(root, other), path.join(root, name)));
  }
}

/** Narrows the filter to what the source can be known to lack: not what a server leaves out, or the token may not see. */
export function amongKnown(
  filter: NameFilter,
  {
    start,
    leftOut,
    scope,
  }: { start: string; leftOut: ReadonlyMap<string, string>; scope: Scope | undefined },
): NameFilter {
  if (leftOut.size === 0 && !scope) return filter;
  const isServed = (path: string): boolean =>
    !leftOut.has(skippedNameOf(start + path)) && !leftOut.has(skippedNameOf(start.slice(0, -1)));
  const isSeen = (path: string): boolean => scope?.allows("read", start + path) ?? true;
  return {
    takes: (path, isFolder) => filter.takes(path, isFolder) && isServed(path) && isSeen(path),
    enters: (path) =>
      filter.enters(path) && isServed(path) && (isSeen(path) || !!scope?.leadsTo(start + path)),
  };
}

export interface RemovalOptions {
  readonly filter: NameFilter;
  /** It leaves something out. */
  readonly isFiltered: boolean;
  /** Whether the source's folder holds names that are not UTF-8. A local one may be one of them. */
  hasUnnamed(relativeFolder: string): boolean;
  readonly dryRun: boolean;
  readonly signal: AbortSignal;
  onRemoved(relativeName: string, path: string): void;
  onFailed(relativeName: string, error: unknown): void;
}

/** Removes what is below `root` and not in the source, and broken-off downloads. It follows no link. */
export async function removeExtras(
  root: string,
  source: SourceNames,
  options: RemovalOptions,
): Promise<void> {
  const { filter, isFiltered, dryRun, signal } = options;
  /** Each comes before its folder. */
  const extras: { name: string; kind: "leaf" | "folder" | "malformed" | "working" }[] = [];
  /** The folders that hold something which stays. */
  const staying = new Set<string>();
  const fail = (name: string, action: string, error: unknown): void => {
    addFolders(staying, parentName(name));
    options.onFailed(name, diskError(`${action} ${path.join(root, name)}`, error));
  };
  await walk(root, {
    signal,
    visit(name, child) {
      const isFolder = child.isDirectory();
      const isMalformed = child.name.includes("\ufffd") && !lstatIfThere(path.join(root, name));
      if (isTemporaryName(child.name) || isSystemLeftover(child.name)) extras.push({ name, kind: "working" });
      else if (isFolder && !isMalformed && filter.enters(name)) return true;
      else if (isMalformed && options.hasUnnamed(parentName(name))) addFolders(staying, parentName(name));
      else if (isFolder && isFiltered && isMalformed && filter.enters(name))
        fail(name, "look into", new Error("its name is not UTF-8. Remove it by hand"));
      else if (
        (isFolder && !isMalformed) ||
        source.nameOf(root, name, false) !== undefined ||
        !filter.takes(name, isFolder)
      )
        addFolders(staying, parentName(name));
      else extras.push({ name, kind: isMalformed ? "malformed" : "leaf" });
      return false;
    },
    leave(name) {
      if (source.nameOf(root, name, true) === undefined && filter.takes(name, true))
        extras.push({ name, kind: "folder" });
      else addFolders(staying, name);
    },
    failed: (name, error) => codeOf(error) === "ENOENT" || fail(name, "read", error),
  });
  const turns = new Turns();
  for (const { name, kind } of extras) {
    if (turns.isOver) await turns.next();
    signal.throwIfAborted();
    const file = path.join(root, name);
    if (kind === "working") {
      // Its name does not tell which file it is for, and that may be one that the filter leaves out.
      const isLeft = staying.has(parentName(name));
      const hasGone =
        !(isLeft && isFiltered) && (dryRun || (await removeIfStale(file, { sparesNew: isLeft })));
      if (!hasGone) addFolders(staying, parentName(name));
    } else if (kind !== "folder" || !staying.has(name)) {
      try {
        if (!dryRun) ({ leaf: fs.unlinkSync, folder: fs.rmdirSync, malformed: removeMalformed })[kind](file);
        options.onRemoved(name, file);
      } catch (error) {
        if (codeOf(error) !== "ENOENT") fail(name, "remove", error);
      }
    }
  }
}

/** Its bad bytes have been read as U+FFFD, so only the raw names can find it. */
function removeMalformed(file: string): void {
  const folder = Buffer.from(path.dirname(file) + path.sep);
  const named = (): Buffer[] =>
    fs
      .readdirSync(folder, { encoding: "buffer" })
      .filter((base) => String(Buffer.from(base)) === path.basename(file));
  for (const base of named())
    if (!isUtf8(base)) fs.rmSync(Buffer.concat([folder, base]), { recursive: true });
  // Deno repairs even the raw names.
  if (named().length > 0) throw new Error("its name is not UTF-8. Remove it by hand");
}
