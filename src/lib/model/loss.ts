import type { Content, Tombstone, Traces } from "./entry.ts";
import { liveCopies, rankOf, tombstoneIn } from "./order.ts";
/** Absent is not removed. No I/O. */

/** Whether the tombstone says that an entry which this manifest lists has been removed, or has expired, since. */
export function isRemovedSince(manifest: Content | undefined, tombstone: Tombstone | undefined): boolean {
  return (
    manifest !== undefined &&
    tombstone !== undefined &&
    (tombstone.expired !== undefined || tombstone.versionMs >= rankOf(manifest))
  );
}

/** For an entry that a manifest lists and a listing lacks. `traces` are those of its name, and of the folders that were cleared above it. */
export function fateOf(manifest: Content, traces: readonly Traces[]): "present" | "removed" | "lost" {
  if (traces.some((each) => liveCopies(each).length > 0)) return "present";
  return traces.some((each) => isRemovedSince(manifest, tombstoneIn(each))) ? "removed" : "lost";
}
