import * as v from "valibot";
import { Count, FileSize, Flag, Id, Name, PositiveCount, Sha256, Time } from "../../core/fields.ts";
import { RecordAttributes } from "../../model/entry.ts";

/**
 * The feature `streams` uploads bytes whose size and hash are known only at their end. It also keeps
 * the parts of a multipart upload, and joins them.
 */

export const PARTS_MAX = 10_000;
/** Parts, or multipart uploads, in one reply. */
export const PAGE_ENTRIES_MAX = 1000;

export const RandomId = v.pipe(v.string(), v.regex(/^[0-9a-f]{32}$/, "it must be 32 lower-case hex digits"));
const PartNumber = v.pipe(PositiveCount, v.maxValue(PARTS_MAX));
const Attributes = v.optional(RecordAttributes, {});

/** A multipart upload is found only under the name that it was created for. */
export const MultipartKey = v.object({ name: Name, id: RandomId });
export type MultipartKey = v.InferOutput<typeof MultipartKey>;

export const BeginStream = v.object({
  name: Name,
  size: v.optional(FileSize),
  /** The bytes are one part of this multipart upload. */
  part: v.optional(v.object({ id: RandomId, number: PartNumber })),
});
export type BeginStream = v.InferOutput<typeof BeginStream>;

const version = {
  mtimeMs: Time,
  attributes: v.optional(RecordAttributes),
  /** Whatever the server's rules say. */
  neverExpires: Flag,
  /** Store it only if the name exists nowhere. All servers of one upload get the same id. */
  ifAbsent: v.optional(Id),
  /** Store it only if the name's newest version has this hash. */
  ifSha256: v.optional(Sha256),
};
export const NewVersion = v.object(version);
export type NewVersion = v.InferOutput<typeof NewVersion>;

/** The name comes again, so that one damaged on the way cannot be acknowledged. */
export const CommitStream = v.object({ name: Name, size: FileSize, crc32: Count, ...version });

/** `unmet`: nothing was stored, because of `ifAbsent` or `ifSha256`. */
export const Committed = v.union([
  v.object({ unmet: v.literal(true) }),
  v.object({ mtimeMs: Time, sha256: v.optional(Sha256) }),
]);
export type Committed = v.InferOutput<typeof Committed>;

export const CreateMultipart = v.object({ ...MultipartKey.entries, attributes: Attributes });

export const Multipart = v.object({ ...CreateMultipart.entries, createdMs: Time });
export type Multipart = v.InferOutput<typeof Multipart>;

export const StoredPart = v.object({
  number: PartNumber,
  /** Changes when the part is uploaded again. */
  version: RandomId,
  size: FileSize,
  mtimeMs: Time,
  attributes: Attributes,
});
export type StoredPart = v.InferOutput<typeof StoredPart>;

export const ListParts = v.object({
  ...MultipartKey.entries,
  after: v.optional(Count, 0),
  limit: v.pipe(Count, v.maxValue(PAGE_ENTRIES_MAX)),
});
export const ListPartsReply = v.object({ upload: Multipart, parts: v.array(StoredPart), more: v.boolean() });
export type ListPartsReply = v.InferOutput<typeof ListPartsReply>;

export const JoinParts = v.object({
  ...MultipartKey.entries,
  parts: v.pipe(v.array(v.tuple([PartNumber, RandomId])), v.maxLength(PARTS_MAX)),
  ...version,
});
export type JoinParts = v.InferOutput<typeof JoinParts>;

/** In the order of their names, then of their ids. Without `id`, `after` skips every upload of its name. */
export const ListMultiparts = v.object({
  prefix: v.string(),
  after: v.optional(v.object({ name: v.string(), id: v.optional(v.string()) })),
});
export type ListMultiparts = v.InferOutput<typeof ListMultiparts>;
export const ListMultipartsReply = v.object({ uploads: v.array(Multipart), more: v.boolean() });
export type ListMultipartsReply = v.InferOutput<typeof ListMultipartsReply>;
