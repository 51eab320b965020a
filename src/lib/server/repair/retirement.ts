import { commandBatches } from "../../codec/native/directory-messages.ts";
import type { RetireReply } from "../../codec/native/repair-messages.ts";
import { option } from "../../core/advice.ts";
import { asDfrError, DfrError, isKind } from "../../core/errors.ts";
import { isManifestName, parentName, quoted } from "../../core/names.ts";
import { plural } from "../../core/plural.ts";
import { sleep } from "../../core/time.ts";
import { NO_TRACES } from "../../model/entry.ts";
import { currentIn } from "../../model/order.ts";
import { recordLooseEntries } from "../../volume/commit/keep.ts";
import { labelOf } from "../../volume/scan/unreadable.ts";
import { listServers, type RepairContext } from "./context.ts";
import type { Restorer } from "./restorer.ts";
import { askServer, Round } from "./round.ts";
import { SIGHTING_MS_MAX } from "./surplus.ts";

const POLL_MS = 100;
/** Files that are being written or hashed, a directory that is starting, or a server that fails. */
const STALL_MS_MAX = 60_000;
const TOMBSTONE_KEEPERS = 2;

/** Makes this server needless. Unless it succeeds, the server goes back into service when `signal` aborts. */
export class Retirement {
  isDone = false;
  isOver = false;
  readonly #context: RepairContext;
  readonly #restorer: Restorer;
  readonly #signal: AbortSignal;
  readonly #bytesBefore: number;
  /** The names that are not yet known to be safe. */
  #left: Set<string>;
  #failure: DfrError | undefined;

  constructor(context: RepairContext, restorer: Restorer, signal: AbortSignal) {
    const { volume, log } = context;
    this.#context = context;
    this.#restorer = restorer;
    this.#signal = signal;
    this.#bytesBefore = this.#sentBytes;
    this.#left = this.#allNames();
    volume.health.isRetiring = true;
    log.info("Retiring: no more uploads are taken.", { event: "retiring" });
    this.#run()
      .then(() => {
        this.isDone = true;
        log.info("Retired: other servers have everything. This one may be stopped.", { event: "retired" });
      })
      .catch((error) => {
        this.#failure = asDfrError(error);
        volume.health.isRetiring = false;
        log.info("The retirement was given up. Back in service.", { event: "retirement-ended" });
      })
      .finally(() => {
        this.isOver = true;
      });
  }

  /** Throws if it has failed. */
  get progress(): RetireReply {
    if (this.#failure) throw this.#failure;
    const names = this.#context.volume.catalog.fileCount;
    const safe = Math.max(0, names - this.#left.size);
    return { names, safe, bytes: this.#sentBytes - this.#bytesBefore, done: this.isDone || undefined };
  }

  get #sentBytes(): number {
    return this.#context.volume.traffic.transfers.totals.get("repair")?.sent.bytes ?? 0;
  }

  #allNames(): Set<string> {
    const { volume } = this.#context;
    const files = volume.catalog
      .entries()
      .filter((entry) => entry.target === undefined && !volume.upstreams?.isCached(entry));
    const others = volume.catalog.others().filter(([name]) => volume.records.entryAt(name));
    return new Set([...files.map(({ name }) => name), ...others.map(([name]) => name)]);
  }

  async #run(): Promise<void> {
    const { volume } = this.#context;
    const signal = this.#signal;
    await this.#untilAnnounced();
    if (volume.records.directory.hasNotes) await recordLooseEntries(volume, "");
    await this.#handOverFiles();
    while (!volume.staging.uploads.isIdle || volume.staging.versions.isPushing(""))
      await sleep(POLL_MS, signal);
    // Until now another server may have dropped a surplus copy, because it still counted ours.
    await sleep(SIGHTING_MS_MAX + POLL_MS, signal);
    await this.#handOverFiles({ isSecond: true });
    await this.#handOverTombstones();
    await this.#refuseLosses();
    const [unreadable] = volume.health.unreadable.summary();
    if (unreadable === undefined) return;
    throw new DfrError(
      "other",
      `The server cannot read ${labelOf(unreadable)}, so that was not copied. It stays in service. ` +
        `Mend that, or stop it and forget it with ${option("force")}.`,
    );
  }

  /** Our record may be all that still tells of a lost name. */
  async #refuseLosses(): Promise<void> {
    const { lost, directory } = this.#context.volume.records;
    const names = [...lost].filter((name) => !isManifestName(name));
    const findings = await directory.find(names);
    const [first] = names.filter((_, index) => !currentIn(findings?.found[index] ?? NO_TRACES));
    if (first === undefined) return;
    throw new DfrError(
      "other",
      `${quoted(first)} is lost, and would be forgotten with this server. It stays in service. ` +
        "Push again what is lost, or remove it to accept the loss.",
    );
  }

  async #untilAnnounced(): Promise<void> {
    const untilMs = performance.now() + STALL_MS_MAX;
    for (;;) {
      const list = this.#context.link() && (await listServers(this.#context));
      if (list?.servers.some(({ id, retiring, loading }) => id === list.self && retiring && !loading)) return;
      if (performance.now() > untilMs)
        throw new DfrError(
          "unreachable",
          "The server has not registered its files with a directory that can repair.",
        );
      await sleep(POLL_MS, this.#signal);
    }
  }

  /** The second time is only a check, so it does not set the progress back. */
  async #handOverFiles({ isSecond = false } = {}): Promise<void> {
    const { catalog } = this.#context.volume;
    const signal = this.#signal;
    const left = this.#allNames();
    if (!isSecond) this.#left = left;
    let movedAtMs = performance.now();
    while (left.size > 0) {
      const short = new Map<string, string | undefined>();
      const isHashed = (name: string): boolean => {
        const entry = catalog.get(name);
        return !entry || entry.sha256 !== undefined || entry.damaged !== undefined;
      };
      const ready = [...left].filter(isHashed);
      const fine = (name: string): void => {
        if (isHashed(name) && left.delete(name)) movedAtMs = performance.now();
      };
      const options = { restorer: this.#restorer, signal, later: () => {}, fine };
      await new Round(this.#context, {
        ...options,
        cause: "retire",
        short: (name, why) => short.set(name, why),
      })
        .run(ready)
        .catch((error) => isKind(error, "busy", "unreachable") || Promise.reject(error));
      if (short.size > 0) throw shortError(short);
      const [first] = left;
      if (first === undefined) return;
      if (this.#context.volume.hasher.isHashing) movedAtMs = performance.now();
      if (performance.now() - movedAtMs > STALL_MS_MAX)
        throw new DfrError("busy", `${quoted(first)} keeps changing, or the directory is lost. Try again.`);
      await sleep(5 * POLL_MS, signal);
    }
  }

  async #handOverTombstones(): Promise<void> {
    const { records } = this.#context.volume;
    const { servers } = await listServers(this.#context);
    const keepers = servers.filter(({ writable, epoch }) => writable && epoch !== undefined);
    for (const names of commandBatches(records.tombstoneNames())) {
      const tombstones = names.flatMap((name) => {
        const tombstone = records.store.tombstoneOf(name);
        return tombstone ? { name, tombstone } : [];
      });
      for (const keeper of keepers.slice(0, TOMBSTONE_KEEPERS))
        await askServer(this.#context, keeper, { tombstones }, this.#signal);
    }
  }
}

function shortError(short: ReadonlyMap<string, string | undefined>): DfrError {
  const [name = "", refusal] = short.entries().next().value ?? [];
  const shown = isManifestName(name) ? `${parentName(name) || "."}/` : name;
  return new DfrError(
    "other",
    `Without this server, ${plural(short.size, "name")} would be short of copies, such as ${quoted(shown)}. ` +
      `${refusal ?? "No other server can take them."} ` +
      "Add a writable server with room, or lower the number with cl keep. The server stays in service.",
  );
}
