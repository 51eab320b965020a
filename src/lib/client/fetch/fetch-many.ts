import { DfrError } from "../../core/errors.ts";
import type { Job } from "../../transfer/job.ts";
import { checkPaths, refuseTwin } from "../../transfer/read/collisions.ts";
import type { ByteWriter, Failure, FetchResult, TreeResult } from "../../transfer/types.ts";
import { type FileRequest, fetchFile, pathInFolder, sharingOf } from "./fetch-file.ts";
import { withStreams } from "./streams.ts";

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
  const sharing = await sharingOf(job);
  if (requests.length > 1 && !inOrder && !repeats && lookalikes.size === 0) {
    const { fetchTogether } = await import("./fetch-together.ts");
    return fetchTogether(job, placed, sharing);
  }
  for (const request of placed) {
    try {
      refuseTwin(request, lookalikes.get(request) ?? []);
      files.push(await fetchFile(job, request, sharing));
    } catch (cause) {
      // After a gap, the bytes of the next file would stand in the wrong place.
      if (inOrder || job.signal.aborted || !(cause instanceof DfrError)) throw cause;
      failures.push({ name: request.name, error: cause });
      job.emit({ type: "failed", name: request.name, error: cause });
    }
  }
  return { files, failures };
}

function isWriter(to: FileRequest["to"]): to is ByteWriter {
  return typeof to === "function";
}

/** "" for a writer. */
function pathOf({ name, to }: FileRequest): string {
  return isWriter(to) ? "" : (to ?? pathInFolder(".", name));
}
