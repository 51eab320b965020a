import fs from "node:fs";
import path from "node:path";
import { BLOCK_BYTES, PIECE_BYTES } from "../../codec/native/pieces.ts";
import { required } from "../../core/assert.ts";
import { asDfrError, DfrError } from "../../core/errors.ts";
import { debugError } from "../../core/log.ts";
import { parentName } from "../../core/names.ts";
import { forEachConcurrently } from "../../core/tasks.ts";
import type { Outcome } from "../../net/native/server-session.ts";
import type { TransferMeter } from "../../net/transfer-log.ts";
import { removeQuietly } from "../../runtime/files.ts";
import { syncAndClose } from "../../runtime/group-sync.ts";
import { defaultMode } from "../../runtime/permissions.ts";
import type { Destination } from "../../transfer/read/destination.ts";
import { Fetcher } from "../../transfer/read/fetcher.ts";
import type { Step } from "../../volume/commit/commit.ts";
import { commitSteps } from "../../volume/commit/commit.ts";
import { dropReplacedCopy, replacedCopyOf } from "../../volume/commit/replaced-copies.ts";
import { storeError } from "../../volume/paths.ts";
import { existingFolders, stagedBase, usualAreaBase } from "../../volume/stage/staging-area.ts";
import type { Folder } from "../../volume/stage/targets.ts";
import { folderAt } from "../../volume/stage/targets.ts";
import type { RepairContext } from "./context.ts";
import type { Wanted } from "./sources.ts";
import { RepairTask } from "./sources.ts";

/** Files are committed in groups, which share the syncs of their folders and one message to the directory. */
const GROUP_FILES = 250;
const GROUP_BYTES = 16 * 1024 * 1024;
const GROUP_MS = 200;
const SYNCS_AT_ONCE = 32;
/** No folder has this name, so no push has this area. */
const AREA_BASE = usualAreaBase("\0repair");

type Failures = Map<string, DfrError>;

/** A whole, checked file in an area. */
interface Staged extends Step {
  readonly from: string;
  readonly transfer: TransferMeter;
}

/** Has the fetcher bring files from other servers into a staging area, checked by their SHA-256, and commits them. */
export class Copier {
  readonly #context: RepairContext;
  /** One on each disk. What a broken-off copy has left there is gone on with. */
  readonly #areas = new Map<string, Folder>();
  #users = 0;

  constructor(context: RepairContext) {
    this.#context = context;
  }

  /** Resolves to the failures, by name. One file's failure does not stop the rest. */
  async copy(files: readonly Wanted[], signal: AbortSignal): Promise<Failures> {
    const failures: Failures = new Map();
    let group: { steps: Staged[]; bytes: number } = { steps: [], bytes: 0 };
    const commits: Promise<void>[] = [];
    let timer: ReturnType<typeof setTimeout> | undefined;
    const flush = (): void => {
      clearTimeout(timer);
      const { steps } = group;
      group = { steps: [], bytes: 0 };
      if (steps.length > 0) commits.push(this.#commit(steps, failures, signal));
    };
    await this.#withAreas(async () => {
      try {
        await this.#fetch(files, failures, signal, (step, bytes) => {
          if (group.steps.length === 0) timer = setTimeout(flush, GROUP_MS);
          group.bytes += bytes;
          if (group.steps.push(step) === GROUP_FILES || group.bytes >= GROUP_BYTES) flush();
        });
      } finally {
        flush();
        await Promise.all(commits);
      }
    });
    return failures;
  }

  /** Commits the file only after `before`, which may read it at the path that it is given. */
  copyAfter(file: Wanted, signal: AbortSignal, before: (staged: string) => Promise<void>): Promise<void> {
    return this.#withAreas(async () => {
      const [failures, steps]: [Failures, Staged[]] = [new Map(), []];
      await this.#fetch([file], failures, signal, (step) => steps.push(step));
      for (const { from, transfer } of steps) {
        await before(from).catch((error) => {
          removeQuietly(from);
          transfer.finish(false);
          throw error;
        });
      }
      await this.#commit(steps, failures);
      for (const failure of failures.values()) throw failure;
    });
  }

  async #fetch(
    files: readonly Wanted[],
    failures: Failures,
    signal: AbortSignal,
    onStaged: (step: Staged, bytes: number) => void,
  ): Promise<void> {
    const { volume } = this.#context;
    const task = new RepairTask(this.#context, files, signal);
    const areas = new Map<string, Folder>();
    const startedMs = performance.now();
    const into: Destination = {
      landed: [],
      open: ({ name }) => {
        const { sha256, content } = required(task.files.get(name), "the wanted file");
        const area = areas.get(parentName(name)) ?? this.#areaFor(parentName(name));
        areas.set(parentName(name), area);
        const present = volume.catalog.fileAt(name) && volume.paths.pathOf(name);
        return {
          path: area.prefix + stagedBase(name, sha256),
          sha256,
          fresh: content.size <= BLOCK_BYTES,
          chosen: { mtimeMs: content.mtimeMs, mode: defaultMode(content.executable === true) },
          seed: content.size > PIECE_BYTES ? (present ?? replacedCopyOf(volume.paths, name)) : undefined,
        };
      },
      done({ name, path: from }, { size, resumedBytes, reusedBytes, sources: [source] }) {
        const { sha256, content } = required(task.files.get(name), "the wanted file");
        const transfer = volume.traffic.transfers.begin(
          "received",
          name,
          {
            door: "repair",
            peer: source?.address ?? "this server",
          },
          startedMs,
        );
        transfer.moved(size - resumedBytes - reusedBytes);

        if (size > PIECE_BYTES) dropReplacedCopy(volume.paths, name);
        onStaged({ name, from, transfer, entry: { ...content, sha256, damaged: undefined } }, size);
      },
      failed(name, error) {
        signal.throwIfAborted();
        failures.set(name, asDfrError(error));
      },
    };
    try {
      await new Fetcher(task, into).fetch(
        files.map(({ name, content, sha256 }) => ({ name, content: { ...content, sha256 }, copies: 1 })),
      );
    } finally {
      task.end();
    }
  }

  /** It does not reject. With a signal, it lets clients go first. */
  async #commit(steps: readonly Staged[], failures: Failures, signal?: AbortSignal): Promise<void> {
    const { volume } = this.#context;
    let outcomes: Outcome[];
    try {
      if (signal) await volume.traffic.repairPace.admit("received", 0, signal);
      const onDisk = steps.filter(({ from }) => !this.#areas.get(path.dirname(from))?.inMemory);
      await forEachConcurrently(onDisk, SYNCS_AT_ONCE, async ({ from }) =>
        syncAndClose(fs.openSync(from, "r+"), { inMemory: false }),
      );
      ({ outcomes } = await commitSteps(volume, { steps }));
    } catch (error) {
      outcomes = steps.map(({ name }) => storeError(name, error));
    }
    for (const [index, { name, from, transfer }] of steps.entries()) {
      transfer.finish(!(outcomes[index] instanceof DfrError));
      if (!(outcomes[index] instanceof DfrError)) continue;
      failures.set(name, outcomes[index]);
      removeQuietly(from);
    }
  }

  /** At the top of the folder's disk, so that a rename can put a file in place and no folder is kept from going. */
  #areaFor(folder: string): Folder {
    const [nearest, ...above] = existingFolders(this.#context.volume.paths, folder).map((each) => each.path);
    if (nearest === undefined) throw new DfrError("disk", "The served folder is missing on the server.");
    const { dev, gid } = fs.statSync(nearest);
    // A folder may hand its group on to what is made in it.
    const isAlike = (stats: fs.Stats): boolean => stats.dev === dev && stats.gid === gid;
    const top = above.findLast((each) => isAlike(fs.statSync(each)) && isWritable(each)) ?? nearest;
    const areaPath = path.join(top, AREA_BASE);
    try {
      fs.mkdirSync(areaPath, { recursive: true, mode: 0o700 });
    } catch (error) {
      throw storeError(folder, error);
    }
    const area = this.#areas.get(areaPath) ?? folderAt(areaPath);
    this.#areas.set(areaPath, area);
    return area;
  }

  /** The last user removes the areas that are empty. */
  async #withAreas(work: () => Promise<void>): Promise<void> {
    const endUse = this.#context.volume.staging.versions.useArea(AREA_BASE);
    this.#users++;
    try {
      await work();
    } finally {
      if (--this.#users === 0) endUse();
      for (const area of this.#users === 0 ? this.#areas.keys() : []) {
        this.#areas.delete(area);
        try {
          fs.rmdirSync(area);
        } catch (error) {
          debugError(`remove ${area}`, error);
        }
      }
    }
  }
}

function isWritable(folder: string): boolean {
  try {
    fs.accessSync(folder, fs.constants.W_OK);
    return true;
  } catch {
    return false;
  }
}
