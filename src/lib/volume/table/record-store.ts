import { CACHED_FOLDER } from "../../core/cached-names.ts";
import { codeOf, diskError } from "../../core/errors.ts";
import type { Log } from "../../core/log.ts";
import { debugError } from "../../core/log.ts";
import type { Tombstone } from "../../model/entry.ts";
import type { KeptEntry, Renewal } from "./record-lines.ts";
import { type Change, type Kept, type KeptTombstone, withoutExpiry } from "./record-lines.ts";
import { RecordLog } from "./record-log.ts";
import { Schedule } from "./schedule.ts";

/** Uploads into such a folder's subfolders work without records, so they must go on working. */
const CANNOT_EVER_WRITE = new Set(["EACCES", "EPERM", "EROFS"]);
const SYNC_AGAIN_MS = 2000;

function dueMsOf(kept: Kept | undefined): number | undefined {
  return kept && ("record" in kept ? kept.record.expiresMs : kept.forgetAtMs);
}

/** The records and tombstones of one served folder: all in memory, and on its disk. A name has at most one. */
export class RecordStore {
  /** When each record expires, and each tombstone may be forgotten. */
  readonly schedule = new Schedule();
  readonly #kept = new Map<string, Kept>();
  /** The files of upstreams, by `cachedKey`. They are no entries, so nothing that goes through the records meets them. */
  readonly cached = new Map<string, Kept>();
  readonly #file: RecordLog;
  readonly #log: Log;
  /** Set if the file must be left alone, or cannot be written. Changes then last only until a restart. */
  #isDetached = false;
  #failedAtMs: number | undefined;
  /** The files of one upload have equal records, and share one object. */
  #last: Renewal | undefined;
  #lastTombstone: KeptTombstone | undefined;

  constructor(folder: string, log: Log) {
    const maps = [this.#kept, this.cached];
    this.#file = new RecordLog(folder, {
      get size() {
        return maps.reduce((sum, map) => sum + map.size, 0);
      },
      [Symbol.iterator]: () => maps.values().flatMap((map) => map.entries()),
    });
    this.#log = log;
  }

  /** Never rejects. Whatever cannot be read is left out, and its files then count as put there by hand. */
  async load(): Promise<void> {
    let damaged = 0;
    /** The records that have an expiry and are older than the last damaged line. */
    const doubtful = new Set<string>();
    let expiring: string[] = [];
    const markDamage = (): void => {
      damaged++;
      for (const name of expiring) doubtful.add(name);
      expiring = [];
    };
    try {
      await this.#file.read((changes) => {
        if (!changes) markDamage();
        for (const [name, kept] of changes ?? []) {
          this.#apply(name, kept);
          doubtful.delete(name);
          if (kept && "record" in kept && kept.record.expiresMs !== undefined) expiring.push(name);
        }
      });
    } catch (error) {
      markDamage();
      const { message } = diskError("read it", error);
      this.#detach(`The records in ${this.#file.path} are left alone: ${message.replace(/\.?$/, ".")}`);
    }
    for (const name of doubtful) {
      const kept = this.#kept.get(name);
      this.#apply(name, kept && withoutExpiry(kept));
    }
    if (damaged === 0 || this.#isDetached) return;
    this.#log.warn(
      `Some records in ${this.#file.path} are damaged. No file is lost, but ${doubtful.size} no longer expire, ` +
        "and others may now count as put there by hand. Set their copies and expiry again with cl keep.",
      { event: "records-damaged" },
    );
  }

  get isDetached(): boolean {
    return this.#isDetached;
  }

  /** Without `kept`, it forgets the key. */
  setCached(key: string, kept: KeptEntry | undefined): void {
    this.#set(key, kept);
  }

  get size(): number {
    return this.#kept.size;
  }

  get(name: string): Kept | undefined {
    return this.#kept.get(name);
  }

  /** The record of a name, whether or not its entry is still there. */
  entryOf(name: string): KeptEntry | undefined {
    const kept = this.#kept.get(name);
    return kept && "record" in kept ? kept : undefined;
  }

  tombstoneOf(name: string): Tombstone | undefined {
    const kept = this.#kept.get(name);
    return kept && "tombstone" in kept ? kept.tombstone : undefined;
  }

  entries(): MapIterator<[string, Kept]> {
    return this.#kept.entries();
  }

  setEntry(name: string, { size, mtimeMs, version, sha256, traits, record }: KeptEntry): void {
    const old = this.entryOf(name);
    const isSame =
      old?.version === version &&
      old.sha256 === sha256 &&
      (old.traits === traits || JSON.stringify(old.traits) === JSON.stringify(traits));
    if (this.#last?.record !== record && JSON.stringify(this.#last?.record) !== JSON.stringify(record))
      this.#last = { record };
    this.#set(
      name,
      isSame ? this.#last : { record: this.#last?.record ?? record, size, mtimeMs, version, sha256, traits },
    );
  }

  setTombstone(name: string, kept: KeptTombstone): void {
    if (JSON.stringify(kept) !== JSON.stringify(this.#lastTombstone)) this.#lastTombstone = kept;
    this.#set(name, this.#lastTombstone);
  }

  forget(name: string): void {
    if (this.#kept.has(name)) this.#set(name, undefined);
  }

  /** Resolves when every change so far is on the disk. Calls that overlap share one sync. */
  async sync(): Promise<void> {
    if (this.#isDetached) return;
    try {
      await this.#file.sync();
      this.#failedAtMs = undefined;
    } catch (error) {
      this.#failedAtMs = performance.now();
      if (!CANNOT_EVER_WRITE.has(codeOf(error) ?? "")) throw diskError("store the server's records", error);
      this.#detach(diskError(`write ${this.#file.path}`, error).message);
    }
  }

  /** Writes what a full disk has refused, once that was a while ago. */
  async syncAgain(): Promise<void> {
    if (this.#failedAtMs !== undefined && performance.now() - this.#failedAtMs >= SYNC_AGAIN_MS)
      await this.sync().catch((error) => debugError("store the records", error));
  }

  #detach(reason: string): void {
    if (this.#isDetached) return;
    this.#isDetached = true;
    this.#log.warn(`${reason} Copies, expiry and removals are remembered only until fs stops.`, {
      event: "records-unwritable",
    });
  }

  #set(name: string, kept: Change[1]): void {
    this.#apply(name, kept);
    if (!this.#isDetached) this.#file.add([name, kept]);
  }

  #apply(name: string, change: Change[1]): void {
    let kept = change as Kept | undefined;
    if (name.startsWith(CACHED_FOLDER))
      return void (kept ? this.cached.set(name, kept) : this.cached.delete(name));
    if (change && "record" in change && !change.version) {
      const old = this.entryOf(name);
      kept = old && { ...old, record: change.record };
    }
    const [beforeMs, dueMs] = [dueMsOf(this.#kept.get(name)), dueMsOf(kept)];
    if (beforeMs !== undefined) this.schedule.delete(name, beforeMs);
    if (dueMs !== undefined) this.schedule.add(name, dueMs);
    if (kept) this.#kept.set(name, kept);
    else this.#kept.delete(name);
  }
}
