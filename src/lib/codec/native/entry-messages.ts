import * as v from "valibot";
import { Flag, LinkTarget, Mode, Name, Time } from "../../core/fields.ts";
import { nameFault } from "../../core/names.ts";
import type { Traits } from "../../model/entry.ts";
import { STICKY } from "../../model/entry.ts";

export const PAGE_ROWS_MAX = 2000;

/** Below the folder that was asked for; "" is that folder. */
const RelativePath = v.pipe(
  v.string(),
  v.check((path) => path === "" || nameFault(path) === undefined, "a path must stay inside its folder"),
);
export const EntryRow = v.variant("kind", [
  /** Only a file whose mode is not the usual one. */
  v.object({ kind: v.literal("file"), path: RelativePath, mode: Mode, mtimeMs: Time }),
  v.object({ kind: v.literal("folder"), path: RelativePath, mode: Mode, mtimeMs: Time, sticky: Flag }),
  v.object({
    kind: v.literal("link"),
    path: RelativePath,
    /** Absent if it is not UTF-8. */
    target: v.optional(LinkTarget),
    mtimeMs: Time,
    /** If the server also offers the link as a file: that file's time. */
    fileMtimeMs: v.optional(Time),
  }),
]);
export type EntryRow = v.InferOutput<typeof EntryRow>;

export const ListEntries = v.object({
  folder: v.union([v.literal(""), Name]),
  /** The next page of the listing that this connection has begun. */
  more: Flag,
  /** Only the first row that a plain fetch would lose: a link, an empty folder, or an unusual mode. */
  probe: Flag,
  /** Leaves out what has a record, since the directory tells of that. Feature `notes`. */
  unrecorded: Flag,
});
export type ListEntries = v.InferOutput<typeof ListEntries>;

export const EntriesReply = v.object({
  rows: v.pipe(v.array(EntryRow), v.maxLength(PAGE_ROWS_MAX)),
  more: Flag,
});
export type EntriesReply = v.InferOutput<typeof EntriesReply>;

export function traitsOfRow(row: EntryRow): Traits {
  if (row.kind === "link") return { kind: "link", text: row.target, timeMs: row.mtimeMs };
  if (row.kind === "file") return { mode: row.mode };
  return { kind: "folder", mode: row.mode | (row.sticky ? STICKY : 0), timeMs: row.mtimeMs };
}
