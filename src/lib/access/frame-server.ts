import { type Address, plainHost } from "../codec/address.ts";
import { asDfrError } from "../codec/errors.ts";
import { descriptorLimit } from "../runtime/files.ts";
import { listen } from "../runtime/network.ts";
import type { Socket } from "../runtime/socket.ts";
import { type Gate, listenError } from "./gate.ts";
import { BEATS_PER_TIMEOUT } from "./liveness.ts";
import { encodeRefusal, ServerSession, type Service } from "./server-session.ts";

const TICK_MS_MAX = 1000;
const REFUSAL_LINGER_MS = 1000;
const LINGERING_REFUSALS_MAX = 256;

/** A listening port of any protocol. */
export interface Door {
  readonly port: number;
  /** Takes no new connections; open ones go on. */
  stopListening(): void;
  /** Also cuts the open ones. */
  close(): void | Promise<void>;
}

/** Serves the native protocol on one port. */
export async function serveFrames<Peer>(address: Address, gate: Gate, service: Service<Peer>): Promise<Door> {
  const sessions = new Map<Socket, ServerSession<Peer>>();
  const lingeringMax = Math.min(LINGERING_REFUSALS_MAX, descriptorLimit() / 16);
  let lingering = 0;

  // Staying a moment lets the peer read why, where closing at once would reset the connection.
  const turnAway = (socket: Socket, error: unknown): void => {
    const timer = setTimeout(() => socket.destroy(), REFUSAL_LINGER_MS);
    lingering++;
    const close = (): void => {
      lingering--;
      clearTimeout(timer);
    };
    socket.receive({ data() {}, end: () => socket.destroy(), close });
    socket.write(encodeRefusal(asDfrError(error), { extended: false }));
    if (lingering > lingeringMax) socket.destroy();
    else socket.end();
  };

  const accept = (socket: Socket): void => {
    let leave: () => void;
    try {
      leave = gate.admit(plainHost(socket.remote.host));
    } catch (error) {
      turnAway(socket, error);
      return;
    }
    const session = new ServerSession(socket, gate, service, () => {
      sessions.delete(socket);
      leave();
    });
    if (!socket.closed) sessions.set(socket, session);
  };

  const listener = await listen({ ...address, tls: gate.tls, accept }).catch((error) => {
    throw listenError(address, "--port", error);
  });
  const tickMs = Math.min(TICK_MS_MAX, gate.limits.peerTimeoutMs / BEATS_PER_TIMEOUT);
  const ticker = setInterval(() => {
    for (const session of sessions.values()) session.tick(tickMs);
  }, tickMs);

  return {
    port: listener.port,
    stopListening: () => listener.close(),
    close() {
      listener.close();
      clearInterval(ticker);
      for (const session of sessions.values()) session.close();
    },
  };
}
