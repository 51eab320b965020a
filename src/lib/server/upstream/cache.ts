import fs from "node:fs";
import { option } from "../../core/advice.ts";
import { DfrError, diskError } from "../../core/errors.ts";
import { debug, debugError } from "../../core/log.ts";
import { quoted } from "../../core/names.ts";
import { ignoreFailure } from "../../core/tasks.ts";
import { sleep } from "../../core/time.ts";
import { setModifiedIfAllowed, syncFile } from "../../runtime/files.ts";
import { Edit } from "../../volume/commit/edit.ts";
import type { CatalogEntry } from "../../volume/table/catalog.ts";
import type { Volume } from "../../volume/volume.ts";
import type { Arrival } from "./arrival.ts";
import { chooseVictims, shortfall } from "./eviction.ts";
import { identityOfFile, Ledger, type LedgerLine } from "./ledger.ts";

/** A file counts as in use for this long after a client was sent to it. */
const ON_THE_WAY_MS = 1000;
const ROOM_WAIT_MS = 60_000;
const ROOM_POLL_MS = 100;

export interface CachedFile extends LedgerLine {
  /** The catalog's version that is known to be this file. */
  version?: string;
  /** The times are by `performance.now()`. They are unset after a restart, so the file is checked first. */
  freshUntilMs?: number;
  wantedAtMs?: number;
  /** Why the last check failed, if it did. */
  trouble?: string;
}

/** Room for one file that is arriving. */
export interface Reservation {
  bytes: number;
  arrival?: Arrival;
}

export interface CacheEvents {
  /** `bytes` is negative when a file goes. */
  onResized(name: string, bytes: number): void;
  onEvicted(name: string): void;
}

/** The files in the served folder that this server fetched itself, and the room that they may take. */
export class Cache {
  readonly #volume: Volume;
  readonly #limitBytes: number;
  readonly #events: CacheEvents;
  readonly #ledger: Ledger;
  /** The least recently used first. */
  readonly #files = new Map<string, CachedFile>();
  readonly #usedSinceSaved = new Set<CachedFile>();
  readonly #reservations = new Set<Reservation>();
  #bytes = 0;

  constructor(volume: Volume, limitBytes: number, events: CacheEvents) {
    this.#volume = volume;
    this.#limitBytes = limitBytes;
    this.#events = events;
    this.#ledger = new Ledger(volume);
    volume.catalog.onChange((name) => {
      const file = this.#files.get(name);
      if (!file || volume.catalog.get(name)?.version === (file.version ?? "")) return;
      if (!this.#ledger.isInPlace(file)) this.#forget(file);
    });
  }

  /** Call it first. */
  async load(): Promise<void> {
    await this.#volume.records.loaded;
    for (const line of await this.#ledger.read()) this.#add(line);
  }

  /** Returns undefined for a real file. One that looks like ours counts as ours until its hash is known. */
  fileOf(entry: CatalogEntry): CachedFile | undefined {
    const file = this.#files.get(entry.name);
    // A push of the same bytes leaves the file as it is, and only records it.
    if (file && this.#volume.records.recordOf(entry)) return void this.#forget(file);
    if (!file || file.version === entry.version) return file;
    const sha256 = entry.sha256 ?? entry.damaged;
    if (!this.#ledger.isInPlace(file) || (sha256 ?? file.sha256) !== file.sha256) {
      this.#forget(file);
      return undefined;
    }
    if (sha256) file.version = entry.version;
    return file;
  }

  markUsed(file: CachedFile): void {
    file.usedMs = Date.now();
    this.#files.delete(file.name);
    this.#files.set(file.name, file);
    this.#usedSinceSaved.add(file);
  }

  /** Writes down which files have been used. */
  async save(): Promise<void> {
    for (const file of this.#usedSinceSaved) this.#ledger.note(file);
    this.#usedSinceSaved.clear();
    await this.#ledger.sync().catch((error) => debugError("note the use of cached files", error));
  }

  /** Evicts what it can if the cache is over its limit, or something else has filled the disk. */
  trim(): void {
    const { victims } = chooseVictims(this.#files.values(), this.#shortfall(0), (file) => this.#mayGo(file));
    this.#evict(victims);
  }

  /** Makes the reservation `bytes` large. It waits a while for files that are in use, and then throws `disk`. */
  async reserve(
    reservation: Reservation,
    { name, bytes, signal }: { name: string; bytes: number; signal: AbortSignal },
  ): Promise<void> {
    for (const untilMs = performance.now() + ROOM_WAIT_MS; ; await sleep(ROOM_POLL_MS, signal)) {
      const missing = this.#shortfall(bytes - reservation.bytes);
      const { victims, enough } = chooseVictims(this.#files.values(), missing, (file) => this.#mayGo(file));
      if (enough && this.#evict(victims)) break;
      const others = this.#bytes + this.#reservedBytes() - reservation.bytes;
      if (missing <= others && performance.now() < untilMs) continue;
      const remedy =
        bytes > this.#limitBytes ? `Raise ${option("upstreamSize")}` : "Give the cache more room";
      throw new DfrError(
        "disk",
        `The server's cache has no room for the ${bytes} bytes of ${quoted(name)}. ${remedy}.`,
      );
    }
    reservation.bytes = bytes;
    this.#reservations.add(reservation);
  }

  release(reservation: Reservation): void {
    this.#reservations.delete(reservation);
  }

  /** Puts a whole file in place. Resolves to undefined if a real file has taken the name meanwhile. */
  async store(
    arrival: Arrival,
    facts: Pick<LedgerLine, "sha256" | "url" | "validators">,
  ): Promise<CachedFile | undefined> {
    const volume = this.#volume;
    const { name, size, mtimeMs } = arrival.entry;
    try {
      setModifiedIfAllowed(arrival.fd, mtimeMs);
      await syncFile(arrival.fd);
      const identity = identityOfFile(fs.fstatSync(arrival.fd));
      const line = { name, identity, size, ...facts, usedMs: Date.now() };
      this.#ledger.note(line);
      await this.#ledger.sync();
      const target = new Edit(volume).pathFor(name);
      const there = fs.lstatSync(target, { throwIfNoEntry: false });
      const entry = volume.find(name);
      const old = entry && this.fileOf(entry);
      if (there?.isDirectory()) throw Object.assign(new Error("a folder"), { code: "EISDIR" });
      if (there && !(old && this.#ledger.isInPlace(old))) return void this.#ledger.forget(line);
      arrival.place(target);
      const file = this.#add(line);
      file.version = volume.publish(name, facts.sha256).version;
      return file;
    } catch (error) {
      throw diskError(`cache ${quoted(name)} on the server`, error);
    }
  }

  /** Removes a file that the upstream has no more, unless it is being read. */
  discard(file: CachedFile): void {
    file.wantedAtMs = undefined;
    if (this.#mayGo(file)) this.#remove([file]);
  }

  #reservedBytes(): number {
    return this.#reservations.values().reduce((sum, { bytes }) => sum + bytes, 0);
  }

  #shortfall(bytes: number): number {
    const reserved = this.#reservedBytes();
    const written = this.#reservations
      .values()
      .reduce((sum, { arrival }) => sum + (arrival?.writtenBytes ?? 0), 0);
    const freeBytes = this.#volume.freeBytes - (reserved - written);
    return shortfall({ limitBytes: this.#limitBytes, takenBytes: this.#bytes + reserved, freeBytes }, bytes);
  }

  /** Only a file whose hash has shown it to be ours. */
  #mayGo(file: CachedFile): boolean {
    const { catalog, records } = this.#volume;
    const { slots } = this.#volume.traffic;
    const entry = records.isLoaded ? catalog.get(file.name) : undefined;
    if (!entry || this.fileOf(entry) !== file || file.version !== entry.version) return false;
    const isAwaited = file.wantedAtMs !== undefined && performance.now() - file.wantedAtMs < ON_THE_WAY_MS;
    return !isAwaited && !slots.isTaken(file.name);
  }

  /** Returns whether all have gone. */
  #evict(files: readonly CachedFile[]): boolean {
    const removed = this.#remove(files);
    for (const { name } of removed) this.#events.onEvicted(name);
    return removed.length === files.length;
  }

  #remove(files: readonly CachedFile[]): CachedFile[] {
    if (files.length === 0) return [];
    const edit = new Edit(this.#volume);
    const removed = files.filter((file) => {
      const entry = this.#volume.catalog.get(file.name);
      try {
        if (!entry || !edit.drop(entry, this.#volume.records.store.tombstoneOf(file.name))) return false;
      } catch (error) {
        debugError(`remove ${quoted(file.name)} from the cache`, error);
        return false;
      }
      debug(`Removed ${quoted(file.name)} from the cache.`);
      this.#forget(file);
      return true;
    });
    ignoreFailure(edit.finish());
    return removed;
  }

  #add(line: LedgerLine): CachedFile {
    const old = this.#files.get(line.name);
    if (old) this.#forget(old);
    // The old file may have had the same identity.
    if (old?.identity === line.identity) this.#ledger.note(line);
    const file: CachedFile = { ...line };
    this.#files.set(file.name, file);
    this.#resize(file.name, file.size);
    return file;
  }

  #forget(file: CachedFile): void {
    if (this.#files.get(file.name) !== file) return;
    this.#files.delete(file.name);
    this.#usedSinceSaved.delete(file);
    this.#ledger.forget(file);
    this.#resize(file.name, -file.size);
  }

  #resize(name: string, bytes: number): void {
    this.#bytes += bytes;
    this.#events.onResized(name, bytes);
  }
}
