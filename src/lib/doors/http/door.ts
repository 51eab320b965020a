import type { Door } from "../../access/door.ts";
import { type Exchange, PLAIN_TEXT } from "../../access/http/exchange.ts";
import type { Identity } from "../../access/http/login.ts";
import { replyMetrics } from "../../access/http/metrics.ts";
import { HttpRefusal } from "../../access/http/refusal.ts";
import { sendFile } from "../../access/http/send-file.ts";
import { type Site, serveHttp } from "../../access/http/server.ts";
import { FILES_PATH, nameInPath, waitMsOf } from "../../access/http/target.ts";
import { allows } from "../../access/roles.ts";
import type { Visitor } from "../../access/transfers.ts";
import { formatAddress } from "../../codec/address.ts";
import { DfrError } from "../../codec/errors.ts";
import type { DoorContext } from "../context.ts";
import { volumeMetrics } from "./metrics.ts";
import { receiveFile } from "./receive-file.ts";
import { WaitingRoom } from "./waiting-room.ts";

/** Serves the volume over HTTP. */
export function serveHttpDoor(context: DoorContext, port: number): Promise<Door> {
  const { host, volume, gate, users } = context;
  const room = new WaitingRoom(volume);

  const answerFile = (exchange: Exchange, { role, user }: Identity): Promise<void> => {
    exchange.allow("GET", "HEAD", "PUT");
    const name = nameInPath(exchange.target.path);
    const visitor: Visitor = {
      door: "http",
      peer: formatAddress(exchange.remote),
      user,
      signal: exchange.signal,
    };
    if (exchange.method !== "PUT")
      return sendFile(exchange, name, room.source(name, visitor, waitMsOf(exchange.target)));
    if (allows(role, "rw")) return receiveFile(exchange, volume, { name, visitor });
    throw new DfrError("denied", "This login may only read. Use the servers' DFR_TOKEN, or a user with rw.");
  };

  const site: Site = {
    gate,
    users,
    takesLinks: true,
    responses: new Map(),
    async answer(exchange, identity) {
      const { path } = exchange.target;
      if (path.startsWith(FILES_PATH)) return answerFile(exchange, identity);
      if (!["/metrics", "/healthz", "/readyz"].includes(path)) {
        throw new HttpRefusal(404, "This server has /files/NAME, /metrics, /healthz and /readyz.");
      }
      exchange.allow("GET", "HEAD");
      if (path === "/metrics") return replyMetrics(exchange, site, volumeMetrics(context, room));
      if (path === "/readyz" && !context.isRegistered()) {
        throw new HttpRefusal(503, "No directory knows of this server's files yet. Check --dfr.");
      }
      return exchange.reply(200, PLAIN_TEXT, "ok\n");
    },
  };
  return serveHttp({ host, port }, site);
}
