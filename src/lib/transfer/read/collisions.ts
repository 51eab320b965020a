import fs from "node:fs";
import path from "node:path";
import { DfrError } from "../../core/errors.ts";
import { foldedName, quoted } from "../../core/names.ts";
import { realFolder } from "../../runtime/files.ts";

export interface Placed {
  readonly name: string;
  readonly path: string;
}

export function realPlace(file: string): string {
  return path.join(realFolder(path.dirname(file)), path.basename(file));
}

/** Throws `invalid` if two names would be written to one path. The paths must have one spelling each. */
export function refuseSharedPaths(files: Iterable<Placed & { readonly sha256?: string }>): void {
  const firstByPath = new Map<string, { name: string; sha256?: string }>();
  for (const file of files) {
    const first = firstByPath.get(file.path) ?? file;
    if (first.name !== file.name || first.sha256 !== file.sha256) {
      throw new DfrError(
        "invalid",
        `${quoted(first.name)} and ${quoted(file.name)} would both be written as ${file.path}. Fetch them apart.`,
      );
    }
    firstByPath.set(file.path, first);
  }
}

/**
 * Throws `disk` if the file is, on this disk, one of the `earlier` ones. Only a file that has
 * already been written can show that.
 */
export function refuseTwin(file: Placed, earlier: readonly Placed[]): void {
  const twin = earlier.find((other) => other.name !== file.name && isOneFile(other.path, file.path));
  if (!twin) return;
  throw new DfrError(
    "disk",
    `Cannot write ${file.path}: this disk does not tell ${quoted(file.name)} from ${quoted(twin.name)}. ` +
      "Fetch it by itself to another path, or use a case-sensitive disk.",
  );
}

export function isOneFile(a: string, b: string): boolean {
  const [first, second] = [a, b].map((each) => fs.lstatSync(each, { bigint: true, throwIfNoEntry: false }));
  return first !== undefined && first.ino === second?.ino && first.dev === second.dev;
}

/** Refuses two names for one path. Returns, for each file, the earlier ones whose paths differ only in case. */
export function checkPaths<File extends Placed>(files: readonly File[]): Map<File, File[]> {
  const lookalikes = new Map<File, File[]>();
  if (files.length < 2) return lookalikes;
  const real = files.map((file) => ({ ...file, file, path: realPlace(file.path) }));
  refuseSharedPaths(real);
  for (const group of Map.groupBy(real, (each) => foldedName(each.path)).values()) {
    const alike = group.map(({ file }) => file);
    for (const [index, file] of alike.entries()) if (index > 0) lookalikes.set(file, alike.slice(0, index));
  }
  return lookalikes;
}
