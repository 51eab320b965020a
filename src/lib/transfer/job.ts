import type * as v from "valibot";
import type { Scope } from "../auth/scope.ts";
import { claimsOf, decodeClaims } from "../auth/scoped-token.ts";
import type { Connection } from "../net/native/connection.ts";
import { ConnectionPool } from "../net/native/connection-pool.ts";
import type { Directories } from "../net/native/directories.ts";
import type { DirectoryTask } from "./locate/directory-session.ts";
import { DirectorySession, OUTAGE_MS_MAX } from "./locate/directory-session.ts";
import type { Locator } from "./locate/locator.ts";
import { DirectoryLocator } from "./locate/slot-queue.ts";
import { Task } from "./task.ts";

/** A query that is not part of a wait gives up on a lost directory sooner. */
const QUERY_OUTAGE_MS_MAX = 10_000;

/** One call of a client. It has its own connections, to the directory too, so its end frees all it held. */
export class Job extends Task implements DirectoryTask {
  readonly directories: Directories;
  readonly directory: DirectorySession;
  readonly pool: ConnectionPool;
  readonly locator: Locator = new DirectoryLocator(this);
  /** Awaited after work that has succeeded, before the job ends. Sharing uses it to stay for others. */
  linger: (() => Promise<void>) | undefined;
  #directoryFault: string | undefined;

  /** The caller must `end` it. */
  constructor(directories: Directories, options: Job["options"]) {
    super(options);
    this.directories = directories;
    this.directory = new DirectorySession(directories, this.signal);
    this.pool = new ConnectionPool({ token: directories.token, tls: directories.tls, signal: this.signal });
  }

  /** What a limited token says of itself. */
  get scope(): Scope | undefined {
    const claims = claimsOf(this.directories.token ?? "");
    return claims === undefined ? undefined : decodeClaims(claims);
  }

  static async run<T>(
    directories: Directories,
    options: Job["options"],
    work: (job: Job) => Promise<T>,
  ): Promise<T> {
    const job = new Job(directories, options);
    try {
      const result = await work(job);
      await job.linger?.();
      return result;
    } catch (error) {
      options.signal?.throwIfAborted();
      throw error;
    } finally {
      job.end();
    }
  }

  /** Talks to the directory on behalf of a name that is being waited for, through outages. */
  awaitDirectory<T>(
    name: string,
    talk: (connection: Connection) => Promise<T>,
    signal = this.signal,
  ): Promise<T> {
    const { wait } = this.options;
    return this.directory.run(talk, {
      signal,
      evenAtFirst: wait === true,
      goOn: (outageMs, error) => {
        if (error.message !== this.#directoryFault && wait === true) this.notice(error.message);
        this.#directoryFault = error.message;
        this.emit({ type: "waiting", name, reason: "directory" });
        return (
          this.waitLeftMs > 0 &&
          (wait === true || outageMs < (wait === false ? QUERY_OUTAGE_MS_MAX : OUTAGE_MS_MAX))
        );
      },
    });
  }

  /** `payload` may be a function, for a request that depends on what the directory supports. */
  ask<T>(
    code: number,
    payload: object | ((to: Connection) => object),
    schema: v.GenericSchema<unknown, T>,
  ): Promise<{ reply: T; from: Connection }> {
    const talk = async (from: Connection): Promise<{ reply: T; from: Connection }> => ({
      reply: await from.call(code, typeof payload === "function" ? payload(from) : payload, schema),
      from,
    });
    if (this.options.wait === true) return this.awaitDirectory(".", talk);
    return this.directory.run(talk, {
      signal: this.signal,
      goOn: (outageMs) => outageMs < QUERY_OUTAGE_MS_MAX,
    });
  }
}
