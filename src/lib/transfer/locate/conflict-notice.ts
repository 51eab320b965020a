import { isManifestName, quoted } from "../../core/names.ts";
import type { Content } from "../../model/entry.ts";
import type { Task } from "../task.ts";

/** A job explains this many choices. A tree may have a conflict for every file. */
const NOTICES_MAX = 20;

/** Says, once for each name, which of the differing copies is fetched and why. */
export function noteConflict(
  task: Task,
  name: string,
  chosen: { content: Content; address: string; byHash?: boolean },
): void {
  const names = task.conflicts;
  if (isManifestName(name) || names.has(name) || names.size > NOTICES_MAX) return;
  names.add(name);
  const time = new Date(chosen.content.mtimeMs).toISOString();
  const why = chosen.byHash
    ? "it has the SHA-256 that was asked for"
    : `no copy is newer (it was modified at ${time})`;
  task.notice(
    names.size > NOTICES_MAX
      ? "More files have copies that differ. The newest of each is fetched."
      : `The copies of ${quoted(name)} differ. Fetching the one on ${chosen.address}, because ${why}.`,
  );
}
