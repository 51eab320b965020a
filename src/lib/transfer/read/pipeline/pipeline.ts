import { formatAddress } from "../../../core/address.ts";
import { Condition } from "../../../core/condition.ts";
import { debug, debugError } from "../../../core/log.ts";
import { RequestWindow } from "../../../net/request-window.ts";
import type { Slots } from "../../locate/locator.ts";
import type { Task } from "../../task.ts";
import type { Destination, KnownFile } from "../destination.ts";
import { bytesOf, fileBatches } from "../destination.ts";
import { Lane, type Verdicts } from "./lane.ts";

const MiB = 1024 * 1024;
/** One request takes the slots of a batch. The names must fit in one command. */
const BATCH_LIMITS = { files: 500, bytes: 8 * MiB, nameLength: 32 * 1024 };
/** Under way before any link is measured. It is a quarter of a second at a gigabit. */
const WINDOW_BYTES_MIN = 32 * MiB;
const WINDOW_BYTES_MAX = 256 * MiB;
/** On a near link, more slots at once would only keep the directory busy while the first files wait. */
const WINDOW_FILES_MIN = 1500;
const WINDOW_FILES_PER_MS = 150;
const WINDOW_FILES_MAX = 20_000;

interface Link {
  readonly lane: Lane;
  readonly window: RequestWindow;
  /** To the directory for the slots, and then to the server for the bytes. */
  readonly roundTripMs: number;
}

/**
 * Fetches many files with no round trip for each. Slots are taken in batches, ahead of the bytes, and
 * each server is asked over one connection. It never waits for a file.
 */
export class Pipeline {
  readonly #task: Task;
  readonly #into: Destination;
  /** By server. */
  readonly #connecting = new Map<string, Promise<Link>>();
  readonly #links = new Map<string, Link>();
  /** Servers on which a connection failed before it brought a file. */
  readonly #failing = new Set<string>();
  #lostConnections = 0;
  readonly #left: KnownFile[] = [];

  constructor(task: Task, into: Destination) {
    this.#task = task;
    this.#into = into;
  }

  /** Resolves to the files that need more care: busy ones, changed ones, and those that a server failed on. */
  async run(files: readonly KnownFile[]): Promise<KnownFile[]> {
    const underWay = { files: 0, bytes: 0 };
    const batchEnded = new Condition();
    const errors: unknown[] = [];
    for (const batch of fileBatches(files, BATCH_LIMITS)) {
      await batchEnded.until(() => this.#hasRoom(underWay));
      if (errors.length > 0) break;
      underWay.files += batch.length;
      underWay.bytes += bytesOf(batch);
      void this.#fetchBatch(batch)
        .catch((error) => errors.push(error))
        .finally(() => {
          underWay.files -= batch.length;
          underWay.bytes -= bytesOf(batch);
          batchEnded.notify();
        });
    }
    await batchEnded.until(() => underWay.files === 0);
    for (const { lane } of this.#links.values()) this.#task.pool.giveBack(lane.connection);
    if (errors.length > 0) throw errors[0];
    return this.#left;
  }

  #hasRoom({ files, bytes }: { files: number; bytes: number }): boolean {
    let windowBytes = 0;
    let roundTripMs = 0;
    for (const link of this.#links.values()) {
      windowBytes += link.window.bytes;
      roundTripMs = Math.max(roundTripMs, link.roundTripMs);
    }
    return (
      bytes < Math.min(WINDOW_BYTES_MAX, Math.max(WINDOW_BYTES_MIN, windowBytes)) &&
      files < Math.min(WINDOW_FILES_MAX, WINDOW_FILES_MIN + WINDOW_FILES_PER_MS * roundTripMs)
    );
  }

  async #fetchBatch(files: readonly KnownFile[]): Promise<void> {
    const undecided = new Set(files);
    const verdicts: Verdicts = {
      done: (file, result) => {
        undecided.delete(file);
        this.#into.done(file, result);
      },
      failed: (file, error) => {
        undecided.delete(file);
        this.#into.failed(file.name, error);
      },
      needsCare: (file) => {
        undecided.delete(file);
        this.#left.push(file);
      },
    };
    // This ends: a lost connection has either brought a file, or its server is left out from now on.
    for (let lost = -1; lost < this.#lostConnections && undecided.size > 0; ) {
      lost = this.#lostConnections;
      await this.#round([...undecided], verdicts);
    }
    this.#left.push(...undecided);
  }

  async #round(files: readonly KnownFile[], verdicts: Verdicts): Promise<void> {
    const all = await this.#task.locator.takeSlots(
      files.map(({ name }) => name),
      [...this.#failing],
    );
    const fetches = all.map(async (slots) => {
      const { grant, indexes } = slots;
      try {
        if (grant.content && !this.#failing.has(grant.server))
          await this.#fetchFrom(
            slots,
            indexes.flatMap((index) => files[index] ?? []),
            verdicts,
          );
      } finally {
        slots.release();
      }
    });
    await Promise.allSettled(fetches);
    await Promise.all(fetches);
    this.#task.signal.throwIfAborted();
  }

  async #fetchFrom(slots: Slots, files: readonly KnownFile[], verdicts: Verdicts): Promise<void> {
    const { grant } = slots;
    const { server } = grant;
    debug(() => `Got slots for ${files.length} files on ${formatAddress(grant)}.`);
    const connecting = this.#connecting.get(server) ?? this.#connect(slots);
    this.#connecting.set(server, connecting);
    const link = await connecting.catch((error) => debugError(`reach ${formatAddress(grant)}`, error));
    await link?.lane.fetch(files, verdicts);
    if (link && !link.lane.connection.failure) return;
    // Every batch on the connection comes here, and the first one counts it.
    if (this.#connecting.get(server) !== connecting) return;
    this.#connecting.delete(server);
    this.#links.delete(server);
    this.#lostConnections++;
    if (!link?.lane.hasDelivered) this.#failing.add(server);
  }

  async #connect({ grant, roundTripMs: toSlotsMs }: Slots): Promise<Link> {
    const connection = await this.#task.pool.take(grant);
    const window = new RequestWindow(connection.roundTripMs);
    const roundTripMs = connection.roundTripMs + toSlotsMs;
    const link = { lane: new Lane(this.#task, connection, window), window, roundTripMs };
    this.#links.set(grant.server, link);
    return link;
  }
}
