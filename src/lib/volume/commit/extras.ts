import fs from "node:fs";
import path from "node:path";
import type { NameFilter } from "../../core/name-filter.ts";
import { childName, foldedName, isTemporaryName, MANIFEST_BASE, parentName } from "../../core/names.ts";
import type { ManifestEntry } from "../../model/manifest.ts";
import { wantedPaths } from "../../model/version.ts";
import { walk } from "../../runtime/walk.ts";
import type { VolumeCore } from "../core.ts";

export interface Extra {
  readonly isFolder: boolean;
  /** A file, a link, or a folder with nothing in it: what a user would want listed. */
  readonly isListed: boolean;
}

/**
 * Finds what a served folder holds beyond the entries of a version, by relative path, each before its
 * folder. It follows no link. What the filter or the server's own excludes leave out is never an extra,
 * nor is a folder that is `occupied` on another server.
 */
export async function findExtras(
  { paths, records }: VolumeCore,
  top: { readonly name: string; readonly path: string },
  entries: readonly ManifestEntry[],
  { filter, occupied }: { filter: NameFilter; occupied: ReadonlySet<string> },
): Promise<Map<string, Extra>> {
  const wanted = wantedPaths(entries);
  let spellings: Map<string, string> | undefined;
  /** On a disk that ignores case or Unicode form, a wanted entry may be listed in an older spelling. */
  const wantedAs = (relative: string): string => {
    if (wanted.has(relative)) return relative;
    spellings ??= new Map(Array.from(wanted.keys(), (each) => [foldedName(each), each]));
    const other = spellings.get(foldedName(relative));
    return other !== undefined && isOneEntry(top.path, relative, other) ? other : relative;
  };

  const extras = new Map<string, Extra>();
  /** The folders that hold something which stays, and those that hold any entry. */
  const [staying, filled] = [new Set<string>(), new Set<string>()];
  await walk(top.path, {
    visit(relative, child) {
      const folder = parentName(relative);
      if (isTemporaryName(child.name)) {
        if (child.name === MANIFEST_BASE && folder !== "")
          extras.set(relative, { isFolder: false, isListed: false });
        return false;
      }
      filled.add(folder);
      const isWantedLeaf = !child.isDirectory() && wanted.get(wantedAs(relative)) === false;
      const mayGo = !isWantedLeaf && paths.isVisible(childName(top.name, relative));
      if (mayGo && child.isDirectory() && filter.enters(relative)) return true;
      if (mayGo && (child.isFile() || child.isSymbolicLink()) && filter.takes(relative))
        extras.set(relative, { isFolder: false, isListed: true });
      else staying.add(folder);
      return false;
    },
    leave(relative) {
      if (relative === "") return;
      const isNeeded = staying.has(relative) || wanted.get(wantedAs(relative)) || occupied.has(relative);
      const goesWithItsFiles = filled.has(relative) && !records.entryAt(childName(top.name, relative));
      if (!isNeeded && (goesWithItsFiles || filter.takes(relative, true)))
        extras.set(relative, { isFolder: true, isListed: !filled.has(relative) });
      else staying.add(parentName(relative));
    },
  });
  return extras;
}

function isOneEntry(top: string, a: string, b: string): boolean {
  try {
    const [first, second] = [fs.lstatSync(path.join(top, a)), fs.lstatSync(path.join(top, b))];
    return first.ino === second.ino && first.dev === second.dev;
  } catch {
    // The wanted spelling does not exist, so the disk tells the two apart.
    return false;
  }
}
