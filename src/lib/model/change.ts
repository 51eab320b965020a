import { clearedNameOf, foldersAbove, nameFault } from "../core/names.ts";
import type { Content, Copy, FileRecord, RecordAttributes, Recorded, Tombstone, Traces } from "./entry.ts";
import { hashOf, isLeaf } from "./entry.ts";
import { agreedMs, type Clocks } from "./lifetimes.ts";
import {
  current,
  currentIn,
  isCovered,
  isSameEntry,
  liveCopies,
  nextRank,
  rankOf,
  rankOfCopy,
  recordedAmong,
  tombstoneIn,
} from "./order.ts";

/**
 * The record or tombstone that an upload, a removal or `keep` leaves. No I/O.
 * `traces` always include the server's own record or tombstone, and are `unsure` if no directory answered.
 */

/** What an uploader asks for. What is left out takes the server's default. */
export interface Terms {
  readonly copies?: number;
  /** A time of day. `null` means never. */
  readonly expiresMs?: number | null;
  readonly attributes?: RecordAttributes;
  /** In place of the server's default, for a name that has no record. */
  readonly defaultCopies?: number;
  readonly writer?: string;
  /** Store it only if the name exists nowhere. The value is an id that all servers of one upload share. */
  readonly ifAbsent?: string;
  /** That id, for a token that may only add. */
  readonly uploadId?: string;
  /** Store it only in place of a version with this hash. */
  readonly ifSha256?: string;
  /** With no directory to ask, `ifAbsent` goes by this server alone. */
  readonly mayBeAlone?: boolean;
  /** For `keep`: when it was asked for. Every server gets the same time, so that their records come out equal. */
  readonly keptAtMs?: number;
}

/** The time that an entry must be given to win everywhere. Released programs order by modification time. */
export function timeToBeat(content: Content | undefined): number {
  return content ? Math.max(rankOf(content), content.mtimeMs) : 0;
}

/** What a write must pass to outrank all of `traces`. */
export function highestIn({ copies, tombstones }: Traces): number {
  let highestMs = 0;
  for (const { content } of copies) highestMs = Math.max(highestMs, timeToBeat(content));
  for (const { tombstone } of tombstones)
    highestMs = Math.max(highestMs, tombstone.versionMs, timeToBeat(tombstone.entry));
  return highestMs;
}

/**
 * The rank of a write of one entry. A client gives every server the same `askedMs`, past all that it
 * could see. A file with a later time has therefore come meanwhile, and stays the later one.
 */
export function rankOfWrite(
  entry: Content,
  askedMs: number | undefined,
  traces: Traces,
  clocks: Clocks,
): number {
  const isEarlier = ({ content }: Copy): boolean => {
    if (askedMs === undefined || !content || content.kind) return true;
    return rankOf(content) === askedMs
      ? !isSameEntry(content, entry) && content.mtimeMs < askedMs
      : content.mtimeMs < askedMs || isSameEntry(content, entry);
  };
  // An unknown server may hold a tombstone from just before now.
  const unseenMs = traces.unsure ? agreedMs(clocks) : 0;
  return nextRank(
    askedMs ?? clocks.ownMs,
    Math.max(unseenMs, highestIn({ ...traces, copies: traces.copies.filter(isEarlier) })),
  );
}

export interface Defaults {
  readonly copies: number;
  readonly expiresMs?: number;
}

export function recordOfWrite(terms: Terms, rankMs: number, defaults: Defaults): FileRecord {
  return {
    versionMs: rankMs,
    setMs: rankMs,
    copies: terms.copies ?? defaults.copies,
    expiresMs: terms.expiresMs === undefined ? defaults.expiresMs : (terms.expiresMs ?? undefined),
    source: "upload",
    attributes: terms.attributes,
    claim: terms.ifAbsent,
    writer: terms.writer ?? "",
  };
}

/** Whether the two differ in nothing that a listing shows but their rank. */
export function hasSameTerms(a: FileRecord, b: FileRecord): boolean {
  return (
    a.copies === b.copies &&
    a.expiresMs === b.expiresMs &&
    a.claim === b.claim &&
    a.attributes === b.attributes
  );
}

/** Changes the terms, and not the rank. Here an `expiresMs` that is left out stays as it is. */
export function recordOfKeep(
  entry: Content,
  terms: Terms & { readonly keptAtMs: number },
  traces: Traces,
  floorMs: number,
): FileRecord {
  const { keptAtMs } = terms;
  const before = recordedAmong(
    liveCopies(traces).filter(({ content }) => isSameEntry(content, entry)),
  )?.record;
  const recorded = traces.copies.filter(({ content }) => content?.record);
  return {
    ...before,
    versionMs:
      before?.versionMs ??
      nextRank(entry.timeMs ?? entry.mtimeMs, Math.max(floorMs, highestIn({ ...traces, copies: recorded }))),
    setMs: before?.setMs === keptAtMs ? keptAtMs : nextRank(keptAtMs, before?.setMs ?? 0),
    copies: terms.copies ?? before?.copies ?? 1,
    expiresMs: terms.expiresMs === undefined ? before?.expiresMs : (terms.expiresMs ?? undefined),
    source: entry.record?.source ?? "keep",
  };
}

/** It covers every known version, and those that unknown servers were given until now. */
export function tombstoneOfRemoval(traces: Traces, clocks: Clocks): Tombstone {
  const copies = traces.copies.filter(({ content }) => rankOfCopy(content));
  return { versionMs: Math.floor(Math.max(agreedMs(clocks), highestIn({ ...traces, copies }))) };
}

/**
 * For an upload that has announced its claim and then looked. Of two that race, at least one sees the
 * other's claim or file, so both cannot find the name `absent`. If it is `contested`, withdraw and try again.
 */
export function judgeClaim(
  traces: Traces,
  upload: { readonly claim: string; readonly sha256: string | undefined },
): "absent" | "exists" | "contested" | "unsure" {
  const tombstone = tombstoneIn(traces);
  const copies = traces.copies.filter(({ content }) => !isCovered(content, tombstone));
  const whole = copies.flatMap(({ content }) => content ?? []);
  // The same upload may have reached another server first.
  const isOurs = ({ record, sha256 }: Content): boolean =>
    record?.claim === upload.claim && !!sha256 && sha256 === upload.sha256;
  if (whole.length > 0) return whole.every(isOurs) ? "absent" : "exists";
  const claims = traces.tombstones.filter(({ tombstone }) => tombstone.claim);
  const ours = new Set(
    claims.flatMap(({ server, tombstone }) => (tombstone.claim === upload.claim ? server : [])),
  );
  // A server that holds our claim shows a folder's manifest as being written until the commit.
  if (
    claims.some(({ tombstone }) => tombstone.claim !== upload.claim) ||
    copies.some(({ server }) => !ours.has(server))
  )
    return "contested";
  return traces.unsure ? "unsure" : "absent";
}

/** Whether a fetch would get bytes with this hash, as far as the traces tell. */
export function isNewest(sha256: string, traces: Traces): boolean {
  return hashOf(current(traces.copies, tombstoneIn(traces))?.content) === sha256;
}

/** Whether repair may put that entry in place: nothing later has happened to the name. */
export function mayRestore(entry: Recorded, traces: Traces): boolean {
  const latest = currentIn(traces);
  const isReplaced =
    latest !== undefined && rankOf(latest) > rankOf(entry) && hashOf(latest) !== hashOf(entry);
  return !isReplaced && !isCovered(entry, tombstoneIn(traces));
}

/** The file or link that the name holds, even if it is lost. */
export function leafIn(traces: Traces): Content | undefined {
  const notes = traces.tombstones.map(({ tombstone }) => ({ content: tombstone.entry }));
  const entry = currentIn(traces) ?? current(notes, tombstoneIn(traces))?.content;
  return entry && isLeaf(entry) ? entry : undefined;
}

/**
 * The claim on a folder's tombstone whose server has not told of its new ranks yet. Until then, the
 * tombstone seems to cover the entries that stay, so nothing may be removed on its word.
 */
export const RENEWING = "renewing";

/** The servers whose tombstones of a name have the claim `RENEWING`. */
export function renewersIn({ tombstones }: Traces): string[] {
  return tombstones.flatMap(({ server, tombstone }) => (tombstone.claim === RENEWING ? server : []));
}

/** The names of the tombstones that could cover this name together with its folder. */
export function clearedNamesOver(name: string): string[] {
  return [...foldersAbove(name), ""].map(clearedNameOf).filter((mark) => !nameFault(mark));
}
