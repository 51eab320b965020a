import { clearedNameOf, isManifestName, manifestNameOf, nameFault, parentName } from "../core/names.ts";
import { textHash } from "../core/text-hash.ts";
import { clearedNamesOver, highestIn, recordOfKeep } from "./change.ts";
import type { Content, FileRecord, Recorded, Traces } from "./entry.ts";
import { hashOf, isAlias } from "./entry.ts";
import { type Clocks, isExpired } from "./lifetimes.ts";
import { current, isCovered, liveCopies, recordedAmong, tombstoneIn } from "./order.ts";

/**
 * Which copies to make and which to drop. No I/O. Every server applies these rules to what any
 * directory tells it, and they all reach the same choice, so nobody has to be in charge.
 */

export interface FleetServer {
  readonly id: string;
  readonly writable?: boolean;
  readonly freeBytes?: number;
  readonly loading?: boolean;
  readonly unreadable?: readonly string[];
  readonly zone?: string;
  /** Given by a server that takes part in repair. */
  readonly epoch?: string;
  readonly retiring?: boolean;
  /** Given by a server that records links and folders. */
  readonly copies?: number;
}

/** The servers that are connected, by id. A copy on any other server is away. */
export type Fleet<Server extends FleetServer = FleetServer> = ReadonlyMap<string, Server>;

interface Holder<Server extends FleetServer = FleetServer> {
  readonly server: Server;
  readonly content: Content;
}

/** The recorded version of a name that counts, and where it is. */
export interface Standing<Server extends FleetServer = FleetServer> {
  readonly content: Recorded;
  /** Undefined until a server has hashed it. */
  readonly sha256: string | undefined;
  /** The good copies on connected servers, with or without a record. */
  readonly holders: Holder<Server>[];
  readonly awayCopies: number;
  /** The ids of the servers that have an older recorded version. */
  readonly outdated: string[];
  /** A connected server is still writing, hashing or reviewing what may be one more copy. */
  readonly isChanging: boolean;
}

export interface Subject {
  readonly name: string;
  readonly traces: Traces;
  /** The manifest of the nearest pushed folder that the name lies in. */
  readonly home?: { readonly name: string; readonly standing: Standing };
}

export interface View {
  /** The id of the server that asks. */
  readonly self: string;
  readonly fleet: Fleet;
  readonly clocks: Clocks;
  /**
   * In a `survey` every holder asks, so only one of them acts. After a `change` or the `loss` of its
   * own copy, or to `retire`, the server acts itself.
   */
  readonly cause: "survey" | "change" | "loss" | "retire";
  /** Servers that have been asked for this copy already. */
  readonly passedOver?: ReadonlySet<string>;
}

export type Plan = (
  | { readonly action: "none" }
  /** It cannot be decided yet. */
  | { readonly action: "wait" }
  /** `copies` is how many good ones there are now. The fewest go first. */
  | { readonly action: "copy"; readonly targets: string[]; readonly copies: number }
  /** No server can take the copies that are lacking. */
  | { readonly action: "short" }
  | { readonly action: "drop"; readonly servers: string[] }
) & {
  /** Ask again later. Without this, the answer holds until the name or the servers change. */
  readonly again?: boolean;
};

const NONE: Plan = { action: "none" };

function canRead({ unreadable }: FleetServer, name: string): boolean {
  return !unreadable?.some((each) => each === "" || each === name || name.startsWith(`${each}/`));
}

/** Returns undefined if the name has no recorded version that is to be kept. */
export function standingOf<Server extends FleetServer>(
  { name, traces }: Subject,
  { fleet, clocks }: { fleet: Fleet<Server>; clocks: Clocks },
): Standing<Server> | undefined {
  const tombstone = tombstoneIn(traces);
  const live = liveCopies(traces);
  const latest = recordedAmong(live);
  const top = current(live)?.content;
  // A file that was changed by hand has outdated every recorded copy. It is nobody's to repair.
  if (
    !latest ||
    ((top?.size !== latest.size || (hashOf(top) ?? hashOf(latest)) !== hashOf(latest)) && !top?.record)
  )
    return undefined;
  const { record } = latest;
  if (record.source === "upstream" || isExpired(record, clocks)) return undefined;
  const sha256 = hashOf(latest);
  const holders: Holder<Server>[] = [];
  const outdated: string[] = [];
  let [awayCopies, isChanging] = [0, false];
  for (const { server: id, content } of traces.copies) {
    const server = fleet.get(id);
    if (isAlias(content)) continue;
    if (!content || (!content.sha256 && !content.damaged)) {
      // A server of the base protocol never tells more.
      isChanging ||= server?.epoch !== undefined && (!content || content.size === latest.size);
    } else if (sha256 === undefined || content.sha256 !== sha256) {
      if (content.record && hashOf(content) !== sha256) outdated.push(id);
    } else if (!server) awayCopies++;
    else if (isCovered(content, tombstone)) isChanging ||= server.writable === true;
    else if (canRead(server, name)) holders.push({ server, content });
  }
  return { content: latest, sha256, holders, awayCopies, outdated, isChanging };
}

/** `names`, and the manifests and tombstones of the folders above them. */
export function namesToLookUp(names: readonly string[]): string[] {
  const folders = new Set<string>();
  for (let name of names) {
    if (isManifestName(name)) continue;
    for (name = parentName(name); !folders.has(name); name = parentName(name)) folders.add(name);
  }
  return [
    ...names,
    ...[...folders]
      .flatMap((folder) => [manifestNameOf(folder), clearedNameOf(folder)])
      .filter((name) => !nameFault(name)),
  ];
}

/** Finds each name's home. `tracesOf` must know all of `namesToLookUp`. A manifest has no home. */
export function subjectsOf(
  names: readonly string[],
  tracesOf: (name: string) => Traces,
  known: { fleet: Fleet; clocks: Clocks },
): Subject[] {
  const homes = new Map<string, Subject["home"]>();
  const homeOf = (folder: string): Subject["home"] => {
    if (homes.has(folder)) return homes.get(folder);
    const name = manifestNameOf(folder);
    const standing = standingOf({ name, traces: tracesOf(name) }, known);
    const home = standing ? { name, standing } : folder === "" ? undefined : homeOf(parentName(folder));
    homes.set(folder, home);
    return home;
  };
  return names.map((name) => ({
    name,
    traces: tracesOf(name),
    home: isManifestName(name) ? undefined : homeOf(parentName(name)),
  }));
}

/** Gives a retiring server's file a record if it has none, and is what a fetch would get. */
export function withHandedOver(name: string, tracesOf: (name: string) => Traces, retiring: string): Traces {
  const traces = tracesOf(name);
  const live = liveCopies(traces);
  const own = live.find(({ server }) => server === retiring)?.content;
  const recorded = recordedAmong(live);
  if (
    !own?.sha256 ||
    own.record ||
    current(live)?.content?.sha256 !== own.sha256 ||
    recorded?.sha256 === own.sha256
  )
    return traces;
  const floorMs = Math.max(0, ...clearedNamesOver(name).map((mark) => highestIn(tracesOf(mark))));
  const record = recordOfKeep(own, { copies: recorded?.record.copies, keptAtMs: 0 }, traces, floorMs);
  const others = traces.copies.filter(({ server }) => server !== retiring);
  return { ...traces, copies: [...others, { server: retiring, content: { ...own, record } }] };
}

/** One copy that a client gave a server needs no care while it is there. A manifest may be outdated elsewhere. */
export function needsCare(name: string, { copies, source }: FileRecord): boolean {
  return source !== "upstream" && (copies > 1 || source === "repair" || isManifestName(name));
}

export function planRepair(subject: Subject, view: View): Plan {
  const standing = standingOf(subject, view);
  if (!standing) return NONE;
  if (standing.isChanging) return { action: "wait", again: true };
  const { holders, content } = standing;
  const { self, cause } = view;
  if (holders.length === 0) return NONE;
  if (mayBeRemovedByHome(subject, standing)) return { action: "wait", again: true };

  const staying = holders.filter(({ server }) => !server.retiring);
  // A server that is away may never return, so nobody may be switched off on its account.
  const awayCopies = cause === "retire" ? 0 : standing.awayCopies;
  const lacking = content.record.copies - staying.length - awayCopies;
  const { chosen, unable } = chooseTargets(subject, view, { standing, staying, lacking });
  const targets = chosen.map(({ id }) => id);
  // An unknown server may hold the missing copy. Its time away will end, and bring another survey.
  const isOurs = (): boolean =>
    cause !== "survey" || (!subject.traces.unsure && leaderOf(subject, holders) === self);
  const again = targets.length === 0 && unable.length > 0 && isOurs();
  if (targets.length === 0 && lacking <= 0) {
    const surplus = surplusOf(subject, staying, content.record.copies);
    const servers = cause === "survey" ? surplus.filter((id) => id === self) : surplus;
    return servers.length > 0 ? { action: "drop", servers, again } : { action: "none", again };
  }
  if (!isOurs()) return NONE;
  return targets.length > 0
    ? { action: "copy", targets, copies: holders.length }
    : { action: "short", again };
}

/** For a file that a server with an outdated manifest has. That server finds out when it is brought up to date. */
function mayBeRemovedByHome({ home }: Subject, { content, holders }: Standing): boolean {
  if (!home?.standing.outdated.length || home.standing.holders.length === 0) return false;
  const { outdated, holders: current } = home.standing;
  return (
    content.record.versionMs < home.standing.content.record.versionMs &&
    holders.some(({ server }) => outdated.includes(server.id) && server.writable) &&
    !holders.some(({ server }) => current.some((each) => each.server === server))
  );
}

/** Orders servers alike for all names of a folder, and differently from one folder or file to the next. */
function byPreference({ name, home }: Subject): (a: FleetServer, b: FleetServer) => number {
  const seed = textHash(home?.name ?? name);
  const homeRank = ({ id }: FleetServer): number => {
    const manifest = home?.standing.holders.find(({ server }) => server.id === id);
    return manifest ? (manifest.content.record?.source === "repair" ? 1 : 0) : 2;
  };
  return (a, b) =>
    homeRank(a) - homeRank(b) || textHash(a.id, seed) - textHash(b.id, seed) || (a.id < b.id ? -1 : 1);
}

/** A copy without a record is not surveyed, so its server cannot lead. */
function leaderOf(subject: Subject, holders: readonly Holder[]): string | undefined {
  const able = holders.flatMap(({ server, content }) =>
    content.record && server.epoch !== undefined && !server.loading ? server : [],
  );
  return able.sort(byPreference(subject))[0]?.id;
}

/** Whether the server should have every file of the name's folder. One with a part of a spread folder need not. */
function keepsWholeFolder({ home }: Subject, id: string): boolean {
  if (!home) return false;
  const { holders, content } = home.standing;
  return holders.length <= content.record.copies && holders.some(({ server }) => server.id === id);
}

/** `unable` are the servers that would be chosen too, but are full or have been passed over. */
function chooseTargets(
  subject: Subject,
  { self, fleet, cause, passedOver }: View,
  { standing, staying, lacking }: { standing: Standing; staying: readonly Holder[]; lacking: number },
): { chosen: FleetServer[]; unable: FleetServer[] } {
  const { content, holders, awayCopies } = standing;
  const candidates: FleetServer[] = [];
  const chosen: FleetServer[] = [];
  const blocked: { server: FleetServer; mustHaveIt: boolean }[] = [];
  for (const server of fleet.values()) {
    const { id } = server;
    if (!server.writable || server.epoch === undefined || server.loading || server.retiring) continue;
    if (!canRead(server, subject.name) || (content.kind && server.copies === undefined)) continue;
    if (holders.some((holder) => holder.server === server)) continue;
    const present = subject.traces.copies.find((copy) => copy.server === id)?.content;
    if (present && !present.record && !isAlias(present)) continue;
    const hasLost = cause === "loss" && id === self;
    const isOutdatedManifest = present !== undefined && isManifestName(subject.name);
    const mustHaveIt =
      !!present?.damaged || isOutdatedManifest || (hasLost && (lacking > 0 || keepsWholeFolder(subject, id)));
    if ((server.freeBytes ?? 0) < content.size || passedOver?.has(id)) blocked.push({ server, mustHaveIt });
    else (mustHaveIt ? chosen : candidates).push(server);
  }

  const zones = new Set([...staying.map(({ server }) => server.zone), ...chosen.map(({ zone }) => zone)]);
  const isInNewZone = ({ zone }: FleetServer): boolean => !zones.has(zone);
  // The zone of a server that is away is not known.
  const lacksZones = (): boolean =>
    awayCopies === 0 && cause !== "retire" && zones.size < content.record.copies;
  if (chosen.length < lacking || candidates.some(isInNewZone)) candidates.sort(byPreference(subject));
  for (;;) {
    let next: FleetServer | undefined;
    if (chosen.length < lacking) {
      next = candidates.find(({ id }) => keepsWholeFolder(subject, id));
      next ??= candidates.find(isInNewZone) ?? candidates[0];
    } else if (lacksZones()) next = candidates.find(isInNewZone);
    if (!next) break;
    candidates.splice(candidates.indexOf(next), 1);
    chosen.push(next);
    zones.add(next.zone);
  }
  const unable = blocked.flatMap(({ server, mustHaveIt }) =>
    mustHaveIt || chosen.length < lacking || (lacksZones() && isInNewZone(server)) ? server : [],
  );
  return { chosen, unable };
}

/**
 * The copies that repair made and that are no longer needed. Only recorded copies on servers that are
 * fully connected count against them. All servers rank copies alike, so two never rely on each other.
 */
function surplusOf(subject: Subject, staying: readonly Holder[], wanted: number): string[] {
  if (staying.length <= wanted) return [];
  const counted = staying.filter(({ server, content }) => content.record && !server.loading);
  const mayGo = ({ server, content }: Holder): boolean =>
    content.record?.source === "repair" && server.writable === true && !keepsWholeFolder(subject, server.id);
  const fixed = counted.filter((holder) => !mayGo(holder));
  const spare = counted.flatMap((holder) => (mayGo(holder) ? holder.server : [])).sort(byPreference(subject));
  const zones = new Set(fixed.map(({ server }) => server.zone));
  const rest = spare.filter(({ zone }) => {
    const addsZone = zones.size < wanted && !zones.has(zone);
    if (addsZone) zones.add(zone);
    return !addsZone;
  });
  const stillWanted = Math.max(0, wanted - (counted.length - rest.length));
  return rest.slice(stillWanted).map(({ id }) => id);
}
