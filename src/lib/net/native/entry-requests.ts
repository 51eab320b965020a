import { Command } from "../../codec/native/codes.ts";
import { EntriesReply, type EntryRow } from "../../codec/native/entry-messages.ts";
import { DfrError } from "../../core/errors.ts";
import type { Connection } from "./connection.ts";

const ROWS_MAX = 10_000_000;

/** Every page of `list_entries`. */
export async function requestEntries(
  connection: Connection,
  folder: string,
  unrecorded?: boolean,
): Promise<EntryRow[]> {
  const rows: EntryRow[] = [];
  for (let more: boolean | undefined; ; more = true) {
    const page = await connection.call(Command.listEntries, { folder, more, unrecorded }, EntriesReply);
    rows.push(...page.rows);
    if (!page.more) return rows;
    if (page.rows.length === 0 || rows.length > ROWS_MAX) throw new DfrError("other", "Its list has no end.");
  }
}
