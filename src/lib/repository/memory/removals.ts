import type { Copy, Tombstone, Traces } from "../../model/entry.ts";
import { highestTombstone, isCovered, rankOfCopy, rankOfTombstone } from "../../model/order.ts";
import { nameOfKey } from "../tombstones.ts";
import type { Placement } from "./records.ts";

/** What tombstones and later records mean for the copies of a name. `marks` are the placements of its tombstones. */

function tombstoneOf(marks: readonly Placement[], name: string): Tombstone | undefined {
  return highestTombstone(marks.flatMap((mark) => (nameOfKey(mark.name) === name && mark.tombstone) || []));
}

export function uncovered(copies: readonly Placement[], marks: readonly Placement[]): Placement[] {
  return copies.filter((copy) => !isCovered(copy.content, tombstoneOf(marks, copy.name)));
}

export function uncoveredNotes(name: string, marks: readonly Placement[]): Copy[] {
  const highest = tombstoneOf(marks, name);
  return marks.flatMap(({ name: key, server, tombstone }) =>
    tombstone?.entry && nameOfKey(key) === name && !isCovered(tombstone.entry, highest)
      ? { server, content: tombstone.entry }
      : [],
  );
}

/** The recorded entries of `name` on connected servers that a tombstone or another record outranks. */
export function outranked(
  name: string,
  copies: readonly Placement[],
  marks: readonly Placement[],
): Placement[] {
  const entries = [...copies, ...marks].flatMap((placement) => {
    const rank =
      nameOfKey(placement.name) === name && rankOfCopy(placement.content ?? placement.tombstone?.entry);
    return rank ? { placement, rank } : [];
  });
  const tombstone = tombstoneOf(marks, name);
  const highest =
    [tombstone ? rankOfTombstone(tombstone) : "", ...entries.map(({ rank }) => rank)].sort().at(-1) ?? "";
  return entries.flatMap(({ placement, rank }) =>
    rank < highest && !placement.owner.departed ? placement : [],
  );
}

export function tracesOf(name: string, copies: readonly Placement[], marks: readonly Placement[]): Traces {
  return {
    copies: copies.filter((copy) => copy.name === name).map(({ server, content }) => ({ server, content })),
    tombstones: marks.flatMap(({ name: key, server, tombstone }) =>
      tombstone && nameOfKey(key) === name ? { server, tombstone } : [],
    ),
  };
}
