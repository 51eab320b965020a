import { fillsItsBuffer } from "../../../codec/native/frame.ts";
import { isKind } from "../../../core/errors.ts";
import { baseName, childName, quoted } from "../../../core/names.ts";
import { nextTurn, sleep } from "../../../core/time.ts";
import { randomHex } from "../../../runtime/hash.ts";
import { freeChunks } from "../../../runtime/memory.ts";
import type { Upload } from "../../../volume/stage/upload.ts";
import type { UploadRequest } from "../../../volume/stage/uploads.ts";
import { AsciiDecoder } from "../ascii.ts";
import { WAITING_LINES_MAX } from "../control.ts";
import { asBadName, FtpError, type Reply, reply } from "../replies.ts";
import type { Session } from "../session.ts";
import { ownerOf } from "../uploaders.ts";

const GRACE_MS_MIN = 10;
const GRACE_MS_STEADY = 40;
const GRACE_MS_MAX = 500;

export interface Ending {
  readonly durationMs: number;
  /** Between the last byte and the end of the stream. */
  readonly silenceMs: number;
  /** What ALLO announced and did not come. Undefined without an ALLO. */
  readonly missingBytes: number | undefined;
}

/**
 * A killed client ends its data just as one that has finished does. Only the control connection
 * tells them apart, by closing or saying ABOR a moment later, so we listen for that before we
 * publish. A client that has finished closes right behind its last byte; the longer the transfer or
 * the silence before its end, the likelier a break, and the less a wait is felt.
 */
export function graceMs({ durationMs, silenceMs, missingBytes }: Ending): number {
  if (missingBytes === 0) return 0;
  if (missingBytes !== undefined && missingBytes > 0) return GRACE_MS_MAX;
  return Math.max(GRACE_MS_MIN, Math.min(GRACE_MS_STEADY, durationMs), Math.min(GRACE_MS_MAX, 4 * silenceMs));
}

type Start = Pick<UploadRequest, "from" | "offset">;

/** Where a REST or an APPE goes on from: the very bytes that the client was told of, or not at all. */
function resumeFrom(session: Session, name: string): Start {
  const { uploaders, tree, volume } = session.context;
  const { offset, isAscii, toldSize } = session.settings;
  if (uploaders.isBusy(name))
    throw new FtpError(450, `Another upload of ${quoted(name)} is under way. Try again when it has ended.`);
  const told = toldSize?.name === name ? toldSize : undefined;
  const kept = uploaders.kept(name, session.user);
  if (told && told.isPartial !== (kept !== undefined))
    throw new FtpError(450, `${quoted(name)} has changed since SIZE. Ask for its size again.`);
  if (told && (offset === told.wireBytes || (offset === 0 && told.isPartial)))
    return { from: "partial-or-file", offset: told.bytes };
  if (offset > 0 && isAscii)
    throw new FtpError(554, "In ASCII mode an upload goes on only from its SIZE. Use that, or TYPE I.");
  // A plain APPE means the file as it is now, not an upload that broke off before that was written.
  if (kept && offset === 0 && kept.mtimeMs < (tree.find(name)?.mtimeMs ?? 0)) volume.dropPartial(kept.path);
  return { from: "partial-or-file", offset: offset || undefined };
}

async function receive(session: Session, upload: Upload, opening: string): Promise<void> {
  const { settings, control } = session;
  const transfer = session.runningTransfer;
  const connection = await transfer.begin(opening);
  const startedMs = performance.now();
  const decoder = settings.isAscii ? new AsciiDecoder() : undefined;
  for (let chunks = await connection.receive(); chunks; chunks = await connection.receive()) {
    await upload.write(...(decoder ? chunks.map((chunk) => decoder.decode(chunk)) : chunks));
    freeChunks(chunks.filter(fillsItsBuffer));
  }
  if (decoder) await upload.write(decoder.finish());
  transfer.finish();

  const endedMs = performance.now();
  const { announcedBytes } = settings;
  const waitMs = graceMs({
    durationMs: endedMs - startedMs,
    silenceMs: connection.silenceBeforeEndMs,
    missingBytes: announcedBytes === undefined ? undefined : announcedBytes - connection.moved,
  });
  const confirm = async (): Promise<void> => {
    const leftMs = endedMs + waitMs - performance.now();
    if (leftMs > 0) await sleep(leftMs, transfer.signal);
    // Between two turns the sockets are read, even if we were held up for the whole wait.
    await nextTurn();
    await nextTurn();
    if (control.isDeaf)
      transfer.abort(new FtpError(426, `Send fewer than ${WAITING_LINES_MAX} commands behind an upload.`));
    transfer.signal.throwIfAborted();
  };
  await upload.commit({ confirm });
}

async function store(
  session: Session,
  name: string,
  how: { append?: boolean; opening?: string },
): Promise<Reply> {
  const { volume, tree, uploaders } = session.context;
  const { settings, user } = session;
  const { requester, signal } = session.runningTransfer;
  volume.assertWritable();
  await uploaders.untilPutAside(name);
  const start: Start = how.append || settings.offset > 0 ? resumeFrom(session, name) : { from: "nothing" };
  settings.toldSize = undefined;
  const leave = uploaders.enter(name, { user, signal });
  let upload: Upload | undefined;
  try {
    try {
      tree.target(name);
      upload = await volume.staging.uploads.begin(
        { name, owner: ownerOf(user), ...start, makeFolders: false },
        requester,
      );
    } catch (error) {
      if (isKind(error, "invalid")) throw new FtpError(554, error.message);
      asBadName(error);
    }
    await receive(session, upload, how.opening ?? "Send the data.");
  } finally {
    await upload?.suspend();
    leave();
  }
  const lacking = await volume.replicate(name);
  return reply(
    226,
    `The file is stored${lacking > 0 ? `, but ${lacking} of its copies could not be made yet` : ""}.`,
  );
}

export async function storeFile(session: Session, path: string): Promise<Reply> {
  return store(session, session.nameOf(path), {});
}

export async function appendToFile(session: Session, path: string): Promise<Reply> {
  return store(session, session.nameOf(path), { append: true });
}

/** The random part goes in front, so that a suggested name keeps its extension. */
export async function storeUnique(session: Session, suggestion: string): Promise<Reply> {
  const base = `${randomHex(8)}-${baseName(suggestion) || "upload"}`;
  await store(session, childName(session.settings.folder, base), { opening: `FILE: ${base}` });
  return reply(226, `FILE: ${base}`);
}
