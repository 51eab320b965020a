import fs from "node:fs";
import path from "node:path";
import { DfrError, isKind } from "../../core/errors.ts";
import { baseName, quoted } from "../../core/names.ts";
import { streamRange } from "../../runtime/files.ts";
import { unstorableName } from "../../runtime/local-names.ts";
import { FileTable } from "../../transfer/files/file-table.ts";
import type { Job } from "../../transfer/job.ts";
import type { Wanted } from "../../transfer/locate/server-finder.ts";
import { NameFetcher } from "../../transfer/read/alone/name-fetcher.ts";
import { prepareFile } from "../../transfer/read/landing.ts";
import type { Sharing } from "../../transfer/read/swarm/sharing.ts";
import type { ByteWriter, FetchResult } from "../../transfer/types.ts";
/** A smaller file is hashed in less time than it takes to remember its hash. */
export const REMEMBERED_BYTES_MIN = 4 * 1024 * 1024;

export interface FileRequest extends Wanted {
  readonly to?: string | ByteWriter;
}

/** Undefined unless the job shares. Call it once for a job. */
export async function sharingOf(job: Job): Promise<Sharing | undefined> {
  return job.options.share
    ? new (await import("../../transfer/read/swarm/sharing.ts")).Sharing(job)
    : undefined;
}

/** One name needs no snapshot: the directory's grant says all, and saves a round trip. */
export async function fetchFile(
  job: Job,
  request: FileRequest,
  sharing: Sharing | undefined,
): Promise<FetchResult> {
  try {
    const result = await deliver(job, request, sharing);
    noticeIfTimeWasLost(job, result);
    job.emit({ type: "done", result });
    return result;
  } catch (error) {
    throw await withAdvice(job, request.name, error);
  }
}

/** For a name that no server has, it suggests another. */
export async function withAdvice<Fault>(job: Job, name: string, error: Fault): Promise<Fault | DfrError> {
  if (!isKind(error, "not-found")) return error;
  const { adviceForUnknown } = await import("../../transfer/locate/suggest.ts");
  return new DfrError("not-found", `${error.message} ${await adviceForUnknown(job, name)}`);
}

async function deliver(job: Job, request: FileRequest, sharing: Sharing | undefined): Promise<FetchResult> {
  const { sha256, to = pathInFolder(".", request.name) } = request;
  const fetcher = new NameFetcher(job, request, sharing);
  if (typeof to === "string") {
    prepareFile(to);
    const table = new FileTable(to, { bytesMin: REMEMBERED_BYTES_MIN });
    return fetcher.toFile({ path: to, sha256, table }).finally(() => table.save());
  }
  if (sha256 === undefined && !sharing && !job.options.seeds?.length) return fetcher.toWriter(to);
  // The whole hash is known only at the end, and no byte may be handed on before that.
  const { withSpool } = await import("../../transfer/spool.ts");
  return withSpool(async (spoolPath) => {
    const result = await fetcher.toFile({ path: spoolPath, sha256 });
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

/** Where a name goes when only a folder is given. */
export function pathInFolder(folder: string, name: string): string {
  assertStorable(baseName(name));
  return path.join(folder, baseName(name));
}

export function assertStorable(name: string): void {
  const fault = unstorableName(name);
  if (fault)
    throw new DfrError("disk", `Cannot write ${quoted(name)}: ${fault}. Choose another path for it.`);
}

/** FAT keeps times in steps of this. */
const COARSEST_TIME_MS = 2000;

/** Some disks keep no times for a user who does not own them. The file is still right, so this is only a notice. */
export function noticeIfTimeWasLost(job: Job, { path: file, mtimeMs }: FetchResult): void {
  const stats = file === undefined ? undefined : fs.statSync(file, { throwIfNoEntry: false });
  if (stats && Math.abs(stats.mtimeMs - mtimeMs) > COARSEST_TIME_MS)
    job.notice(`The disk of ${file} did not keep its modification time.`);
}
