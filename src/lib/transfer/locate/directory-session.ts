import { Command, Status } from "../../codec/native/codes.ts";
import type { Frame } from "../../codec/native/frame.ts";
import { reachableHost } from "../../core/address.ts";
import { required } from "../../core/assert.ts";
import { type DfrError, isKind } from "../../core/errors.ts";
import { Named } from "../../core/fields.ts";
import { debug } from "../../core/log.ts";
import { ignoreFailure, onAbort } from "../../core/tasks.ts";
import { backoffMs, retry, sleep, within } from "../../core/time.ts";
import type { Connection } from "../../net/native/connection.ts";
import type { Directories } from "../../net/native/directories.ts";
import type { Task } from "../task.ts";

const RECONNECT_MS_MAX = 1000;
/** A script may start the directory in the line before the client. */
const STARTING_MS = 300;
/** An attempt that lasted this long had a working directory, so an outage starts anew after it. */
const WORKED_MS = 20_000;
export const OUTAGE_MS_MAX = 60_000;

export interface Retry {
  readonly signal: AbortSignal;
  /** Asked after each failure, with the time since the directory was lost. */
  goOn(outageMs: number, error: DfrError): boolean;
  /** Also tries again if no directory has ever answered. */
  readonly evenAtFirst?: boolean;
}

/** One job's connection to the directory, made again whenever it is lost. */
export class DirectorySession {
  /** When the connection was last made again. Servers may not have come back yet. */
  reconnectedAtMs = Number.NEGATIVE_INFINITY;
  readonly #directories: Directories;
  readonly #signal: AbortSignal;
  readonly #waiters = new Map<string, (answer: Promise<Frame>) => void>();
  #sendEarly: ((connection: Connection) => void) | undefined;
  #current: Connection | undefined;
  #connecting: Promise<Connection> | undefined;

  /** The session ends when `signal` aborts. */
  constructor(directories: Directories, signal: AbortSignal) {
    this.#directories = directories;
    this.#signal = signal;
    onAbort(signal, () => this.#current?.close());
  }

  get wasReached(): boolean {
    return this.#current !== undefined;
  }

  /** If no connection has been asked for yet, the first one calls `send` along with its hello. */
  sendEarly(send: (connection: Connection) => void): void {
    if (!this.#current && !this.#connecting) this.#sendEarly = send;
  }

  /** One try. */
  connection(): Promise<Connection> {
    if (this.#current && !this.#current.failure) return Promise.resolve(this.#current);
    this.#connecting ??= this.#connect().finally(() => {
      this.#connecting = undefined;
    });
    return this.#connecting;
  }

  async #connect(): Promise<Connection> {
    if (this.#current) this.#directories.moveOn(this.#current);
    const connection = await (this.#current ? this.#directories.connect(this.#signal) : this.#connectFirst());
    if (this.#current) this.reconnectedAtMs = performance.now();
    debug(`Connected to the directory at ${connection.label}.`);
    this.#current = connection;
    if (this.#signal.aborted) connection.close();
    connection.onNotice = (frame) => {
      if (frame.code !== Command.notify) return;
      const { name } = connection.decode(frame, Named);
      const waiter = this.#waiters.get(name);
      this.#waiters.delete(name);
      if (waiter) waiter(connection.request(Status.ok));
      else connection.send(Status.noNotification);
    };
    return connection;
  }

  async #connectFirst(): Promise<Connection> {
    const untilMs = performance.now() + STARTING_MS;
    const sendEarly = this.#sendEarly;
    this.#sendEarly = undefined;
    return retry({ pauseMsMax: STARTING_MS, signal: this.#signal }, async (attempt) => {
      try {
        const connection = await this.#directories.connect(this.#signal, sendEarly);
        if (attempt > 0) this.reconnectedAtMs = performance.now();
        return connection;
      } catch (error) {
        if (!isKind(error, "unreachable") || (attempt > 0 && performance.now() > untilMs)) throw error;
        return undefined;
      }
    });
  }

  /** Runs `talk` again after each loss. */
  async run<T>(
    talk: (connection: Connection) => Promise<T>,
    { signal, goOn, evenAtFirst }: Retry,
  ): Promise<T> {
    let lostAtMs: number | undefined;
    for (let attempt = 0; ; attempt++) {
      let connection: Connection | undefined;
      let startedMs = Number.POSITIVE_INFINITY;
      try {
        connection = required(
          await within(Number.POSITIVE_INFINITY, this.connection(), signal),
          "a connection",
        );
        startedMs = performance.now();
        return await talk(connection);
      } catch (error) {
        signal.throwIfAborted();
        if (!isKind(error, "unreachable") || !(this.#current || evenAtFirst)) throw error;
        connection?.close();
        if (lostAtMs === undefined || performance.now() - startedMs > WORKED_MS) {
          lostAtMs = performance.now();
          attempt = 0;
        }
        if (!goOn(performance.now() - lostAtMs, error)) throw error;
        debug(`Trying the directory again: ${error.message}`);
        await sleep(backoffMs(attempt, RECONNECT_MS_MAX), signal);
      }
    }
  }

  /** Takes the next `notify` of that name, and hands over the reply to that. Returns a function that stops. */
  acceptNotify(name: string, onAccepted: (answer: Promise<Frame>) => void): () => void {
    const waiter = (answer: Promise<Frame>): void => {
      ignoreFailure(answer);
      onAccepted(answer);
    };
    this.#waiters.set(name, waiter);
    return () => this.#waiters.get(name) === waiter && this.#waiters.delete(name);
  }
}

/** The same place, with a host that works from here. */
export function asSeenFrom<Place extends { host: string }>(directory: Connection, place: Place): Place {
  return { ...place, host: reachableHost(place.host, directory.address.host) };
}

/** A task that finds its servers by asking the directory. See `Job`. */
export interface DirectoryTask extends Task {
  readonly directory: DirectorySession;
  awaitDirectory<T>(
    name: string,
    talk: (connection: Connection) => Promise<T>,
    signal?: AbortSignal,
  ): Promise<T>;
}
