import { Command } from "../../codec/native/codes.ts";
import { EntriesReply, type EntryRow } from "../../codec/native/entry-messages.ts";
import { REMEDIES } from "../../core/advice.ts";
import { debugError } from "../../core/log.ts";
import type { NameFilter } from "../../core/name-filter.ts";
import { quoted } from "../../core/names.ts";
import type { Connection } from "../../net/native/connection.ts";
import type { Job } from "../../transfer/job.ts";
import type { Listing } from "../../transfer/read/snapshot/folder-listing.ts";

/**
 * Finds out whether an archive fetch would have given another result. Each server that files come
 * from is asked once, ahead of them on the same connection, so it costs no round trip. Call the
 * returned function at the end: it sends the notice, if there is one.
 */
export function startArchiveHint(job: Job, { start }: Listing, filter: NameFilter): () => void {
  if (start === undefined || !job.options.onProgress) return () => {};
  const asked = new Set<string>();
  let lost: EntryRow | undefined;
  const ask = (connection: Connection): void => {
    if (lost || !connection.supports("entries") || asked.has(connection.label)) return;
    asked.add(connection.label);
    connection.call(Command.listEntries, { folder: start.slice(0, -1), probe: true }, EntriesReply).then(
      ({ rows }) => {
        lost ??= rows.find(({ path, kind }) => path === "" || filter.takes(path, kind === "folder"));
      },
      (error) => debugError("look for links and modes", error),
    );
  };
  job.pool.onTake = ask;
  return () => {
    job.pool.onTake = undefined;
    if (!lost) return;
    const name = quoted((start + lost.path).replace(/\/$/, "") || ".");
    job.notice(`Links, empty folders and modes were not kept, as with ${name}. ${REMEDIES.useArchive}`);
  };
}
