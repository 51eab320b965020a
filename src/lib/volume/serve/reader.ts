import fs, { type Stats } from "node:fs";
import type { Scope } from "../../auth/scope.ts";
import { changedError, refusal } from "../../codec/native/refusals.ts";
import { codeOf, DfrError } from "../../core/errors.ts";
import { debugError } from "../../core/log.ts";
import { parentName, quoted } from "../../core/names.ts";
import type { MaybePromise } from "../../core/tasks.ts";
import { andThen } from "../../core/tasks.ts";
import type { Requester } from "../../net/transfer-log.ts";
import { realPathOfOpenFile } from "../../runtime/files.ts";
import type { Reviewer } from "../commit/reviewer.ts";
import type { VolumeCore } from "../core.ts";
import type { Hasher } from "../hash/hasher.ts";
import { damagedError, RotCheck } from "../hash/rot-check.ts";
import { notHere, refuseManifest } from "../paths.ts";
import type { CatalogEntry } from "../table/catalog.ts";
import { stampOf } from "../table/stamp.ts";
import { OpenFile } from "./open-file.ts";
import type { Traffic } from "./traffic.ts";
import type { ArrivingFile, Demand, VolumeUpstreams } from "./upstream.ts";
import { VersionGuard } from "./version-guard.ts";

/** Long enough for a file that was just renamed into place to be confirmed. */
const SETTLING_WAIT_MS = 100;
const { O_RDONLY, O_NONBLOCK = 0 } = fs.constants;

/** How long to wait for a file that is settling. */
export interface SettlingWait {
  readonly settlingMs?: number;
  /** Of whoever asks. */
  readonly scope?: Scope;
  readonly signal?: AbortSignal;
}

export interface OpenVersion {
  readonly fd: number;
  readonly stats: Stats;
  readonly entry: CatalogEntry;
}

export interface ReaderHost extends Pick<VolumeCore, "paths" | "catalog" | "scanner" | "health"> {
  readonly traffic: Traffic;
  readonly hasher: Hasher;
  readonly reviewer: Reviewer;
  readonly upstreams: VolumeUpstreams | undefined;
  assertRunning(): void;
  /** Finds the served folder again, if it was named through a link. */
  followRoot(): void;
}

/** Opens the files of a volume: only whole ones, only current ones, and only inside the served folder. */
export class Reader {
  readonly #host: ReaderHost;

  constructor(host: ReaderHost) {
    this.#host = host;
  }

  /** The version that would be served now. Takes no slot. Throws `not-found` or `settling`. It also finds manifests. */
  describe(name: string, wait: SettlingWait & Demand = {}): MaybePromise<Readonly<CatalogEntry>> {
    return andThen(
      this.#fromUpstream(name, wait),
      (arriving) =>
        arriving?.entry ??
        andThen(this.openCurrent(name, wait), ({ fd, entry }) => {
          fs.closeSync(fd);
          return entry;
        }),
    );
  }

  #fromUpstream(
    name: string,
    demand: Demand & Pick<SettlingWait, "scope">,
  ): Promise<ArrivingFile | undefined> | undefined {
    if (!this.#host.upstreams) return undefined;
    demand.scope?.demand("read", name);
    return this.#host.upstreams.prepare(name, demand);
  }

  /** Takes a slot until the file is closed. Throws as `describe` does, or `busy`. */
  open(name: string, requester: Requester, settlingMs?: number): MaybePromise<OpenFile> {
    this.#host.assertRunning();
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
    this.#host.assertRunning();
    const { entry } = arriving;
    const fd = arriving.open();
    try {
      return new OpenFile({
        entry,
        fd,
        arriving,
        releaseSlot: this.#host.traffic.slots.take(entry.name, { announced: requester.door === "native" }),
        rate: this.#host.traffic.sendRate,
        transfer: this.#host.traffic.transfers.begin("sent", entry.name, requester),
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
      this.openCurrent(name, { settlingMs, signal: requester.signal, scope: requester.scope }),
      (opened) => {
        const { fd, stats, entry } = opened;
        try {
          // Again, since a shutdown may have begun during the wait.
          this.#host.assertRunning();
          return new OpenFile({
            entry,
            fd,
            // Slots are for clients, who must not wait for a repair.
            releaseSlot: isRepair
              ? () => {}
              : this.#host.traffic.slots.take(entry.name, { announced: requester.door === "native" }),
            rate: this.#host.traffic.sendRate,
            transfer: this.#host.traffic.transfers.begin("sent", entry.name, requester),
            signal: requester.signal,
            guard: new VersionGuard(fd, stats, () => this.#host.paths.pathOf(entry.name)),
            rotCheck: new RotCheck(entry, fd, this.#host.hasher.indexes),
            onDamaged: () => this.#host.hasher.reportDamage(entry),
            onChanged: () => this.#host.scanner.examine(entry.name),
          });
        } catch (error) {
          fs.closeSync(fd);
          throw error;
        }
      },
    );
  }

  /** The catalog's entry, after a look at the disk for a file that the watcher has missed. It asks no upstream. */
  find(name: string): CatalogEntry | undefined {
    if (
      !this.#host.catalog.get(name) &&
      name !== "" &&
      this.#host.paths.isServed(name) &&
      this.#host.paths.resolve(parentName(name))
    ) {
      this.#host.scanner.examine(name, "scanned");
    }
    return this.#host.catalog.find(name);
  }

  openCurrent(
    name: string,
    { settlingMs = SETTLING_WAIT_MS, signal, scope }: SettlingWait,
    confirmed?: CatalogEntry,
  ): MaybePromise<OpenVersion> {
    scope?.demand("read", name);
    if (this.#host.paths.isLinked) this.#host.followRoot();
    const entry = this.find(name);
    if (!entry) {
      this.#host.health.assertReadable(name);
      throw notHere(name);
    }
    scope?.demand("read", name, entry.target);
    if (!entry.settling && entry !== confirmed && this.#host.reviewer.isDoubtful(entry))
      return this.#host.reviewer
        .confirm(entry, signal)
        .then(() => this.openCurrent(name, { settlingMs, signal, scope }, entry));
    if (entry.damaged) throw damagedError(entry.name);
    try {
      if (!entry.settling) return this.#openExactly(entry);
    } catch (error) {
      if (!(error instanceof DfrError) || error.kind !== "changed") throw error;
    }
    if (settlingMs <= 0) throw refusal("settling", name);
    const untilMs = performance.now() + settlingMs;
    const isDecided = (): boolean => this.#host.catalog.find(name)?.settling !== true;
    return this.#host.catalog.updated
      .until(isDecided, settlingMs, signal)
      .then(() => this.openCurrent(name, { settlingMs: untilMs - performance.now(), signal, scope }));
  }

  /** A descriptor for exactly this version, with no slot. The caller closes it. Throws `changed`. */
  openVersion(entry: CatalogEntry): number {
    return this.#openExactly(entry).fd;
  }

  #openExactly(entry: CatalogEntry): OpenVersion {
    const filePath = this.#host.paths.pathOf(entry.name);
    let fd: number | undefined;
    try {
      // Without O_NONBLOCK, a FIFO put in the file's place would hang the whole server.
      fd = fs.openSync(filePath, O_RDONLY | O_NONBLOCK);
      const realPath = realPathOfOpenFile(fd, filePath);
      if (realPath !== filePath && !this.#host.paths.mayServeAs(realPath, entry.name))
        this.#host.catalog.delete(entry.name);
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
      this.#host.scanner.examine(entry.name.slice(0, end));
    }
    this.#host.scanner.examine(entry.name);
    if (this.#host.catalog.get(entry.name) === entry)
      throw new DfrError("other", `The server cannot read ${quoted(entry.name)}.`);
    throw changedError(entry.name);
  }
}
