import * as v from "valibot";
import { Count, FileSize, Flag, Id, Name, Sha256, Time } from "../../core/fields.ts";

export const GetFile = v.object({ name: Name, offset: v.optional(Count, 0), length: v.optional(Count) });

/** Sharers are asked with `sha256`, and answer only for that content. */
export const OpenFile = v.object({ name: Name, sha256: v.optional(Sha256) });

export const FileFacts = v.object({
  size: FileSize,
  mtimeMs: Time,
  executable: v.boolean(),
  /** Changes whenever the file does. It means something on that one server only. */
  version: Id,
  sha256: v.optional(Sha256),
});
export type FileFacts = v.InferOutput<typeof FileFacts>;

/** Only the keys that go on the wire, as they are now. */
export function factsOf({ size, mtimeMs, executable, version, sha256 }: FileFacts): FileFacts {
  return { size, mtimeMs, executable, version, sha256 };
}

export const GetPiece = v.object({ index: Count });

export const GetHash = v.object({ name: Name, wait: Flag });

const Runs = v.array(v.tuple([Count, Count]));

/** A sharer's news: pieces it has gained, and all that it is now getting from a real server. */
export const Have = v.object({ pieces: Runs, coming: Runs });
export type Have = v.InferOutput<typeof Have>;

export const BeginUpload = v.object({ name: Name, size: FileSize, sha256: Sha256 });
export const BeginUploadReply = v.object({ offset: Count });
/** The name comes again, so that one damaged on the way cannot be acknowledged. */
export const CommitUpload = v.object({ name: Name, mtimeMs: v.optional(Time), executable: Flag });
