import fs from "node:fs";
import path from "node:path";
import {
  type AskUpstream,
  faultOf,
  type ListUpstream,
  type UpstreamAnswer,
  type UpstreamPage,
  type UpstreamStatus,
} from "../../codec/native/upstream-messages.ts";
import { startOf, upstreamOf } from "../../core/cached-names.ts";
import { asDfrError, DfrError, diskError } from "../../core/errors.ts";
import { Limiter } from "../../core/limiter.ts";
import { debugError, type Log } from "../../core/log.ts";
import { Memo } from "../../core/memo.ts";
import { childName, nameFault, quoted } from "../../core/names.ts";
import type { Content } from "../../model/entry.ts";
import { removeQuietly } from "../../runtime/files.ts";
import { Edit } from "../../volume/commit/edit.ts";
import { notHere } from "../../volume/paths.ts";
import type { ArrivingFile, Demand, VolumeUpstreams } from "../../volume/serve/upstream.ts";
import type { CatalogEntry } from "../../volume/table/catalog.ts";
import type { Volume } from "../../volume/volume.ts";
import { WORKING_NAME } from "./arrival.ts";
import { Borrower, type BorrowerOptions } from "./borrower.ts";
import { Cache, type CachedFile } from "./cache.ts";
import { Fill } from "./fill.ts";
import type { Remote } from "./remote.ts";
import { S3Remote } from "./s3.ts";
import type { UpstreamSettings } from "./settings.ts";
import { tagOf } from "./validators.ts";
import { WebRemote } from "./web.ts";

const FILLS_AT_ONCE = 64;
const FILLS_MAX = 10_000;
/** A failure answers for the name this long, so any number of waiters cost one request a second. */
const FAILURE_MS = 1000;
/** While an upstream is down, a cached file is checked at most this often. */
const TROUBLE_MS = 5000;
/** The directory's question is answered "pending" after this long. */
const PENDING_MS = 3000;
/** A crowd that lists at once costs one listing. */
const PAGE_MS = 1000;
const PAGES_MAX = 64;
const TEND_MS = 5000;

interface Upstream extends Omit<UpstreamStatus, "fetchedBytes"> {
  readonly remote: Remote;
}

/** Makes the names below the upstreams' prefixes appear in the volume when they are wanted. */
export class Upstreams implements VolumeUpstreams {
  readonly #borrower: Borrower;
  readonly #volume: Volume;
  readonly #log: Log;
  readonly #ttlMs: number;
  readonly #upstreams: readonly Upstream[];
  readonly #cache: Cache;
  /** Those under way, and those that have just failed. */
  readonly #fills = new Map<string, Fill>();
  /** Misses whose first reader has not come yet. That reader is no hit. */
  readonly #missed = new WeakSet<Fill | CachedFile>();
  readonly #limiter = new Limiter(FILLS_AT_ONCE);
  readonly #pages = new Memo<UpstreamPage>(PAGES_MAX, () => PAGE_MS);
  readonly #stop = new AbortController();
  readonly #timer: ReturnType<typeof setInterval>;
  #lastWarning = "";

  /** Throws if the settings or the folder will not do. It makes no request. */
  constructor(volume: Volume, settings: UpstreamSettings, host: BorrowerOptions & { log: Log }) {
    const { timeoutMs, useMetadata } = settings;
    this.#volume = volume;
    this.#log = host.log;
    this.#borrower = new Borrower(host);
    this.#ttlMs = settings.ttlMs;
    this.#upstreams = settings.addresses.map(({ prefix, url }) => {
      const headers = settings.headers.filter((source) => source.prefix === prefix);
      const remote = url.startsWith("s3:")
        ? new S3Remote(url, timeoutMs, { env: process.env, useMetadata })
        : new WebRemote(url, timeoutMs, headers);
      return { prefix, url, remote, hits: 0, misses: 0, evictions: 0, cachedBytes: 0 };
    });
    const count = (name: string, what: "cachedBytes" | "evictions", step: number): void => {
      const upstream = upstreamOf(this.#upstreams, name);
      if (upstream) upstream[what] += step;
    };
    this.#cache = new Cache(volume, settings.cacheBytes ?? Number.POSITIVE_INFINITY, {
      onResized: (name, bytes) => count(name, "cachedBytes", bytes),
      onEvicted: (name) => count(name, "evictions", 1),
    });
    for (const { prefix } of this.#upstreams) this.#removeWorkingFiles(prefix);
    this.#timer = setInterval(() => this.tend(), TEND_MS);
  }

  /** Call it first. */
  load(): Promise<void> {
    return this.#cache.load();
  }

  tend(): void {
    void this.#cache.save();
    this.#cache.trim();
  }

  stop(): Promise<void> {
    clearInterval(this.#timer);
    this.#borrower.stop();
    this.#stop.abort(new DfrError("unreachable", "The server is shutting down."));
    return this.#cache.save();
  }

  covers(name: string): boolean {
    return upstreamOf(this.#upstreams, name) !== undefined;
  }

  isCached(entry: CatalogEntry): boolean {
    return this.#cache.fileOf(entry) !== undefined;
  }

  registrationOf(name: string): { content: Content | undefined } | undefined {
    const entry = this.#volume.catalog.get(name);
    const file = entry && this.#cache.fileOf(entry);
    const offered = this.#fills.get(name)?.offered;
    if (offered && (file || !entry)) {
      const { size, mtimeMs } = offered.arrival.entry;
      return { content: { size, mtimeMs, upstreamTag: tagOf(offered.validators.etag) } };
    }
    if (!entry || !file) return undefined;
    const content = this.#volume.records.contentOf(entry);
    return {
      content: content && { ...content, record: undefined, upstreamTag: tagOf(file.validators.etag) },
    };
  }

  arrivingNames(): Iterable<string> {
    return this.#fills.keys();
  }

  status(): UpstreamStatus[] {
    return this.#upstreams.map(({ remote, ...counts }) => ({ ...counts, fetchedBytes: remote.fetchedBytes }));
  }

  prepare(name: string, demand: Demand): Promise<ArrivingFile | undefined> | undefined {
    const upstream = upstreamOf(this.#upstreams, name);
    if (!upstream) return undefined;
    const { entry, file } = this.#look(name);
    if (entry && !file) return undefined;
    if (demand.direct) return this.#prepareDirect(upstream, name, demand);
    return this.#prepareHere(upstream, name, demand);
  }

  async ask({ name, recheck }: AskUpstream): Promise<UpstreamAnswer> {
    try {
      const upstream = upstreamOf(this.#upstreams, name);
      if (!upstream) throw notHere(name);
      const before = this.#look(name).file;
      if (before && recheck) before.freshUntilMs = undefined;
      const fill = this.#fillIfNeeded(upstream, name);
      await fill?.changed.until(() => fill.isOver || fill.offered !== undefined, PENDING_MS);
      if (fill?.fault) throw fill.fault;
      await this.#volume.announced();
      if (fill?.offered) return { state: "ready", freshMs: Math.min(this.#ttlMs, FAILURE_MS) };
      const { file } = this.#look(name);
      if (!file || (fill && !fill.isOver)) return { state: "pending" };
      file.wantedAtMs = performance.now();
      const freshMs = Math.max(0, Math.floor((file.freshUntilMs ?? 0) - performance.now()));
      const notice =
        file.trouble && `${quoted(name)} is a cached copy, and may be out of date. ${file.trouble}`;
      return { state: "ready", freshMs, notice };
    } catch (cause) {
      const error = asDfrError(cause);
      return error.kind === "busy" ? { state: "pending" } : { state: "failed", fault: faultOf(error) };
    }
  }

  list(request: ListUpstream): Promise<UpstreamPage> {
    return this.#pages.get(JSON.stringify(request), async () => {
      const upstream = this.#upstreams.find(({ prefix }) => prefix === request.upstream);
      const start = startOf(request.upstream);
      const { prefix, after, limit } = request;
      if (!upstream || !prefix.startsWith(start) || (after !== undefined && !after.startsWith(prefix)))
        throw new DfrError("invalid", `This server has no upstream for ${quoted(prefix)}.`);
      try {
        const keys = { prefix: prefix.slice(start.length), after: after?.slice(start.length) };
        const page = await upstream.remote.list({ ...keys, limit, signal: this.#stop.signal });
        const files = page.files.map((file) => ({ ...file, name: start + file.name }));
        return {
          files: files.filter(({ name }) => this.covers(name) && this.#volume.paths.isVisible(name)),
          // A key that ends in a slash only marks a folder.
          leftOut: files.find(({ name, size }) => nameFault(name) && (size > 0 || !name.endsWith("/")))?.name,
          next: page.next === undefined ? undefined : start + page.next,
        };
      } catch (error) {
        return { files: [], fault: faultOf(asDfrError(error)) };
      }
    });
  }

  #look(name: string): { entry: CatalogEntry | undefined; file: CachedFile | undefined } {
    const entry = this.#volume.find(name);
    return { entry, file: entry && this.#cache.fileOf(entry) };
  }

  /** The directory knows whether the name is a real file elsewhere, and which server fetches it. */
  async #prepareDirect(upstream: Upstream, name: string, demand: Demand): Promise<ArrivingFile | undefined> {
    const host = { cache: this.#cache, folder: () => this.#workingFolder(upstream.prefix) };
    return (
      (await this.#borrower.borrow(name, host, demand.signal)) ?? this.#prepareHere(upstream, name, demand)
    );
  }

  #prepareHere(
    upstream: Upstream,
    name: string,
    demand: Demand,
  ): Promise<ArrivingFile | undefined> | undefined {
    const fill = this.#fillIfNeeded(upstream, name);
    const noteUse = (): undefined => {
      const { file } = this.#look(name);
      if (file) file.wantedAtMs = demand.reading ? undefined : performance.now();
      if (!demand.reading) return;
      if (file) this.#cache.markUsed(file);
      const subject = fill && !fill.isOver ? fill : file;
      if (subject && !this.#missed.delete(subject)) upstream.hits++;
    };
    if (!fill) return noteUse();
    const isReady = (): boolean => fill.isOver || (fill.offered !== undefined && !demand.whole);
    return fill.changed.until(isReady, undefined, demand.signal).then(() => {
      if (fill.fault) throw fill.fault;
      noteUse();
      return fill.offered?.arrival;
    });
  }

  /** Returns the fill to wait for. Returns undefined if what is in the folder can be served now. */
  #fillIfNeeded(upstream: Upstream, name: string): Fill | undefined {
    const { entry, file } = this.#look(name);
    if (entry && !file) return undefined;
    const known = entry?.damaged || file?.url !== upstream.url ? undefined : file;
    let fill = this.#fills.get(name);
    if (!fill && known && (known.freshUntilMs ?? 0) > performance.now()) return undefined;
    fill ??= this.#startFill(upstream, name, known);
    // An upstream that was silent last time is not waited for again.
    return known?.trouble && !fill.hasNews && !fill.isOver ? undefined : fill;
  }

  #startFill(upstream: Upstream, name: string, known: CachedFile | undefined): Fill {
    if (!this.#volume.paths.isVisible(name)) throw notHere(name);
    if (this.#fills.size >= FILLS_MAX) throw new DfrError("busy", "Too many files wait for their upstream.");
    const { remote, prefix } = upstream;
    const file = { remote, key: name.slice(startOf(prefix).length), signal: this.#stop.signal };
    const fill: Fill = new Fill(name, file, {
      cache: this.#cache,
      folder: () => this.#workingFolder(prefix),
      onOffer: () => this.#volume.catalog.changed(name),
      onDownload: () => {
        upstream.misses++;
        this.#missed.add(fill);
      },
    });
    this.#fills.set(name, fill);
    void this.#limiter
      .run(() => fill.run(known))
      .then(
        (current) => this.#succeed(fill, current),
        (error) => this.#fail(fill, asDfrError(error), known),
      )
      .finally(() => {
        fill.isOver = true;
        if (fill.fault) setTimeout(() => this.#fills.delete(name), FAILURE_MS);
        else this.#fills.delete(name);
        fill.changed.notify();
      });
    return fill;
  }

  #succeed(fill: Fill, file: CachedFile | undefined): void {
    if (!file) return;
    file.trouble = undefined;
    file.wantedAtMs = performance.now();
    file.freshUntilMs = performance.now() + this.#ttlMs;
    if (this.#missed.has(fill)) this.#missed.add(file);
  }

  #fail(fill: Fill, error: DfrError, known: CachedFile | undefined): void {
    const isDown = error.kind === "unreachable" && !fill.hasNews;
    if (error.kind !== "not-found" && error.message !== this.#lastWarning && !this.#stop.signal.aborted)
      this.#log.warn(error.message, { event: "upstream" });
    this.#lastWarning = error.message;
    if (known) {
      known.trouble = isDown ? error.message : undefined;
      known.freshUntilMs = isDown ? performance.now() + Math.min(this.#ttlMs, TROUBLE_MS) : undefined;
      if (error.kind === "not-found") this.#cache.discard(known);
    }
    if (!known || !isDown) fill.fault = error;
  }

  /** The prefix's own folder, which may be a disk of its own. */
  #workingFolder(prefix: string): string {
    try {
      return path.dirname(new Edit(this.#volume).pathFor(childName(prefix, "-")));
    } catch (error) {
      throw diskError(`cache files in ${quoted(prefix)} on the server`, error);
    }
  }

  #removeWorkingFiles(prefix: string): void {
    const folder = this.#volume.paths.resolve(prefix);
    try {
      for (const base of folder ? fs.readdirSync(folder) : [])
        if (folder && WORKING_NAME.test(base)) removeQuietly(path.join(folder, base));
    } catch (error) {
      debugError(`look for working files in ${quoted(prefix)}`, error);
    }
  }
}
