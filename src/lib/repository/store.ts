import type { AwayServer, Roster, RosterEntry } from "../codec/native/away-messages.ts";
import type {
  AnnounceServer,
  Availability,
  Grant,
  Location,
  Peek,
  RepositoryStatus,
  Sharer,
  Slot,
  Want,
} from "../codec/native/directory-messages.ts";
import type { LookUpReply } from "../codec/native/record-messages.ts";
import type { UpstreamGap } from "../codec/native/upstream-messages.ts";
import type { Address } from "../core/address.ts";
import { option } from "../core/advice.ts";
import { DfrError } from "../core/errors.ts";
import type { MaybePromise } from "../core/tasks.ts";
import type { Content, Copy, Tombstone } from "../model/entry.ts";

/** How long a slot is kept for the waiter who was told of it. */
export const OFFER_MS = 5000;
export const SHARERS_PER_REPLY = 32;
/** Different `sha256` and `avoid` narrowings that may wait for one name. */
export const LANES_MAX = 256;

export interface MemberLimits {
  readonly waits: number;
  /** Also bounds the names that it shares. */
  readonly slots: number;
  readonly names: number;
}

export const DEFAULT_MEMBER_LIMITS: MemberLimits = { waits: 4096, slots: 4096, names: 10_000_000 };

const LIMIT_OPTIONS = { waits: "maxWaits", slots: "maxSlots", names: "maxNames" };

export function limitError(limit: keyof MemberLimits, limits: MemberLimits): DfrError {
  return new DfrError(
    "other",
    `One connection may have ${limits[limit]} ${limit}. Raise ${option(LIMIT_OPTIONS[limit])} on dfr.`,
  );
}

export function changedIdError(): DfrError {
  return new DfrError("invalid", "A server announces itself before it registers, and keeps its id.");
}

export function idTakenError(): DfrError {
  return new DfrError("busy", "Another running server has that id.");
}

export interface AwayTiming {
  /** How long a lost server counts as away. */
  readonly awayMs: number;
  /** After a start: how long servers that were running before may take to connect. */
  readonly graceMs: number;
  /** The same, once the only servers that have come are new ones, which suggests a first start. */
  readonly firstStartMs: number;
}

export function notSharedError(): DfrError {
  return new DfrError("no-transfer", "This connection does not share that name.");
}

export type ServerFacts = AnnounceServer & Address;

export interface Registration extends Address {
  readonly name: string;
  readonly maxClients: number;
  /** Absent when the server knows no extension, or the file is settling. */
  readonly content?: Content;
  readonly settling?: boolean;
  /** Slots in use that the directory did not hand out. */
  readonly busy?: number;
  /** Set when `name` is a `tombstoneKey`. */
  readonly tombstone?: Tombstone;
}

export type Refused = Exclude<Availability, "free">;

export interface StoredName {
  readonly name: string;
  /** The whole copies on servers that are connected. */
  readonly locations: Location[];
  /** Such a server also has a copy that is being written. */
  readonly settling?: boolean;
  /** The copies on servers that are away. */
  readonly away?: Location[];
  /** The links, folders and lost entries on servers that are connected or away, if they were asked for. */
  readonly notes?: Copy[];
}

export interface Range {
  /** Also the names that upstreams have. Only a store from `withUpstreams` knows them. */
  readonly upstreams?: boolean;
  readonly notes?: boolean;
  readonly prefix: string;
  readonly after?: string;
  readonly limit: number;
}

export interface Page {
  /** In the order of their UTF-8 bytes. */
  readonly names: StoredName[];
  /** Where the next page starts, if there may be one. A page may be short, or even empty. */
  readonly next?: string;
  readonly loading: boolean;
  /** Every server that is away. */
  readonly away?: AwayServer[];
  /** Those that may have names in this range that the store does not know. */
  readonly unlisted?: AwayServer[];
  readonly gaps?: UpstreamGap[];
  /** A key of an upstream that cannot be a name. */
  readonly leftOut?: string;
}

/** One connection's part in the repository. Only calls of `obtain`, or of `release`, may overlap. */
export interface Member {
  /** Takes the roster that a server has kept from an earlier directory. A shared store needs none. */
  recall?(servers: readonly RosterEntry[]): void;
  /**
   * An older connection with the same server id loses its registrations to this one. Throws `busy`
   * if that connection belongs to another process at another address.
   */
  announce(facts: ServerFacts): MaybePromise<void>;
  /** Does nothing if this member has registered the name. */
  add(registration: Registration): MaybePromise<void>;
  /** Adds or changes. Slots held at a changed location stay held. */
  update(registrations: Registration[], gone: string[]): MaybePromise<void>;
  /** False if this member has not registered the name. */
  remove(name: string): MaybePromise<boolean>;

  obtain(want: Want): MaybePromise<Grant | Refused>;
  /** False if this member holds no such slot. */
  release(slot: Slot): MaybePromise<boolean>;
  /** Joins the queue, once per name. `notify` follows when a slot is held for this member. */
  wait(want: Want): MaybePromise<void>;
  /** Takes the slot that was notified, or any free one if that has lapsed. */
  accept(want: Want): MaybePromise<Grant | Refused>;
  /** Passes on the slot that was notified, if it is still held. */
  decline(name: string): MaybePromise<void>;
  /** Leaves the queue, or passes on a slot that was notified. */
  cancelWait(name: string): MaybePromise<void>;
  peek(want: Want): MaybePromise<Peek>;

  share(name: string, sha256: string, sharer: Omit<Sharer, "id">): MaybePromise<void>;
  unshare(name: string): MaybePromise<void>;
  /** The first of `count` piece numbers that no other sharer of this content has been given. */
  claimPieces(name: string, count: number): MaybePromise<number>;

  /** The server goes for good, so `close` will not leave it away. */
  leave(): void;
  /** Gives up every slot, wait, share and registration. */
  close(): MaybePromise<void>;
}

export interface MemberEvents {
  notify(want: Want): void;
  /** A connection to a shared store has lost its server id to another, and may be the one that lives. */
  replaced?(): void;
  /** The server should keep this change to the roster. */
  roster?(change: Roster): void;
  /** A tombstone or another server's record outranks this server's record of the name. */
  review?(name: string): void;
}

/** Where the repository lives. A store that is down throws `unreachable`. */
export interface Store {
  join(events: MemberEvents): Member;
  list(range: Range): MaybePromise<Page>;
  /** For servers. Unlike a listing, it shows tombstones and the copies that they cover. */
  lookUp(names: readonly string[]): MaybePromise<Omit<LookUpReply, "nowMs">>;
  status(): MaybePromise<RepositoryStatus>;
  /** Ends the time away of a server that will not return. It does nothing to one that is connected. */
  forgetServer(id: string): MaybePromise<void>;
  /** Why the store cannot answer now, or undefined if it can. */
  fault(): MaybePromise<string | undefined>;
  close(): MaybePromise<void>;
}
