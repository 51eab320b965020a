import * as v from "valibot";
import { DfrError } from "../../core/errors.ts";
import { Count, Flag, Id, Name, Sha256, Time } from "../../core/fields.ts";
import { Copies, RecordAttributes, Traces } from "../../model/entry.ts";
import { crc32 } from "../../runtime/hash.ts";
import { batchOf } from "./directory-messages.ts";

/** The messages of the feature `records`. */

/** For `look_up`, `leave_tombstones`, and the notice `review`. */
export const NameList = v.object({ names: batchOf(Name) });

export const LookUpReply = v.object({
  /** For the first names, and at least one. `null` for a name of which nothing is known. */
  found: v.array(v.nullable(Traces)),
  /** Some server has not yet told of all its files. */
  loading: Flag,
  /** The directory has just started, so servers may be missing. */
  starting: Flag,
  /** The directory's clock. */
  nowMs: Time,
});
export type LookUpReply = v.InferOutput<typeof LookUpReply>;

const settings = {
  copies: v.optional(Copies),
  /** Counted from now. `null` means never. */
  expireMs: v.optional(v.nullable(Count)),
  /** The client's clock. */
  nowMs: v.optional(Time),
  /** Of the three above, since one flipped bit there could cost a copy or end a file early. */
  checksum: v.optional(Count),
};
type Settings = v.InferOutput<v.ObjectSchema<typeof settings, undefined>>;

function checksumOf({ copies, expireMs, nowMs }: Settings): number {
  return crc32(new TextEncoder().encode(JSON.stringify({ copies, expireMs, nowMs })));
}

export function withChecksum<T extends Settings>(request: T): T {
  return { ...request, checksum: checksumOf(request) };
}

export function assertUndamaged(request: Settings): void {
  if (request.checksum !== undefined && request.checksum !== checksumOf(request))
    throw new DfrError("corrupt", "The copies and the expiry were damaged on the way. Try again.");
}

/** For all later uploads on the connection. What is left out takes the server's default. */
export const UploadTerms = v.object({
  ...settings,
  attributes: v.optional(RecordAttributes),
  /** Store only names that do not exist. All servers of one upload get the same id. */
  ifAbsent: v.optional(Id),
  /** The id to use if the server itself demands that a name is absent, as it does for a token that may only add. */
  uploadId: v.optional(Id),
});
export type UploadTerms = v.InferOutput<typeof UploadTerms>;

/** Changes the records of names that have these bytes. What is left out stays as it is. */
export const KeepFiles = v.object({
  /** They were pushed again unchanged, so an expiry that is left out takes the server's default. */
  pushed: Flag,
  ...settings,
  files: batchOf(v.object({ name: Name, sha256: Sha256 })),
  /** First records the links and folders at or below this name that were made by hand. Feature `notes`. */
  loose: v.optional(v.union([v.literal(""), Name])),
});
export type KeepFiles = v.InferOutput<typeof KeepFiles>;

export const KeepFilesReply = v.object({
  /** The positions of the names that the server does not have with those bytes. */
  missing: v.array(Count),
  /** No record has changed, since the token may only add. */
  needless: Flag,
  expiresMs: v.optional(Count),
});
export type KeepFilesReply = v.InferOutput<typeof KeepFilesReply>;

export const UploadTermsReply = v.object({ expiresMs: v.optional(Count) });
