import * as v from "valibot";
import { Count, FileSize, Flag, Id, LinkTarget, Name, PositiveCount, Sha256, Time } from "../core/fields.ts";
import { sha256Hex } from "../runtime/hash.ts";

/** What a name can hold, and what is recorded of it. These shapes are stored, and sent, as they are. */

export const STICKY = 0o1000;
export const COPIES_MAX = 1000;
export const LIFETIME_MS_MAX = 3650 * 24 * 3_600_000;
/** As JSON. */
export const ATTRIBUTES_CHARACTERS_MAX = 4096;

export const WRITER_CHARACTERS_MAX = 200;

export const Copies = v.pipe(PositiveCount, v.maxValue(COPIES_MAX));

/** Text that a door keeps with a version, such as its content type. */
export const RecordAttributes = v.pipe(
  v.record(v.string(), v.string()),
  v.check(
    (attributes) => JSON.stringify(attributes).length <= ATTRIBUTES_CHARACTERS_MAX,
    `they may have at most ${ATTRIBUTES_CHARACTERS_MAX} characters`,
  ),
);
export type RecordAttributes = v.InferOutput<typeof RecordAttributes>;

/** How a copy came to its server. `keep` is a file that was put there by hand. */
export const RecordSource = v.picklist(["upload", "keep", "repair", "upstream"]);
export type RecordSource = v.InferOutput<typeof RecordSource>;

/** What a server has recorded of one version of a name. */
export const FileRecord = v.object({
  /** The rank of the write. */
  versionMs: PositiveCount,
  /** Orders changes of `copies` and `expiresMs` within one version. */
  setMs: Count,
  copies: Copies,
  expiresMs: v.optional(v.pipe(Count, v.maxValue(8e15))),
  source: RecordSource,
  attributes: v.optional(RecordAttributes),
  /** The id of the upload, if that was made only because the name was absent. */
  claim: v.optional(Id),
  /** Who wrote it. Released servers record nobody, and no links, folders or modes. */
  writer: v.optional(v.pipe(v.string(), v.maxLength(WRITER_CHARACTERS_MAX))),
});
export type FileRecord = v.InferOutput<typeof FileRecord>;

/** What an entry has beside its bytes. A plain file has none of it. */
export const TRAITS = {
  /** `skipped` is no entry: it tells readers that a folder holds something which is not served. */
  kind: v.optional(v.picklist(["link", "folder", "skipped"])),
  /** What a link says, or why something is skipped. */
  text: v.optional(LinkTarget),
  /** The permission bits and the sticky bit, if they were chosen. */
  mode: v.optional(v.pipe(Count, v.maxValue(STICKY | 0o777))),
  /** The modification time that it had where it was pushed from. */
  timeMs: v.optional(Time),
};
export const Traits = v.object(TRAITS);
export type Traits = v.InferOutput<typeof Traits>;

/** One entry, as one server has it. */
export const Content = v.object({
  size: FileSize,
  mtimeMs: Time,
  executable: Flag,
  /** For a link or a folder, it is made from the kind and the text. */
  sha256: v.optional(Sha256),
  /** In place of `sha256`: the hash that this copy had before it was damaged. Its server refuses to send it. */
  damaged: v.optional(Sha256),
  /** Makes it an alias: a name that is a link, or lies below one. This is the name that it leads to. */
  target: v.optional(Name),
  /** Absent for an alias, and for what was put in the folder by hand. */
  record: v.optional(FileRecord),
  /** The rank, where no `record` gives it and it is not `mtimeMs`. */
  rankMs: v.optional(Count),
  /** For a file of an upstream: stands for its ETag there. */
  upstreamTag: v.optional(Id),
  /** The server has the record, but not the entry. */
  lost: Flag,
  ...TRAITS,
});
export type Content = v.InferOutput<typeof Content>;
export type Recorded = Content & { readonly record: FileRecord };

/** Every recorded version of a name up to `versionMs` is removed. */
export const Tombstone = v.object({
  versionMs: Count,
  /** The last of them was not removed but has expired, under the record that had this `setMs`. */
  expired: v.optional(v.object({ setMs: Count, atMs: Count })),
  /** The server is about to store this name, if it is absent, for the upload with this id. */
  claim: v.optional(Id),
  /**
   * Makes it a note: the link, the folder or the lost entry that has replaced those versions. A released
   * directory sees only the tombstone, and so never takes one of these for a file.
   */
  entry: v.optional(Content),
});
export type Tombstone = v.InferOutput<typeof Tombstone>;

/** One server's entry for a name. A file that is being written has no `content`. */
export const Copy = v.object({ server: Id, content: v.optional(Content) });
export type Copy = v.InferOutput<typeof Copy>;

/** All that is known of a name, on servers that are connected or away. */
export const Traces = v.object({
  /** Also those that a tombstone covers. */
  copies: v.array(Copy),
  tombstones: v.array(v.object({ server: Id, tombstone: Tombstone })),
  /** A server whose names the directory does not know may have this one. */
  unsure: Flag,
});
export type Traces = v.InferOutput<typeof Traces>;

export const NO_TRACES: Traces = { copies: [], tombstones: [] };

/** A link or a folder. */
export function contentOfTraits(traits: Traits): Content {
  return { size: 0, mtimeMs: 0, sha256: sha256Hex(`${traits.kind}\0${traits.text ?? ""}`), ...traits };
}

export function traitsOf({ kind, text, mode, timeMs }: Traits): Traits | undefined {
  return (kind ?? mode ?? timeMs) === undefined ? undefined : { kind, text, mode, timeMs };
}

export function noteOf(entry: Content): Tombstone {
  return { versionMs: (entry.record?.versionMs ?? 1) - 1, entry };
}

/** Counts the links and folders in the notes among the copies. */
export function withNotes(traces: Traces): Traces {
  const notes = traces.tombstones.flatMap(({ server, tombstone: { entry } }) =>
    entry?.record && !entry.lost ? { server, content: entry } : [],
  );
  return notes.length > 0 ? { ...traces, copies: [...traces.copies, ...notes] } : traces;
}

/** Also for a damaged copy. */
export function hashOf(content: Pick<Content, "sha256" | "damaged"> | undefined): string | undefined {
  return content?.sha256 ?? content?.damaged;
}

export function isAlias(content: Content | undefined): boolean {
  return content?.target !== undefined;
}

/** Nothing may lie below it. */
export function isLeaf(content: Content | undefined): boolean {
  return (content?.kind ?? "link") === "link" && !isAlias(content);
}

/** The mode of a file or folder for which none was chosen. */
export function usualMode(executable: boolean | undefined): number {
  return executable ? 0o755 : 0o644;
}

/** A server keeps the right to read and replace what it is given. */
export function modeOnServer({ kind, mode }: { kind?: string; mode: number }): number {
  return mode | (kind === "folder" ? 0o700 : 0o600);
}

/** At most what the attributes of an entry add to a message. */
export function attributeBytes(content: Content | undefined): number {
  return content?.record?.attributes ? 3 * ATTRIBUTES_CHARACTERS_MAX : 0;
}
