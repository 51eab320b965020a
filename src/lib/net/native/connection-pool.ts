import { type Address, formatAddress } from "../../core/address.ts";
import { onAbort } from "../../core/tasks.ts";
import type { TlsTrust } from "../../runtime/socket.ts";
import { Connection, type ConnectionOptions } from "./connection.ts";

const IDLE_MAX = 32;

type Place = Address & { readonly tls?: boolean };

/** One job's connections to file servers. Each is used for one thing at a time. */
export class ConnectionPool {
  /** Called with each connection that is handed out. It may send a short request ahead of the taker's. */
  onTake: ((connection: Connection) => void) | undefined;
  readonly #options: ConnectionOptions;
  readonly #open = new Set<Connection>();
  #idle: Connection[] = [];

  /** Every connection closes when `options.signal` aborts. */
  constructor(options: ConnectionOptions & { signal: AbortSignal }) {
    this.#options = options;
    onAbort(options.signal, () => {
      for (const connection of this.#open) connection.close();
    });
  }

  /** TLS to the directory means TLS to every server. A server may also ask for it by itself. */
  trustFor(server: { readonly tls?: boolean }): TlsTrust | undefined {
    return this.#options.tls ?? (server.tls ? {} : undefined);
  }

  async take(address: Place, overrides: ConnectionOptions = {}): Promise<Connection> {
    const label = formatAddress(address);
    const idle = this.#idle.find((connection) => connection.label === label && !connection.failure);
    if (idle) {
      this.#idle = this.#idle.filter((connection) => connection !== idle);
      this.onTake?.(idle);
      overrides.sendEarly?.(idle);
      return idle;
    }
    const tls = this.trustFor(address);
    const connection = await Connection.open(address, { ...this.#options, tls, ...overrides });
    this.#open.add(connection);
    connection.onEnd(() => this.#open.delete(connection));
    if (this.#options.signal?.aborted) connection.close();
    this.onTake?.(connection);
    return connection;
  }

  /** Only for a connection on which no long reply is still to come. */
  giveBack(connection: Connection): void {
    connection.onBytes = () => {};
    if (this.#idle.push(connection) > IDLE_MAX) this.#idle.shift()?.close();
  }

  /** Lends a connection to `use`. If that fails or `signal` aborts, the connection is not used again. */
  async with<T>(
    address: Place,
    use: (connection: Connection) => Promise<T>,
    signal?: AbortSignal,
  ): Promise<T> {
    const connection = await this.take(address, signal && { signal });
    const unwatch = onAbort(signal, () => connection.close());
    try {
      const result = await use(connection);
      this.giveBack(connection);
      return result;
    } catch (error) {
      connection.close();
      throw error;
    } finally {
      unwatch();
    }
  }
}
