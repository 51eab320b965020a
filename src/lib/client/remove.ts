import { refusal } from "../codec/native/refusals.ts";
import { REMEDIES } from "../core/advice.ts";
import { DfrError } from "../core/errors.ts";
import type { Job } from "../transfer/job.ts";
import { listPage, spellingsOf } from "../transfer/locate/listing.ts";
import type { RemoveOptions } from "../transfer/types.ts";
import { pageAt, writeContextOf } from "../transfer/write/context.ts";
import type { RemoveTreeResult } from "../transfer/write/removal.ts";
import { Removal } from "../transfer/write/removal.ts";
/** A name that is lost can be removed too, which accepts the loss. */
export async function removeName(
  job: Job,
  typed: string,
  { dryRun, recursive }: RemoveOptions & { recursive: boolean },
): Promise<RemoveTreeResult> {
  const context = writeContextOf(job);
  for (const name of spellingsOf(typed)) {
    const result = await new Removal(context, name, { dryRun }).run({ recursive });
    if (result) return result;
  }
  const { faultsIn } = await import("../transfer/read/snapshot/snapshot.ts");
  const removed = (await faultsIn(job, typed)).lost.filter((name) => recursive || name === typed);
  const removedFrom =
    removed.length > 0 &&
    (await new Removal(context, typed, { dryRun }).leaveTombstones(
      removed,
      (
        await context.status()
      ).servers,
    ));
  if (removedFrom) return { name: typed, removedFrom, remaining: [], removed };
  const unknown = refusal("unknown", typed);
  const [own, below] = await Promise.all([
    pageAt(context, typed),
    listPage(job, { prefix: `${typed}/`, notes: true }),
  ]);
  const isFolder = !recursive && own.files.length + below.files.length > 0;
  throw isFolder ? new DfrError(unknown.kind, `${unknown.message} ${REMEDIES.removeFolder}`) : unknown;
}
