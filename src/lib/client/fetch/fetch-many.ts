import { DfrError } from "../../core/errors.ts";
import { forEachConcurrently } from "../../core/tasks.ts";
import type { Job } from "../../transfer/job.ts";
import type { ByteWriter, Failure, FetchResult, TreeResult } from "../../transfer/types.ts";
import { checkPaths, refuseTwin } from "./collisions.ts";
import { pathInFolder } from "./destination.ts";
import { type FileRequest, fetchFile } from "./fetch-file.ts";
import { withStreams } from "./streams.ts";

/** Of several names, this many are fetched, or waited for, at once. */
const NAMES_AT_ONCE = 8;

export function fetchMany(job: Job, requests: readonly FileRequest[]): Promise<TreeResult<FetchResult>> {
  return withStreams(async (open) => {
    const opened: FileRequest[] = [];
    for (const request of requests) opened.push({ ...request, to: request.to && (await open(request.to)) });
    return fetchOpened(job, opened);
  });
}

async function fetchOpened(job: Job, requests: readonly FileRequest[]): Promise<TreeResult<FetchResult>> {
  const files: FetchResult[] = [];
  const failures: Failure[] = [];
  const placed = requests.map((request) => ({ ...request, path: pathOf(request) }));
  const lookalikes = checkPaths(placed.filter(({ path }) => path !== ""));
  const inOrder = requests.some(({ to }) => isWriter(to));
  const repeats = new Set(requests.map(({ name }) => name)).size < requests.length;
  const width = inOrder || repeats || lookalikes.size > 0 ? 1 : NAMES_AT_ONCE;
  await forEachConcurrently(placed.entries(), Math.min(width, placed.length), async ([index, request]) => {
    try {
      refuseTwin(request, lookalikes.get(request) ?? []);
      files[index] = await fetchFile(job, request);
    } catch (cause) {
      // After a gap, the bytes of the next file would stand in the wrong place.
      if (inOrder || job.signal.aborted || !(cause instanceof DfrError)) throw cause;
      failures.push({ name: request.name, error: cause });
      job.emit({ type: "failed", name: request.name, error: cause });
    }
  });
  return { files: files.filter(Boolean), failures };
}

function isWriter(to: FileRequest["to"]): to is ByteWriter {
  return typeof to === "function";
}

/** "" for a writer. */
function pathOf({ name, to }: FileRequest): string {
  return isWriter(to) ? "" : (to ?? pathInFolder(".", name));
}
