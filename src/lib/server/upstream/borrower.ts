import { changedError } from "../../codec/native/refusals.ts";
import { errorOf } from "../../codec/native/upstream-messages.ts";
import { asDfrError } from "../../core/errors.ts";
import { debugError } from "../../core/log.ts";
import { Memo } from "../../core/memo.ts";
import { quoted } from "../../core/names.ts";
import { ignoreFailure } from "../../core/tasks.ts";
import { sleep, within } from "../../core/time.ts";
import type { Directories } from "../../net/native/directories.ts";
import { Job } from "../../transfer/job.ts";
import { ServerFinder } from "../../transfer/locate/server-finder.ts";
import { RemoteFile } from "../../transfer/read/remote-file.ts";
import { Arrival } from "./arrival.ts";
import type { Reservation } from "./cache.ts";
import type { FillHost } from "./fill.ts";

const LOANS_MAX = 1024;
/** A door looks at a file and then opens it. Both steps, and clients that come together, share one copy. */
const SHARED_MS = 1000;
const PENDING_POLL_MS = 200;
const WINDOW_PIECES = 4;

type Host = Pick<FillHost, "cache" | "folder">;

export interface BorrowerOptions {
  readonly directories: Directories;
  /** This server's id at the directory. Undefined while no directory that knows upstreams is there. */
  ownId(): string | undefined;
}

/**
 * For clients of the HTTP, FTP and CM doors, which do not ask the directory. If another server has the
 * name or is the one to fetch it, its bytes pass through a working file here, and are not kept.
 */
export class Borrower {
  readonly #options: BorrowerOptions;
  readonly #loans = new Memo<Arrival | undefined>(LOANS_MAX, () => SHARED_MS);
  readonly #stop = new AbortController();

  constructor(options: BorrowerOptions) {
    this.#options = options;
  }

  /** Resolves to undefined if this server is to serve the name by itself. */
  borrow(name: string, host: Host, signal: AbortSignal | undefined): Promise<Arrival | undefined> {
    const loan = this.#loans.get(name, () => this.#begin(name, host));
    return within(Number.POSITIVE_INFINITY, loan, signal);
  }

  stop(): void {
    this.#stop.abort();
  }

  async #begin(name: string, host: Host): Promise<Arrival | undefined> {
    if (this.#options.ownId() === undefined) return undefined;
    const job = new Job(this.#options.directories, { signal: this.#stop.signal });
    const begun = Promise.withResolvers<Arrival | undefined>();
    const work = async (): Promise<undefined> => {
      if (await this.#isElsewhere(job, name)) await this.#copy(job, name, host, begun.resolve);
    };
    ignoreFailure(
      work()
        .then(begun.resolve, begun.reject)
        .finally(() => job.end()),
    );
    return begun.promise;
  }

  async #isElsewhere(job: Job, name: string): Promise<boolean> {
    for (; ; await sleep(PENDING_POLL_MS, job.signal)) {
      const seen = await job.locator
        .peek({ name })
        .catch((error) => debugError(`ask the directory for ${quoted(name)}`, error));
      if (seen?.upstreamFault?.kind === "not-found") throw errorOf(seen.upstreamFault);
      if (seen?.upstreamPending) continue;
      // A real file that is settling or away still wins.
      if (!seen?.location) return seen !== undefined && seen.state !== "unknown";
      return seen.location.server !== this.#options.ownId();
    }
  }

  async #copy(job: Job, name: string, host: Host, onBegun: (arrival: Arrival) => void): Promise<void> {
    const { signal } = job;
    const opened = await RemoteFile.open(new ServerFinder(job, { name }), signal);
    const { size, mtimeMs, executable } = opened.facts;
    const room: Reservation = { bytes: 0 };
    let fault = changedError(name);
    try {
      await host.cache.reserve(room, { name, bytes: size, signal });
      const arrival = new Arrival(host.folder(), { name, size, mtimeMs, executable });
      room.arrival = arrival;
      // So that the door's ETag is the same from one request to the next.
      Object.assign(arrival.entry, opened.facts);
      onBegun(arrival);
      const range = { start: 0, end: size };
      for await (const chunk of opened.read(range, () => WINDOW_PIECES)) arrival.append(chunk);
      arrival.pass();
      opened.close();
      await sleep(2 * SHARED_MS, signal);
    } catch (error) {
      fault = asDfrError(error);
      throw error;
    } finally {
      opened.close();
      host.cache.release(room);
      room.arrival?.end(fault);
    }
  }
}
