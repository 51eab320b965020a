import fs from "node:fs";
import path from "node:path";
import { debugError } from "../../core/log.ts";
import { foldedName, parentName } from "../../core/names.ts";
import { walk } from "../../runtime/walk.ts";

export interface Wanted {
  /** The files and folders that will be written. */
  paths(): Iterable<string>;
  /** Whether the fetch may change what this folder holds. */
  mayChange(folder: string): boolean;
}

/**
 * Readies what an earlier archive fetch left below `root`: makes its folders writable again, and
 * removes each link that stands where a file or folder is wanted, so that nothing goes through it.
 * What fails here fails again when the file is written, and is reported then.
 */
export async function clearWay(root: string, wanted: Wanted, signal: AbortSignal): Promise<void> {
  /** For each link's folded name, the real folders that hold such a link. */
  const links = new Map<string, Set<string>>();
  await walk(root, {
    signal,
    enter(folder) {
      const { mode } = fs.statSync(path.join(root, folder));
      if ((mode & 0o700) !== 0o700) fs.chmodSync(path.join(root, folder), (mode & 0o7777) | 0o700);
    },
    visit(name, child) {
      if (child.isSymbolicLink())
        links.set(foldedName(name), (links.get(foldedName(name)) ?? new Set<string>()).add(parentName(name)));
      return child.isDirectory() && wanted.mayChange(name);
    },
    failed: (folder, error) => debugError(`prepare ${path.join(root, folder)}`, error),
  });
  if (links.size === 0) return;
  for (const name of wanted.paths()) {
    for (const folder of links.get(foldedName(name)) ?? []) removeIfLink(root, folder, name);
  }
}

/** `folder` is a real one. Only the disk can say whether it, and the link in it, answer to the spelling of `name`. */
function removeIfLink(root: string, folder: string, name: string): void {
  const file = path.join(root, folder, path.basename(name));
  try {
    const [own, asWanted] = [file, path.join(root, name)].map((each) =>
      fs.lstatSync(each, { bigint: true, throwIfNoEntry: false }),
    );
    if (own?.isSymbolicLink() && own.ino === asWanted?.ino) fs.unlinkSync(file);
  } catch (error) {
    debugError(`remove the link ${file}`, error);
  }
}
