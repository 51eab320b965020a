import fs from "node:fs";
import path from "node:path";
import { debugError } from "../../core/log.ts";
import { isTemporaryName } from "../../core/names.ts";
import { walk } from "../../runtime/walk.ts";
import type { LocalFile } from "./local-chunks.ts";

export const SEED_FILES_MAX = 1_000_000;
const { O_RDONLY, O_NONBLOCK = 0 } = fs.constants;

export interface SeedFile {
  readonly path: string;
  readonly size: number;
  readonly mtimeMs: number;
}

export interface SeedSearch {
  readonly signal: AbortSignal;
  onMissing(root: string, error: unknown): void;
  /** Default: every file. */
  accept?(file: SeedFile): boolean;
  /** Also passes over links to files. A server may have chosen where those lead. */
  readonly skipLinks?: boolean;
  /** The search ends after this many entries. */
  readonly filesMax?: number;
}

/** Returns undefined for anything but a regular file that can be read. The caller closes it. */
export function openSeed(file: string): (LocalFile & { readonly stats: fs.Stats }) | undefined {
  let fd: number | undefined;
  try {
    // Without O_NONBLOCK, opening a FIFO would hang.
    fd = fs.openSync(file, O_RDONLY | O_NONBLOCK);
    const stats = fs.fstatSync(fd);
    if (stats.isFile()) return { fd, size: stats.size, stats };
  } catch (error) {
    debugError(`read the seed ${file}`, error);
  }
  if (fd !== undefined) fs.closeSync(fd);
  return undefined;
}

/**
 * The regular files at or below these paths. Links to files count, as in a model cache; links to
 * folders are followed only at the top. A seed only saves work, so `onMissing` is told and the rest go on.
 */
export async function listSeedFiles(
  roots: readonly string[],
  { signal, onMissing, accept, skipLinks, filesMax = SEED_FILES_MAX }: SeedSearch,
): Promise<SeedFile[]> {
  const files: SeedFile[] = [];
  const folders: string[] = [];

  let seen = 0;
  const add = (path: string, { size, mtimeMs }: fs.Stats): void => {
    const file = { path, size, mtimeMs };
    if (accept?.(file) !== false) files.push(file);
  };
  for (const root of roots) {
    try {
      const stats = fs.statSync(root);
      if (stats.isDirectory()) folders.push(root);
      else if (stats.isFile()) add(root, stats);
    } catch (error) {
      onMissing(root, error);
    }
  }
  for (const folder of folders) {
    await walk(folder, {
      signal,
      isDone: () => ++seen > filesMax,
      failed: (relative, error) => debugError(`read the seed ${path.join(folder, relative)}`, error),
      visit(relative, entry) {
        if (isTemporaryName(entry.name) || (skipLinks && entry.isSymbolicLink())) return false;
        const child = path.join(folder, relative);
        const stats = entry.isDirectory() ? undefined : attempt(child, () => fs.statSync(child));
        if (stats?.isFile()) add(child, stats);
        return true;
      },
    });
  }
  return files;
}

function attempt<T>(seed: string, read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    debugError(`read the seed ${seed}`, error);
    return undefined;
  }
}
