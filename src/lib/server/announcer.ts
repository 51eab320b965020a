import { Roster } from "../codec/native/away-messages.ts";
import { Command } from "../codec/native/codes.ts";
import {
  type AnnounceServer,
  BATCH_NAMES_MAX,
  type FileUpdate,
  type TombstoneUpdate,
} from "../codec/native/directory-messages.ts";
import { COMMAND_BYTES_MAX } from "../codec/native/frame.ts";
import { NameList } from "../codec/native/record-messages.ts";
import { cachedKey } from "../core/cached-names.ts";
import { Condition } from "../core/condition.ts";
import { isKind, messageOf } from "../core/errors.ts";
import { debug, debugError, type Log } from "../core/log.ts";
import { isManifestName } from "../core/names.ts";
import { plural } from "../core/plural.ts";
import { ignoreFailure } from "../core/tasks.ts";
import { backoffMs, sleep, within } from "../core/time.ts";
import { attributeBytes } from "../model/entry.ts";
import type { Connection } from "../net/native/connection.ts";
import type { Directories } from "../net/native/directories.ts";
import { randomHex } from "../runtime/hash.ts";
import { catchUp } from "../volume/commit/catch-up.ts";
import type { Volume } from "../volume/volume.ts";
import { serverId } from "./identity.ts";
import { KeptRoster } from "./kept-roster.ts";
import type { DirectoryLink } from "./repair/context.ts";

const RECONNECT_MS_MAX = 1000;
/** A directory that has just started waits only a little longer than this for new servers. */
const EAGER_RECONNECT_MS_MAX = 200;
/** About the first ten seconds without a directory. */
const EAGER_ATTEMPTS = 64;
const LEAVE_MS = 1000;
/** Servers with one machine and folder, which the directory tells apart by a number. */
const TWINS_MAX = 256;
const REFRESH_MS = 1000;
const IDLE_REFRESH_MS = 10_000;
/** Writers choose servers by their room, so a change of this much is told at the next refresh. */
const ROOM_CHANGE_SHARE = 0.1;
/** How long an upload's acknowledgement waits for the directory to have heard of it. */
const ANNOUNCE_WAIT_MS = 5000;
/** New ranks of unchanged entries wait this long, so that they slow down neither the push nor the fetches that it wakes. */
const RENEWALS_WAIT_MS = 1000;

/** JSON may need six bytes for one character of a name. */
const BYTES_PER_CHARACTER_MAX = 6;
const BYTES_PER_UPDATE = 500;

export type ServerAddress = Pick<AnnounceServer, "host" | "port" | "httpPort" | "tls">;

/** Keeps a directory told of the volume, through restarts of either. */
export class Announcer {
  /** The directory that has heard everything, if one has. */
  directory: string | undefined;
  /** Called when we have registered, and when the directory says that the servers have changed. */
  onServersChanged: () => void = () => {};
  readonly #zone: string | undefined;
  /** How often we have begun to tell of all our files. */
  #loads = 0;
  readonly #instance = randomHex(8);
  readonly #folder: string;
  readonly #roster = new KeptRoster();
  #id: string | undefined;
  #twinNumber = 1;
  #announcedId: string | undefined;
  #isLoaded = false;
  /** A directory that answers now may not be the first that servers like this one have had. */
  #returning = false;
  readonly #volume: Volume;
  readonly #directories: Directories;
  readonly #address: ServerAddress;
  readonly #log: Log;
  readonly #stop = new AbortController();
  readonly #work = new Condition();
  readonly #told = new Condition();
  /** Changes take turns with the backlog of a new connection, which may be millions of names. */
  readonly #changed = new Set<string>();
  readonly #changedTombstones = new Set<string>();
  #connection: Connection | undefined;
  #changes = 0;
  /** The directory has all our files once it has been told of this many changes. */
  #changesOfScan: number | undefined;
  #changesTold = 0;
  /** Aliases that wait until we have caught up. Until then, their links may be outdated. */
  #heldAliases: Set<string> | undefined;
  /** The servers have changed while the directory lacked some of our ranks, so repair has to look again. */
  #isSurveyOwed = false;

  constructor(
    volume: Volume,
    options: { directories: Directories; address: ServerAddress; folder: string; zone?: string; log: Log },
  ) {
    this.#folder = options.folder;
    this.#zone = options.zone;
    this.#volume = volume;
    this.#directories = options.directories;
    this.#address = options.address;
    this.#log = options.log;
    volume.catalog.onChange((name) => this.#noteChange(name));
    volume.records.onTombstoneChange((name) => {
      if (this.#connection) this.#changedTombstones.add(name);
      this.#noteChange(name);
    });
    volume.health.onChange(() => this.#work.notify());
    volume.announced = async () => {
      const changes = this.#changes;
      const connection = this.#connection;
      const isOver = (): boolean => !connection || connection !== this.#connection;
      if (!(await this.#told.until(() => isOver() || this.#changesTold >= changes, ANNOUNCE_WAIT_MS)))
        return "timed-out";
      return isOver() ? "no-directory" : "told";
    };
  }

  /** Undefined unless a directory that can repair has heard of all our files. */
  get link(): DirectoryLink | undefined {
    const [connection, id] = [this.#connection, this.#announcedId];
    const isReady = this.directory !== undefined && this.#isLoaded && connection?.supports("repair");
    return isReady && connection && id !== undefined ? { connection, id } : undefined;
  }

  /** Runs until `stop`. Throws if the first directory that answers refuses our token. */
  async run(): Promise<void> {
    const { signal } = this.#stop;
    let complaint: string | undefined;
    let everTold = false;
    for (let attempt = 0; !signal.aborted; attempt++) {
      try {
        this.#connection = await this.#directories.connect(signal);
        await this.#keepTold(this.#connection, () => {
          attempt = 0;
          complaint = undefined;
          everTold = true;
        });
      } catch (error) {
        if (signal.aborted) return;
        if (isKind(error, "denied") && !everTold) throw error;
        const message = `${this.#connection ? "Lost the directory: " : ""}${messageOf(error)}`;
        if (message !== complaint) this.#log.warn(`${message} Trying again until it works.`);
        complaint = message;
      } finally {
        this.#returning ||= this.#connection !== undefined || attempt >= EAGER_ATTEMPTS;
        if (this.#connection) this.#directories.moveOn(this.#connection);
        this.#connection?.close();
        this.#connection = this.directory = undefined;
        this.#volume.records.directory.lost({ forGood: this.#stop.signal.aborted });
        this.#changedTombstones.clear();
        this.#isLoaded = false;
        this.#changed.clear();
        this.#changesTold = this.#changes;
        this.#told.notify();
      }
      const pauseMs = backoffMs(
        attempt,
        attempt < EAGER_ATTEMPTS ? EAGER_RECONNECT_MS_MAX : RECONNECT_MS_MAX,
      );
      debug(`Trying the directory again in ${Math.round(pauseMs)} ms.`);
      await sleep(pauseMs, signal).catch((error) => debugError("wait to reconnect", error));
    }
  }

  /** A read-only server leaves for good. A writable one may hold the only copy of a push, so it stays away until it is retired. */
  async stop({ forGood }: { forGood: boolean }): Promise<void> {
    const connection = this.#connection;
    if (connection?.supports("away") && (forGood || !this.#volume.writable)) {
      await within(LEAVE_MS, connection.request(Command.leave)).catch((error) =>
        debugError("tell the directory that we leave", error),
      );
    }
    this.#stop.abort();
    this.#connection?.close();
  }

  /** Our id at a directory that knows upstreams, once that has heard everything. */
  get idAsFront(): string | undefined {
    return this.directory && this.#connection?.supports("upstreams") ? this.#announcedId : undefined;
  }

  /** Tells the directory now of anything new about the server itself. */
  refresh(): void {
    this.#work.notify();
  }

  async #keepTold(connection: Connection, onWhole: () => void): Promise<never> {
    const volume = this.#volume;
    connection.onEnd(() => this.#work.notify());
    this.#listen(connection);
    await this.#exchangeRosters(connection);
    // A copy that was announced without its record would escape the tombstones.
    await volume.records.loaded;
    // Records come from pushes, so there has been a directory, and others may hold newer copies.
    this.#returning ||= volume.records.store.size > 0;
    this.#heldAliases = new Set();
    volume.records.renewed.clear();
    let isCatchingUp = false;
    let renewedSinceMs: number | undefined;
    const backlog = this.#allNames();
    let backlogDone = false;
    this.#changesOfScan = undefined;
    let last = { loading: false, health: "", sentBytes: 0, freeBytes: 0, atMs: Number.NEGATIVE_INFINITY };
    for (;;) {
      if (connection.failure) throw connection.failure;
      // Later changes do not count: while a large folder is being hashed, they never stop.
      const changesOfScan: number | undefined = volume.health.scanned
        ? (this.#changesOfScan ?? this.#changes)
        : undefined;
      this.#changesOfScan = changesOfScan;
      const scanTold =
        changesOfScan !== undefined && (this.#changed.size === 0 || this.#changesTold >= changesOfScan);
      if (backlogDone && scanTold && !isCatchingUp) {
        isCatchingUp = true;
        ignoreFailure(this.#catchUp(connection));
      }
      // A server loads again when another folder has taken the place of its own.
      const loading =
        !volume.health.scanned ||
        ((last.loading || !this.directory) && !(backlogDone && scanTold && !this.#heldAliases));
      const unreadable = connection.supports("away") ? volume.health.unreadable.summary() : [];
      const { isRetiring } = volume.health;
      const health = unreadable.map((name) => `${name}\0`).join("") + (isRetiring ? "retiring" : "");
      const { sentBytes } = volume.traffic.transfers;
      const restedMs = performance.now() - last.atMs;
      const isDue =
        restedMs >= IDLE_REFRESH_MS ||
        (restedMs >= REFRESH_MS &&
          (sentBytes !== last.sentBytes ||
            volume.upstreams !== undefined ||
            (volume.writable &&
              Math.abs(volume.freeBytes - last.freeBytes) > ROOM_CHANGE_SHARE * last.freeBytes)));
      if (loading !== last.loading || health !== last.health || isDue) {
        if (loading && !last.loading) this.#loads++;
        last = {
          loading,
          health,
          sentBytes,
          freeBytes: volume.writable ? volume.freeBytes : 0,
          atMs: performance.now(),
        };
        const writable = volume.writable && !isRetiring;
        const freeBytes = writable ? last.freeBytes : undefined;
        await this.#announce(connection, {
          ...this.#address,
          writable,
          freeBytes,
          sentBytes,
          upstreams: connection.supports("upstreams") ? volume.upstreams?.status() : undefined,
          loading,
          unreadable: unreadable.length > 0 ? unreadable : undefined,
          ...(connection.supports("repair") && {
            zone: this.#zone,
            epoch: `${this.#instance}-${this.#loads}`,
            retiring: isRetiring || undefined,
            copies: connection.supports("notes") ? volume.records.copies : undefined,
          }),
        });
        if (!loading && !this.directory) {
          this.directory = connection.label;
          this.#log.info(
            `Registered ${plural(volume.catalog.fileCount, "file")} with the directory at ${connection.label}.`,
            { event: "registered" },
          );
          if (volume.upstreams && !connection.supports("upstreams"))
            this.#log.warn(
              "This directory is too old for upstreams, so only this server's own doors serve them.",
            );
          volume.records.directory.registered();
          onWhole();
        }
        const hasLoaded = !loading && !this.#isLoaded;
        this.#isLoaded = !loading;
        if (hasLoaded) this.onServersChanged();
      } else if (this.#changed.size > 0 || !backlogDone) {
        await this.#tellChanges(connection);
        backlogDone ||= await this.#tell(connection, backlog);
      } else if (performance.now() - (renewedSinceMs ?? Number.POSITIVE_INFINITY) >= RENEWALS_WAIT_MS) {
        if (!(await this.#tell(connection, drain(volume.records.renewed)))) continue;
        renewedSinceMs = undefined;
        if (this.#isSurveyOwed) this.onServersChanged();
        this.#isSurveyOwed = false;
      } else {
        if (volume.records.renewed.size > 0) renewedSinceMs ??= performance.now();
        await this.#work.wait(REFRESH_MS, this.#stop.signal);
      }
    }
  }

  /** Removes what has been outdated while we were away. Until then we are `loading`, and readers wait. */
  async #catchUp(connection: Connection): Promise<void> {
    const volume = this.#volume;
    try {
      await catchUp(volume);
      await volume.reviewer.reviewDue(this.#stop.signal);
      await volume.announced();
    } catch (error) {
      debugError("catch up with the other servers", error);
      // The next connection tries again.
      if (isKind(error, "unreachable")) return connection.close();
    }
    if (connection !== this.#connection) return;
    const held = this.#heldAliases ?? [];
    this.#heldAliases = undefined;
    for (const name of held) this.#noteChange(name);
    this.#changesOfScan = this.#changes;
    this.#work.notify();
  }

  #noteChange(name: string): void {
    if (!this.#connection) return;
    this.#changed.add(name);
    this.#changes++;
    this.#work.notify();
  }

  #listen(connection: Connection): void {
    const { records, reviewer } = this.#volume;
    records.directory.connected(connection);
    connection.onNotice = (frame) => {
      if (frame.code === Command.roster)
        this.#roster.apply(connection.decode(frame, Roster), performance.now());
      if (frame.code === Command.serversChanged) {
        this.#isSurveyOwed ||= records.renewed.size > 0;
        this.onServersChanged();
      }
      if (frame.code === Command.review) reviewer.ask(connection.decode(frame, NameList).names);
    };
  }

  /** Tombstones first, since until then other servers' removed copies count. */
  *#allNames(): Generator<string> {
    const { records, catalog } = this.#volume;
    yield* records.tombstoneNames();
    yield* this.#volume.upstreams?.arrivingNames() ?? [];
    for (const entry of catalog.entries()) yield entry.name;
  }

  async #exchangeRosters(connection: Connection): Promise<void> {
    if (!connection.supports("away")) return;
    const servers = this.#roster.entries(performance.now());
    if (servers.length > 0) await connection.request(Command.roster, { servers });
  }

  async #announce(connection: Connection, facts: Omit<AnnounceServer, "id">): Promise<void> {
    // A directory of the first release cannot tell twins apart, so it gets an id that is never shared.
    if (!connection.supports("away")) {
      await connection.request(Command.announceServer, { ...facts, id: this.#instance });
      return;
    }
    this.#id ??= serverId(this.#folder, connection.localHost);
    const process = { instance: this.#instance, returning: this.#returning };
    for (; ; this.#twinNumber++) {
      const id = this.#twinNumber === 1 ? this.#id : `${this.#id}-${this.#twinNumber}`;
      try {
        await connection.request(Command.announceServer, { ...facts, ...process, id });
        this.#announcedId = this.#volume.records.directory.self = id;
        return;
      } catch (error) {
        if (!isKind(error, "busy") || this.#twinNumber >= TWINS_MAX) throw error;
        debug(`Another running server has the id ${id}.`);
      }
    }
  }

  async #tellChanges(connection: Connection): Promise<void> {
    const changes = this.#changes;
    const names = [...this.#changed].values();
    this.#changed.clear();
    while (!(await this.#tell(connection, names)));
    this.#changesTold = changes;
    this.#told.notify();
  }

  /** Sends one batch, with each name's state as it is now. Resolves to whether `names` has run out. */
  async #tell(connection: Connection, names: Iterator<string>): Promise<boolean> {
    const { catalog, records } = this.#volume;
    const { slots } = this.#volume.traffic;
    const files: FileUpdate[] = [];
    const gone: string[] = [];
    const tombstones: TombstoneUpdate[] = [];
    const hasRecords = connection.supports("records");
    let done = false;
    for (let bytes = 0; bytes < COMMAND_BYTES_MAX / 2 && files.length + gone.length < BATCH_NAMES_MAX - 1; ) {
      const next = names.next();
      done = next.done === true;
      if (next.done) break;
      const name = next.value;
      // A directory that does not know manifests would list them as files.
      if (isManifestName(name) && !connection.supports("manifests")) continue;
      let entry = catalog.get(name);
      if (entry?.target !== undefined && this.#heldAliases && records.store.size > 0) {
        this.#heldAliases.add(name);
        entry = undefined;
      }
      bytes += name.length * BYTES_PER_CHARACTER_MAX + BYTES_PER_UPDATE;
      const tombstone = records.tombstoneOf(name);
      if ((this.#changedTombstones.delete(name) || tombstone) && hasRecords) {
        tombstones.push({ name, tombstone });
        bytes +=
          (name.length + (tombstone?.entry?.text?.length ?? 0)) * BYTES_PER_CHARACTER_MAX +
          2 * BYTES_PER_UPDATE +
          attributeBytes(tombstone?.entry);
      }
      const { upstreams } = this.#volume;
      const cached = upstreams?.registrationOf(name);
      if (upstreams?.covers(name) && connection.supports("upstreams")) {
        const key = cachedKey(name);
        const busy = slots.unannounced(name) || undefined;
        if (cached) files.push({ name: key, maxClients: slots.limit(name), content: cached.content, busy });
        else gone.push(key);
        bytes += key.length * BYTES_PER_CHARACTER_MAX + BYTES_PER_UPDATE;
      }
      if (entry && !cached) {
        const content = records.contentOf(entry);
        if (content && !hasRecords) content.record = undefined;
        bytes +=
          attributeBytes(content) +
          ((content?.target?.length ?? 0) + (content?.record?.writer?.length ?? 0)) * BYTES_PER_CHARACTER_MAX;
        files.push({
          name,
          maxClients: slots.limit(name),
          content,
          busy: slots.unannounced(name) || undefined,
        });
      } else {
        gone.push(name);
      }
    }
    if (files.length + gone.length > 0)
      await connection.request(Command.updateFiles, { files, gone, ...(hasRecords && { tombstones }) });
    return done;
  }
}

/** Takes each item out as it is asked for. */
function* drain<T>(items: Set<T>): Generator<T> {
  for (const item of items) {
    items.delete(item);
    yield item;
  }
}
