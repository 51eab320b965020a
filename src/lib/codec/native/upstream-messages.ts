import * as v from "valibot";
import { DfrError } from "../../core/errors.ts";
import { Count, FileSize, Flag, Id, Name, PositiveCount, Time } from "../../core/fields.ts";
import { NAME_BYTES_MAX } from "../../core/names.ts";

/** The messages of the feature `upstreams`. */

export const UPSTREAMS_MAX = 32;
export const UPSTREAM_PAGE_NAMES = 1000;

const Text = v.pipe(v.string(), v.maxLength(4 * NAME_BYTES_MAX));
const NamePart = v.pipe(v.string(), v.maxLength(NAME_BYTES_MAX));

/** One upstream of one server. The counts are since that server started. */
export const UpstreamStatus = v.object({
  prefix: v.union([v.literal(""), Name]),
  url: Text,
  /** Downloads that began without a new one from the upstream. */
  hits: Count,
  /** Downloads from the upstream. */
  misses: Count,
  evictions: Count,
  fetchedBytes: Count,
  cachedBytes: Count,
});
export type UpstreamStatus = v.InferOutput<typeof UpstreamStatus>;
export const UpstreamStatuses = v.optional(v.pipe(v.array(UpstreamStatus), v.maxLength(UPSTREAMS_MAX)));

const FaultKind = v.picklist(["not-found", "denied", "unreachable", "corrupt", "disk", "other"]);

/** Why an upstream gave no file or no listing. It is data, because the server that reports it is well. */
export const UpstreamFault = v.object({ kind: FaultKind, message: Text });
export type UpstreamFault = v.InferOutput<typeof UpstreamFault>;

export function faultOf({ kind, message }: DfrError): UpstreamFault {
  return { kind: v.is(FaultKind, kind) ? kind : "other", message };
}

export function errorOf({ kind, message }: UpstreamFault): DfrError {
  return new DfrError(kind, message);
}

/** `recheck`: a listing has shown another version, so the time to live no longer counts. */
export const AskUpstream = v.object({ name: Name, recheck: Flag });
export type AskUpstream = v.InferOutput<typeof AskUpstream>;

export const UpstreamAnswer = v.variant("state", [
  /** The file is registered, whole or still arriving. There is no need to ask again for `freshMs`. */
  v.object({ state: v.literal("ready"), freshMs: Count, notice: v.optional(Text) }),
  v.object({ state: v.literal("pending") }),
  v.object({ state: v.literal("failed"), fault: UpstreamFault }),
]);
export type UpstreamAnswer = v.InferOutput<typeof UpstreamAnswer>;

/** `upstream` is the upstream's own prefix. `prefix` and `after` are as in `list`. */
export const ListUpstream = v.object({
  upstream: NamePart,
  prefix: NamePart,
  after: v.optional(NamePart),
  limit: v.pipe(PositiveCount, v.maxValue(UPSTREAM_PAGE_NAMES)),
});
export type ListUpstream = v.InferOutput<typeof ListUpstream>;

export const UpstreamPage = v.object({
  files: v.array(v.object({ name: Name, size: FileSize, mtimeMs: Time, upstreamTag: v.optional(Id) })),
  next: v.optional(NamePart),
  fault: v.optional(UpstreamFault),
  /** The first key on this page that cannot be a name. */
  leftOut: v.optional(Text),
});
export type UpstreamPage = v.InferOutput<typeof UpstreamPage>;

/** An upstream whose names are missing from a listing. */
export const UpstreamGap = v.object({ ...UpstreamFault.entries, prefix: NamePart });
export type UpstreamGap = v.InferOutput<typeof UpstreamGap>;
