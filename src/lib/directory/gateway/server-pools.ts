import type { Scope } from "../../auth/scope.ts";
import type { Address } from "../../core/address.ts";
import type { Gate } from "../../net/gate.ts";
import type { Connection, ConnectionOptions } from "../../net/native/connection.ts";
import { ConnectionPool } from "../../net/native/connection-pool.ts";
import type { TlsTrust } from "../../runtime/socket.ts";

interface Access {
  readonly gate: Gate;
  /** PEM: the authority of the file servers' certificates. */
  readonly ca?: string;
}

/** What goes to or from a client over TLS does not go on in plain text. */
export function trustFor({ gate, ca }: Access, server: { tls?: boolean }): TlsTrust | undefined {
  return server.tls || gate.tls ? { ca } : undefined;
}

export class ServerPool extends ConnectionPool {
  readonly #access: Access;
  readonly #scope: Scope | undefined;

  constructor(access: Access, scope: Scope | undefined, signal: AbortSignal) {
    super({ signal });
    this.#access = access;
    this.#scope = scope;
  }

  override trustFor(server: { tls?: boolean }): TlsTrust | undefined {
    return trustFor(this.#access, server);
  }

  override take(address: Address & { tls?: boolean }, overrides?: ConnectionOptions): Promise<Connection> {
    const token = this.#access.gate.tokens.candidates(this.#scope?.claims)[0]?.token;
    return super.take(address, { token, ...overrides });
  }
}

/** The gateway's connections to file servers. */
export class ServerPools {
  readonly #access: Access;
  readonly #shared: ConnectionPool;

  constructor(access: Access) {
    this.#access = access;
    this.#shared = new ServerPool(access, undefined, new AbortController().signal);
  }

  /**
   * For a client with a scope, the pool signs in with that client's token and lasts only for `work`.
   * The server then enforces the scope too: only it can see where a link leads.
   */
  async for<T>(scope: Scope | undefined, work: (pool: ConnectionPool) => Promise<T>): Promise<T> {
    if (!scope) return work(this.#shared);
    const ended = new AbortController();
    try {
      return await work(new ServerPool(this.#access, scope, ended.signal));
    } finally {
      ended.abort();
    }
  }
}
