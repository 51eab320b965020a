import { Buffer } from "node:buffer";
import {
  BUNDLED_FILE_BYTES_MAX,
  type BundleReply,
  type BundleTable,
  bundleSubject,
  type GetBundle,
} from "../../codec/native/bundle-messages.ts";
import { changedError } from "../../codec/native/refusals.ts";
import { BufferPool } from "../../core/buffer-pool.ts";
import { isKind } from "../../core/errors.ts";
import { debugError } from "../../core/log.ts";
import { quoted } from "../../core/names.ts";
import { andThen, type MaybePromise } from "../../core/tasks.ts";
import { Turns } from "../../core/time.ts";
import { SegmentSender } from "../../net/native/range-replies.ts";
import type { Session } from "../../net/native/server-session.ts";
import type { Requester } from "../../net/transfer-log.ts";
import { crc32 } from "../../runtime/hash.ts";
import type { OpenFile } from "../../volume/serve/open-file.ts";
import type { Volume } from "../../volume/volume.ts";

/** Files are gathered in one buffer, so that they compress together and leave in few writes. */
const buffers = new BufferPool(BUNDLED_FILE_BYTES_MAX, 8);

interface BundleContext {
  readonly session: Session;
  readonly volume: Volume;
  readonly requester: Requester;
}

/** Answers `get_bundle`. Each file holds its slot only while it is read. */
export async function replyBundle(context: BundleContext, request: GetBundle): Promise<BundleReply> {
  const { session, volume } = context;
  const paced = volume.traffic.sendRate.limited;
  const sender = new SegmentSender(session, request, { paced });
  const table: BundleTable = [];
  const turns = new Turns();
  const buffer = buffers.take();
  let filled = 0;
  turns.begin();
  for (const [name, size] of request.files) {
    if (filled > 0 && (paced || filled + size > buffer.length)) {
      await sender.send(buffer.subarray(0, filled));
      filled = 0;
    }
    const reading = readFile(context, name, buffer.subarray(filled, filled + size));
    const entry = reading instanceof Promise ? await reading : reading;
    table.push(entry ? [entry.mtimeMs, entry.executable, entry.sha256 ?? null] : null);
    if (entry) filled += size;
    if (turns.isOver) {
      await turns.next();
      session.signal.throwIfAborted();
    }
  }
  await sender.send(buffer.subarray(0, filled));
  buffers.giveBack(buffer);
  const tableJson = Buffer.from(JSON.stringify(table));
  await sender.send(tableJson);
  return { tableBytes: tableJson.length, checksum: crc32(bundleSubject(request.files), sender.crc) };
}

type Entry = OpenFile["entry"];

/** Fills `into` with the whole file. Returns undefined if it has another size, or cannot be had at once. */
function readFile(
  { volume, requester }: BundleContext,
  name: string,
  into: Uint8Array,
): MaybePromise<Entry | undefined> {
  const leaveOut = (error: unknown): undefined => {
    if (isKind(error, "unreachable")) throw error;
    // The client asks for this file by itself, and then hears what is wrong with it.
    debugError(`put ${quoted(name)} in a bundle`, error);
  };
  try {
    // A file that is settling is not waited for, because the files behind it would wait too.
    const entry = andThen(volume.open(name, requester, 0), (file) => readAndClose(file, into));
    return entry instanceof Promise ? entry.catch(leaveOut) : entry;
  } catch (error) {
    return leaveOut(error);
  }
}

function readAndClose(file: OpenFile, into: Uint8Array): MaybePromise<Entry> {
  try {
    if (file.entry.size !== into.length) throw changedError(file.entry.name);
    if (!file.readNow({ start: 0, end: into.length }, into)) return readInChunksAndClose(file, into);
  } catch (error) {
    file.close({ completed: false });
    throw error;
  }
  file.close({ completed: true });
  return file.entry;
}

async function readInChunksAndClose(file: OpenFile, into: Uint8Array): Promise<Entry> {
  let filled = 0;
  try {
    for await (const chunk of file.chunks({ start: 0, end: into.length })) {
      into.set(chunk, filled);
      filled += chunk.length;
    }
    return file.entry;
  } finally {
    file.close({ completed: filled === into.length });
  }
}
