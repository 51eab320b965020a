import { required } from "../../core/assert.ts";
import { DfrError } from "../../core/errors.ts";
import { debugError } from "../../core/log.ts";
import { quoted } from "../../core/names.ts";
import { forEachConcurrently } from "../../core/tasks.ts";
import { FileTable } from "../../transfer/files/file-table.ts";
import type { Job } from "../../transfer/job.ts";
import { pageOf } from "../../transfer/locate/listing.ts";
import type { Wanted } from "../../transfer/locate/server-finder.ts";
import type { Destination, Entry } from "../../transfer/read/destination.ts";
import { Fetcher } from "../../transfer/read/fetcher.ts";
import { prepareFile } from "../../transfer/read/landing.ts";
import type { Sharing } from "../../transfer/read/swarm/sharing.ts";
import type { Failure, FetchResult, TreeResult } from "../../transfer/types.ts";
import { noticeIfTimeWasLost, REMEMBERED_BYTES_MIN, withAdvice } from "./fetch-file.ts";

/** They share the connection to the directory, so this many cost one round trip. */
const QUESTIONS_AT_ONCE = 1000;

type Request = Wanted & { readonly path: string };

/** Fetches different names, each to a path of its own, as one job. The results are in the order of the requests. */
export async function fetchTogether(
  job: Job,
  requests: readonly Request[],
  sharing: Sharing | undefined,
): Promise<TreeResult<FetchResult>> {
  const byName = new Map(requests.map((request) => [request.name, request]));
  const entries: Entry[] = [];
  await forEachConcurrently(
    requests.entries(),
    Math.min(requests.length, QUESTIONS_AT_ONCE),
    async ([index, request]) => {
      entries[index] = await entryOf(job, request);
    },
  );
  const landed: FetchResult[] = [];
  const failures: Failure[] = [];
  const unknown: Failure[] = [];
  const fail = (failure: Failure): void => {
    failures.push(failure);
    job.emit({ type: "failed", ...failure });
  };
  const into: Destination = {
    landed,
    open({ name, content }) {
      const { path, sha256 } = required(byName.get(name), "the request");
      prepareFile(path);
      const isSmall = content !== undefined && content.size < REMEMBERED_BYTES_MIN;
      return {
        path,
        sha256,
        table: isSmall ? undefined : new FileTable(path, { bytesMin: REMEMBERED_BYTES_MIN }),
      };
    },
    done({ table }, result) {
      table?.save();
      if (landed.push(result) === 1) noticeIfTimeWasLost(job, result);
      job.emit({ type: "done", result });
    },
    failed(name, error) {
      if (job.signal.aborted || !(error instanceof DfrError)) throw error;
      if (error.kind === "not-found") unknown.push({ name, error });
      else fail({ name, error });
    },
  };
  await new Fetcher(job, into, {}, sharing).fetch(entries);
  for (const { name, error } of unknown) fail({ name, error: await withAdvice(job, name, error) });
  const results = new Map(landed.map((result) => [result.name, result]));
  return { files: requests.flatMap(({ name }) => results.get(name) ?? []), failures };
}

/** A name about which there is any doubt gets no content. It is then fetched by itself, which waits or says what is wrong. */
async function entryOf(job: Job, { name, sha256 }: Request): Promise<Entry> {
  const page = await pageOf(job, name).catch((error) => debugError(`look up ${quoted(name)}`, error));
  const [file] = page?.files ?? [];
  const isSure =
    file !== undefined &&
    file.name === name &&
    !(file.conflict || file.away || file.settling || page?.loading || page?.unlisted?.length);
  return isSure && file.copies > 0 && file.content?.sha256 === (sha256 ?? file.content?.sha256)
    ? file
    : { name, copies: 0 };
}
