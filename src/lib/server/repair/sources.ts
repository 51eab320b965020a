import { Command } from "../../codec/native/codes.ts";
import type { Grant, Peek, ServerStatus, Want } from "../../codec/native/directory-messages.ts";
import type { Address } from "../../core/address.ts";
import { ignoreFailure } from "../../core/tasks.ts";
import type { Recorded } from "../../model/entry.ts";
import type { Connection, ConnectionOptions } from "../../net/native/connection.ts";
import { ConnectionPool } from "../../net/native/connection-pool.ts";
import type { Locator, NoSlot, Slot, Slots } from "../../transfer/locate/locator.ts";
import { Task } from "../../transfer/task.ts";
import type { RepairContext } from "./context.ts";
/** One version of a name, and the servers that have it. */
export interface Wanted {
  readonly name: string;
  readonly content: Recorded;
  readonly sha256: string;
  /** Never empty. */
  readonly sources: readonly ServerStatus[];
}

/** Repair's side of a fetch. It knows its servers, and takes no slots: clients must not wait for it. */
export class RepairTask extends Task implements Locator {
  readonly pool: ConnectionPool;
  readonly locator: Locator = this;
  readonly files: ReadonlyMap<string, Wanted>;

  /** The caller must `end` it. */
  constructor({ volume, directories }: RepairContext, files: readonly Wanted[], signal: AbortSignal) {
    super({ signal, wait: false });
    this.files = new Map(files.map((file) => [file.name, file]));
    this.pool = new RepairPool(
      { token: directories.token, tls: directories.tls, signal: this.signal },
      (bytes) => volume.traffic.repairPace.afterReceiving(bytes, this.signal),
    );
  }

  async awaitSlot(want: Want): Promise<Slot | NoSlot> {
    const grant = this.#grantFor(want);
    return grant ? { grant, lost: false, release() {} } : "avoided";
  }

  /** One server for each file is enough. */
  async trySlot(): Promise<undefined> {
    return undefined;
  }

  async takeSlots(names: readonly string[], avoid: readonly string[]): Promise<Slots[]> {
    const byServer = new Map<string, Slots & { indexes: number[] }>();
    for (const [index, name] of names.entries()) {
      const grant = this.#grantFor({ name, avoid });
      if (grant && !byServer.has(grant.server))
        byServer.set(grant.server, { grant, indexes: [], roundTripMs: 0, release() {} });
      if (grant) byServer.get(grant.server)?.indexes.push(index);
    }
    return [...byServer.values()];
  }

  async peek(want: Want): Promise<Peek> {
    return { state: "busy", queued: 0, location: this.#grantFor(want) };
  }

  #grantFor({ name, avoid }: { name: string; avoid?: readonly string[] }): Grant | undefined {
    const file = this.files.get(name);
    const server = file?.sources.find(({ id }) => !avoid?.includes(id));
    return (
      server && {
        name,
        server: server.id,
        host: server.host,
        port: server.port,
        tls: server.tls,
        content: file?.content,
        copies: 1,
      }
    );
  }
}

/** On its connections, both ends keep to the pace of repair. */
class RepairPool extends ConnectionPool {
  readonly #pace: NonNullable<Connection["pace"]>;

  constructor(options: ConnectionOptions & { signal: AbortSignal }, pace: NonNullable<Connection["pace"]>) {
    super(options);
    this.#pace = pace;
  }

  override async take(
    address: Address,
    { sendEarly, ...overrides }: ConnectionOptions = {},
  ): Promise<Connection> {
    const connection = await super.take(address, overrides);
    if (!connection.pace && connection.supports("repair"))
      ignoreFailure(connection.request(Command.beginRepair));
    connection.pace = this.#pace;
    sendEarly?.(connection);
    return connection;
  }
}
