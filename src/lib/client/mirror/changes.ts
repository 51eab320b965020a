import fs from "node:fs";
import type { ListedFile } from "../../codec/native/directory-messages.ts";
import { openSeed } from "../../transfer/delta/seed-files.ts";
import { CompactList } from "../../transfer/read/compact-list.ts";
import { fingerprint, SortedNumbers } from "../../transfer/read/fingerprints.ts";
import { hashOpenFile } from "../../transfer/read/local/local-contents.ts";
import type { FetchResult } from "../../transfer/types.ts";
import { isResultOf, type TreeOutcomes } from "./tree-outcomes.ts";

/** How a folder differs now from what has been fetched of it. */
export interface Changes {
  /** New files, and new versions. */
  readonly wanted: CompactList<ListedFile>;
  /** Results for names that the folder has no more. */
  readonly gone: FetchResult[];
  /** Results that the wanted files will replace. */
  readonly outdated: FetchResult[];
  /** Names that are being written, so that nobody can tell yet. */
  readonly settling: string[];
}

/** A file that has failed for good is not wanted again. */
export async function findChanges(
  outcomes: TreeOutcomes,
  files: CompactList<ListedFile>,
  signal: AbortSignal,
): Promise<Changes> {
  const unmatched = new Map<string, FetchResult>();
  // Most files are the same on both sides. Their fingerprints keep them out of the map.
  const listed = new SortedNumbers(Array.from(files, listedFingerprint));
  const same: number[] = [];
  for (const result of outcomes.files) {
    const own = result.sha256 === undefined ? undefined : fingerprint(result.name, result.sha256);
    if (own !== undefined && listed.has(own)) same.push(own);
    else unmatched.set(result.name, result);
  }
  const matched = new SortedNumbers(same);
  const failed = new Set(outcomes.failures.map(({ name }) => name));
  const changes: Omit<Changes, "gone"> = { wanted: new CompactList(), outdated: [], settling: [] };
  for (const file of files) {
    if (matched.has(listedFingerprint(file))) continue;
    const { name, content } = file;
    const result = unmatched.get(name);
    unmatched.delete(name);
    if (failed.has(name)) continue;
    if (file.settling || (!content && file.copies === 0 && !file.awayCopies)) {
      changes.settling.push(name);
    } else if (!result) {
      changes.wanted.push(file);
    } else if (content) {
      // Builds often give different bytes the same size and time, so a hash that has become known decides.
      const sha256 = result.sha256 ?? (content.sha256 && (await hashOf(result, signal)));
      if (isResultOf(sha256 === result.sha256 ? result : { ...result, sha256 }, content)) continue;
      changes.wanted.push(file);
      changes.outdated.push(result);
    }
  }
  return { ...changes, gone: [...unmatched.values()] };
}

/** -1 matches no result. */
function listedFingerprint({ name, content, settling }: ListedFile): number {
  return content?.sha256 && !settling ? fingerprint(name, content.sha256) : -1;
}

async function hashOf({ path }: FetchResult, signal: AbortSignal): Promise<string | undefined> {
  const file = path === undefined ? undefined : openSeed(path);
  if (!file) return undefined;
  try {
    return await hashOpenFile(file.fd, file.size, signal);
  } finally {
    fs.closeSync(file.fd);
  }
}
