import fs, { type Stats } from "node:fs";
import type { Scope } from "../auth/scope.ts";
import { changedError, refusal } from "../codec/native/refusals.ts";
import { option } from "../core/advice.ts";
import { codeOf, DfrError } from "../core/errors.ts";
import { debugError, type Log } from "../core/log.ts";
import { parentName, quoted } from "../core/names.ts";
import { andThen, ignoreFailure, type MaybePromise } from "../core/tasks.ts";
import { sleep } from "../core/time.ts";
import { type Requester, TransferLog } from "../net/transfer-log.ts";
import { freeBytes, realPathOfOpenFile } from "../runtime/files.ts";
import type { Change } from "./commit/commit.ts";
import { commitSteps } from "./commit/commit.ts";
import { FolderVersions } from "./commit/folder-versions.ts";
import { Locks } from "./commit/locks.ts";
import { migrateRecords } from "./commit/migrate.ts";
import { Reviewer } from "./commit/reviewer.ts";
import type { Announced, VolumeCore } from "./core.ts";
import { HashCache } from "./hash/hash-cache.ts";
import { Hasher } from "./hash/hasher.ts";
import { damagedError, RotCheck } from "./hash/rot-check.ts";
import { Scrubber } from "./hash/scrubber.ts";
import { VolumeHealth } from "./health.ts";
import { notHere, Paths, refuseManifest } from "./paths.ts";
import { RateLimit } from "./rate-limit.ts";
import { RepairPace } from "./repair-pace.ts";
import { Scanner } from "./scan/scanner.ts";
import { Settler } from "./scan/settler.ts";
import { OpenFile } from "./serve/open-file.ts";
import { SlotQueue } from "./serve/slot-queue.ts";
import { type SlotRule, Slots } from "./serve/slots.ts";
import type { ArrivingFile, Demand, VolumeUpstreams } from "./serve/upstream.ts";
import { VersionGuard } from "./serve/version-guard.ts";
import { MULTIPARTS_BASE, Multiparts } from "./stage/multiparts.ts";
import { isStagingArea } from "./stage/staging-area.ts";
import { Uploads } from "./stage/uploads.ts";
import { Catalog, type CatalogEntry, entryOf } from "./table/catalog.ts";
import { HeldContents } from "./table/held-contents.ts";
import { type RecordDefaults, Records } from "./table/records.ts";
import { stampOf } from "./table/stamp.ts";

/** Long enough for a file that was just renamed into place to be confirmed. */
const SETTLING_WAIT_MS = 100;
/** An append cannot begin until the file that it adds to has settled. */
const APPEND_WAIT_MS = 5000;
/** A transfer ends before its door has told the peer so. */
const LAST_REPLIES_MS = 100;
const FOLLOW_ROOT_MS = 250;
const { O_RDONLY, O_NONBLOCK = 0 } = fs.constants;

export interface VolumeOptions extends RecordDefaults {
  readonly folder: string;
  readonly cacheFolder: string;
  readonly excludes: readonly string[];
  readonly slotRules: readonly SlotRule[];
  readonly sendRate?: number;
  readonly receiveRate?: number;
  readonly repairRate?: number;
  /** How often every file is read again. Without it, none is. */
  readonly scrubMs?: number;
  readonly writable: boolean;
  readonly watch: boolean;
  readonly settleMs: number;
  readonly rescanMs: number;
  readonly partialMs: number;
  readonly logTransfers: boolean;
  readonly log: Log;
}

/** How long to wait for a file that is settling. */
export interface SettlingWait {
  readonly settlingMs?: number;
  /** Of whoever asks. */
  readonly scope?: Scope;
  readonly signal?: AbortSignal;
}

interface OpenVersion {
  readonly fd: number;
  readonly stats: Stats;
  readonly entry: CatalogEntry;
}

/** The served folder. Every door goes through it, so all obey the same paths, slots, rates and uploads. */
export class Volume implements VolumeCore {
  readonly paths: Paths;
  readonly catalog = new Catalog();
  readonly slots: Slots;
  readonly queue: SlotQueue;
  readonly sendRate = new RateLimit();
  readonly receiveRate = new RateLimit();
  readonly transfers: TransferLog;
  readonly repairPace: RepairPace;
  readonly scrubber: Scrubber;
  readonly records: Records;
  readonly reviewer: Reviewer;
  readonly uploads: Uploads;
  readonly multiparts: Multiparts;
  readonly versions: FolderVersions;
  readonly contents: HeldContents;
  readonly hasher: Hasher;
  readonly scanner: Scanner;
  readonly writable: boolean;
  readonly health: VolumeHealth;
  readonly locks = new Locks();
  readonly log: Log;
  announced: () => Promise<Announced> = async () => "no-directory";
  /** Has repair make the further copies that a door's upload should have. Resolves to how many are still lacking. */
  replicate: (name: string) => Promise<number> = async () => 0;
  /** Set before the first door opens, if the server has upstreams. */
  upstreams: VolumeUpstreams | undefined;
  readonly #settler: Settler;
  readonly #cache: HashCache;

  readonly #stop = new AbortController();
  #draining = false;
  readonly #scrubMs: number | undefined;

  constructor(options: VolumeOptions) {
    const { catalog } = this;
    const { log } = options;
    const paths = new Paths(options.folder, options.excludes);
    this.paths = paths;
    this.writable = options.writable;
    this.log = log;
    this.sendRate.bytesPerSecond = options.sendRate ?? Number.POSITIVE_INFINITY;
    this.receiveRate.bytesPerSecond = options.receiveRate ?? Number.POSITIVE_INFINITY;
    this.slots = new Slots(options.slotRules, (name) => catalog.changed(name));
    this.queue = new SlotQueue(this.slots);
    this.health = new VolumeHealth(log);
    this.transfers = new TransferLog(options.logTransfers ? log : undefined);
    this.repairPace = new RepairPace(this.transfers, options.repairRate);
    this.#scrubMs = options.scrubMs;
    this.scrubber = new Scrubber({
      catalog,
      pace: this.repairPace,
      open: (entry) => this.openVersion(entry),
      reportDamage: (entry) => this.hasher.reportDamage(entry),
    });
    this.#cache = new HashCache({ folder: options.cacheFolder, root: paths.root, catalog, log });
    this.hasher = new Hasher({
      catalog,
      cache: this.#cache,
      log,
      open: (entry) => this.openVersion(entry),
      isServing: () => this.transfers.running > 0,
    });

    const records = new Records(
      {
        paths,
        catalog,
        log,
        health: this.health,
        writable: options.writable,
        announced: () => this.announced(),
        reportDamage: (entry) => this.hasher.reportDamage(entry),
      },
      options,
    );
    this.records = records;
    this.#settler = new Settler(catalog, paths, {
      settleMs: options.settleMs,
      reexamine: (name) => this.scanner.examine(name),
    });
    this.uploads = new Uploads(this, {
      rate: this.receiveRate,
      transfers: this.transfers,
      partialMs: options.partialMs,
      assertWritable: () => this.assertWritable(),
      openPublished: async (name) =>
        this.#lookAgain(name) ? this.#openCurrent(name, { settlingMs: APPEND_WAIT_MS }) : undefined,
    });
    this.multiparts = new Multiparts(this, options.partialMs);
    this.contents = new HeldContents(catalog, (entry) => this.openVersion(entry));
    this.versions = new FolderVersions(this, options.partialMs);
    this.scanner = new Scanner({
      ...options,
      paths,
      catalog,
      settler: this.#settler,
      unreadable: this.health.unreadable,
      foundTemporary: (filePath) => {
        if (isStagingArea(filePath)) this.versions.found(filePath);
        else if (!this.writable) return;
        else if (filePath.endsWith(MULTIPARTS_BASE)) ignoreFailure(this.multiparts.clearAbandoned());
        else this.uploads.clearIfStale(filePath);
      },
    });
    this.reviewer = new Reviewer(
      this,
      (name) => this.uploads.isReceiving(name) || this.versions.isPushing(name),
    );
  }

  get freeBytes(): number {
    return freeBytes(this.paths.root);
  }

  /** Starts the background work. Resolves once the folder has been read; files are served before that. */
  async start(): Promise<void> {
    const { signal } = this.#stop;
    const { promise, resolve } = Promise.withResolvers<void>();
    const onScanned = async (): Promise<void> => {
      this.#cache.scanned();
      await this.records.loaded;
      if (this.writable && !this.health.scanned)
        await migrateRecords(this).catch((error) => debugError("bring the records up to date", error));
      await this.records.findLosses();
      this.health.scanned = true;
      resolve();
    };
    await Promise.all([this.#cache.load(), this.records.loaded]);
    const tasks = {
      scanner: this.scanner.run(signal, onScanned),
      settler: this.#settler.run(signal),
      hasher: this.hasher.run(signal),
      reviewer: this.reviewer.run(signal),
      ...(this.#scrubMs && { scrubber: this.scrubber.run(this.#scrubMs, signal) }),
      "root watcher": this.#keepFollowingRoot(signal),
    };
    for (const [task, running] of Object.entries(tasks)) {
      running.catch((error) => signal.aborted || this.health.taskDied(task, error));
    }
    await promise;
  }

  async #keepFollowingRoot(signal: AbortSignal): Promise<never> {
    for (;;) {
      await sleep(FOLLOW_ROOT_MS, signal);
      this.#followRoot();
    }
  }

  /** No watcher tells of a link that is pointed elsewhere, or of a folder that is swapped or unmounted. */
  #followRoot(): void {
    const { paths } = this;
    const before = paths.root;
    if (!paths.followRoot()) return;
    if (paths.root !== before) this.log.info(`Now serving ${paths.root}.`, { event: "moved" });
    this.health.scanned = false;
    this.records.open();
    this.scanner.restart();
  }

  /** Takes no new transfers, and waits up to `ms` for the running ones. Resolves to how many are left. */
  async drain(ms: number): Promise<number> {
    this.#draining = true;
    if (this.transfers.running === 0) return 0;
    await this.transfers.finished.until(() => this.transfers.running === 0, ms);
    await sleep(LAST_REPLIES_MS);
    return this.transfers.running;
  }

  stop(): void {
    this.#stop.abort();
    this.#cache.flush();
  }

  /** The version that would be served now. Takes no slot. Throws `not-found` or `settling`. It also finds manifests. */
  describe(name: string, wait: SettlingWait & Demand = {}): MaybePromise<Readonly<CatalogEntry>> {
    return andThen(
      this.#fromUpstream(name, wait),
      (arriving) =>
        arriving?.entry ??
        andThen(this.#openCurrent(name, wait), ({ fd, entry }) => {
          fs.closeSync(fd);
          return entry;
        }),
    );
  }

  /** The catalog's entry, after a look at the disk if there is none. It asks no upstream. */
  find(name: string): CatalogEntry | undefined {
    return this.#lookAgain(name);
  }

  #fromUpstream(
    name: string,
    demand: Demand & Pick<SettlingWait, "scope">,
  ): Promise<ArrivingFile | undefined> | undefined {
    if (!this.upstreams) return undefined;
    demand.scope?.demand("read", name);
    return this.upstreams.prepare(name, demand);
  }

  /** Takes a slot until the file is closed. Throws as `describe` does, or `busy`. */
  open(name: string, requester: Requester, settlingMs?: number): MaybePromise<OpenFile> {
    this.#assertRunning();
    const { signal, scope, door } = requester;
    if (door === "repair") return this.#openPresent(name, requester, settlingMs);
    if (door !== "native") refuseManifest(name);
    const demand = { signal, scope, reading: true, direct: door !== "native" };
    return andThen(this.#fromUpstream(name, demand), (arriving) =>
      arriving ? this.#openArriving(arriving, requester) : this.#openPresent(name, requester, settlingMs),
    );
  }

  /** Only we write the working file, and it has no index yet, so there is no change or rot to look for. */
  #openArriving(arriving: ArrivingFile, requester: Requester): OpenFile {
    this.#assertRunning();
    const { entry } = arriving;
    const fd = arriving.open();
    try {
      return new OpenFile({
        entry,
        fd,
        arriving,
        releaseSlot: this.slots.take(entry.name, { announced: requester.door === "native" }),
        rate: this.sendRate,
        transfer: this.transfers.begin("sent", entry.name, requester),
        signal: requester.signal,
        guard: { isIntact: () => true },
        rotCheck: { passes: () => true, passedCrc: undefined },
        onDamaged() {},
        onChanged() {},
      });
    } catch (error) {
      fs.closeSync(fd);
      throw error;
    }
  }

  #openPresent(name: string, requester: Requester, settlingMs?: number): MaybePromise<OpenFile> {
    const isRepair = requester.door === "repair";
    return andThen(
      this.#openCurrent(name, { settlingMs, signal: requester.signal, scope: requester.scope }),
      (opened) => {
        const { fd, stats, entry } = opened;
        try {
          // Again, since a shutdown may have begun during the wait.
          this.#assertRunning();
          return new OpenFile({
            entry,
            fd,
            // Slots are for clients, who must not wait for a repair.
            releaseSlot: isRepair
              ? () => {}
              : this.slots.take(entry.name, { announced: requester.door === "native" }),
            rate: this.sendRate,
            transfer: this.transfers.begin("sent", entry.name, requester),
            signal: requester.signal,
            guard: new VersionGuard(fd, stats, () => this.paths.pathOf(entry.name)),
            rotCheck: new RotCheck(entry, fd, this.hasher.indexes),
            onDamaged: () => this.hasher.reportDamage(entry),
            onChanged: () => this.scanner.examine(entry.name),
          });
        } catch (error) {
          fs.closeSync(fd);
          throw error;
        }
      },
    );
  }

  assertWritable(): void {
    if (!this.writable)
      throw new DfrError("denied", `This server is read-only. Start it with ${option("writable")}.`);
    if (this.health.isRetiring)
      throw new DfrError("unreachable", "This server is being retired, and takes no more uploads.");
    this.#assertRunning();
    if (this.paths.isLinked) this.#followRoot();
  }

  publish(name: string, sha256: string | undefined, record?: () => void): CatalogEntry {
    const own = fs.lstatSync(this.paths.pathOf(name));
    const entry = { ...entryOf(name, own), sha256, settling: false };
    this.catalog.set(entry);
    record?.();
    this.#settler.publish(entry);
    this.scanner.examine(name, "written", own);
    if (sha256) this.#cache.remember(entry);
    return entry;
  }

  hold(name: string): () => void {
    const release = this.scanner.hold(name);
    this.catalog.set({ name, size: 0, mtimeMs: 0, mode: 0, executable: false, version: "", settling: true });
    this.catalog.changed(name);
    return release;
  }

  dropPartial(partialPath: string): void {
    this.uploads.clearIfStale(partialPath, Number.NEGATIVE_INFINITY);
  }

  /** For a door. See `commitSteps`. Throws the first refusal. */
  async commit(change: Change, move?: () => Promise<void>): Promise<Announced> {
    this.assertWritable();
    const { outcomes, announced } = await commitSteps(this, change, move);
    const fault = outcomes.find((outcome) => outcome instanceof DfrError);
    if (fault) throw fault;
    return announced;
  }

  #assertRunning(): void {
    if (this.#draining) throw new DfrError("unreachable", "The server is shutting down.");
  }

  /** Finds a file that the watcher has missed, or has not told us of yet. */
  #lookAgain(name: string): CatalogEntry | undefined {
    if (
      !this.catalog.get(name) &&
      name !== "" &&
      this.paths.isServed(name) &&
      this.paths.resolve(parentName(name))
    ) {
      this.scanner.examine(name, "scanned");
    }
    return this.catalog.find(name);
  }

  #openCurrent(
    name: string,
    { settlingMs = SETTLING_WAIT_MS, signal, scope }: SettlingWait,
    confirmed?: CatalogEntry,
  ): MaybePromise<OpenVersion> {
    scope?.demand("read", name);
    if (this.paths.isLinked) this.#followRoot();
    const entry = this.#lookAgain(name);
    if (!entry) {
      this.health.assertReadable(name);
      throw notHere(name);
    }
    scope?.demand("read", name, entry.target);
    if (!entry.settling && entry !== confirmed && this.reviewer.isDoubtful(entry))
      return this.reviewer
        .confirm(entry, signal)
        .then(() => this.#openCurrent(name, { settlingMs, signal, scope }, entry));
    if (entry.damaged) throw damagedError(entry.name);
    try {
      if (!entry.settling) return this.#openExactly(entry);
    } catch (error) {
      if (!(error instanceof DfrError) || error.kind !== "changed") throw error;
    }
    if (settlingMs <= 0) throw refusal("settling", name);
    const untilMs = performance.now() + settlingMs;
    const isDecided = (): boolean => this.catalog.find(name)?.settling !== true;
    return this.catalog.updated
      .until(isDecided, settlingMs, signal)
      .then(() => this.#openCurrent(name, { settlingMs: untilMs - performance.now(), signal, scope }));
  }

  /** A descriptor for exactly this version, with no slot. The caller closes it. Throws `changed`. */
  openVersion(entry: CatalogEntry): number {
    return this.#openExactly(entry).fd;
  }

  #openExactly(entry: CatalogEntry): OpenVersion {
    const filePath = this.paths.pathOf(entry.name);
    let fd: number | undefined;
    try {
      // Without O_NONBLOCK, a FIFO put in the file's place would hang the whole server.
      fd = fs.openSync(filePath, O_RDONLY | O_NONBLOCK);
      const realPath = realPathOfOpenFile(fd, filePath);
      if (realPath !== filePath && !this.paths.mayServeAs(realPath, entry.name))
        this.catalog.delete(entry.name);
      else {
        const stats = fs.fstatSync(fd);
        if (stampOf(stats) === entry.version && stats.nlink !== 0) return { fd, stats, entry };
      }
    } catch (error) {
      debugError(`open ${quoted(entry.name)}`, error);
      const code = codeOf(error);
      if (code === "EMFILE" || code === "ENFILE") {
        throw new DfrError(
          "unreachable",
          "The server has too many files open. Try again, or raise its ulimit -n.",
        );
      }
    }
    if (fd !== undefined) fs.closeSync(fd);
    // From the top, because it may be a folder above the file that has been swapped.
    for (let end = entry.name.indexOf("/"); end > 0; end = entry.name.indexOf("/", end + 1)) {
      this.scanner.examine(entry.name.slice(0, end));
    }
    this.scanner.examine(entry.name);
    if (this.catalog.get(entry.name) === entry)
      throw new DfrError("other", `The server cannot read ${quoted(entry.name)}.`);
    throw changedError(entry.name);
  }
}
