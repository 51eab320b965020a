import * as v from "valibot";
import { batchesOf } from "../../core/batches.ts";
import { Count, Flag, Host, Id, Name, Port, PositiveCount, Sha256 } from "../../core/fields.ts";
import { NAME_BYTES_MAX } from "../../core/names.ts";
import { Content, Copies, Copy, Tombstone } from "../../model/entry.ts";
import { AwayServers } from "./away-messages.ts";
import { COMMAND_BYTES_MAX } from "./frame.ts";
import { UpstreamFault, UpstreamGap, UpstreamPage, UpstreamStatuses } from "./upstream-messages.ts";

export const BATCH_NAMES_MAX = 1000;
const UNREADABLE_NAMES_MAX = 32;
/** With the feature `away`, a page of a listing may have this many names. */
export const LONG_PAGE_NAMES = 10_000;
export const AVOIDED_SERVERS_MAX = 64;
/** A file that was written, a slot that was freed or a server that was started may take this long to reach the directory. */
export const NEWS_MS = 250;

export const batchOf = <T extends v.GenericSchema>(item: T) =>
  v.pipe(v.array(item), v.maxLength(BATCH_NAMES_MAX));
const NamePart = v.pipe(v.string(), v.maxLength(NAME_BYTES_MAX));

export const RegisterFile = v.object({
  name: Name,
  port: Port,
  maxClients: PositiveCount,
  host: v.optional(Host),
});

const serverFacts = {
  upstreams: UpstreamStatuses,
  /** Chosen by the server, and kept across its reconnections. With `instance`, also across its restarts. */
  id: Id,
  port: Port,
  httpPort: v.optional(Port),
  tls: Flag,
  writable: Flag,
  freeBytes: v.optional(Count),
  sentBytes: v.optional(Count),
  /** It has not yet told the directory of all its files. */
  loading: Flag,
  /** The folders and files that it cannot read just now; "" is everything. */
  unreadable: v.optional(v.pipe(v.array(NamePart), v.maxLength(UNREADABLE_NAMES_MAX))),
  /** Copies go to different zones. Servers without one count as one zone. */
  zone: v.optional(Id),
  /** Given by a server that takes part in repair. It changes whenever the server reads its folder anew. */
  epoch: v.optional(Id),
  /** Its copies no longer count, since it is about to be switched off. */
  retiring: Flag,
  /** How many copies a new name gets. Only a server with the feature `notes` gives it. */
  copies: v.optional(Copies),
};

export const AnnounceServer = v.object({
  ...serverFacts,
  host: v.optional(Host),
  /** Different for each process. Only a server that gives it is counted as away when it is lost. */
  instance: v.optional(Id),
  /** It was running well before this directory, so other servers may be on their way back too. */
  returning: Flag,
});
export type AnnounceServer = v.InferOutput<typeof AnnounceServer>;

export const FileUpdate = v.object({
  name: Name,
  maxClients: PositiveCount,
  /** Absent while the file is still being written. */
  content: v.optional(Content),
  /** Slots taken through doors that do not ask the directory. */
  busy: v.optional(Count),
});
export type FileUpdate = v.InferOutput<typeof FileUpdate>;

/** Without `tombstone`, the server has none for that name any more. */
export const TombstoneUpdate = v.object({ name: Name, tombstone: v.optional(Tombstone) });
export type TombstoneUpdate = v.InferOutput<typeof TombstoneUpdate>;

export const UpdateFiles = v.object({
  files: batchOf(FileUpdate),
  gone: batchOf(Name),
  tombstones: v.optional(batchOf(TombstoneUpdate), []),
});

const narrowing = {
  sha256: v.optional(Sha256),
  avoid: v.optional(v.pipe(v.array(Id), v.maxLength(AVOIDED_SERVERS_MAX))),
  /** `away`: choose as if away servers had left. `all`: also do not wait for a copy that may be newer. */
  tolerate: v.optional(v.picklist(["away", "all"])),
};

/** Which locations of a name a client would take a slot at. */
export const Want = v.object({
  name: Name,
  ...narrowing,
  /** An extra slot: only for exactly this `sha256`, and only while nobody is queued. */
  spare: Flag,
});
export type Want = v.InferOutput<typeof Want>;

export const Location = v.object({
  /** As the server spells it, which may be the other Unicode form of what was asked for. */
  name: Name,
  server: Id,
  host: Host,
  port: Port,
  httpPort: v.optional(Port),
  tls: Flag,
  /** Absent for a server that knows no extension. */
  content: v.optional(Content),
});
export type Location = v.InferOutput<typeof Location>;

export const Grant = v.object({
  ...Location.entries,
  /** The locations that the client could have been given. */
  copies: Count,
  /** Some server has other bytes under this name. */
  conflict: Flag,
  /** For the user: the file is cached, and its upstream could not be asked. */
  notice: v.optional(v.string()),
});
export type Grant = v.InferOutput<typeof Grant>;

export const Slot = v.object({ name: Name, server: v.optional(Id) });
export type Slot = v.InferOutput<typeof Slot>;

export const TakeSlots = v.object({
  names: batchOf(Name),
  avoid: narrowing.avoid,
  tolerate: narrowing.tolerate,
});
/** For each server: one of its grants, which says where it is, and the positions of all the names granted there. */
export const TakeSlotsReply = v.object({
  servers: v.array(v.object({ grant: Grant, indexes: v.array(Count) })),
});
export const ReleaseSlots = v.object({ slots: batchOf(Slot) });

/**
 * `mismatch`: no copy has the wanted hash. `avoided`: every fitting copy is on an avoided server.
 * `away`: the right copy is, or may be, on a server that is away.
 */
export const Availability = v.picklist([
  "free",
  "busy",
  "settling",
  "unknown",
  "mismatch",
  "avoided",
  "away",
]);
export type Availability = v.InferOutput<typeof Availability>;

/** `fingerprint` is the SHA-256 of its TLS certificate, if no authority has signed that. */
export const Sharer = v.object({ id: Id, host: Host, port: Port, fingerprint: v.optional(Sha256) });
export type Sharer = v.InferOutput<typeof Sharer>;

export const Peek = v.object({
  state: Availability,
  queued: Count,
  /** This connection's place in the queue, from 1. */
  position: v.optional(PositiveCount),
  /** One of the locations that fit, busy or not. */
  location: v.optional(Location),
  /** Others who share this content; only for a connection that shares it too. */
  sharers: v.optional(v.array(Sharer)),
  /** In the state `away`: the servers that are needed. */
  away: AwayServers,
  /** The directory has just started, and waits a moment for its servers. */
  starting: Flag,
  /** In the state `unknown`: why the name's upstream did not give it. */
  upstreamFault: v.optional(UpstreamFault),
  /** In the state `settling`: a server is asking the upstream, and the answer will come. */
  upstreamPending: Flag,
});
export type Peek = v.InferOutput<typeof Peek>;

export const Share = v.object({ name: Name, sha256: Sha256, port: Port, fingerprint: v.optional(Sha256) });
export const ClaimPieces = v.object({ name: Name, count: v.pipe(PositiveCount, v.maxValue(1024)) });
export const ClaimPiecesReply = v.object({ first: Count });

export const List = v.object({
  prefix: v.optional(NamePart, ""),
  after: v.optional(NamePart),
  limit: v.optional(v.pipe(PositiveCount, v.maxValue(LONG_PAGE_NAMES)), BATCH_NAMES_MAX),
  /** Also names that are still being written. They have no `copies`. */
  settling: Flag,
  /** Also where each copy is. */
  locations: Flag,
  /** Also names that only away servers have, and every other field about those servers. */
  away: Flag,
  /** Also the manifests of folders. Feature `manifests`. */
  manifests: Flag,
  /** Also the `record` in `content`. Locations always have theirs. Feature `records`. */
  records: Flag,
  /** Also the names that upstreams have. Feature `upstreams`. */
  upstreams: Flag,
  /** Also links, folders and lost entries. Feature `notes`. */
  notes: Flag,
  /** Leaves out the names of which no other server has anything else than this one. Feature `notes`. */
  unlike: v.optional(Id),
});
export type List = v.InferOutput<typeof List>;

export const ListedFile = v.object({
  name: Name,
  /** What a fetch would get. */
  content: v.optional(Content),
  copies: Count,
  /** Some server has other bytes under this name. */
  conflict: Flag,
  /** Given on request, and whenever there is a conflict. */
  locations: v.optional(v.array(Location)),
  /** Some copy is being written, so a fetch would wait for it. */
  settling: Flag,
  /** The newest version is only on servers that are away. */
  away: Flag,
  /** The copies on servers that are away. Given with `away`, and with `locations`. */
  awayCopies: v.optional(v.array(Location)),
  /** The current entry, if it is a link or a folder, or is lost. A link may also have a `content`: its alias. */
  entry: v.optional(Content),
  /** With `locations`: every server's link, folder or lost entry. */
  notes: v.optional(v.array(Copy)),
});
export type ListedFile = v.InferOutput<typeof ListedFile>;

export const ListReply = v.object({
  files: v.array(ListedFile),
  /** The `after` of the next page; absent on the last. */
  next: v.optional(NamePart),
  /** Some server has not yet told of all its files. */
  loading: Flag,
  /** The away servers without which this page is, or may be, incomplete or out of date. */
  away: AwayServers,
  /** Those of them whose names the directory does not know, because it has restarted since. */
  unlisted: AwayServers,
  /** The upstreams whose names are missing from this page. */
  gaps: v.optional(v.array(UpstreamGap)),
  leftOut: UpstreamPage.entries.leftOut,
});
export type ListReply = v.InferOutput<typeof ListReply>;

export const ServerStatus = v.object({ ...serverFacts, host: Host, files: Count, slotsInUse: Count });
export type ServerStatus = v.InferOutput<typeof ServerStatus>;

export const FileActivity = v.object({
  name: Name,
  slots: Count,
  slotsInUse: Count,
  queued: Count,
  sharers: Count,
});
export type FileActivity = v.InferOutput<typeof FileActivity>;

export const RepositoryStatus = v.object({
  /** Changes whenever a listing could. A store that cannot tell gives none. */
  revision: v.optional(Id),
  names: Count,
  slotsInUse: Count,
  queued: Count,
  servers: v.array(ServerStatus),
  /** Names with a slot in use, a queue or sharers; at most `BATCH_NAMES_MAX` of them. */
  active: v.array(FileActivity),
  /** Their names still count in `names`. */
  away: AwayServers,
  /** The directory has just started, so servers may be missing. */
  starting: Flag,
  /** The asker has a scoped token. The counts of names and files are then 0. */
  scoped: Flag,
});
export type RepositoryStatus = v.InferOutput<typeof RepositoryStatus>;

/** JSON may need six bytes for one character of a name. */
export const BATCH_CHARACTERS_MAX = COMMAND_BYTES_MAX / 8;

/** Cuts names, or items with a name and perhaps a hash, into batches that fit in one command. */
export function commandBatches<Item extends string | { readonly name: string }>(
  items: Iterable<Item>,
): Generator<Item[]> {
  const characters = (item: Item): number => (typeof item === "string" ? item : item.name).length + 32;
  return batchesOf(items, { count: BATCH_NAMES_MAX, sums: [[characters, BATCH_CHARACTERS_MAX]] });
}
