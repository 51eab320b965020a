import type { FileRecord, Recorded, Tombstone, Traces } from "./entry.ts";
import { hashOf } from "./entry.ts";
import { type Clocks, isExpired } from "./lifetimes.ts";
import { isCovered, liveCopies, recordedAmong, tombstoneIn } from "./order.ts";

/** What a server does with a recorded copy, given what the directory knows of its name. No I/O. */

export type Verdict =
  | { readonly action: "keep" }
  /** The same bytes have a later record elsewhere. Take that over, with its mode, and review again. */
  | { readonly action: "adopt"; readonly entry: Recorded }
  /** A later version may be the same bytes. Review again once both are hashed. */
  | { readonly action: "wait" }
  | {
      readonly action: "drop";
      readonly why: "removed" | "replaced" | "expired";
      readonly tombstone: Tombstone;
    };

/** `traces` may include the server's own copy, as it was last announced. */
export function review(own: Recorded, traces: Traces, clocks: Clocks): Verdict {
  const tombstone = tombstoneIn(traces);
  const latest = recordedAmong([{ content: own }, ...liveCopies(traces)]) ?? own;
  const { record } = own;
  if (latest !== own) {
    const isSameRecord = latest.record.versionMs === record.versionMs && latest.record.setMs === record.setMs;
    const [ours, theirs] = [hashOf(own), hashOf(latest)];
    // A link has no bytes to fetch, so it is set right at once, and is never missing meanwhile.
    if (own.kind === "link" && latest.kind === "link" && ours !== theirs)
      return { action: "adopt", entry: { ...latest, record: { ...latest.record, source: "repair" } } };
    if (latest.size !== own.size || latest.kind !== own.kind || (ours && theirs && ours !== theirs)) {
      // It covers every older version, and never the one that won.
      return { action: "drop", why: "replaced", tombstone: { versionMs: latest.record.versionMs - 1 } };
    }
    if (!isSameRecord && ours && theirs)
      return { action: "adopt", entry: { ...latest, record: { ...latest.record, source: record.source } } };
    if (!isSameRecord) return { action: "wait" };
  }
  if (tombstone && isCovered(own, tombstone)) {
    const { versionMs, expired } = tombstone;
    if (!expired) return { action: "drop", why: "removed", tombstone: { versionMs } };
    if (record.versionMs < versionMs)
      return { action: "drop", why: "replaced", tombstone: { versionMs: versionMs - 1 } };
    // Another server's word that the time is over does not count, only the time itself.
    if (record.setMs < expired.setMs)
      return {
        action: "adopt",
        entry: { ...own, record: { ...record, setMs: expired.setMs, expiresMs: expired.atMs } },
      };
  }
  return isExpired(record, clocks)
    ? { action: "drop", why: "expired", tombstone: expiryTombstone(record) }
    : { action: "keep" };
}

function expiryTombstone({ versionMs, setMs, expiresMs = 0 }: FileRecord): Tombstone {
  return { versionMs, expired: { setMs, atMs: expiresMs } };
}

/** The file that a record was made for. */
export interface RecordedFile {
  readonly size: number;
  readonly mtimeMs: number;
  /** See `stampOf`. */
  readonly version: string;
  readonly sha256?: string;
}

/** Whether `file` is the recorded one. Only `yes` allows a deletion. `likely` is decided once it is hashed. */
export function isRecordedFile(
  recorded: RecordedFile,
  file: RecordedFile & { readonly damaged?: string },
): "yes" | "likely" | "no" {
  if (file.version === recorded.version) return "yes";
  if (!recorded.sha256 || file.size !== recorded.size || file.mtimeMs !== recorded.mtimeMs) return "no";
  const sha256 = file.sha256 ?? file.damaged;
  if (sha256 === undefined) return "likely";
  return sha256 === recorded.sha256 ? "yes" : "no";
}
