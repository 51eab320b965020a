import {
  type EntriesReply,
  type EntryRow,
  type ListEntries,
  PAGE_ROWS_MAX,
} from "../../codec/native/entry-messages.ts";
import { DfrError } from "../../core/errors.ts";
import { usualMode } from "../../model/entry.ts";
import type { Session } from "../../net/native/server-session.ts";
import { demandFolderRead } from "../../volume/scope-rules.ts";
import { entriesBelow, type FolderEntries } from "../../volume/serve/entries.ts";
import type { Volume } from "../../volume/volume.ts";

/** JSON may need six bytes for each of these, and a page must fit in one frame. */
const PAGE_CHARACTERS_MAX = 100_000;

/** A connection has at most one listing under way. */
export interface EntryReader {
  readonly session: Session;
  readonly volume: Volume;
  entryPages?: AsyncGenerator<EntriesReply, undefined>;
}

/** Answers `list_entries`. It takes no slot. A folder that is not here has no rows. */
export async function replyEntries(reader: EntryReader, request: ListEntries): Promise<EntriesReply> {
  const { volume, session } = reader;
  if (!request.more) {
    demandFolderRead(volume.paths, session.scope, request.folder);
    volume.health.assertReadable(request.folder);
    const folders = entriesBelow(volume, request.folder, request);
    if (request.probe) return probe(folders, session.signal);
    reader.entryPages = pagesOf(folders);
  }
  const page = (await reader.entryPages?.next())?.value;
  if (!page) throw new DfrError("no-transfer", "No listing is under way. Send list_entries without `more`.");
  return page;
}

async function* pagesOf(folders: AsyncIterable<FolderEntries>): AsyncGenerator<EntriesReply, undefined> {
  let rows: EntryRow[] = [];
  let characters = 0;
  for await (const folder of folders) {
    for (const row of folder.rows) {
      rows.push(row);
      characters += row.path.length + (row.kind === "link" ? (row.target?.length ?? 0) : 0);
      if (rows.length < PAGE_ROWS_MAX && characters < PAGE_CHARACTERS_MAX) continue;
      yield { rows, more: true };
      rows = [];
      characters = 0;
    }
  }
  yield { rows };
}

async function probe(folders: AsyncIterable<FolderEntries>, signal: AbortSignal): Promise<EntriesReply> {
  for await (const { rows, isEmpty } of folders) {
    signal.throwIfAborted();
    const isLost = (row: EntryRow): boolean =>
      row.kind !== "folder" || isEmpty || row.mode !== usualMode(true);
    const row = rows.find(isLost);
    if (row) return { rows: [row] };
  }
  return { rows: [] };
}
