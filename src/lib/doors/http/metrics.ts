import { type Metric, metric, type Sample } from "../../net/http/metrics.ts";
import { upstreamMetrics } from "../../net/http/upstream-metrics.ts";
import type { DoorContext } from "../context.ts";

export function volumeMetrics({ volume, repair, isRegistered }: DoorContext): Metric[] {
  const bytes: Sample[] = [];
  const transfers: Sample[] = [];
  for (const [door, directions] of volume.traffic.transfers.totals) {
    for (const [direction, totals] of Object.entries(directions)) {
      bytes.push([{ door, direction }, totals.bytes]);
      for (const outcome of ["completed", "failed"] as const) {
        transfers.push([{ door, direction, outcome }, totals[outcome]]);
      }
    }
  }
  return [
    metric("dfr_fs_files", "Files in the served folder.", volume.catalog.fileCount),
    metric("dfr_fs_free_bytes", "Free space on the served folder's disk.", volume.freeBytes),
    metric("dfr_fs_registered", "1 while a directory knows of all the files.", isRegistered()),
    metric(
      "dfr_fs_unreadable",
      "1 while a file or folder cannot be read.",
      volume.health.unreadable.summary().length > 0,
    ),
    metric("dfr_fs_slots_in_use", "Slots in use, over all files and doors.", volume.traffic.slots.inUse),
    metric("dfr_fs_http_waiting", "HTTP requests that wait here for a slot.", volume.traffic.queue.waiting),
    metric("dfr_fs_running_transfers", "Downloads and uploads under way.", volume.traffic.transfers.running),
    metric(
      "dfr_fs_repair_waiting",
      "Names that repair has yet to look at, or will try again.",
      repair.waitingNames,
    ),
    metric("dfr_fs_restored_files_total", "Files that repair has brought here.", repair.restoredFiles),
    metric("dfr_fs_scrubbed_bytes_total", "Bytes read again to find rot.", volume.scrubber.bytes),
    ...upstreamMetrics("dfr_fs", volume.upstreams?.status() ?? []),
    metric("dfr_fs_transfers_total", "Finished transfers.", transfers),
    metric("dfr_fs_transferred_bytes_total", "Bytes of files sent and received.", bytes),
  ];
}
