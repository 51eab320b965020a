import { Command } from "../../codec/native/codes.ts";
import { AVOIDED_SERVERS_MAX, type Grant, TakeSlotsReply } from "../../codec/native/directory-messages.ts";
import { formatAddress } from "../../core/address.ts";
import { required } from "../../core/assert.ts";
import { Condition } from "../../core/condition.ts";
import { debug, debugError } from "../../core/log.ts";
import { ignoreFailure } from "../../core/tasks.ts";
import type { Connection } from "../../net/native/connection.ts";
import { RequestWindow } from "../../net/request-window.ts";
import type { Job } from "../../transfer/job.ts";
import { asSeenFrom } from "../../transfer/locate/directory-session.ts";
import { Lane, type Verdicts } from "./lane.ts";
import type { KnownFile } from "./plan.ts";
import { bytesOf, fileBatches } from "./plan.ts";
import type { TreeOutcomes } from "./tree-outcomes.ts";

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
  readonly #job: Job;
  readonly #outcomes: TreeOutcomes;
  /** By server. */
  readonly #connecting = new Map<string, Promise<Link>>();
  readonly #links = new Map<string, Link>();
  /** Servers on which a connection failed before it brought a file. */
  readonly #failing = new Set<string>();
  #lostConnections = 0;
  readonly #left: KnownFile[] = [];

  constructor(job: Job, outcomes: TreeOutcomes) {
    this.#job = job;
    this.#outcomes = outcomes;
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
    for (const { lane } of this.#links.values()) this.#job.pool.giveBack(lane.connection);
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
        this.#outcomes.done(file, result);
      },
      failed: (file, error) => {
        undecided.delete(file);
        this.#outcomes.failed(file.name, error);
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
    const request = {
      names: files.map(({ name }) => name),
      avoid: [...this.#failing].slice(0, AVOIDED_SERVERS_MAX),
    };
    const { servers, directory } = await this.#job.awaitDirectory(
      required(files[0], "the first file of a batch").name,
      async (directory) => ({
        ...(await directory.call(
          Command.takeSlots,
          {
            ...request,
            tolerate: this.#job.options.allowPartial && directory.supports("away") ? "away" : undefined,
          },
          TakeSlotsReply,
        )),
        directory,
      }),
    );
    const fetches = servers.map(async ({ grant, indexes }) => {
      const granted = indexes.flatMap((index) => files[index] ?? []);
      try {
        if (grant.content && !this.#failing.has(grant.server))
          await this.#fetchFrom(directory, grant, granted, verdicts);
      } finally {
        const slots = granted.map(({ name }) => ({ name, server: grant.server }));
        ignoreFailure(directory.request(Command.releaseSlots, { slots }));
      }
    });
    await Promise.allSettled(fetches);
    await Promise.all(fetches);
    this.#job.signal.throwIfAborted();
  }

  async #fetchFrom(
    directory: Connection,
    grant: Grant,
    files: readonly KnownFile[],
    verdicts: Verdicts,
  ): Promise<void> {
    const { server } = grant;
    debug(() => `Got slots for ${files.length} files on ${formatAddress(grant)}.`);
    const connecting = this.#connecting.get(server) ?? this.#connect(directory, grant);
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

  async #connect(directory: Connection, grant: Grant): Promise<Link> {
    const connection = await this.#job.pool.take(asSeenFrom(directory, grant));
    const window = new RequestWindow(connection.roundTripMs);
    const roundTripMs = connection.roundTripMs + directory.roundTripMs;
    const link = { lane: new Lane(this.#job, connection, window), window, roundTripMs };
    this.#links.set(grant.server, link);
    return link;
  }
}
