import type { Want } from "../codec/native/directory-messages.ts";
import type { Content } from "../model/entry.ts";
import { current, isSameEntry } from "../model/order.ts";
import type { Refused } from "./store.ts";

/** Which copies of a name a client may be sent to.  */

export interface NamedCopy {
  readonly name: string;
  readonly server: string;
  readonly content?: Content;
  readonly settling?: boolean;
  /** Set if its server is away. `returning`: the server is back, and has not yet told of this copy. */
  readonly away?: "away" | "returning";
}

/**
 * The current copy and those known to equal it. A copy that tells nothing of itself is not ruled out.
 * A damaged copy counts only if no intact one has its hash: the fetch then fails, and gets nothing older.
 */
export function currentCopies<C extends NamedCopy>(copies: readonly C[]): C[] {
  const best = current(copies);
  const isSame = ({ content }: C): boolean => !content?.damaged && isSameEntry(content, best?.content);
  const standIn = copies.some(isSame) ? undefined : best;
  return copies.filter((copy) => copy === standIn || !copy.content || isSame(copy));
}

export function hasConflict(copies: readonly NamedCopy[]): boolean {
  if (copies.length < 2) return false;
  const contents = copies.flatMap((copy) => copy.content ?? []);
  const hashes = new Set(contents.flatMap((content) => content.sha256 ?? []));
  return hashes.size > 1 || contents.some((content) => content.size !== contents[0]?.size);
}

function copiesWithHash<C extends NamedCopy>(copies: readonly C[], want: Want): C[] {
  const known = copies.filter((copy) => copy.content?.sha256 === want.sha256);
  const unavoided = known.some((copy) => !want.avoid?.includes(copy.server));
  if (unavoided || want.spare) return known;
  // A copy that is not hashed yet may be the one. The client checks the bytes anyway.
  const mayBeIt = ({ content }: C): boolean =>
    content?.sha256 === undefined && (content?.damaged ?? want.sha256) === want.sha256;
  return [...known, ...copies.filter(mayBeIt)];
}

/** Of the copies on away servers, those that are, or may be, better than every copy in `present`. */
export function neededAway<C extends NamedCopy>(
  present: readonly C[],
  away: readonly C[],
  sha256?: string,
): C[] {
  if (sha256 !== undefined) return away.filter((copy) => (copy.content?.sha256 ?? sha256) === sha256);
  const best = currentCopies([...present, ...away]);
  const isPresent = best.some((copy) => copy.content && present.includes(copy));
  // A copy without content was being written when its server went.
  return away.filter((copy) => !copy.content || (!isPresent && best.includes(copy)));
}

/** The copies that count for `want`: those spelled like it, or else those in the other Unicode form. */
export function countingCopies<C extends NamedCopy>(copies: readonly C[], want: Want): readonly C[] {
  const counts = (copy: C): boolean =>
    !copy.away || !want.tolerate || (want.tolerate === "away" && copy.away === "returning");
  const known = copies.filter(counts);
  const exact = known.filter((copy) => copy.name === want.name);
  return exact.length > 0 ? exact : known;
}

/** `copies` are all those of the name, in either Unicode form. The result is never empty. */
export function fittingCopies<C extends NamedCopy>(copies: readonly C[], want: Want): C[] | Refused {
  const counting = countingCopies(copies, want);
  if (counting.length === 0) return "unknown";
  const present = counting.filter((copy) => !copy.away);
  const whole = present.filter((copy) => !copy.settling);
  const right = want.sha256 === undefined ? currentCopies(whole) : copiesWithHash(whole, want);
  // A copy with the wanted hash is right whatever else there is.
  if (right.length === 0 || (want.sha256 === undefined && want.tolerate !== "all")) {
    if (whole.length < present.length) return "settling";
    const away = counting.filter((copy) => copy.away);
    const needed = away.length > 0 ? neededAway(whole, away, want.sha256) : away;
    if (needed.length > 0) return mayResolve(needed, whole) ? "settling" : "away";
    if (right.length === 0) return "mismatch";
  }
  const fitting = want.avoid ? right.filter((copy) => !want.avoid?.includes(copy.server)) : right;
  return fitting.length > 0 ? fitting : "avoided";
}

/** Whether the need for these copies may soon pass: a server is back, or is hashing what may be an equal copy. */
function mayResolve(needed: readonly NamedCopy[], whole: readonly NamedCopy[]): boolean {
  const unhashed = whole.flatMap(({ content }) =>
    content && !content.sha256 && !content.damaged ? content : [],
  );
  return needed.some(
    ({ away, content }) =>
      away === "returning" || (content?.sha256 && unhashed.some(({ size }) => size === content.size)),
  );
}

export interface Load {
  readonly maxClients: number;
  readonly slotsInUse: number;
}

/** The one with the smallest share of its slots in use; among equals, the one whose server has least to do. */
export function leastLoaded<C extends Load>(
  copies: readonly C[],
  serverLoad: (copy: C) => number,
): C | undefined {
  let best: C | undefined;
  for (const copy of copies) {
    if (copy.slotsInUse >= copy.maxClients) continue;
    const excess = best ? copy.slotsInUse / copy.maxClients - best.slotsInUse / best.maxClients : -1;
    if (excess < 0 || (best && excess === 0 && serverLoad(copy) < serverLoad(best))) best = copy;
  }
  return best;
}
