import { PIECE_BYTES } from "../../codec/native/pieces.ts";
import type { DownloadOptions } from "../types.ts";
import type { KnownFile, PlannedFile } from "./destination.ts";
import { isKnown } from "./destination.ts";

/** For a smaller file, the round trips of a delta cost more than its bytes. */
const DELTA_BYTES_MIN = PIECE_BYTES / 2;
/** For a larger file, a few round trips of its own cost little, and several servers can help. */
export const PIPELINED_BYTES_MAX = 32 * 1024 * 1024;
/** A file with more than this share of a tree's bytes is worth taking from several servers at once. */
const DOMINANT_SHARE = 1 / 8;

/** Whether a file needs something that only a fetch of its own does: a delta, sharing, or several servers. */
export function needsOwnFetch(
  { content: { size }, oldSize, copies, seed }: KnownFile,
  { share, seeds, whole }: DownloadOptions,
  treeBytes: number,
): boolean {
  // A version that is wanted by its hash, and is not the current one.
  if (copies === 0) return true;
  if (size <= DELTA_BYTES_MIN) return false;
  if (!whole && (oldSize || seed || seeds?.length)) return true;
  if (size <= PIECE_BYTES) return false;
  return Boolean(share) || size > PIPELINED_BYTES_MAX || (copies > 1 && size > DOMINANT_SHARE * treeBytes);
}

export interface Copy {
  readonly file: KnownFile;
  /** A local file that should have the same bytes. */
  readonly from: string;
}

export interface SortedFiles {
  /** Their bytes are on this machine now. */
  readonly copies: Copy[];
  /** Their bytes will be, once the `distinct` files are fetched. */
  readonly repeats: Copy[];
  readonly distinct: PlannedFile[];
}

/** Decides which files need not be fetched. `local` says where bytes with a SHA-256 are on this machine. */
export function sortByContent(
  files: readonly PlannedFile[],
  local: { pathOf(sha256: string): string | undefined },
): SortedFiles {
  const sorted: SortedFiles = { copies: [], repeats: [], distinct: [] };
  const firstPaths = new Map<string, string>();
  for (const file of files) {
    if (!isKnown(file) || file.content.sha256 === undefined || file.content.size === 0) {
      sorted.distinct.push(file);
      continue;
    }
    const { sha256 } = file.content;
    const here = local.pathOf(sha256);
    const first = firstPaths.get(sha256);
    if (here !== undefined) sorted.copies.push({ file, from: here });
    else if (first !== undefined) sorted.repeats.push({ file, from: first });
    else {
      firstPaths.set(sha256, file.path);
      sorted.distinct.push(file);
    }
  }
  return sorted;
}
