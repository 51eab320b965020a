import fs from "node:fs";
import { DfrError, isKind } from "../../core/errors.ts";
import { streamRange } from "../../runtime/files.ts";
import type { Job } from "../../transfer/job.ts";
import { NameFetcher, type Wanted } from "../../transfer/name-fetcher.ts";
import type { ByteWriter, FetchResult } from "../../transfer/types.ts";
import { noticeIfTimeWasLost, pathInFolder, prepareFile } from "./destination.ts";

export interface FileRequest extends Wanted {
  readonly to?: string | ByteWriter;
}

export async function fetchFile(job: Job, request: FileRequest): Promise<FetchResult> {
  try {
    const result = await deliver(job, request);
    noticeIfTimeWasLost(job, result);
    job.emit({ type: "done", result });
    return result;
  } catch (error) {
    if (!isKind(error, "not-found")) throw error;
    const { adviceForUnknown } = await import("../../transfer/locate/suggest.ts");
    throw new DfrError("not-found", `${error.message} ${await adviceForUnknown(job, request.name)}`);
  }
}

async function deliver(job: Job, request: FileRequest): Promise<FetchResult> {
  const to = request.to ?? pathInFolder(".", request.name);
  const fetcher = new NameFetcher(job, request);
  if (typeof to === "string") {
    prepareFile(to);
    return fetcher.toFile(to);
  }
  const { share, seeds = [] } = job.options;
  if (request.sha256 === undefined && !share && seeds.length === 0) return fetcher.toWriter(to);

  // The whole hash is known only at the end, and no byte may be handed on before that.
  const { withSpool } = await import("../../transfer/spool.ts");
  return withSpool(async (spoolPath) => {
    const result = await fetcher.toFile(spoolPath);
    const fd = fs.openSync(spoolPath, "r");
    try {
      for await (const chunk of streamRange(fd, { start: 0, end: result.size })) {
        job.signal.throwIfAborted();
        await to(chunk);
      }
    } finally {
      fs.closeSync(fd);
    }
    return { ...result, path: undefined };
  });
}
