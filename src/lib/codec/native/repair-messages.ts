import * as v from "valibot";
import { Count, Flag, Id, Name } from "../../core/fields.ts";
import { Tombstone } from "../../model/entry.ts";
import { AwayServers } from "./away-messages.ts";
import { batchOf, List, ListReply, ServerStatus } from "./directory-messages.ts";
import { FileFailure } from "./staging-messages.ts";

/** The messages of the feature `repair`. */

const optionalBatchOf = <T extends v.GenericSchema>(item: T) => v.optional(batchOf(item), []);

/** The notice `servers_changed` follows once `revision` is out of date. */
export const ListServersReply = v.object({
  servers: v.array(ServerStatus),
  /** Changes when a server comes, goes, ends its time away, or changes in a way that matters to repair. */
  revision: Id,
  starting: Flag,
});
export type ListServersReply = v.InferOutput<typeof ListServersReply>;

export const ForgetServer = v.object({ id: Id });

/** One server asks another for help. The reply comes when the work is done. */
export const RestoreFiles = v.object({
  /** Get the current version of each from whoever has it. A manifest brings its whole folder. */
  names: optionalBatchOf(Name),
  /** A server that is being retired. Its files that have no record are copied too. */
  retiring: v.optional(Id),
  /** Your copies of these may be surplus. */
  surplus: optionalBatchOf(Name),
  /** Remember these removals, for the servers that are away. */
  tombstones: optionalBatchOf(v.object({ name: Name, tombstone: Tombstone })),
});
export type RestoreFiles = v.InferOutput<typeof RestoreFiles>;

/** An `id` is a position in `names`. */
export const RestoreFilesReply = v.object({ failed: v.array(FileFailure) });
export type RestoreFilesReply = v.InferOutput<typeof RestoreFilesReply>;

/** The reply to `retire`, which starts the work and is then sent again to follow it. */
export const RetireReply = v.object({
  /** How many names the server has, and how many of those are safe without it. */
  names: Count,
  safe: Count,
  /** Sent to other servers so far. */
  bytes: Count,
  done: Flag,
});
export type RetireReply = v.InferOutput<typeof RetireReply>;

export const Check = v.pick(List, ["prefix", "after", "notes"]);
export type Check = v.InferOutput<typeof Check>;

export const PROBLEMS = ["short", "damaged", "conflict", "away", "lost"] as const;
export type Problem = (typeof PROBLEMS)[number];

export const Finding = v.object({
  /** A folder's manifest is given as the folder, with a slash at the end. */
  name: v.string(),
  problems: v.array(v.picklist(PROBLEMS)),
  /** Good copies on servers that are connected. */
  copies: Count,
  wanted: Count,
  awayCopies: Count,
  /** The addresses of the servers whose copies are damaged. */
  damagedOn: v.array(v.string()),
});
export type Finding = v.InferOutput<typeof Finding>;

export const CheckReply = v.object({
  /** How many names this page has looked at. */
  names: Count,
  findings: v.array(Finding),
  next: ListReply.entries.next,
  loading: Flag,
  /** Servers that are away, and whose names the directory does not know. */
  unlisted: AwayServers,
});
export type CheckReply = v.InferOutput<typeof CheckReply>;
