import fs from "node:fs";
import path from "node:path";
import type { NameFilter } from "../../core/name-filter.ts";
import { childName, foldedName, isTemporaryName, MANIFEST_BASE } from "../../core/names.ts";
import { Turns } from "../../core/time.ts";
import type { ManifestEntry } from "../../model/manifest.ts";
import { wantedPaths } from "../../model/version.ts";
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
  const turns = new Turns();
  /** Resolves to how many entries the folder has, and how many of them stay. */
  const visit = async (folder: string): Promise<{ all: number; staying: number }> => {
    const counts = { all: 0, staying: 0 };
    for (const child of await fs.promises.readdir(path.join(top.path, folder), { withFileTypes: true })) {
      const relative = childName(folder, child.name);
      if (isTemporaryName(child.name)) {
        if (child.name === MANIFEST_BASE && folder !== "")
          extras.set(relative, { isFolder: false, isListed: false });
        continue;
      }
      const extra = await judge(relative, child);
      if (extra) extras.set(relative, extra);
      else counts.staying++;
      counts.all++;
      if (turns.isOver) await turns.next();
    }
    return counts;
  };
  const judge = async (relative: string, child: fs.Dirent): Promise<Extra | undefined> => {
    const isWantedFolder = wanted.get(wantedAs(relative));
    if (!child.isDirectory() && isWantedFolder === false) return undefined;
    if (!paths.isVisible(childName(top.name, relative))) return undefined;
    if (!child.isDirectory()) {
      const isOrdinary = child.isFile() || child.isSymbolicLink();
      return isOrdinary && filter.takes(relative) ? { isFolder: false, isListed: true } : undefined;
    }
    if (!filter.enters(relative)) return undefined;
    const { all, staying } = await visit(relative);
    if (staying > 0 || isWantedFolder || occupied.has(relative)) return undefined;
    const goesWithItsFiles = all > 0 && !records.entryAt(childName(top.name, relative));
    return goesWithItsFiles || filter.takes(relative, true)
      ? { isFolder: true, isListed: all === 0 }
      : undefined;
  };
  await visit("");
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
