import { acrossZones } from "../core/zones.ts";
import { timeToBeat } from "./change.ts";
import type { Copy } from "./entry.ts";
import { nextRank, recordedAmong } from "./order.ts";
import type { FleetServer } from "./repair.ts";

/** Which servers get a write, and with what time. No I/O. */

/** A spread folder fills no disk to the brim. */
const FILLED_SHARE_MAX = 0.95;

type Server = Pick<FleetServer, "id" | "freeBytes" | "zone" | "copies">;

export interface Placement<S extends Server> {
  /** They all get it, however few copies are asked for, so that no old version stays behind. */
  readonly holders: S[];
  /** The others that have room: the emptiest first, but zones that have no copy yet before the rest. */
  readonly spares: S[];
  readonly full: S[];
}

/** `heldBytes` has, for each server that holds some of it, the room that it gets back. */
export function place<S extends Server>(
  writable: readonly S[],
  heldBytes: ReadonlyMap<string, number>,
  bytes: number,
): Placement<S> {
  const byRoom = writable.toSorted((a, b) => roomOf(b, heldBytes) - roomOf(a, heldBytes) || 0);
  const {
    holders = [],
    spares = [],
    full = [],
  } = Object.groupBy(byRoom, (server) =>
    roomOf(server, heldBytes) < bytes ? "full" : heldBytes.has(server.id) ? "holders" : "spares",
  );
  return { holders, spares: acrossZones(spares, holders), full };
}

function roomOf(
  { id, freeBytes = Number.POSITIVE_INFINITY }: Server,
  heldBytes: ReadonlyMap<string, number>,
): number {
  return freeBytes + (heldBytes.get(id) ?? 0);
}

/** How many copies a write should leave if it names no number: as many as before, or as its first server keeps. */
export function usualCopies(before: readonly Copy[], { holders, spares }: Placement<Server>): number {
  return recordedAmong(before)?.record.copies ?? (holders[0] ?? spares[0])?.copies ?? 1;
}

/** Past every known copy, and past a removal in this very millisecond. */
export function timeToWin(copies: Iterable<Pick<Copy, "content">>, nowMs: number): number {
  let highestMs = nowMs;
  for (const { content } of copies) highestMs = Math.max(highestMs, timeToBeat(content));
  return nextRank(nowMs, highestMs);
}

/** `count` files of a folder from `first` on, going round to the start. */
export interface Portion {
  readonly first: number;
  readonly count: number;
}

export function isInPortion({ first, count }: Portion, file: number, files: number): boolean {
  return (file - first + files) % files < count;
}

/**
 * For a folder that too few servers have room for. It goes `copies` times round the files, and each server takes
 * what it can. `sizes` has the room that each file needs. Returns undefined if they do not fit.
 */
export function spread<S extends Server>(
  writable: readonly S[],
  heldBytes: ReadonlyMap<string, number>,
  sizes: readonly number[],
  copies: number,
): Map<S, Portion> | undefined {
  const files = sizes.length;
  const portions = new Map<S, Portion>();
  let next = 0;
  for (const server of writable.toSorted((a, b) => roomOf(b, heldBytes) - roomOf(a, heldBytes) || 0)) {
    const start = next;
    let room = FILLED_SHARE_MAX * roomOf(server, heldBytes);
    for (; next < Math.min(files * copies, start + files); next++) {
      room -= sizes[next % files] ?? 0;
      if (room < 0) break;
    }
    if (next > start) portions.set(server, { first: start % files, count: next - start });
  }
  return files > 0 && next === files * copies ? portions : undefined;
}
