import { BATCH_NAMES_MAX, type Location } from "../codec/native/directory-messages.ts";
import type { Check, CheckReply, Finding, Problem } from "../codec/native/repair-messages.ts";
import { formatAddress } from "../core/address.ts";
import { isManifestName, isTemporaryName, parentName } from "../core/names.ts";
import type { Clocks } from "../model/lifetimes.ts";
import { type Fleet, standingOf } from "../model/repair.ts";
import { currentCopies, hasConflict, neededAway } from "../repository/choice.ts";
import type { Store, StoredName } from "../repository/store.ts";
import { notedEntry } from "./listing.ts";

function isGood({ content }: Location): boolean {
  return !content?.damaged;
}

/** Returns undefined if all is well with the name. */
export function findingOf(stored: StoredName, known: { fleet: Fleet; clocks: Clocks }): Finding | undefined {
  const { name, locations, away = [], settling, notes = [] } = stored;
  const entry = notedEntry(stored);
  if (entry?.kind === "skipped") return undefined;
  const copies = [...locations, ...away, ...notes.filter(({ content }) => !content?.lost)];
  const standing = standingOf({ name, traces: { copies, tombstones: [] } }, known);
  const damaged = locations.filter((copy) => !isGood(copy));
  const wanted = (standing?.content ?? entry)?.record?.copies ?? 1;
  const good = standing?.sha256 ? standing.holders.length : currentCopies(locations).filter(isGood).length;
  const problems: Problem[] = [];
  if (entry?.lost) problems.push("lost");
  if (standing && good < wanted && !settling) problems.push("short");
  if (damaged.length > 0) problems.push("damaged");
  if (hasConflict(locations)) problems.push("conflict");
  if (!entry && away.length > 0 && neededAway(locations, away).length > 0) problems.push("away");
  if (problems.length === 0) return undefined;
  return {
    name: isManifestName(name) ? `${parentName(name) || "."}/` : name,
    problems,
    copies: good,
    wanted,
    awayCopies: standing?.awayCopies ?? away.length,
    damagedOn: damaged.map(formatAddress),
  };
}

/** Answers `check`, for one page of names. */
export async function checkPage(store: Store, { prefix, after, notes }: Check): Promise<CheckReply> {
  const [page, { servers }] = await Promise.all([
    store.list({ prefix, after, notes, limit: BATCH_NAMES_MAX }),
    store.status(),
  ]);
  const nowMs = Date.now();
  const known = {
    fleet: new Map(servers.map((server) => [server.id, server])),
    clocks: { ownMs: nowMs, directoryMs: nowMs },
  };
  return {
    names: page.names.filter((stored) => !isTemporaryName(stored.name) && !notedEntry(stored)?.kind).length,
    findings: page.names.flatMap((stored) => findingOf(stored, known) ?? []),
    next: page.next,
    loading: page.loading || undefined,
    unlisted: page.unlisted?.length ? page.unlisted : undefined,
  };
}
