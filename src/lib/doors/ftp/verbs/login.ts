import * as v from "valibot";
import type { User } from "../../../auth/users.ts";
import { letterOf, Offset, parseArgument, Rates } from "../arguments.ts";
import { FtpError, type Reply, reply } from "../replies.ts";
import { type Session, Settings } from "../session.ts";

export const FAILED_PASSWORDS_MAX = 3;
const ANONYMOUS = /^(?:anonymous|ftp)$/i;
const Mechanism = v.pipe(v.string(), v.trim(), v.toUpperCase(), v.picklist(["TLS", "TLS-C", "SSL"]));

async function verify(session: Session, name: string, password: string): Promise<User> {
  const { users, gate } = session.context;
  const user = await users.verifyPassword(name, password);
  if (user) return user;
  await gate.failedSignIn(session.host);
  if (++session.failedPasswords < FAILED_PASSWORDS_MAX) throw new FtpError(530, "Wrong name or password.");
  session.control.send(reply(530, "Wrong name or password."));
  throw new FtpError(421, "Too many failed logins.");
}

/** The answer is the same for every name, so that it does not tell which exist. */
export function beginLogin(session: Session): Reply {
  Object.assign(session.settings, { user: undefined, folder: "", toldSize: undefined });
  session.closeDataPort();
  return reply(331, "Send the password.");
}

export async function finishLogin(session: Session, password: string): Promise<Reply> {
  const name = session.previous?.argument ?? "";
  session.settings.user =
    session.context.options.anonymous && ANONYMOUS.test(name)
      ? { name: "anonymous", role: "ro" }
      : await verify(session, name, password);
  return reply(230, "Logged in.");
}

export function startAfresh(session: Session): Reply {
  session.settings = new Settings(session.context);
  session.closeDataPort();
  return reply(220, "Ready for a new user.");
}

export function startTls(session: Session, mechanism: string): Reply | undefined {
  const { control, context } = session;
  if (!context.tlsContext || !v.safeParse(Mechanism, mechanism).success)
    return reply(504, "Only AUTH TLS is offered.");
  if (control.isSecure) return reply(503, "This connection has TLS already.");
  // Nothing that was said in the clear carries over.
  startAfresh(session);
  control.secure(reply(234, "Begin the TLS handshake."), context.tlsContext);
  return undefined;
}

export function setBufferSize({ settings }: Session, size: string): Reply {
  parseArgument(Offset, size);
  settings.sawPbsz = true;
  return reply(200, "PBSZ=0");
}

export function setProtection({ settings, context }: Session, argument: string): Reply {
  if (!settings.sawPbsz) return reply(503, "Send PBSZ 0 first.");
  const level = parseArgument(letterOf("CSEP"), argument);
  if (level === "S" || level === "E") return reply(536, "TLS has only the levels C and P.");
  if (level === "C" && context.tlsPolicy === "required")
    return reply(534, "This server requires TLS for data. Send PROT P.");
  settings.protectsData = level === "P";
  return reply(200, level === "P" ? "Data goes over TLS." : "Data goes in the clear.");
}

export function limitBandwidth({ context, user }: Session, argument: string): Reply {
  const { write, read } = argument.trim() === "" ? context.defaultRates : parseArgument(Rates, argument);
  context.volume.traffic.sendRate.bytesPerSecond = write;
  context.volume.traffic.receiveRate.bytesPerSecond = read;
  const shown = (rate: number): string => (Number.isFinite(rate) ? `${rate} bytes a second` : "none");
  const limits = `Write limit: ${shown(write)}. Read limit: ${shown(read)}.`;
  context.log.info(`${user.name} has set the rates over FTP. ${limits}`, { event: "rates", user: user.name });
  return reply(200, limits);
}

export async function shutDownServer(session: Session, password: string): Promise<Reply> {
  const { name } = await verify(session, session.user.name, password);
  session.context.log.info(`${name} has asked over FTP for a shutdown.`, { event: "shutdown", user: name });
  session.context.shutDown();
  return reply(221, "The server is shutting down.");
}
