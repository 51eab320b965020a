import type { Door } from "../../access/frame-server.ts";
import { listenError } from "../../access/gate.ts";
import { plainHost } from "../../codec/address.ts";
import type { Scheme } from "../../codec/cm/transfer.ts";
import { listen } from "../../runtime/network.ts";
import type { Socket } from "../../runtime/socket.ts";
import { within } from "../../runtime/time.ts";
import type { DoorContext } from "../context.ts";
import { Connection } from "./connection.ts";
import { Dispatcher } from "./dispatcher.ts";
import { Room } from "./room.ts";

const TICK_MS = 250;
const LAST_ANSWER_MS = 2000;

/** Serves CM's events, and the data channels of scheme 1, on one port. */
export async function serveCm(
  context: DoorContext,
  { port, scheme }: { port: number; scheme: Scheme },
): Promise<Door> {
  const { host, gate, users, log } = context;
  if (users.isEmpty) log.warn("Nobody can log in at --cm-port. Add --user or --users.");
  if (gate.tls) log.warn("CM has no TLS: logins and files pass --cm-port unencrypted.");
  const room = new Room();
  const connections = new Set<Connection>();

  const accept = (socket: Socket): void => {
    let leave: () => void;
    try {
      leave = gate.admit(plainHost(socket.remote.host));
    } catch {
      // CM has no event for "full". The gate has logged why.
      socket.destroy();
      return;
    }
    const connection = new Connection(socket, gate);
    connections.add(connection);
    connection.closed.then(() => {
      connections.delete(connection);
      leave();
    });
    void connection.serve(new Dispatcher(connection, { ...context, room, scheme }));
  };

  const listener = await listen({ host, port, accept }).catch((error) => {
    throw listenError({ host, port }, "--cm-port", error);
  });
  const ticker = setInterval(() => {
    for (const connection of connections) connection.tick(TICK_MS);
    for (const member of room.members) member.tick(TICK_MS);
  }, TICK_MS);

  return {
    port: listener.port,
    stopListening: () => listener.close(),
    async close() {
      listener.close();
      clearInterval(ticker);
      // The volume counts a push as finished a moment before its client is told so.
      await within(LAST_ANSWER_MS, Promise.allSettled(room.members.map(({ answered }) => answered)));
      for (const { socket } of connections) socket.destroy();
    },
  };
}
