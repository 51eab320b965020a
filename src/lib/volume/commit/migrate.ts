import { debugError } from "../../core/log.ts";
import { isManifestName, nameAt, parentName, quoted } from "../../core/names.ts";
import type { FileRecord } from "../../model/entry.ts";
import { traitsOf } from "../../model/entry.ts";
import type { Manifest } from "../../model/manifest.ts";
import { contentOfEntry } from "../../model/manifest.ts";
import { nextRank } from "../../model/order.ts";
import type { VolumeCore } from "../core.ts";
import type { CatalogEntry } from "../table/catalog.ts";
import type { KeptEntry } from "../table/record-lines.ts";
import { Edit } from "./edit.ts";
import { loadManifest } from "./journal.ts";
/**
 * Brings the records of released servers up to the model. They have none for links, folders and modes,
 * which only the manifests list, and they may have some under aliases.
 */
export async function migrateRecords(core: VolumeCore): Promise<void> {
  const { records, catalog } = core;
  const edit = new Edit(core);
  const manifests: [CatalogEntry, KeptEntry][] = [];
  const aliases: [CatalogEntry, KeptEntry][] = [];
  for (const [name, kept] of records.store.entries()) {
    const file = "record" in kept && kept.record.writer === undefined ? catalog.get(name) : undefined;
    if (file && "record" in kept && (file.target !== undefined || isManifestName(name)))
      (file.target === undefined ? manifests : aliases).push([file, kept]);
    await edit.pause();
  }
  // The latest first, since an entry keeps the first record that it gets.
  for (const [file, kept] of manifests.sort(([, a], [, b]) => b.record.versionMs - a.record.versionMs)) {
    try {
      await recordListed(
        core,
        edit,
        parentName(file.name),
        kept.record,
        await loadManifest(core.openVersion(file), kept.sha256 ?? ""),
      );
      records.store.setEntry(file.name, { ...kept, record: { ...kept.record, writer: "" } });
    } catch (error) {
      debugError(`read the manifest of ${quoted(parentName(file.name))}`, error);
    }
  }
  for (const [{ name, target = name, link = name }, kept] of aliases) {
    // Through a pushed link, the record could only ever delete what the link leads to.
    const isOwnWrite =
      !records.entryAt(link) && kept.record.source === "upload" && !records.store.get(target);
    if (isOwnWrite) records.store.setEntry(target, kept);
    records.setTombstone(name, undefined);
    catalog.changed(target);
  }
  if (manifests.length + aliases.length > 0) await edit.finish();
}

/** Records the links and folders that are still as the manifest says, and the modes and times of its files. */
async function recordListed(
  { records, catalog }: VolumeCore,
  edit: Edit,
  folder: string,
  manifest: FileRecord,
  { header, entries }: Manifest,
): Promise<void> {
  for (const listed of header.archive ? entries : []) {
    const [name, entry] = [nameAt(folder, listed.path), contentOfEntry(listed)];
    const [kept, other] = [records.store.entryOf(name), catalog.otherAt(name)];
    if (kept?.traits) continue;
    if (!entry.kind && kept && kept.sha256 === entry.sha256) {
      records.store.setEntry(name, { ...kept, traits: traitsOf(entry) });
      catalog.changed(name);
    } else if (entry.kind && other?.kind === entry.kind && other?.text === entry.text) {
      // Released servers leave a tombstone for the file that a link replaces.
      const versionMs = nextRank(manifest.versionMs, records.store.tombstoneOf(name)?.versionMs ?? 0);
      records.setEntry(name, { ...manifest, versionMs, claim: undefined, writer: "" }, traitsOf(entry));
    }
    await edit.pause();
  }
}
