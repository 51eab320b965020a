import { nameFilter } from "../core/name-filter.ts";
import { addFolders, foldersAbove, isManifestName, MANIFEST_BASE, parentName } from "../core/names.ts";
import type { Content, Tombstone } from "./entry.ts";
import { isAlias, isLeaf } from "./entry.ts";
import type { Manifest, ManifestEntry, ManifestHeader } from "./manifest.ts";
import { rankOf } from "./order.ts";
/** What a folder's new version means for the entries that the folder holds. No I/O. */

/** An entry that some server has, by its path in the folder. */
export interface Present {
  readonly path: string;
  readonly content: Content | undefined;
}

/** Of each path that the version needs, whether that is a folder. */
export function wantedPaths(entries: readonly ManifestEntry[]): Map<string, boolean> {
  const wanted = new Map<string, boolean>([["", true]]);
  for (const entry of entries) {
    wanted.set(entry.path, entry.kind === "folder");
    for (let above = parentName(entry.path); !wanted.has(above); above = parentName(above))
      wanted.set(above, true);
  }
  return wanted;
}

export interface Effects {
  readonly removed: Present[];
  /** Each stands in the way of an entry, and may not be removed. `path` is that of the entry. */
  readonly obstacles: { readonly path: string; readonly isFolder: boolean }[];
  /** The folders that hold something which the version leaves alone. */
  readonly occupied: Set<string>;
}

/** A link or an empty folder gives way to an entry. Anything else goes only if the version is a mirror. */
export function effectsOf({ header: { mirror }, entries }: Manifest, present: readonly Present[]): Effects {
  const effects: Effects = { removed: [], obstacles: [], occupied: new Set() };
  if (present.length === 0) return effects;
  const wanted = wantedPaths(entries);
  const filter = mirror && nameFilter(mirror);
  // Backwards, so that what a folder holds is decided before the folder is.
  for (const each of present.toReversed()) {
    const { path, content } = each;
    const isFolder = content?.kind === "folder";
    if (wanted.get(path) === isFolder || path === MANIFEST_BASE) continue;
    const leaf = [path, ...foldersAbove(path)].find((above) => wanted.get(above) === false);
    const isInTheWay = leaf !== undefined || wanted.has(path);
    const isTaken =
      filter && (path === "" || filter.takes(path, isFolder)) && !(isFolder && effects.occupied.has(path));
    if (isManifestName(path)) {
      if (isInTheWay || filter) effects.removed.push(each);
    } else if (
      isTaken ||
      (isInTheWay && (isFolder ? !filter : content?.kind === "link" && wanted.has(path) && path !== ""))
    )
      effects.removed.push(each);
    else if (isInTheWay) effects.obstacles.push({ path: leaf ?? path, isFolder: leaf !== undefined });
    else addFolders(effects.occupied, parentName(path));
  }
  return effects;
}

/** The version removes every other entry of its folder, whichever server has it. */
export function clearsFolder({ mirror }: ManifestHeader): boolean {
  return mirror !== undefined && !mirror.include?.length && !mirror.exclude?.length;
}

/** The recorded entries up to `versionMs`, but for the folders above later ones. `present` is in listing order. */
export function clearedBy({ versionMs }: Tombstone, present: readonly Present[]): Present[] {
  const occupied = new Set<string>();
  return present.toReversed().filter(({ path, content }) => {
    const isCleared = content?.record && content.record.versionMs <= versionMs && !occupied.has(path);
    if (!isCleared) addFolders(occupied, parentName(path));
    return isCleared;
  });
}

/** No name lies below a file or a link. Where servers that knew nothing of each other have taken both, the later write wins. */
export class Clashes {
  /** The files and links that the last name starts with. Only they can be above a later one. */
  readonly #leaves: { name: string; content: Content }[] = [];
  /** For each of them that has entries below it: whether it is the later one. */
  readonly #wins = new Map<string, boolean>();

  /** Call it for each name of a listing, in order. */
  add(name: string, content: Content | undefined): void {
    if (!content || content.lost || isAlias(content)) return;
    const leaves = this.#leaves;
    while (leaves.length > 0 && !name.startsWith(leaves.at(-1)?.name ?? "")) leaves.pop();
    for (const leaf of leaves) {
      if (name[leaf.name.length] === "/")
        this.#wins.set(
          leaf.name,
          this.#wins.get(leaf.name) !== false && rankOf(leaf.content) > rankOf(content),
        );
    }
    if (isLeaf(content)) leaves.push({ name, content });
  }

  /** The files and links that have entries below them. */
  get names(): string[] {
    return [...this.#wins.keys()];
  }

  /** A test for what has lost. Undefined if there is no clash. */
  get losers(): ((name: string, content: Content | undefined) => boolean) | undefined {
    const wins = this.#wins;
    if (wins.size === 0) return undefined;
    return (name, content) =>
      wins.get(name) === false || foldersAbove(name).some((above) => wins.get(above) === !isAlias(content));
  }
}
