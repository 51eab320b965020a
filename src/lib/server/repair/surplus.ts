import { isManifestName } from "../../core/names.ts";
import { plural } from "../../core/plural.ts";
import { sleep } from "../../core/time.ts";
import { planRepair } from "../../model/repair.ts";
import { Edit } from "../../volume/commit/edit.ts";
import { type RepairContext, sight } from "./context.ts";

/** An older answer from the directory is not trusted with a deletion. */
export const SIGHTING_MS_MAX = 500;

/**
 * Deletes those of our copies that are still surplus by a fresh answer, and leaves no tombstone.
 * Resolves to the names that have to wait.
 */
export async function dropSurplus(
  context: RepairContext,
  names: readonly string[],
  signal: AbortSignal,
): Promise<string[]> {
  const { volume, log } = context;
  const { catalog, records } = volume;
  const { uploads, versions } = volume.staging;
  // When a folder's manifest moves, two servers may for a moment each take the other's copy for the one
  // that stays. One that decided just before us has deleted its copy by the time that we ask again.
  await sleep(2 * SIGHTING_MS_MAX, signal);
  const sighting = await sight(context, names);
  const untilMs = performance.now() + SIGHTING_MS_MAX;
  const edit = new Edit(volume);
  const again: string[] = [];
  let dropped = 0;
  for (const subject of sighting.subjects) {
    const { name } = subject;
    const own = records.entryAt(name);
    if (
      !own?.sha256 ||
      own.record?.source !== "repair" ||
      (own.kind === "folder" && volume.scanner.hasChildren(name))
    )
      continue;
    if (planRepair(subject, { ...sighting, cause: "survey" }).action !== "drop") continue;
    // A push or a repair of its folder may be counting on this copy.
    const isInUse = uploads.isReceiving(name) || versions.isPushing(name);
    const isAnnounced = subject.traces.copies.some(
      ({ server, content }) => server === sighting.self && content?.sha256 === own.sha256,
    );
    if (isInUse || !isAnnounced || !records.isProven(name) || performance.now() > untilMs) again.push(name);
    else {
      edit.dropRecorded(name, undefined);
      if (!own.kind && !isManifestName(name) && !catalog.fileAt(name)) dropped++;
    }
  }
  await edit.finish();
  if (dropped > 0)
    log.info(`Deleted ${plural(dropped, "surplus file")}.`, { event: "dropped", surplus: dropped });
  return again;
}
