import { DfrError } from "../../core/errors.ts";
import { clearedNameOf, isClearedName, nameAt, nameFault, parentName } from "../../core/names.ts";
import { forEachConcurrently } from "../../core/tasks.ts";
import { isLeaf, NO_TRACES } from "../../model/entry.ts";
import { currentIn, rankOf, tombstoneIn } from "../../model/order.ts";
import { clearedBy } from "../../model/version.ts";
import type { VolumeCore } from "../core.ts";
import { Edit } from "./edit.ts";

const QUESTIONS_AT_ONCE = 16;

/**
 * The directory compares the entries of one name. This finds what a write elsewhere has done to names
 * other than its own, while one of the two servers was unknown to the other. Each server does it after it
 * has told of all that it has, so whichever comes second sees both sides.
 * It leaves tombstones for the entries of other servers, and removes its own.
 */
export async function catchUp(core: VolumeCore): Promise<void> {
  const { records } = core;
  const { directory, store } = records;
  if (!core.writable || store.size === 0 || !(await directory.hasOthers())) return;
  const edit = new Edit(core);
  const remove = (name: string, versionMs: number): void => {
    const kept = store.get(name);
    if (
      kept &&
      ("tombstone" in kept ? kept.tombstone.versionMs >= versionMs : kept.record.versionMs > versionMs)
    )
      return;
    edit.dropRecorded(name, { versionMs });
  };

  /** Of each folder, the highest rank of our entries in it. */
  const latest = new Map<string, number>();
  const links: string[] = [];
  for (const [name, kept] of store.entries()) {
    if ("tombstone" in kept && !isClearedName(name)) continue;
    const rankMs = "record" in kept ? kept.record.versionMs : 0;
    if ("record" in kept && kept.traits?.kind === "link") links.push(name);
    const first = "record" in kept && kept.traits?.kind === "folder" ? name : parentName(name);
    for (let folder = first; (latest.get(folder) ?? -1) < rankMs; folder = parentName(folder))
      latest.set(folder, rankMs);
    await edit.pause();
  }

  const folders = [...latest.keys()].filter((folder) => !nameFault(clearedNameOf(folder)));
  const findings = await directory.findSettled(
    folders.flatMap((folder) => [clearedNameOf(folder), folder || clearedNameOf(folder)]),
  );
  if (!findings) throw new DfrError("unreachable", "The directory has not answered.");
  await forEachConcurrently(folders.entries(), QUESTIONS_AT_ONCE, async ([index, folder]) => {
    const [marks = NO_TRACES, traces = NO_TRACES] = findings.found.slice(2 * index, 2 * index + 2);
    const above = currentIn(traces);
    if (above?.kind === "link" && above.record && rankOf(above) < (latest.get(folder) ?? 0))
      remove(folder, rankOf(above));
    // A later file has taken the place of our empty folders.
    const leafMs = above?.record && isLeaf(above) ? rankOf(above) : 0;
    const isReplaced = leafMs > (latest.get(folder) ?? 0);
    const mark = tombstoneIn(marks);
    if (!mark && !isReplaced) return;
    const isOurs = !isReplaced && store.tombstoneOf(clearedNameOf(folder))?.versionMs === mark?.versionMs;
    const present = await Array.fromAsync(directory.entriesIn(folder, { onlyOthers: isOurs }));
    const own = above?.kind === "folder" ? [{ path: "", content: above }] : [];
    const versionMs = mark?.versionMs ?? 0;
    for (const { path, content } of clearedBy({ versionMs }, [...own, ...present])) {
      const name = nameAt(folder, path);
      if (!(isOurs && content?.kind === "folder" && core.catalog.otherAt(name))) remove(name, versionMs);
      await edit.pause();
    }
    for (const { path, content } of isReplaced ? present : [])
      if (content?.kind === "folder") remove(nameAt(folder, path), leafMs - 1);
    if (mark && !isOurs) records.setTombstone(clearedNameOf(folder), { versionMs });
  });

  await forEachConcurrently(links, QUESTIONS_AT_ONCE, async (name) => {
    const versionMs = store.entryOf(name)?.record.versionMs ?? 0;
    for await (const { content } of directory.entriesIn(name, { onlyOthers: true }))
      if (content?.record && content.record.versionMs > versionMs) return remove(name, versionMs);
  });
  await edit.finish();
}
