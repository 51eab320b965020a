import { join, resolve, sep } from "node:path";
import { DfrError } from "../../core/errors.ts";
import { nameFilter } from "../../core/name-filter.ts";
import { foldedName, quoted } from "../../core/names.ts";
import { forEachConcurrently } from "../../core/tasks.ts";
import { realFolder } from "../../runtime/files.ts";
import type { Job } from "../../transfer/job.ts";
import { type Placed, refuseSharedPaths } from "../../transfer/read/collisions.ts";
import { bytesOf } from "../../transfer/read/destination.ts";
import { relativeName } from "../../transfer/read/snapshot/folder-listing.ts";
import { type Snapshot, takeSnapshot } from "../../transfer/read/snapshot/snapshot.ts";
import type { FetchResult, MirrorOptions } from "../../transfer/types.ts";
import { noticeIfTimeWasLost, sharingOf } from "../fetch/fetch-file.ts";
import type { FetchTreeResult } from "../types.ts";
import { Mirror, type TreeRequest } from "./mirror.ts";

/** Listings and small folders spend most of their time on round trips. */
const FOLDERS_AT_ONCE = 12;
const SMALL_FOLDER_BYTES_MAX = 4 * 1024 * 1024;

/** Recreates the files below each prefix in its folder. */
export async function fetchTrees(
  job: Job,
  requests: readonly TreeRequest[],
  options: MirrorOptions,
): Promise<FetchTreeResult> {
  if (options.delete || options.archive) refuseNestedFolders(requests, options);
  const sharing = await sharingOf(job);
  const trees: { request: TreeRequest; mirror: Mirror }[] = [];
  const all = requests.map((each) => ({ ...each, filter: nameFilter(options) }));
  await forEachConcurrently(all.entries(), FOLDERS_AT_ONCE, async ([index, request]) => {
    const state = await takeSnapshot(job, request);
    trees[index] = { request, mirror: new Mirror(job, { ...request, sharing }, state, options) };
  });
  if (trees.length > 1)
    refuseSharedPaths(trees.values().flatMap(({ request, mirror }) => pathsOf(request.to, mirror.state)));
  const isSmall = ({ state }: Mirror): boolean => !sharing && bytesOf(state.files) <= SMALL_FOLDER_BYTES_MAX;
  const { small = [], large = [] } = Object.groupBy(
    trees.map(({ mirror }) => mirror),
    (mirror) => (isSmall(mirror) ? "small" : "large"),
  );
  await forEachConcurrently(small, FOLDERS_AT_ONCE, (mirror) => mirror.run());
  for (const mirror of large) await mirror.run();
  for (const { request, mirror } of trees) {
    const { digest, outcomes } = mirror;
    const [first] = outcomes.files;
    if (first && !options.dryRun && !options.archive) noticeIfTimeWasLost(job, first);
    if (digest) job.notice(`${quoted(request.prefix || ".")} is from the version with the digest ${digest}.`);
  }
  const results = trees.map(({ mirror: { outcomes, digest } }) => ({ files: outcomes.files, digest }));
  function* eachFile(): Generator<FetchResult> {
    for (const { files, digest } of results)
      for (const file of files) yield digest ? { ...file, digest } : file;
  }
  let files: FetchResult[] | undefined;
  return {
    eachFile,
    get files() {
      files ??= [...eachFile()];
      return files;
    },
    failures: trees.flatMap(({ mirror }) => mirror.outcomes.failures),
    removed: trees.flatMap(({ mirror }) => mirror.removed),
    digest: trees.length === 1 ? trees[0]?.mirror.digest : undefined,
  };
}

function* pathsOf(to: string, state: Snapshot): Generator<Placed> {
  const root = realFolder(to);
  for (const { name } of state.files) yield { name, path: join(root, relativeName(state, name)) };
}

/** Each would remove the files of the other, or could make a link on the way to the other. */
function refuseNestedFolders(requests: readonly TreeRequest[], { archive }: MirrorOptions): void {
  // As it is spelled too: a link from an earlier archive fetch could hide that one lies in the other.
  refuseNested(requests.map(({ to }) => realFolder(to)));
  if (archive) refuseNested(requests.map(({ to }) => foldedName(resolve(to))));
}

function refuseNested(folders: readonly string[]): void {
  const roots = folders.map((folder) => join(folder, sep)).sort();
  const inner = roots.find((root, index) => index > 0 && root.startsWith(roots[index - 1] ?? ""));
  if (inner !== undefined)
    throw new DfrError(
      "invalid",
      `Two folders would be mirrored into ${inner}, and change each other's files. Fetch them apart.`,
    );
}
