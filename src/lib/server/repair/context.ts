import { Command } from "../../codec/native/codes.ts";
import type { ServerStatus } from "../../codec/native/directory-messages.ts";
import { ListServersReply } from "../../codec/native/repair-messages.ts";
import { DfrError } from "../../core/errors.ts";
import type { Log } from "../../core/log.ts";
import { onAbort } from "../../core/tasks.ts";
import type { Traces } from "../../model/entry.ts";
import { NO_TRACES } from "../../model/entry.ts";
import type { Clocks } from "../../model/lifetimes.ts";
import { type Fleet, namesToLookUp, type Subject, subjectsOf, withHandedOver } from "../../model/repair.ts";
import type { Connection } from "../../net/native/connection.ts";
import { ConnectionPool } from "../../net/native/connection-pool.ts";
import type { Directories } from "../../net/native/directories.ts";
import { asSeenFrom } from "../../transfer/locate/directory-session.ts";
import type { Volume } from "../../volume/volume.ts";

/** The connection of a directory that knows all our files, and our id there. */
export interface DirectoryLink {
  readonly connection: Connection;
  readonly id: string;
}

export interface RepairContext {
  readonly volume: Volume;
  readonly directories: Directories;
  readonly log: Log;
  /** Returns undefined while there is none, or it lacks the feature `repair`. */
  link(): DirectoryLink | undefined;
  /** Called with each list of servers that is read. */
  sawServers(list: ListServersReply): void;
}

/** What the directory says of some names at one moment. */
export interface Sighting {
  readonly self: string;
  readonly fleet: Fleet<ServerStatus>;
  readonly clocks: Clocks;
  /** One for each name. */
  readonly subjects: Subject[];
}

function noDirectory(): DfrError {
  return new DfrError("busy", "The server has no directory that is ready for repair. Try again soon.");
}

export async function listServers(context: RepairContext): Promise<ListServersReply & { self: string }> {
  const link = context.link();
  if (!link) throw noDirectory();
  const list = await link.connection.call(Command.listServers, {}, ListServersReply);
  context.sawServers(list);
  return { ...list, servers: list.servers.map((each) => asSeenFrom(link.connection, each)), self: link.id };
}

/** Throws `busy` while no directory can tell. With `retiring`, that server's files all count as recorded. */
export async function sight(
  context: RepairContext,
  names: readonly string[],
  retiring?: string,
): Promise<Sighting> {
  const { volume } = context;
  const asked = namesToLookUp(names);
  await volume.announced();
  const findings = await volume.records.directory.find(asked);
  // The servers come second, so that a copy whose server has left meanwhile is seen to be away.
  const { servers, self, starting } = await listServers(context);
  if (!findings || findings.starting || starting) throw noDirectory();
  const known = {
    fleet: new Map(servers.map((server) => [server.id, server])),
    clocks: volume.records.directory.clocks,
  };
  const found = new Map(asked.map((name, index) => [name, findings.found[index] ?? NO_TRACES]));
  const foundOf = (name: string): Traces => found.get(name) ?? NO_TRACES;
  const tracesOf = retiring ? (name: string): Traces => withHandedOver(name, foundOf, retiring) : foundOf;
  return { ...known, self, subjects: subjectsOf(names, tracesOf, known) };
}

/** Lends connections to other servers, and closes them all afterwards, or when `signal` aborts. */
export async function withPool<T>(
  { directories }: RepairContext,
  signal: AbortSignal,
  use: (pool: ConnectionPool) => Promise<T>,
): Promise<T> {
  const end = new AbortController();
  const unwatch = onAbort(signal, () => end.abort(signal.reason));
  try {
    return await use(
      new ConnectionPool({ token: directories.token, tls: directories.tls, signal: end.signal }),
    );
  } finally {
    unwatch();
    end.abort(new DfrError("other", "The repair has ended."));
  }
}
