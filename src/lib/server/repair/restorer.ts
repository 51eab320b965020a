import fs from "node:fs";
import { commandBatches } from "../../codec/native/directory-messages.ts";
import type { RestoreFiles, RestoreFilesReply } from "../../codec/native/repair-messages.ts";
import { failureOf } from "../../codec/native/staging-messages.ts";
import { Condition } from "../../core/condition.ts";
import { asDfrError, DfrError, isKind } from "../../core/errors.ts";
import { isManifestName, nameAt, parentName, quoted } from "../../core/names.ts";
import { plural } from "../../core/plural.ts";
import { forEachConcurrently } from "../../core/tasks.ts";
import { textHash } from "../../core/text-hash.ts";
import type { FileRecord, Recorded, Traces } from "../../model/entry.ts";
import { traitsOf } from "../../model/entry.ts";
import type { Manifest } from "../../model/manifest.ts";
import { contentOfEntry } from "../../model/manifest.ts";
import { currentIn, isCovered, rankOfTombstone, tombstoneIn } from "../../model/order.ts";
import { type Subject, standingOf } from "../../model/repair.ts";
import { effectsOf } from "../../model/version.ts";
import type { Step } from "../../volume/commit/commit.ts";
import { commitSteps } from "../../volume/commit/commit.ts";
import { Edit } from "../../volume/commit/edit.ts";
import { loadManifest } from "../../volume/commit/journal.ts";
import { type RepairContext, type Sighting, sight } from "./context.ts";
import { Copier } from "./copier.ts";
import type { Wanted } from "./sources.ts";

/** One batch is copied while the directory is asked about the next. */
const BATCHES_AT_ONCE = 2;

/** One `restore_files`. */
interface Order {
  readonly retiring: string | undefined;

  readonly signal: AbortSignal;
  /** How many files it has restored. */
  restored: number;
}

type Failures = Map<string, DfrError>;

/** Gets the copies that this server is asked to hold. It asks the directory itself which version that is. */
export class Restorer {
  /** Files restored since the start. */
  restored = 0;
  readonly #context: RepairContext;
  readonly #copier: Copier;
  readonly #underWay = new Set<string>();
  readonly #ended = new Condition();

  constructor(context: RepairContext) {
    this.#context = context;
    this.#copier = new Copier(context);
  }

  async restore(
    { names, retiring, tombstones }: RestoreFiles,
    signal: AbortSignal,
  ): Promise<RestoreFilesReply> {
    const { volume, log } = this.#context;
    volume.assertWritable();
    await this.#adopt(tombstones);
    const { manifests = [], files = [] } = Object.groupBy(new Set(names), (name) =>
      isManifestName(name) ? "manifests" : "files",
    );
    const order = { retiring, signal, restored: 0 };
    const failures = await this.#restoreEntries(files, order);
    for (const name of manifests) {
      await this.#alone([name], signal, () => this.#restoreFolder(name, order)).catch((error) => {
        signal.throwIfAborted();
        failures.set(name, asDfrError(error));
      });
    }
    const { restored } = order;
    if (restored > 0)
      log.info(`Restored ${plural(restored, "file")} from other servers.`, { event: "restored", restored });
    const failed = names.flatMap((name, id) => {
      const error = failures.get(name);
      return error ? failureOf(id, error) : [];
    });
    return { failed };
  }

  async #adopt(tombstones: RestoreFiles["tombstones"]): Promise<void> {
    if (tombstones.length === 0) return;
    const { records } = this.#context.volume;
    await records.loaded;
    for (const { name, tombstone } of tombstones) {
      const kept = records.store.get(name);
      // A record that the tombstone covers is replaced by one at its review.
      if (!kept || ("tombstone" in kept && rankOfTombstone(kept.tombstone) < rankOfTombstone(tombstone)))
        records.setTombstone(name, { versionMs: tombstone.versionMs, expired: tombstone.expired });
    }
    await records.store.sync();
    await this.#context.volume.announced();
  }

  /** Several servers may ask for the same names at once. The second then finds them here. */
  async #alone<T>(names: readonly string[], signal: AbortSignal, work: () => Promise<T>): Promise<T> {
    while (names.some((name) => this.#underWay.has(name))) await this.#ended.wait(undefined, signal);
    for (const name of names) this.#underWay.add(name);
    try {
      return await work();
    } finally {
      for (const name of names) this.#underWay.delete(name);
      this.#ended.notify();
    }
  }

  /** Returns undefined if there is nothing to get: it is here, or has been removed. Throws if it cannot be got. */
  #wanted(subject: Subject, sighting: Sighting): Wanted | undefined {
    const { catalog, records } = this.#context.volume;
    const { uploads } = this.#context.volume.staging;
    const { name } = subject;
    const standing = standingOf(subject, sighting);
    const present = catalog.fileAt(name);
    if (!standing || (standing.sha256 && records.entryAt(name)?.sha256 === standing.sha256)) return undefined;
    const { content, sha256, holders } = standing;
    if (present?.settling || uploads.isReceiving(name))
      throw new DfrError("busy", `${quoted(name)} is being written.`);
    if (present && !records.recordOf(present))
      throw new DfrError("denied", `${quoted(name)} was put there by hand, so it is not replaced.`);
    const others = holders.flatMap(({ server }) => (server.id === sighting.self ? [] : server));
    if (!sha256 || others.length === 0)
      throw new DfrError("not-found", `No connected server has a good copy of ${quoted(name)}.`);
    const first = textHash(name) % others.length;
    return { name, content, sha256, sources: [...others.slice(first), ...others.slice(0, first)] };
  }

  /** `listed` has what a manifest says of the names, with the manifest's record. */
  #restoreEntries(names: string[], order: Order, listed?: ReadonlyMap<string, Recorded>): Promise<Failures> {
    const { volume } = this.#context;
    return this.#alone(names, order.signal, async () => {
      const failures: Failures = new Map();
      if (names.length === 0) return failures;
      const sighting = await sight(this.#context, names, order.retiring);
      const [files, steps]: [Wanted[], Step[]] = [[], []];
      const removals: RestoreFiles["tombstones"] = [];
      let room = volume.freeBytes;
      for (const subject of sighting.subjects) {
        const { name, traces } = subject;
        const [pushed, tombstone] = [listed?.get(name), tombstoneIn(traces)];
        try {
          const wanted = this.#wanted(subject, sighting);
          // A released server tells of links, folders and modes only in its manifests.
          const isUntold = pushed !== undefined && pushed.record.writer === undefined;
          if (wanted?.content.kind) steps.push({ name, entry: wanted.content });
          else if (wanted) {
            if (wanted.content.size > room) throw noRoom(name);
            room -= wanted.content.size;
            files.push(
              isUntold && pushed.sha256 === wanted.sha256
                ? { ...wanted, content: { ...traitsOf(pushed), ...wanted.content } }
                : wanted,
            );
          } else if (pushed?.kind && isUntold && isOutrankedBy(pushed, traces))
            steps.push({ name, entry: pushed });
          else if (pushed && !currentIn(traces)) {
            // Without its tombstone, a name that the manifest lists would count as lost.
            if (tombstone && isCovered(pushed, tombstone)) removals.push({ name, tombstone });
            else if (pushed.kind && (isUntold || !volume.records.directory.hasNotes))
              steps.push({ name, entry: pushed });
          }
        } catch (error) {
          failures.set(name, asDfrError(error));
        }
      }
      await this.#adopt(removals);
      const { outcomes } = steps.length > 0 ? await commitSteps(volume, { steps }) : { outcomes: [] };
      for (const [index, { name }] of steps.entries())
        if (outcomes[index] instanceof DfrError) failures.set(name, outcomes[index]);
      const failed = files.length > 0 ? await this.#copier.copy(files, order.signal) : new Map();
      order.restored += files.length - failed.size;
      this.restored += files.length - failed.size;
      return new Map([...failures, ...failed]);
    });
  }

  /**
   * The manifest comes last, after the whole folder. If the sources go away halfway, a first manifest is kept all the
   * same: they may never return, and without it the part that has arrived would pass for the whole.
   */
  async #restoreFolder(name: string, order: Order): Promise<void> {
    const folder = parentName(name);
    const sighting = await sight(this.#context, [name], order.retiring);
    const [wanted] = sighting.subjects.flatMap((subject) => this.#wanted(subject, sighting) ?? []);
    if (!wanted) return;
    const { record } = wanted.content;
    // What a released server wrote has links and modes in its manifest alone, so that is only ever copied whole.
    const mayBeKept = record.writer !== undefined && !this.#context.volume.catalog.get(name);
    let breakOff: unknown;
    await this.#copier.copyAfter(wanted, order.signal, async (staged) => {
      const manifest = await loadManifest(fs.openSync(staged, "r"), wanted.sha256);
      await this.#dropUnlisted(name, manifest, record.versionMs);
      await this.#restoreListed(folder, manifest, record, order).catch((error) => {
        if (!mayBeKept || !(order.signal.aborted || isKind(error, "unreachable"))) throw error;
        breakOff = error;
      });
    });
    if (breakOff) throw breakOff;
  }

  /** For a server that has missed a push with `delete`. Removes what our old manifest lists and the new one does not. */
  async #dropUnlisted(manifestName: string, manifest: Manifest, versionMs: number): Promise<void> {
    const { volume } = this.#context;
    const { catalog, records } = volume;
    const old = catalog.get(manifestName);
    if (!manifest.header.mirror || !old?.sha256) return;
    const { entries } = await loadManifest(volume.openVersion(old), old.sha256);
    const listed = entries.map((entry) => ({ path: entry.path, content: contentOfEntry(entry) }));
    const edit = new Edit(volume);
    for (const { path } of effectsOf(manifest, listed).removed) {
      const name = nameAt(parentName(manifestName), path);
      const record = records.store.entryOf(name)?.record;
      if (record && record.versionMs < versionMs) edit.dropRecorded(name, { versionMs: record.versionMs });
      await edit.pause();
    }
    await edit.finish();
  }

  /** Each entry is taken as it is now, so a later change or removal of one is not undone. */
  async #restoreListed(
    folder: string,
    { entries }: Manifest,
    record: FileRecord,
    order: Order,
  ): Promise<void> {
    const { catalog, records, freeBytes } = this.#context.volume;
    const listed = new Map<string, Recorded>();
    let bytes = 0;
    for (const entry of entries) {
      const name = nameAt(folder, entry.path);
      const present = catalog.fileAt(name);
      // It was put there by hand, and stays. Its name is repaired by itself, on another server.
      if (name === "" || (present && !present.settling && !records.recordOf(present))) continue;
      listed.set(name, { ...contentOfEntry(entry), record });
      if (!present && entry.kind === "file") bytes += entry.size;
    }
    if (bytes > freeBytes) throw noRoom(folder);
    await forEachConcurrently(commandBatches(listed.keys()), BATCHES_AT_ONCE, async (batch) => {
      // A file that is lost everywhere must not keep the rest of its folder short of copies.
      const failures = (await this.#restoreEntries(batch, order, listed)).values();
      const failure = failures.find(({ kind }) => kind !== "not-found");
      if (failure) throw failure;
    });
  }
}

/** For a link or a folder that a released server has taken while we were away. */
function isOutrankedBy(pushed: Recorded, traces: Traces): boolean {
  const present = currentIn(traces);
  return present?.record !== undefined && present.record.versionMs < pushed.record.versionMs;
}

function noRoom(name: string): DfrError {
  return new DfrError("disk", `The server has no room for ${quoted(name)}.`);
}
