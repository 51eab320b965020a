import fs from "node:fs";
import path from "node:path";
import { isTemporaryName, MANIFEST_BASE } from "../../core/names.ts";

/** A larger tree of folders counts as not empty, so that one request cannot hold the server up. */
const EMPTY_ENTRIES_MAX = 1000;

/** What a folder holds, when it holds no file. */
export interface EmptyTree {
  /** The folder itself and all below it, each before its parent. */
  readonly folders: readonly string[];
  readonly partialUploads: readonly string[];
}

/** Returns undefined if there is anything below `folder` but served folders, partial uploads and manifests. */
export function emptyTreeAt(folder: string, isServed: (path: string) => boolean): EmptyTree | undefined {
  const folders = [folder];
  const partialUploads: string[] = [];
  for (const parent of folders) {
    for (const child of fs.readdirSync(parent, { withFileTypes: true })) {
      const childPath = path.join(parent, child.name);
      if (child.isDirectory() && isServed(childPath)) folders.push(childPath);
      else if (isPartialUpload(child)) partialUploads.push(childPath);
      else return undefined;
      if (folders.length + partialUploads.length > EMPTY_ENTRIES_MAX) return undefined;
    }
  }
  return { folders: folders.reverse(), partialUploads };
}

/** A manifest goes with the last of its files. */
function isPartialUpload(child: fs.Dirent): boolean {
  return (
    (child.name === MANIFEST_BASE && !child.isDirectory()) ||
    (isTemporaryName(child.name) && child.name.endsWith(".upload"))
  );
}
