import { option } from "../../core/advice.ts";
import { DfrError } from "../../core/errors.ts";
import { within } from "../../core/time.ts";
import { type OpenPort, servePort } from "../../net/listener.ts";
import { listen } from "../../runtime/network.ts";
import { CAN_UPGRADE, createTlsContext, listenUpgradable } from "../../runtime/upgradable-network.ts";
import { Digests } from "../../volume/hash/digests.ts";
import { Tree } from "../../volume/tree.ts";
import type { DoorContext } from "../context.ts";
import { COMMANDS } from "./commands.ts";
import type { FtpContext, FtpOptions } from "./context.ts";
import { DataPorts } from "./data-ports.ts";
import { formatReply, reply } from "./replies.ts";
import { Session } from "./session.ts";
import { Uploaders } from "./uploaders.ts";

const TICK_MS_MAX = 1000;
const TICKS_PER_DEADLINE = 10;
/** For the last replies at a shutdown. */
const CLOSING_MS = 2000;

function tlsPolicyOf({ gate, log }: DoorContext, { tls }: FtpOptions): FtpContext["tlsPolicy"] {
  if (!gate.tls) {
    if (tls !== "required") return "none";
    throw new DfrError(
      "invalid",
      `Requiring TLS for FTP needs a certificate. Give ${option("tlsCert")} and ${option("tlsKey")}.`,
    );
  }
  if (CAN_UPGRADE) return tls ?? "required";
  const cause = "FTP over TLS does not work on Deno";
  if (tls !== "optional")
    throw new DfrError(
      "invalid",
      `${cause}. Run the compiled fs, or allow plain FTP with ${option("ftpTls")} optional.`,
    );
  log.warn(`${cause}, so the FTP door offers none.`);
  return "none";
}

function contextOf(door: DoorContext, options: FtpOptions): FtpContext {
  const { volume, gate } = door;
  const tlsPolicy = tlsPolicyOf(door, options);
  const { passivePorts: range, dataMs: connectMs } = options;
  return {
    ...door,
    options,
    tlsPolicy,
    tlsContext: gate.tls && tlsPolicy !== "none" ? createTlsContext(gate.tls) : undefined,
    tree: new Tree(volume),
    digests: new Digests(volume),
    ports: new DataPorts({ range, connectMs, stallMs: gate.limits.stallMs }),
    uploaders: new Uploaders(volume.staging.uploads),
    defaultRates: {
      write: volume.traffic.sendRate.bytesPerSecond,
      read: volume.traffic.receiveRate.bytesPerSecond,
    },
  };
}

/** Serves FTP on one port. */
export async function serveFtp(door: DoorContext, options: FtpOptions): Promise<OpenPort> {
  let context = contextOf(door, options);
  const { gate, log } = context;
  // A session keeps the context that it began with: clients expect one certificate on all its connections.
  if (context.tlsContext) {
    gate.onNewCertificate((identity) => {
      context = { ...context, tlsContext: createTlsContext(identity) };
    });
  }
  if (context.users.isEmpty && !options.anonymous)
    log.warn(
      `Nobody can log in over FTP. Give ${option("user")}, ${option("users")} or ${option("ftpAnonymous")}.`,
    );

  const { signInMs, frameMs, stallMs } = gate.limits;
  const soonestDeadlineMs = Math.min(signInMs, frameMs, stallMs, options.idleMs);
  return servePort({ host: context.host, port: options.port }, gate, {
    portOption: option("ftpPort"),
    tickMs: Math.min(TICK_MS_MAX, soonestDeadlineMs / TICKS_PER_DEADLINE),
    listen: context.tlsContext ? listenUpgradable : listen,
    refuse(socket, { message }) {
      // An FTP client waits for the greeting, so there is nothing unread that would reset the connection.
      socket.write(formatReply(reply(421, message)));
      void within(CLOSING_MS, socket.drained()).then(() => socket.destroy());
    },
    accept(socket, onClose) {
      const session = new Session(socket, context, { commands: COMMANDS, closed: onClose });
      void session.serve();
      return session;
    },
    async closeAll(sessions) {
      const farewells = sessions.map((session) => session.shutDown());
      await within(CLOSING_MS, Promise.all([...farewells, context.ports.lingered()]));
      for (const session of sessions) session.control.end();
    },
  });
}
