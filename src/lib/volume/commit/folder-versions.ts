import fs from "node:fs";
import path from "node:path";
import { option } from "../../core/advice.ts";
import { Condition } from "../../core/condition.ts";
import { DfrError, messageOf } from "../../core/errors.ts";
import { manifestNameOf, quoted } from "../../core/names.ts";
import { ignoreFailure } from "../../core/tasks.ts";
import { NO_TRACES } from "../../model/entry.ts";
import type { Manifest } from "../../model/manifest.ts";
import { recordedAmong } from "../../model/order.ts";
import { lstatIfThere, removeQuietly, syncFolder } from "../../runtime/files.ts";
import type { VolumeCore } from "../core.ts";
import {
  existingFolders,
  privateAreaBase,
  removeArea,
  StagingArea,
  stagedBase,
  usualAreaBase,
} from "../stage/staging-area.ts";
import { Commit } from "./commit.ts";
import { hasJournal, JOURNAL_BASE, loadManifest, readJournal } from "./journal.ts";
import { overlap } from "./locks.ts";
import { RealNames } from "./real-names.ts";
import { realFolderOf, VersionCommit } from "./version-commit.ts";

/** A push that was killed and run again at once may find its old connection still open. */
const AREA_WAIT_MS = 500;

/** The version that removes a folder. */
export const NO_VERSION: Manifest = { header: { mirror: {} }, entries: [] };

/** How often a publish that could not be finished is looked at again. */
const STUCK_RETRY_MS = 1000;

/** Gives each push of a folder its staging area, and finishes the publishes that were cut off. */
export class FolderVersions {
  readonly core: VolumeCore;
  /** How long an untouched staging area is kept. */
  readonly #partialMs: number;
  readonly #changed = new Condition();
  readonly #areasInUse = new Set<string>();
  readonly #open = new Set<StagingArea>();
  /** Publishes that could not be finished, by folder. Their manifests stay settling, so nobody takes a part for the whole. */
  readonly #stuck = new Map<string, { areaPath: string; release(): void }>();

  constructor(core: VolumeCore, partialMs: number) {
    this.core = core;
    this.#partialMs = partialMs;
  }

  /** For an area that repair uses. Returns a function that ends the use. */
  useArea(base: string): () => void {
    this.#areasInUse.add(base);
    return () => this.#areasInUse.delete(base);
  }

  /** Whether a folder that holds the name is being pushed. */
  isPushing(name: string): boolean {
    return this.#open.values().some(({ folder }) => overlap(folder, name));
  }

  /** Call `closeArea` afterwards. */
  async openArea(folder: string, { resume }: { resume: boolean }, signal: AbortSignal): Promise<StagingArea> {
    const usual = usualAreaBase(folder);
    if (resume) await this.#changed.until(() => !this.#areasInUse.has(usual), AREA_WAIT_MS, signal);
    const base = resume && !this.#areasInUse.has(usual) ? usual : privateAreaBase();
    const area = new StagingArea(this.core.paths, folder, base, {
      isLink: folder !== "" && new RealNames(this.core).isLeafLink(folder),
    });
    this.#open.add(area);
    this.#areasInUse.add(base);
    return area;
  }

  /** What is staged stays for a resume, if a later push would find it. */
  async closeArea(area: StagingArea): Promise<void> {
    const { folder, base, place, isWorthKeeping } = area;
    this.#open.delete(area);
    const isNeeded = (isWorthKeeping && base === usualAreaBase(folder)) || hasJournal(place.path);
    if (fs.existsSync(place.path) && (!isNeeded || fs.readdirSync(place.path).length === 0))
      await removeArea(place.path);
    this.#areasInUse.delete(base);
    this.#changed.notify();
  }

  /** Removes what a broken-off push has left, unless that is in use or still has to be published. */
  dropArea(areaPath: string): void {
    if (!this.#areasInUse.has(path.basename(areaPath)) && !hasJournal(areaPath))
      fs.rmSync(areaPath, { recursive: true, force: true });
  }

  /** Carries out a journal that is on the disk, under the folder's lock. */
  async carryOut(areaPath: string, commit: VersionCommit, rankMs: number): Promise<void> {
    const { folder } = commit;
    const earlier = this.#holdUp(folder, areaPath);
    if (earlier && earlier !== areaPath) await forget(earlier);
    try {
      await commit.run(rankMs);
    } catch (error) {
      // Nothing is left for a reader to take for the whole. The records are written when there is room.
      if (commit.isWhole && !commit.top) {
        this.#release(folder);
        throw error;
      }
      const message = `${quoted(folder)} is half published. ${messageOf(error)}`;
      const advice = "Its readers wait until another server has it, it is pushed again, or fs is restarted.";
      this.core.log.warn(`${message} ${advice}`, { event: "fault", name: folder });
      ignoreFailure(this.#giveWay(folder, rankMs));
      throw new DfrError("other", `${message} ${advice}`, error);
    }
    await forget(areaPath);
    if (!commit.top) {
      // The area has kept the folder from going with its entries.
      commit.commit.edit.prune(folder);
      await commit.commit.edit.finish();
    }
    this.#release(folder);
  }

  #release(folder: string): void {
    this.#stuck.get(folder)?.release();
    this.#stuck.delete(folder);
  }

  /** Returns the area of an earlier publish that has held the folder up until now. */
  #holdUp(folder: string, areaPath: string): string | undefined {
    const earlier = this.#stuck.get(folder);
    this.#stuck.set(folder, { areaPath, release: this.core.hold(manifestNameOf(folder)) });
    earlier?.release();
    return earlier?.areaPath;
  }

  /** Once another server has the whole version, its ranks and tombstones outrank what is left here, and repair does the rest. */
  async #giveWay(folder: string, rankMs: number): Promise<void> {
    const { directory } = this.core.records;
    const stuck = this.#stuck.get(folder);
    while (stuck && this.#stuck.get(folder) === stuck) {
      const [traces = NO_TRACES] = (await directory.find([manifestNameOf(folder)]))?.found ?? [];
      const isElsewhere = (recordedAmong(traces.copies)?.record.versionMs ?? 0) >= rankMs;
      if (isElsewhere && this.#stuck.get(folder) === stuck) {
        this.#stuck.delete(folder);
        stuck.release();
        return forget(stuck.areaPath);
      }
      await this.#changed.wait(STUCK_RETRY_MS);
    }
  }

  /** For a staging area that a scan has come across. The first scan ends only after its folder is marked as settling. */
  found(areaPath: string): void {
    const base = path.basename(areaPath);
    const { writable, log } = this.core;
    const stats = fs.lstatSync(areaPath, { throwIfNoEntry: false });
    if (!stats?.isDirectory() || this.#areasInUse.has(base)) return;
    const isStuck = [...this.#stuck.values()].some((each) => path.basename(each.areaPath) === base);
    const isJournaled = hasJournal(areaPath);
    if (isStuck || !(isJournaled || (writable && Date.now() - stats.mtimeMs >= this.#partialMs))) return;
    this.#areasInUse.add(base);
    const working = isJournaled ? this.#recover(areaPath) : removeArea(areaPath);
    ignoreFailure(
      working
        .catch((error) => log.warn(`Cannot finish the push in ${areaPath}: ${messageOf(error)}`))
        .finally(() => {
          this.#areasInUse.delete(base);
          this.#changed.notify();
        }),
    );
  }

  async #recover(areaPath: string): Promise<void> {
    const { core } = this;
    const journal = readJournal(areaPath);
    const { digest } = journal;
    const home = fs.realpathSync(path.dirname(areaPath));
    // It was copied or moved here with the folder around it, or is seen through a link.
    if (!existingFolders(core.paths, journal.folder).some((each) => each.path === home)) return;
    const staged = (name: string, key: string): string | undefined => {
      const stagedPath = path.join(areaPath, stagedBase(name, key));
      return lstatIfThere(stagedPath) && stagedPath;
    };
    const folder = realFolderOf(journal.folder, new RealNames(core));
    const stagedManifest = digest && staged(manifestNameOf(journal.folder), digest);
    if (!core.writable && digest !== undefined && !stagedManifest) return;
    this.#holdUp(folder, areaPath);
    if (!core.writable)
      throw new DfrError("denied", `it needs ${option("writable")}. Readers of ${quoted(folder)} wait.`);
    const unlock = await core.locks.folder(folder);
    try {
      const manifestPath = stagedManifest ?? core.paths.pathOf(manifestNameOf(folder));
      const manifest =
        digest === undefined
          ? NO_VERSION
          : await Promise.try(() => loadManifest(fs.openSync(manifestPath, "r"), digest)).catch((error) => {
              if (stagedManifest) throw error;
            });
      if (!manifest) {
        // The manifest is the last thing to move, so this publish has ended, and the folder has changed since.
        this.#release(folder);
        return await forget(areaPath);
      }
      const commit = new VersionCommit(core, { journal, manifest, staged, isReplay: true }, new Commit(core));
      await this.carryOut(areaPath, commit, Math.floor(journal.mtimeMs ?? Date.now()));
      core.log.info(`Finished the publish of ${quoted(folder)} that was cut off.`, {
        event: "recovered",
        name: folder,
      });
    } finally {
      unlock();
    }
  }
}

/** The journal goes first, and for good: an area without its files would pass for a finished publish. */
async function forget(areaPath: string): Promise<void> {
  removeQuietly(path.join(areaPath, JOURNAL_BASE));
  if (fs.existsSync(areaPath)) await syncFolder(areaPath);
  await removeArea(areaPath);
}
