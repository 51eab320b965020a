import type { FileSource } from "../../net/http/send-file.ts";
import type { Requester } from "../../net/transfer-log.ts";
import { refuseManifest } from "../../volume/paths.ts";
import type { Volume } from "../../volume/volume.ts";

/** Even without `?wait=`, so that writing a file and fetching it straight away works. */
const SETTLING_MS = 3000;

/** A file of the volume, for a request that may wait up to `waitMs` for a slot. */
export function fileSource(volume: Volume, name: string, requester: Requester, waitMs: number): FileSource {
  refuseManifest(name);
  const { signal, scope } = requester;
  const startedMs = performance.now();
  const leftOf = (ms: number): number => Math.max(0, startedMs + ms - performance.now());
  const settlingMs = (): number => leftOf(Math.max(waitMs, SETTLING_MS));
  const open: FileSource["open"] = async () => volume.open(name, requester, settlingMs());
  return {
    describe: async () => volume.describe(name, { direct: true, settlingMs: settlingMs(), signal, scope }),
    open:
      waitMs === 0 ? open : () => volume.traffic.queue.enter(name, open, { waitMs: leftOf(waitMs), signal }),
  };
}
