import type { FileInfo } from "../transfer/types.ts";
import type { FolderInfo } from "./types.ts";

/** The start of `name` up to and with its slash number `slashes`. Returns undefined if it has fewer. */
function folderOf(name: string, slashes: number): string | undefined {
  let end = 0;
  for (let left = slashes; left > 0; left--) {
    end = name.indexOf("/", end) + 1;
    if (end === 0) return undefined;
  }
  return name.slice(0, end);
}

function added(folder: FolderInfo, file: FileInfo): FolderInfo {
  const times = [folder.mtimeMs, file.mtimeMs].filter((time) => time !== undefined);
  return {
    ...folder,
    files: folder.files + 1,
    size: folder.size === undefined || file.size === undefined ? undefined : folder.size + file.size,
    mtimeMs: times.length > 0 ? Math.max(...times) : undefined,
    copies: Math.min(folder.copies, file.copies),
    conflict: folder.conflict || file.conflict,
    outdated: folder.outdated || file.outdated,
    damaged: folder.damaged || file.damaged,
  };
}

/** Sums up what lies more than `depth` levels below the last slash of `prefix`. `files` must be in order. */
export async function* toDepth(
  files: AsyncIterable<FileInfo>,
  { prefix, depth }: { prefix: string; depth: number },
): AsyncGenerator<FileInfo | FolderInfo> {
  const slashes = prefix.split("/").length - 1 + depth;
  let folder: FolderInfo | undefined;
  for await (const file of files) {
    const name = folderOf(file.name, slashes);
    if (folder && folder.name !== name) {
      yield folder;
      folder = undefined;
    }
    if (name === undefined) yield file;
    else
      folder = added(
        folder ?? { name, folder: true, files: 0, size: 0, copies: file.copies, conflict: false },
        file,
      );
  }
  if (folder) yield folder;
}
