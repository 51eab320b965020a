import * as v from "valibot";
import { Flag, Name, Sha256 } from "../../core/fields.ts";
import { Have } from "./file-messages.ts";

/** Like `Have`, in blocks. It is sent in its place to a client that lists the feature `blocks`. */
export const HaveBlocks = v.object({ blocks: Have.entries.pieces, coming: Have.entries.coming });

/** `wait` has the server make the index now if it has none. */
export const GetIndexDigest = v.object({ name: Name, sha256: Sha256, wait: Flag });
export type GetIndexDigest = v.InferOutput<typeof GetIndexDigest>;

/** The SHA-256 of the index's section `hashes`. Absent while the file has no index. */
export const IndexDigest = v.object({ digest: v.optional(Sha256) });
export type IndexDigest = v.InferOutput<typeof IndexDigest>;
