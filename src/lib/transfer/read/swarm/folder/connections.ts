import { AVOIDED_SERVERS_MAX, type Location } from "../../../../codec/native/directory-messages.ts";
import type { Connection } from "../../../../net/native/connection.ts";
import type { Job } from "../../../job.ts";

/** A server that has failed may be restarting, and may be the only one. */
const AVOIDED_MS = 1000;

/** One connection to each server of a folder. Requests on it overlap. */
export class ServerConnections {
  readonly #job: Job;
  readonly #connecting = new Map<string, Promise<Connection>>();
  readonly #open = new Set<Connection>();
  readonly #failedAtMs = new Map<string, number>();
  #closed = false;

  constructor(job: Job) {
    this.#job = job;
  }

  /** Server ids, for `avoid`. */
  get failed(): string[] {
    return [...this.#failedAtMs]
      .flatMap(([server, atMs]) => (performance.now() - atMs < AVOIDED_MS ? server : []))
      .slice(0, AVOIDED_SERVERS_MAX);
  }

  get roundTripMs(): number {
    return this.#open.values().reduce((most, { roundTripMs }) => Math.max(most, roundTripMs), 0);
  }

  to(location: Location): Promise<Connection> {
    const connecting = this.#connecting.get(location.server) ?? this.#connect(location);
    this.#connecting.set(location.server, connecting);
    return connecting;
  }

  close(): void {
    this.#closed = true;
    for (const connection of this.#open) connection.close();
  }

  async #connect(location: Location): Promise<Connection> {
    try {
      const connection = await this.#job.pool.take(location);
      connection.onBytes = () => this.#job.bytesMoved();
      connection.onEnd(() => this.#fail(location));
      this.#open.add(connection);
      if (this.#closed) connection.close();
      return connection;
    } catch (error) {
      this.#fail(location);
      throw error;
    }
  }

  #fail({ server }: Location): void {
    this.#failedAtMs.set(server, performance.now());
    this.#connecting.delete(server);
  }
}
