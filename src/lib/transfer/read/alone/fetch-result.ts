import { option } from "../../../core/advice.ts";
import { quoted } from "../../../core/names.ts";
import type { Task } from "../../task.ts";
import type { FetchResult } from "../../types.ts";
import type { Transfer } from "../parts/transfer.ts";

/** The result of a finished transfer. It gives a notice if nothing could be checked. */
export function resultOf(
  task: Task,
  transfer: Transfer,
  outcome: { path?: string; resumedBytes?: number; sha256?: string },
): FetchResult {
  const { name, facts } = transfer;
  const verified = outcome.sha256 ? "sha256" : transfer.checked ? "crc32" : "none";
  if (verified === "none")
    task.notice(`The server of ${quoted(name)} offers no checksums. Pass ${option("sha256")} to verify it.`);
  return {
    name,
    path: outcome.path,
    status: "fetched",
    size: facts.size,
    mtimeMs: facts.mtimeMs,
    sha256: outcome.sha256 ?? facts.sha256,
    verified,
    resumedBytes: outcome.resumedBytes ?? 0,
    reusedBytes: 0,
    wireBytes: transfer.wireBytes,
    sources: transfer.contributions,
  };
}

/** Adds up the bytes of each address. */
export function mergeSources(sources: FetchResult["sources"]): FetchResult["sources"] {
  const byAddress = new Map<string, FetchResult["sources"][number]>();
  for (const source of sources) {
    byAddress.set(source.address, {
      ...source,
      bytes: source.bytes + (byAddress.get(source.address)?.bytes ?? 0),
    });
  }
  return [...byAddress.values()];
}
