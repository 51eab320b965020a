import fs from "node:fs";
import type { ListedFile } from "../../codec/native/directory-messages.ts";
import { batchesOf } from "../../core/batches.ts";
import { diskError } from "../../core/errors.ts";
import { foldedName } from "../../core/names.ts";
import { textHash } from "../../core/text-hash.ts";
import { Turns } from "../../core/time.ts";
import type { Content } from "../../model/entry.ts";
import { isExecutable } from "../../runtime/files.ts";
import { isWindows } from "../../runtime/platform.ts";
import { unchangedResult } from "../../transfer/delta/unchanged.ts";
import type { Job } from "../../transfer/job.ts";
import { type Attributes, attributesAt } from "../../transfer/partial/attributes.ts";
import type { FetchResult } from "../../transfer/types.ts";
import type { Placed } from "../fetch/collisions.ts";
import { folderInTheWay } from "../fetch/destination.ts";
import { SortedNumbers } from "./fingerprints.ts";
import type { TreeOutcomes } from "./tree-outcomes.ts";

export const TURN_MS = 10;
/** Bounds the memory of a plan. Files that are fetched twice because they lie in different slices are its price. */
const SLICE_FILES = 50_000;

/** A name in the repository, and what is at its path here. */
export interface PlannedFile extends Placed {
  /** Absent while the file is being written, and from a server that knows no extension. */
  readonly content: Content | undefined;
  /** Servers that have it. */
  readonly copies: number;
  /** Its folder was made by this job, so nothing from before can be there. */
  readonly fresh: boolean;
  /** The size of the regular file that is there now, if there is one. */
  readonly oldSize: number | undefined;
}

export type KnownFile = PlannedFile & { readonly content: Content };

export function isKnown(file: PlannedFile): file is KnownFile {
  return file.content !== undefined;
}

export interface TreePlan {
  readonly files: PlannedFile[];
  /** Files that some disks take for one of the `earlier` ones. They must wait until those are written. */
  readonly lookalikes: { readonly file: PlannedFile; readonly earlier: readonly Placed[] }[];
}

export interface Planner {
  /** Gives a name its path, and makes the folders above that. */
  place(name: string): { path: string; fresh: boolean };
  readonly outcomes: TreeOutcomes;
  onFailed(name: string, error: unknown): void;
}

export function bytesOf(files: Iterable<{ readonly content?: Content | undefined }>): number {
  let bytes = 0;
  for (const { content } of files) bytes += content?.size ?? 0;
  return bytes;
}

/**
 * Looks at each file's path, and yields what is to be done a slice at a time. A file that an earlier
 * run has vouched for is reported as unchanged, and is in no slice.
 */
export async function* planTree(
  job: Job,
  files: Iterable<ListedFile>,
  { place, outcomes, onFailed }: Planner,
): AsyncGenerator<TreePlan> {
  let plan: TreePlan = { files: [], lookalikes: [] };
  const alike = possibleLookalikes(files, outcomes.files);
  const checked = job.options.whole ? undefined : outcomes.checked;
  const turns = new Turns(TURN_MS);
  turns.begin();
  for (const { name, content, copies } of files) {
    if (turns.isOver) await turns.next();
    let file: PlannedFile;
    let old: fs.Stats | undefined;
    try {
      const { path, fresh } = place(name);
      old = fresh ? undefined : fileAt(path);
      file = { name, path, content, copies, fresh, oldSize: old?.size };
    } catch (error) {
      onFailed(name, error);
      continue;
    }
    const earlier = alike.size === 0 ? undefined : alike.get(foldedName(name));
    if (earlier?.length) plan.lookalikes.push({ file: { ...file, fresh: false }, earlier: [...earlier] });
    else if (
      old &&
      content?.sha256 &&
      looksLike(old, content.size, attributesAt(file.path, content)) &&
      checked?.confirms(name, content.sha256, old)
    )
      outcomes.done(file, unchangedResult(file, content));
    else plan.files.push(file);
    earlier?.push(file);
    if (plan.files.length < SLICE_FILES) continue;
    yield plan;
    plan = { files: [], lookalikes: [] };
  }
  yield plan;
}

function looksLike(old: fs.Stats, size: number, { mtimeMs, executable = false, mode }: Attributes): boolean {
  return (
    old.size === size &&
    Math.floor(old.mtimeMs) === mtimeMs &&
    (isWindows || (mode === undefined ? isExecutable(old) === executable : (old.mode & 0o7777) === mode))
  );
}

/** For each folded name that may stand for several: those of them that are in place already. */
function possibleLookalikes(files: Iterable<ListedFile>, done: Iterable<FetchResult>): Map<string, Placed[]> {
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
    throw diskError(`write ${path}`, error);
  }
}

/** Cuts files into batches, in order. */
export function fileBatches<File extends Pick<KnownFile, "name" | "content">>(
  files: Iterable<File>,
  limits: { files: number; bytes: number; nameLength: number },
): Generator<File[]> {
  return batchesOf(files, {
    count: limits.files,
    sums: [
      [({ content }) => content.size, limits.bytes],
      [({ name }) => name.length, limits.nameLength],
    ],
  });
}
