import type { ListedFile, Want } from "../../../codec/native/directory-messages.ts";
import { describeLost, lostError } from "../../../codec/native/refusals.ts";
import { formatAddress } from "../../../core/address.ts";
import { option, REMEDIES } from "../../../core/advice.ts";
import { DfrError, isKind } from "../../../core/errors.ts";
import { debugError } from "../../../core/log.ts";
import type { NameFilter } from "../../../core/name-filter.ts";
import { compareNames } from "../../../core/name-order.ts";
import { manifestNameOf, manifestNamesOver, parentName, quoted, unnamedNameOf } from "../../../core/names.ts";
import { plural } from "../../../core/plural.ts";
import type { Job } from "../../job.ts";
import { incompleteError } from "../../locate/away.ts";
import { noteConflict } from "../../locate/conflict-notice.ts";
import { sleepUntilAvailable } from "../../locate/slot-queue.ts";
import { adviceForUnknown } from "../../locate/suggest.ts";
import { timeoutError } from "../../task.ts";
import type { WaitReason } from "../../types.ts";
import type { Archive } from "./archive.ts";
import { type Listing, listFolder, relativeName } from "./folder-listing.ts";
import { prefetchManifests, versionsOf, versionWith } from "./manifests.ts";
import { type Judged, judgeVersions, pinVersion } from "./versions.ts";

const LIST_AGAIN_MS = 200;
/** A long wait lists less often: a pause is at least this many times as long as the listing took. */
const PAUSE_FACTOR = 5;
/** A manifest that cannot be read this often in a row has not simply been replaced meanwhile. */
const UNREADABLE_MAX = 5;
const LEFT_OUT_TOLD_MAX = 10;

/** The entries of a folder in one whole state: no push is half seen in them. */
export type Snapshot = Listing & Judged & { readonly archive?: Archive };

export interface WantedFolder {
  /** "" is the whole repository. */
  readonly prefix: string;
  /** The digest of a pushed version. */
  readonly sha256?: string | undefined;
  /** Also its links, folders and modes. */
  readonly archive?: boolean | undefined;
  /** A loss counts only if this takes its path. */
  readonly filter?: NameFilter;
}

/** Why a folder cannot be fetched yet. */
interface Obstacle {
  readonly reason: WaitReason;
  /** Completes "Gave up waiting for it: …". */
  readonly what: string;
  /** The error for a job that does not wait for names. Without one, every job waits that may wait at all. */
  readonly refusal?: () => DfrError | Promise<DfrError>;
  readonly listing?: Listing;
}

/**
 * Waits while a server is starting or a push is being published. If a server that is needed is
 * away, it throws `unreachable`, unless the job waits or allows a part.
 */
export async function takeSnapshot(
  job: Job,
  wanted: WantedFolder,
  first?: Listing | "loading",
): Promise<Snapshot> {
  const { wait } = job.options;
  const name = wanted.prefix || ".";
  // A server that has just been lost, or a file that has just been written, gets one more look.
  let mayLookAgain = wait !== false;
  for (let tries = 0, unreadable = 0; ; tries++) {
    const startedMs = performance.now();
    const listing = (tries === 0 && first) || (await listFolder(job, wanted.prefix));
    let obstacle: Obstacle;
    try {
      const state = await stateOf(job, wanted, listing);
      if (!("reason" in state)) return state;
      obstacle = state;
      unreadable = 0;
    } catch (error) {
      if (!isKind(error, "not-found", "corrupt", "changed", "other") || ++unreadable === UNREADABLE_MAX)
        throw error;
      debugError(`read a manifest of ${quoted(name)}`, error);
      continue;
    }
    const { reason, what, refusal } = obstacle;
    if (!refusal && wait === false)
      throw new DfrError("busy", `Cannot list ${quoted(name)} whole: ${what}. ${REMEDIES.allowWaiting}`);
    if (job.waitLeftMs <= 0 && (!refusal || (wait && reason !== "away"))) throw timeoutError(job, name, what);
    if (refusal && (job.waitLeftMs <= 0 || !(wait || mayLookAgain))) throw await refusal();
    if (refusal) mayLookAgain = false;
    const servers = obstacle.listing?.away.map(formatAddress);
    if (!refusal || (wait && tries > 0)) job.emit({ type: "waiting", name, reason, servers });
    const tookMs = obstacle.listing && tries > 0 ? performance.now() - startedMs : 0;
    const pauseMs = Math.min(Math.max(LIST_AGAIN_MS, PAUSE_FACTOR * tookMs), job.waitLeftMs);
    await sleepUntilAvailable(
      job,
      obstacle.listing ? awaitedManifests(wanted, obstacle.listing) : [],
      pauseMs,
    );
  }
}

/** Those that are missing or settling. The directory tells the moment that one of them is published. */
function awaitedManifests({ prefix, sha256 }: WantedFolder, listing: Listing): Want[] {
  const settling = listing.manifests.filter((manifest) => manifest.settling);
  if (settling.length > 0) return settling.slice(0, 1).map(({ name }) => ({ name }));
  const isThere = (name: string): boolean =>
    listing.manifests.some(
      (manifest) =>
        manifest.name === name &&
        (!sha256 ||
          [manifest, ...(manifest.locations ?? [])].some(({ content }) => content?.sha256 === sha256)),
    );
  return manifestNamesOver(prefix).flatMap((name) => (isThere(name) ? [] : { name, sha256 }));
}

async function stateOf(
  job: Job,
  { prefix, sha256, archive: wantsArchive, filter }: WantedFolder,
  all: Listing | "loading",
): Promise<Snapshot | Obstacle> {
  if (all === "loading") return { reason: "settling", what: "a server is still starting" };
  const name = prefix || ".";
  const { gap } = all;
  const listing = gap
    ? { ...all, files: all.files.filter(isReachable), manifests: all.manifests.filter(isReachable) }
    : all;
  if (listing.manifests.some(({ settling }) => settling))
    return { reason: "settling", what: "a push of it is being published", listing };
  const incomplete = (why: string): Obstacle => ({
    reason: "away",
    what: why,
    refusal: () => incompleteError(name, why),
    listing,
  });
  if (gap && !(job.options.allowPartial && listing.files.length > 0)) return incomplete(gap);

  const pinned = sha256 === undefined ? undefined : versionWith(listing, sha256);
  if (sha256 !== undefined && !pinned && listing.files.length > 0)
    return {
      reason: "unknown",
      what: "no server has the version with that digest",
      refusal: () => wrongDigest(name, listing),
      listing,
    };
  if (!pinned) await prefetchManifests(job, listing);
  let archive: Archive | undefined;
  if (wantsArchive)
    archive = sha256
      ? new (await import("./archive.ts")).Archive()
      : await (await import("./server-entries.ts")).readArchive(job, listing);
  if (archive?.gap && !job.options.allowPartial) return incomplete(archive.gap);
  const judged = pinned
    ? await pinVersion(job, listing, pinned, archive)
    : sha256
      ? undefined
      : await judgeVersions(job, listing, archive);
  const notes = [...(pinned ? [] : (listing.notes ?? []))];
  const isWanted = (each: string, kind?: string): boolean =>
    (kind !== "folder" || (archive !== undefined && !archive.folders.has(relativeName(listing, each)))) &&
    (each === prefix || (filter?.takes(relativeName(listing, each), kind === "folder") ?? true));
  const lost = [
    ...notes.flatMap(([each, { lost, kind }]) => (lost && isWanted(each, kind) ? each : [])),
    ...(judged?.lost.filter((each) => isWanted(each)) ?? []),
  ].sort(compareNames);
  if (lost.length > 0 && !job.options.allowPartial) {
    const refusal = (): DfrError => lostError(lost, ` To take the rest, use ${option("allowPartial")}.`);
    return { reason: "unknown", what: describeLost(lost), refusal, listing };
  }
  const hasLinks = archive
    ? archive.links.size > 0
    : notes.some(([each, { kind, lost }]) => kind === "link" && !lost && each !== prefix);
  // A wait does not end at folders alone: an upload may make its folders before its file.
  const hasFolder = !job.options.wait && (archive?.folders.size ?? 0) > 0;
  const isPushed = versionsOf(listing).some(
    (version) =>
      version.name === manifestNameOf(prefix) && (judged?.isIntact || listing.notes?.has(prefix) || pinned),
  );
  if (!judged || (judged.files.length === 0 && !isPushed && !hasLinks && !hasFolder)) {
    const refusal = async (): Promise<DfrError> =>
      new DfrError(
        "not-found",
        `No server has a folder ${quoted(prefix)}. ${await adviceForUnknown(job, prefix)}`,
      );
    return { reason: "unknown", what: "no server has it", refusal, listing };
  }
  const lag = judged.lagging && `no server has ${quoted(judged.lagging)} as the last push left it`;
  if (lag && !job.options.allowPartial) return incomplete(lag);
  return {
    ...listing,
    ...judged,
    archive,
    lost,
    gap: gap ?? lag ?? archive?.gap ?? (lost.length > 0 ? describeLost(lost) : undefined),
  };
}

function isReachable(file: ListedFile): boolean {
  return file.copies > 0 || !file.awayCopies || file.settling === true;
}

function wrongDigest(name: string, listing: Listing): DfrError {
  if (listing.manifests.some(({ content }) => content && !content.sha256 && content.size === 0))
    return new DfrError(
      "denied",
      `This token may not read the pushed folder above ${quoted(name)}, so it cannot check a digest. Use one that covers that folder.`,
    );
  const digests = versionsOf(listing).map(({ digest }) => digest);
  const known =
    digests.length === 0
      ? "Only a pushed folder has a digest."
      : `It has ${digests.slice(0, 3).join(" and ")}.`;
  return new DfrError("corrupt", `No server has the version of ${quoted(name)} with that digest. ${known}`);
}

/** The reasons why servers leave something out, by the names of their notes. */
export function leftOutOf({ start = "", notes = new Map(), archive }: Snapshot): Map<string, string> {
  const reasons = new Map<string, string>();
  for (const [name, { kind, text = "" }] of notes)
    if (kind === "skipped" && !archive?.isBelowLink(name.slice(start.length))) reasons.set(name, text);
  return reasons;
}

/** Says what a user should know of the state that is about to be fetched. */
export function announceState(job: Job, prefix: string, state: Snapshot): void {
  const { gap, files } = state;
  const leftOut = [...leftOutOf(state)];
  for (const [name, why] of leftOut.slice(0, LEFT_OUT_TOLD_MAX)) {
    const amount = name === unnamedNameOf(parentName(name)) ? "part" : "all or part";
    job.notice(`A server leaves out ${amount} of ${quoted(parentName(name) || ".")}: ${why}.`);
  }
  if (leftOut.length > LEFT_OUT_TOLD_MAX)
    job.notice(`Servers leave out ${plural(leftOut.length - LEFT_OUT_TOLD_MAX, "more name")}.`);
  const clash = describeClash(state);
  if (clash) job.notice(`Taking the later write, since ${clash}. Remove the one that is not wanted.`);
  if (gap) job.notice(`Taking what there is of ${quoted(prefix || ".")}, though ${gap}.`);
  for (const { name, conflict, content, locations } of files) {
    if (!conflict || !content) continue;
    const chosen = locations?.find(
      ({ content: own }) => own?.mtimeMs === content.mtimeMs && own.sha256 === content.sha256,
    );
    if (chosen) noteConflict(job, name, { content, address: formatAddress(chosen) });
  }
}

/** Why the listing leaves out one side of a name, if it does. */
export function describeClash({ clashes: [name] = [] }: Listing): string | undefined {
  return name && `${quoted(name)} is a file or a link on one server, and a folder on another`;
}

/**
 * What only the whole of a folder shows: the lost names of which no server has a record, and which only a manifest
 * still lists, and the names that clash.
 */
export async function faultsIn(
  job: Job,
  prefix: string,
): Promise<{ lost: string[]; clashes: readonly string[] }> {
  const listing = await listFolder(job, prefix);
  if (
    listing === "loading" ||
    !listing.notes ||
    listing.gap ||
    listing.manifests.some(({ settling }) => settling)
  )
    return { lost: [], clashes: [] };
  await prefetchManifests(job, listing);
  const { lost } = await judgeVersions(job, listing);
  return { lost: lost.toSorted(compareNames), clashes: listing.clashes ?? [] };
}
