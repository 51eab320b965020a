import fs from "node:fs";
import { foldedName } from "../../core/names.ts";
import { textHash } from "../../core/text-hash.ts";
import { Turns } from "../../core/time.ts";
import type { DownloadOptions, FetchResult } from "../types.ts";
import type { Placed } from "./collisions.ts";
import type { Destination, Entry, PlannedFile } from "./destination.ts";
import { attributesFor } from "./destination.ts";
import { SortedNumbers } from "./fingerprints.ts";
import { folderInTheWay, hasAttributes, recall, unchangedResult, writeError } from "./landing.ts";

/** Bounds the memory of a plan. Files that are fetched twice because they lie in different slices are its price. */
const SLICE_FILES = 50_000;

export interface FetchPlan {
  readonly files: PlannedFile[];
  /** Files that some disks take for one of the `earlier` ones. They must wait until those are written. */
  readonly lookalikes: { readonly file: PlannedFile; readonly earlier: readonly Placed[] }[];
}

/**
 * Looks at each file's path, and yields what is to be done a slice at a time. A file that an earlier
 * run has vouched for is reported as unchanged, and is in no slice.
 */
export async function* planFiles(
  files: Iterable<Entry>,
  into: Destination,
  { whole }: DownloadOptions,
): AsyncGenerator<FetchPlan> {
  let plan: FetchPlan = { files: [], lookalikes: [] };
  const alike = possibleLookalikes(files, into.landed);
  const turns = new Turns();
  turns.begin();
  for (const entry of files) {
    if (turns.isOver) await turns.next();
    const { name, content, copies } = entry;
    let file: PlannedFile;
    let old: fs.Stats | undefined;
    try {
      const { path, fresh, sha256, chosen, seed, table } = into.open(entry);
      old = fresh ? undefined : fileAt(path);
      file = { name, content, copies, path, fresh, sha256, chosen, seed, table, oldSize: old?.size };
    } catch (error) {
      into.failed(name, error);
      continue;
    }
    const earlier = alike.size === 0 ? undefined : alike.get(foldedName(name));
    const unchanged = old && !whole && !earlier?.length ? vouchedFor(file, old, into) : undefined;
    if (unchanged) into.done(file, unchanged);
    else if (earlier?.length)
      plan.lookalikes.push({ file: { ...file, fresh: false }, earlier: [...earlier] });
    else plan.files.push(file);
    earlier?.push(file);
    if (plan.files.length < SLICE_FILES) continue;
    yield plan;
    plan = { files: [], lookalikes: [] };
  }
  yield plan;
}

function vouchedFor(file: PlannedFile, old: fs.Stats, into: Destination): FetchResult | undefined {
  const { content } = file;
  if (!content?.sha256 || old.size !== content.size || !hasAttributes(old, attributesFor(file, content)))
    return undefined;
  const known = recall(file, old) ?? into.recall?.(file, content.sha256, old);
  return known?.sha256 === content.sha256 ? unchangedResult(file, content, known.verified) : undefined;
}

/** For each folded name that may stand for several: those of them that are in place already. */
function possibleLookalikes(files: Iterable<Entry>, done: Iterable<FetchResult>): Map<string, Placed[]> {
  const hashes: number[] = [];
  for (const { name } of files) hashes.push(textHash(foldedName(name)));
  for (const { name } of done) hashes.push(textHash(foldedName(name)));
  const repeated = new SortedNumbers(hashes).repeated();
  const alike = new Map<string, Placed[]>();
  if (repeated.size === 0) return alike;
  for (const { name } of files) if (repeated.has(textHash(foldedName(name)))) alike.set(foldedName(name), []);
  for (const { name, path } of done) if (path) alike.get(foldedName(name))?.push({ name, path });
  return alike;
}

function fileAt(path: string): fs.Stats | undefined {
  try {
    const stats = fs.lstatSync(path, { throwIfNoEntry: false });
    if (stats?.isDirectory()) throw folderInTheWay();
    return stats?.isFile() ? stats : undefined;
  } catch (error) {
    throw writeError(path, error);
  }
}
