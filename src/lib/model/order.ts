import type { Content, Copy, Recorded, Tombstone, Traces } from "./entry.ts";
import { hashOf, isAlias } from "./entry.ts";

/**
 * The one order of the entries and tombstones of a name. Redis gets the ranks from here, and only
 * compares them.
 */

interface Held {
  readonly content?: Content | undefined;
}

const DIGITS = 16;
/** Sorts after every digit and every SHA-256. */
const LAST = "z";

function digits(ms: number): string {
  return String(ms).padStart(DIGITS, "0");
}

/** An entry without a record ranks by its modification time. */
export function rankOf(content: Content): number {
  return content.record?.versionMs ?? content.rankMs ?? content.mtimeMs;
}

/** The rank of a new write: the clock, or just past all that is known. */
export function nextRank(clockMs: number, highestMs: number): number {
  return Math.floor(Math.max(clockMs, highestMs + 1));
}

/** The rank as text, with all that breaks a tie. What was put there by hand has none, so no tombstone covers it. */
export function rankOfCopy(content: Content | undefined): string | undefined {
  const versionMs = content?.record?.versionMs ?? content?.rankMs;
  if (versionMs === undefined) return undefined;
  return digits(versionMs) + digits(content?.record?.setMs ?? 0) + (hashOf(content) ?? "");
}

export function rankOfTombstone({ versionMs, expired }: Tombstone): string {
  return digits(versionMs) + (expired ? digits(expired.setMs) : "") + LAST;
}

export function isCovered(content: Content | undefined, tombstone: Tombstone | undefined): boolean {
  const rank = tombstone && rankOfCopy(content);
  return tombstone !== undefined && rank !== undefined && rank < rankOfTombstone(tombstone);
}

export function highestTombstone(tombstones: Iterable<Tombstone>): Tombstone | undefined {
  let highest: Tombstone | undefined;
  for (const each of tombstones) {
    if (!highest || rankOfTombstone(each) > rankOfTombstone(highest)) highest = each;
  }
  return highest;
}

export function tombstoneIn(traces: Traces): Tombstone | undefined {
  return highestTombstone(traces.tombstones.map((each) => each.tombstone));
}

/** Among equal ranks, a record comes before none, and an intact copy before a damaged one. */
function tieBreaker(content: Content): string {
  const rank = rankOfCopy(content);
  return (rank ? `1${rank}` : "0") + (content.damaged ? "" : `0${content.sha256 ?? ""}`);
}

function outranks(a: Content, b: Content): boolean {
  const difference = rankOf(a) - rankOf(b);
  return difference === 0 ? tieBreaker(a) > tieBreaker(b) : difference > 0;
}

/** The copy that says what the name holds. Undefined if none is whole and past the tombstone. */
export function current<C extends Held>(copies: Iterable<C>, tombstone?: Tombstone): C | undefined {
  let best: C | undefined;
  for (const copy of copies) {
    const { content } = copy;
    if (content && (!best?.content || outranks(content, best.content))) {
      if (!isCovered(content, tombstone)) best = copy;
    }
  }
  return best;
}

/** The entries in `traces` that no tombstone covers. An alias is no entry. */
export function liveCopies(traces: Traces): Copy[] {
  const tombstone = tombstoneIn(traces);
  return traces.copies.filter(({ content }) => !isAlias(content) && !isCovered(content, tombstone));
}

export function currentIn(traces: Traces): Content | undefined {
  return current(liveCopies(traces))?.content;
}

/** The current one among the copies that have a record. */
export function recordedAmong(copies: readonly Held[]): Recorded | undefined {
  return current(copies.filter((copy): copy is { content: Recorded } => copy.content?.record !== undefined))
    ?.content;
}

/** Whether a reader could tell the two apart. False while one is not hashed. */
export function isSameEntry(a: Content | undefined, b: Content | undefined): boolean {
  return hashOf(a) !== undefined && hashOf(a) === hashOf(b) && !a?.executable === !b?.executable;
}
