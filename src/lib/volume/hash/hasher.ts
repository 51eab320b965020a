import { Buffer } from "node:buffer";
import fs from "node:fs";
import { needsIndex } from "../../codec/native/file-index.ts";
import { changedError } from "../../codec/native/refusals.ts";
import { required } from "../../core/assert.ts";
import { Condition } from "../../core/condition.ts";
import { DfrError, isKind, messageOf } from "../../core/errors.ts";
import { debug, type Log } from "../../core/log.ts";
import { quoted } from "../../core/names.ts";
import { sleep, Turns } from "../../core/time.ts";
import { readAt } from "../../runtime/files.ts";
import { createSha256, type Hasher as Digest } from "../../runtime/hash.ts";
import { isUnchanged } from "../serve/open-file.ts";
import type { Catalog, CatalogEntry } from "../table/catalog.ts";
import type { HashCache } from "./hash-cache.ts";
import { IndexBuilder } from "./index-builder.ts";
import type { IndexDraft, IndexStore } from "./index-store.ts";
import { damagedError } from "./rot-check.ts";

/** A whole number of blocks. */
const READ_BYTES = 1024 * 1024;
const TURN_MS = 4;
/** While files are being served, hashing rests this many times as long as it worked. */
const REST_FACTOR = 6;
/** A file gets this much before others have their turn, so that one huge file holds up no small one. */
const SLICE_BYTES = 256 * 1024 * 1024;
const RETRY_MS = 100;

/** A file is read twice: for its SHA-256, which is wanted soonest, and then for its index. */
type Stage = "hash" | "index";
const STAGES: readonly Stage[] = ["hash", "index"];

/** One reading of one version. Every reading takes the SHA-256, so an index is only ever made of the right bytes. */
interface Reading {
  readonly stage: Stage;
  readonly entry: CatalogEntry;
  position: number;
  digest?: Digest;
  index?: { readonly draft: IndexDraft; readonly builder: IndexBuilder };
}

export interface HasherOptions {
  readonly catalog: Catalog;
  readonly cache: HashCache;
  readonly log: Log;
  /** Returns a descriptor for exactly this version, or throws. */
  open(entry: CatalogEntry): number;
  isServing(): boolean;
}

/** Works out each file's SHA-256 and index in the background. */
export class Hasher {
  readonly indexes: IndexStore;
  readonly #options: HasherOptions;
  readonly #readings: Record<Stage, Map<string, Reading>> = { hash: new Map(), index: new Map() };
  /** Names that clients wait for, and how many wait. These go first, and without rests. */
  readonly #urgent: Record<Stage, Map<string, number>> = { hash: new Map(), index: new Map() };
  readonly #work = new Condition();
  readonly #finished = new Condition();
  /** Versions that cannot be read, or that are known to be damaged. */
  readonly #givenUp = new WeakSet<CatalogEntry>();
  readonly #buffer = Buffer.allocUnsafe(READ_BYTES);
  readonly #turns = new Turns();
  /** Kept between readings: a new iterator would have to step over all that has been deleted. */
  readonly #cursors: Partial<Record<Stage, Iterator<Reading, undefined>>> = {};

  constructor(options: HasherOptions) {
    this.#options = options;
    this.indexes = options.cache.indexes;
    options.catalog.onChange((name) => this.#consider(name));
  }

  get isHashing(): boolean {
    return this.#readings.hash.size > 0;
  }

  /** Resolves once `entry.sha256` is known. Throws `changed` if that version goes first. */
  async hurry(entry: CatalogEntry, signal: AbortSignal): Promise<void> {
    await this.#hurry("hash", entry, signal);
    if (entry.sha256) return;
    if (entry.damaged) throw damagedError(entry.name);
    if (this.#givenUp.has(entry))
      throw new DfrError("other", `The server cannot read ${quoted(entry.name)}.`);
    throw changedError(entry.name);
  }

  /** Resolves once the index is made, or cannot be. Throws as `hurry` does. */
  async hurryIndex(entry: CatalogEntry, signal: AbortSignal): Promise<void> {
    await this.hurry(entry, signal);
    this.#consider(entry.name);
    await this.#hurry("index", entry, signal);
  }

  /** For a version whose index has turned out to be lost. */
  reconsider(entry: CatalogEntry): void {
    this.#consider(entry.name);
  }

  /**
   * Stops serving a version whose bytes are not those that were hashed. It is then hashed again, and
   * served again if the fault was in the index or has passed.
   */
  reportDamage(entry: CatalogEntry): void {
    const { catalog, cache, log } = this.#options;
    const { name, sha256 } = entry;
    if (!sha256) return;
    entry.sha256 = undefined;
    entry.damaged = sha256;
    cache.remember(entry);
    log.warn(
      `${quoted(name)} is damaged: its bytes no longer have the SHA-256 ${sha256}, though its times are the same. ` +
        "It is not served now. Replace it, or touch it to serve it as it is.",
      { event: "damaged", name },
    );
    catalog.changed(name);
  }

  /** Ends, by throwing, when `signal` aborts. */
  async run(signal: AbortSignal): Promise<never> {
    for (;;) {
      const reading = this.#nextUrgent() ?? this.#nextOf("hash") ?? this.#nextOf("index");
      if (reading) await this.#advance(reading, signal);
      else {
        await this.#work.wait(undefined, signal);
        this.#turns.begin();
      }
    }
  }

  #stageFor(entry: CatalogEntry): Stage | undefined {
    if (entry.settling || this.#givenUp.has(entry)) return undefined;
    this.#options.cache.recall(entry);
    if (!entry.sha256) return "hash";
    const { indexes } = this;
    return needsIndex(entry.size) && !indexes.has(entry.sha256) && indexes.isWritable ? "index" : undefined;
  }

  #consider(name: string): void {
    const entry = this.#options.catalog.get(name);
    const wanted = entry && this.#stageFor(entry);
    for (const stage of STAGES) {
      const reading = this.#readings[stage].get(name);
      if (reading && stage === wanted && reading.entry === entry) continue;
      if (reading) this.#drop(reading);
      if (!entry || stage !== wanted) continue;
      this.#readings[stage].set(name, { stage, entry, position: 0 });
      this.#work.notify();
    }
  }

  #drop(reading: Reading): void {
    reading.index?.draft.discard();
    this.#readings[reading.stage].delete(reading.entry.name);
    this.#finished.notify();
  }

  #isCurrent(reading: Reading): boolean {
    return this.#readings[reading.stage].get(reading.entry.name) === reading;
  }

  async #hurry(stage: Stage, entry: CatalogEntry, signal: AbortSignal): Promise<void> {
    const { name } = entry;
    const urgent = this.#urgent[stage];
    urgent.set(name, (urgent.get(name) ?? 0) + 1);
    try {
      await this.#finished.until(() => this.#readings[stage].get(name)?.entry !== entry, undefined, signal);
    } finally {
      const waiting = required(urgent.get(name), "the count of waiters") - 1;
      if (waiting > 0) urgent.set(name, waiting);
      else urgent.delete(name);
    }
  }

  #nextUrgent(): Reading | undefined {
    for (const stage of STAGES) {
      for (const name of this.#urgent[stage].keys()) {
        const reading = this.#readings[stage].get(name);
        if (reading) return reading;
      }
    }
    return undefined;
  }

  /** Goes round the readings of one stage. */
  #nextOf(stage: Stage): Reading | undefined {
    if (this.#readings[stage].size === 0) return undefined;
    const reading = this.#cursors[stage]?.next().value;
    if (reading) return reading;
    const cursor = this.#readings[stage].values();
    this.#cursors[stage] = cursor;
    return cursor.next().value;
  }

  async #advance(reading: Reading, signal: AbortSignal): Promise<void> {
    const { entry } = reading;
    const { catalog, log } = this.#options;
    // The cache may have been read since, or another name may have got the same index.
    if (this.#stageFor(entry) !== reading.stage) return this.#announce(reading);
    try {
      await this.#readSlice(reading, signal);
      if (!this.#isCurrent(reading) || reading.position < entry.size) return;
      this.#finish(reading, required(reading.digest, "the digest").digest("hex"));
    } catch (error) {
      signal.throwIfAborted();
      // Out of descriptors, or changed and not yet seen to be: both pass.
      if (isKind(error, "unreachable", "changed"))
        await sleep(catalog.get(entry.name) === entry ? RETRY_MS : 0, signal);
      else {
        this.#givenUp.add(entry);
        log.warn(`Cannot hash ${quoted(entry.name)}: ${messageOf(error)}`);
      }
    }
    if (this.#isCurrent(reading)) this.#announce(reading);
  }

  /** Ends a reading. The name gets a new one if it still needs it. */
  #announce(reading: Reading): void {
    this.#drop(reading);
    if (reading.stage === "hash") this.#options.catalog.changed(reading.entry.name);
    else this.#consider(reading.entry.name);
  }

  #finish({ entry, index }: Reading, sha256: string): void {
    const { cache, log } = this.#options;
    if (index && sha256 !== entry.sha256) this.reportDamage(entry);
    else if (index) {
      index.builder.finish(sha256);
      index.draft.commit();
      debug(() => `Indexed ${quoted(entry.name)}.`);
    } else if (entry.damaged && entry.damaged !== sha256) this.#givenUp.add(entry);
    else {
      if (entry.damaged) {
        this.indexes.delete(sha256);
        log.info(`${quoted(entry.name)} has its SHA-256 after all, and is served again.`);
      }
      entry.damaged = undefined;
      entry.sha256 = sha256;
      cache.remember(entry);
    }
  }

  async #readSlice(reading: Reading, signal: AbortSignal): Promise<void> {
    const { entry, stage } = reading;
    const end = Math.min(entry.size, reading.position + SLICE_BYTES);
    const fd = this.#options.open(entry);
    try {
      reading.digest ??= createSha256();
      if (stage === "index" && !reading.index) {
        const draft = this.indexes.begin(required(entry.sha256, "the hash to index"));
        reading.index = { draft, builder: new IndexBuilder(entry.size, draft.write) };
      }
      do {
        const wanted = this.#buffer.subarray(0, end - reading.position);
        const bytes = await readAt(fd, wanted, reading.position);
        if (!this.#isCurrent(reading)) return;
        if (!isUnchanged(fd, entry)) throw changedError(entry.name);
        if (bytes.length < wanted.length) throw new Error("it is shorter than its size says.");
        reading.digest.update(bytes);
        reading.index?.builder.update(bytes);
        reading.position += bytes.length;
        await this.#pace(reading, signal);
      } while (reading.position < end && this.#mayGoOn(reading));
    } finally {
      fs.closeSync(fd);
    }
  }

  #isUrgent({ stage, entry }: Reading): boolean {
    return this.#urgent[stage].has(entry.name);
  }

  #mayGoOn(reading: Reading): boolean {
    const urgent = this.#nextUrgent();
    if (urgent) return urgent === reading;
    return reading.stage === "hash" || this.#readings.hash.size === 0;
  }

  async #pace(reading: Reading, signal: AbortSignal): Promise<void> {
    if (!this.#turns.isOver) return;
    if (this.#options.isServing() && !this.#isUrgent(reading)) await sleep(TURN_MS * REST_FACTOR, signal);
    await this.#turns.next();
    signal.throwIfAborted();
  }
}
