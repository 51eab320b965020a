import fs from "node:fs";
import { option } from "../core/advice.ts";
import { DfrError } from "../core/errors.ts";
import { debugError, type Log } from "../core/log.ts";
import { ignoreFailure, type MaybePromise } from "../core/tasks.ts";
import { sleep } from "../core/time.ts";
import type { Requester } from "../net/transfer-log.ts";
import { freeBytes } from "../runtime/files.ts";
import type { Change } from "./commit/commit.ts";
import { commitSteps } from "./commit/commit.ts";
import { FolderVersions } from "./commit/folder-versions.ts";
import { Locks } from "./commit/locks.ts";
import { migrateRecords } from "./commit/migrate.ts";
import { Reviewer } from "./commit/reviewer.ts";
import type { Announced, VolumeCore } from "./core.ts";
import { HashCache } from "./hash/hash-cache.ts";
import { Hasher } from "./hash/hasher.ts";
import { Scrubber } from "./hash/scrubber.ts";
import { VolumeHealth } from "./health.ts";
import { Paths } from "./paths.ts";
import { Scanner } from "./scan/scanner.ts";
import { Settler } from "./scan/settler.ts";
import type { OpenFile } from "./serve/open-file.ts";
import type { SettlingWait } from "./serve/reader.ts";
import { Reader } from "./serve/reader.ts";
import type { TrafficOptions } from "./serve/traffic.ts";
import { Traffic } from "./serve/traffic.ts";
import type { Demand, VolumeUpstreams } from "./serve/upstream.ts";
import { MULTIPARTS_BASE, Multiparts } from "./stage/multiparts.ts";
import { isStagingArea } from "./stage/staging-area.ts";
import { Uploads } from "./stage/uploads.ts";
import { Catalog, type CatalogEntry, entryOf } from "./table/catalog.ts";
import { HeldContents } from "./table/held-contents.ts";
import { type RecordDefaults, Records } from "./table/records.ts";

/** An append cannot begin until the file that it adds to has settled. */
const APPEND_WAIT_MS = 5000;
/** A transfer ends before its door has told the peer so. */
const LAST_REPLIES_MS = 100;
const FOLLOW_ROOT_MS = 250;
export interface VolumeOptions extends RecordDefaults, TrafficOptions {
  readonly folder: string;
  readonly cacheFolder: string;
  readonly excludes: readonly string[];
  /** How often every file is read again. Without it, none is. */
  readonly scrubMs?: number;
  readonly writable: boolean;
  readonly watch: boolean;
  readonly settleMs: number;
  readonly rescanMs: number;
  readonly partialMs: number;
}

/** The served folder. Every door goes through it, so all obey the same paths, slots, rates and uploads. */
export class Volume implements VolumeCore {
  readonly paths: Paths;
  readonly catalog = new Catalog();
  readonly traffic: Traffic;
  readonly scrubber: Scrubber;
  readonly records: Records;
  readonly reviewer: Reviewer;
  /** What is on its way in, and not committed yet. */
  readonly staging: {
    readonly uploads: Uploads;
    readonly multiparts: Multiparts;
    readonly versions: FolderVersions;
    readonly contents: HeldContents;
  };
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
  readonly #reader = new Reader(this);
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
    this.traffic = new Traffic(options, (name) => catalog.changed(name));
    this.health = new VolumeHealth(log);
    this.#scrubMs = options.scrubMs;
    this.scrubber = new Scrubber({
      catalog,
      pace: this.traffic.repairPace,
      open: (entry) => this.openVersion(entry),
      reportDamage: (entry) => this.hasher.reportDamage(entry),
    });
    this.#cache = new HashCache({
      folder: options.cacheFolder,
      root: paths.root,
      catalog,
      log,
      recorded: ({ name, version }) => {
        const kept = this.records.store.entryOf(name);
        return kept?.version === version ? kept.sha256 : undefined;
      },
    });
    this.hasher = new Hasher({
      catalog,
      cache: this.#cache,
      log,
      open: (entry) => this.openVersion(entry),
      isServing: () => this.traffic.transfers.running > 0,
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
    const uploads = new Uploads(this, {
      rate: this.traffic.receiveRate,
      transfers: this.traffic.transfers,
      partialMs: options.partialMs,
      assertWritable: () => this.assertWritable(),
      openPublished: async (name) =>
        this.find(name) ? this.#reader.openCurrent(name, { settlingMs: APPEND_WAIT_MS }) : undefined,
    });
    this.staging = {
      uploads,
      multiparts: new Multiparts(
        { paths, uploads, assertWritable: () => this.assertWritable() },
        options.partialMs,
      ),
      contents: new HeldContents(catalog, (entry) => this.openVersion(entry)),
      versions: new FolderVersions(this, options.partialMs),
    };
    this.scanner = new Scanner({
      ...options,
      paths,
      catalog,
      settler: this.#settler,
      unreadable: this.health.unreadable,
      foundTemporary: (filePath) => {
        if (isStagingArea(filePath)) this.staging.versions.found(filePath);
        else if (!this.writable) return;
        else if (filePath.endsWith(MULTIPARTS_BASE)) ignoreFailure(this.staging.multiparts.clearAbandoned());
        else this.staging.uploads.clearIfStale(filePath);
      },
    });
    this.reviewer = new Reviewer(
      this,
      (name) => this.staging.uploads.isReceiving(name) || this.staging.versions.isPushing(name),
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
      this.followRoot();
    }
  }

  /** No watcher tells of a link that is pointed elsewhere, or of a folder that is swapped or unmounted. */
  followRoot(): void {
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
    if (this.traffic.transfers.running === 0) return 0;
    await this.traffic.transfers.finished.until(() => this.traffic.transfers.running === 0, ms);
    await sleep(LAST_REPLIES_MS);
    return this.traffic.transfers.running;
  }

  stop(): void {
    this.#stop.abort();
    this.#cache.flush();
  }

  /** These four are those of `Reader`. */
  describe(name: string, wait?: SettlingWait & Demand): MaybePromise<Readonly<CatalogEntry>> {
    return this.#reader.describe(name, wait);
  }

  open(name: string, requester: Requester, settlingMs?: number): MaybePromise<OpenFile> {
    return this.#reader.open(name, requester, settlingMs);
  }

  find(name: string): CatalogEntry | undefined {
    return this.#reader.find(name);
  }

  openVersion(entry: CatalogEntry): number {
    return this.#reader.openVersion(entry);
  }

  assertWritable(): void {
    if (!this.writable)
      throw new DfrError("denied", `This server is read-only. Start it with ${option("writable")}.`);
    if (this.health.isRetiring)
      throw new DfrError("unreachable", "This server is being retired, and takes no more uploads.");
    this.assertRunning();
    if (this.paths.isLinked) this.followRoot();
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
    if (isStagingArea(partialPath)) this.staging.versions.dropArea(partialPath);
    else this.staging.uploads.clearIfStale(partialPath, Number.NEGATIVE_INFINITY);
  }

  /** For a door. See `commitSteps`. Throws the first refusal. */
  async commit(change: Change, move?: () => Promise<void>): Promise<Announced> {
    this.assertWritable();
    const { outcomes, announced } = await commitSteps(this, change, move);
    const fault = outcomes.find((outcome) => outcome instanceof DfrError);
    if (fault) throw fault;
    return announced;
  }

  assertRunning(): void {
    if (this.#draining) throw new DfrError("unreachable", "The server is shutting down.");
  }
}
