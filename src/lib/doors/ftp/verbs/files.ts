import { allows } from "../../../auth/roles.ts";
import { diskError, isKind } from "../../../core/errors.ts";
import { quoted } from "../../../core/names.ts";
import type { Algorithm, Reading } from "../../../volume/hash/digests.ts";
import { type Item, missing } from "../../../volume/tree.ts";
import { ModeAndPath, parseArgument, TimeAndPath } from "../arguments.ts";
import { AsciiEncoder } from "../ascii.ts";
import { asBadName, quotedPath, type Reply, reply } from "../replies.ts";
import { formatTime } from "../rows.ts";
import type { Session } from "../session.ts";
import type { PartialUpload } from "../uploaders.ts";

export function changeFolder(session: Session, path: string): Reply {
  const name = session.nameOf(path);
  if (!session.context.tree.isFolder(name)) return reply(550, `There is no folder ${quoted(name)}.`);
  session.settings.folder = name;
  return reply(250, `The current folder is ${quotedPath(name)}.`);
}

export function tellFolder({ settings }: Session): Reply {
  return reply(257, `${quotedPath(settings.folder)} is the current folder.`);
}

export async function makeFolder(session: Session, path: string): Promise<Reply> {
  const name = session.nameOf(path);
  await session.context.tree.makeFolder(name, session.requester);
  return reply(257, `${quotedPath(name)} is made.`);
}

export async function removeFolder(session: Session, path: string): Promise<Reply> {
  await session.context.tree.removeFolder(session.nameOf(path), session.requester);
  return reply(250, "The folder is removed.");
}

async function keptUpload({ context, user }: Session, name: string): Promise<PartialUpload | undefined> {
  await context.uploaders.untilPutAside(name);
  return context.uploaders.kept(name, user);
}

export async function removeFile(session: Session, path: string): Promise<Reply> {
  const { volume, tree } = session.context;
  const name = session.nameOf(path);
  volume.assertWritable();
  const kept = await keptUpload(session, name);
  if (kept) volume.dropPartial(kept.path);
  if (session.settings.toldSize?.name === name) session.settings.toldSize = undefined;
  const found = tree.find(name);
  if (found)
    await volume.commit({
      steps: [{ name: found.name, removes: "leaf" }],
      requester: session.requester,
      keepFolders: true,
    });
  else if (!kept) throw missing(name);
  return reply(250, "The file is removed.");
}

export function beginRename(session: Session, path: string): Reply {
  const name = session.nameOf(path);
  session.context.volume.assertWritable();
  if (name === "") return reply(550, "The top folder cannot be renamed.");
  if (!session.context.tree.find(name)) throw missing(name);
  return reply(350, "Send RNTO.");
}

export async function finishRename(session: Session, path: string): Promise<Reply> {
  const from = session.nameOf(session.previous?.argument ?? "");
  await session.context.tree.rename(from, session.nameOf(path), session.requester).catch(asBadName);
  return reply(250, "Renamed.");
}

async function asciiBytes(session: Session, read: (reading: Reading) => Promise<void>): Promise<number> {
  const encoder = new AsciiEncoder();
  let bytes = 0;
  const take = (chunk: Uint8Array): void => {
    bytes += encoder.encode(chunk).length;
  };
  await read({ signal: session.signal, take });
  return bytes;
}

/** The login that left a broken-off upload is told that upload's size, so that it resumes at the right byte. */
export async function tellSize(session: Session, path: string): Promise<Reply> {
  const { settings, signal } = session;
  const { tree, digests } = session.context;
  const name = session.nameOf(path);
  settings.toldSize = undefined;
  const kept = await keptUpload(session, name);
  const subject = kept ?? (await tree.file(name, signal));
  const read = (reading: Reading): Promise<void> =>
    ("path" in subject ? digests.readPartial(subject, reading) : digests.readFile(subject, reading)).catch(
      (error) => Promise.reject(diskError(`read ${quoted(name)}`, error)),
    );
  const wireBytes = settings.isAscii ? await asciiBytes(session, read) : subject.size;
  settings.toldSize = { name, bytes: subject.size, wireBytes, isPartial: kept !== undefined };
  return reply(213, String(wireBytes));
}

/** The file or folder. If there is none, this login's broken-off upload of that name. */
export async function itemOrKept(session: Session, name: string): Promise<Item> {
  try {
    return await session.context.tree.item(name, session.signal);
  } catch (error) {
    const kept = isKind(error, "not-found") && (await keptUpload(session, name));
    if (!kept) throw error;
    return { name, isFolder: false, size: kept.size, mtimeMs: kept.mtimeMs, executable: false };
  }
}

export async function tellTime(session: Session, path: string): Promise<Reply> {
  return reply(213, formatTime((await itemOrKept(session, session.nameOf(path))).mtimeMs));
}

export async function setTime(session: Session, argument: string): Promise<Reply> {
  const { mtimeMs, path } = parseArgument(TimeAndPath, argument);
  await session.context.tree.setModified(session.nameOf(path), mtimeMs, session.requester);
  return reply(213, `Modify=${formatTime(mtimeMs)}; ${path}`);
}

/** SITE CHMOD. SITE itself needs only `ro`, so the role is checked here. */
export async function setMode(session: Session, argument: string): Promise<Reply> {
  const { role } = session.user;
  if (!allows(role, "rw")) return reply(550, `SITE CHMOD needs the rw role, and this login has ${role}.`);
  const { mode, path } = parseArgument(ModeAndPath, argument);
  await session.context.tree.setMode(session.nameOf(path), mode, session.requester);
  return reply(200, "The mode is set.");
}

export function tellDigest(algorithm: Algorithm): (session: Session, argument: string) => Promise<Reply> {
  return async (session, argument) => {
    const { tree, digests } = session.context;
    // Some clients put the path in quotes, which may also be part of a name.
    const path = tree.find(session.nameOf(argument)) ? argument : argument.replace(/^"(.+)"$/s, "$1");
    const entry = await tree.file(session.nameOf(path), session.signal);
    const hex = await digests.of(entry, algorithm, session.signal);
    const [digest, label] = algorithm === "CRC32" ? [hex.toUpperCase(), "CRC"] : [hex, algorithm];
    return reply(250, `"${digest}" is ${label} of file "${path}"`);
  };
}

export async function tellHash(session: Session, path: string): Promise<Reply> {
  const { tree, digests } = session.context;
  const { algorithm } = session.settings;
  const entry = await tree.file(session.nameOf(path), session.signal);
  const hex = await digests.of(entry, algorithm, session.signal);
  return reply(213, `${algorithm} 0-${entry.size} ${hex} ${path}`);
}
