import { baseName, childName, foldersAbove, parentName } from "../core/names.ts";
import type { ManifestEntry, ManifestFile } from "./manifest.ts";

const HOPS_MAX = 8;
const ALIASES_MIN = 100_000;

/**
 * The files that the links of a version lead to, by the paths under which they can be read. Links that leave
 * the version give none. Returns undefined if they are too many. No I/O.
 */
export function aliasesIn(entries: readonly ManifestEntry[]): Map<string, ManifestFile> | undefined {
  const byPath = new Map(entries.map((entry) => [entry.path, entry]));
  const children = Map.groupBy(
    entries.filter(({ path }) => path !== ""),
    ({ path }) => parentName(path),
  );
  const resolve = (path: string, hops: number): string | undefined => {
    let real: string | undefined = "";
    for (const part of path.split("/")) {
      if (real === undefined || byPath.get(real)?.kind !== "folder" || (part === ".." && real === ""))
        return undefined;
      if (part === "" || part === ".") continue;
      real = part === ".." ? parentName(real) : childName(real, part);
      const entry: ManifestEntry | undefined = byPath.get(real);
      if (entry?.kind === "link")
        real =
          hops < HOPS_MAX && !entry.target.startsWith("/")
            ? resolve(childName(parentName(real), entry.target), hops + 1)
            : undefined;
    }
    return real;
  };
  const aliases = new Map<string, ManifestFile>();
  let room = ALIASES_MIN + 10 * entries.length;
  /** `inside` has the real folders on the way. A link back to one of them loops. */
  const visit = (alias: string, path: string, inside: readonly string[]): void => {
    const real = --room < 0 ? undefined : resolve(path, 0);
    const entry = real === undefined || inside.includes(real) ? undefined : byPath.get(real);
    if (entry?.kind === "file") aliases.set(alias, entry);
    for (const child of (entry?.kind === "folder" && children.get(entry.path)) || [])
      visit(childName(alias, baseName(child.path)), child.path, [...inside, entry?.path ?? ""]);
  };
  for (const { kind, path } of entries) if (kind === "link") visit(path, path, ["", ...foldersAbove(path)]);
  return room < 0 ? undefined : aliases;
}
