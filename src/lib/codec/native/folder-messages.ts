import * as v from "valibot";
import { Count, Flag, Name, Sha256, Time } from "../../core/fields.ts";

/**
 * The feature "folders" publishes a folder as one version. After `begin_folder`, a connection's
 * `publish_files` only keeps its files ready. The manifest is sent like any file, under its own name.
 * `check_folder` holds it against what is there, and `commit_folder` puts everything in place.
 */

export const BeginFolder = v.object({
  /** "" is the top. */
  folder: v.union([v.literal(""), Name]),
  /** Nothing will be committed, and what an earlier push has staged is left alone. */
  dryRun: Flag,
});

/** The digest of the folder's present version, if it has one, and whether a broken-off push has left files. */
export const BeginFolderReply = v.object({ digest: v.optional(Sha256), staged: Flag });

export const CheckFolder = v.object({
  /** Of the staged manifest, or of the present one. Without it, the folder is to be removed. */
  digest: v.optional(Sha256),
  /** Runs of entry numbers, as `[first, count]`: files that go to other servers. */
  elsewhere: v.optional(v.pipe(v.array(v.tuple([Count, Count])), v.maxLength(10_000)), []),
  /** Only looks. Otherwise a check that finds nothing missing or refused reserves the folder for a commit. */
  peek: Flag,
  /** The client commits even if nothing changes, which renews the ranks. Feature `notes`. */
  commits: Flag,
  /** For a removal: remember it for other servers, even if this one has nothing to remove. Feature `notes`. */
  keeper: Flag,
});
export type CheckFolder = v.InferOutput<typeof CheckFolder>;

/** Findings come ahead of the reply, each as a line of JSON, in `segment` frames. Paths are relative to the folder. */
export const Finding = v.union([
  v.tuple([v.picklist(["missing", "removed", "link", "folder", "mode"]), v.string()]),
  v.tuple([v.literal("refused"), v.string(), Count, v.string()]),
]);
export type Finding = v.InferOutput<typeof Finding>;

export const CheckFolderReply = v.object({
  /** The highest rank or time that the version must pass. */
  newestMs: Time,
  /** The time of the present manifest, if a commit would change no entry. */
  unchangedSinceMs: v.optional(Time),
  /** A commit changes no record either, since the token may only add. */
  needless: Flag,
});
export type CheckFolderReply = v.InferOutput<typeof CheckFolderReply>;

/** Gives up the reservation. Without `keep`, the push ends, and what is staged is thrown away. */
export const ReleaseFolder = v.object({ keep: Flag });

/** The time of the manifest and of every staged file. */
export const CommitFolder = v.object({ mtimeMs: Time });
/** The version's rank. */
export const CommitFolderReply = v.object({ mtimeMs: Time });
