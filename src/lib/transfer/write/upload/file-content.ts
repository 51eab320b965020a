import { Buffer } from "node:buffer";
import { required } from "../../../core/assert.ts";
import { createSha256, type Hasher } from "../../../runtime/hash.ts";
import { ChunkTable } from "../../delta/chunk-list.ts";
import { Chunker } from "../../delta/chunker.ts";
import { sampleChunks } from "../../delta/local-chunks.ts";
import { isZeroChunk } from "../../delta/matches.ts";
import type { ChunkIndex } from "../../delta/remote-index.ts";
import { type BatchWriter, COPIED_BYTES_MAX, type Outgoing } from "./batch-writer.ts";
import { readError, type SourceFile } from "./source-file.ts";

const SCAN_BYTES = 256 * 1024;

/** One file's turn on a connection. */
export interface Turn {
  readonly file: SourceFile;
  readonly writer: Omit<BatchWriter<Outgoing>, "start">;
  /** The server has the bytes before this one already. */
  readonly offset: number;
  /** Sends the batch. Throws if the server has refused the file meanwhile. */
  flush(): Promise<void>;
}

/** The ways to get a file's bytes to a server. Each resolves to the file's SHA-256. */
export type ContentSender = (turn: Turn) => Promise<string>;

/** Sends the bytes themselves, and hashes them on the way. */
export const sendBytes: ContentSender = async (turn) => {
  const { file, offset } = turn;
  const hasher = file.sha256 ? undefined : createSha256();
  if (hasher && offset > 0) {
    // The server now hashes its part too.
    await turn.flush();
    await scan(file, offset, (bytes) => void hasher.update(bytes));
  }
  await sendRange(turn, offset, file.size, hasher);
  return file.hashed(hasher?.digest("hex") ?? required(file.sha256, "the hash"));
};

/** For bytes that the server holds under some name. */
export const sendCopy: ContentSender = async (turn) => {
  const sha256 = required(turn.file.sha256, "the hash");
  await copyRange(turn, { source: sha256, from: turn.offset, length: turn.file.size - turn.offset });
  return sha256;
};

/** Returns undefined if samples of the file have nothing in common with the old version. */
export async function deltaSender(
  file: SourceFile,
  old: ChunkIndex,
  signal: AbortSignal,
): Promise<ContentSender | undefined> {
  const { level, list } = old;
  const table = new ChunkTable(list);
  const find = (length: number, crc: number, tail: number): number =>
    isZeroChunk(level, length, crc) ? -1 : table.find(length, crc, tail);
  let related = false;
  const onChunk = (length: number, crc: number, tail: number): void => {
    related ||= find(length, crc, tail) >= 0;
  };
  await sampleChunks(file, { level, signal, onChunk }).catch((error) => {
    throw readError(file.path, error);
  });
  return related ? (turn) => sendDelta(turn, old, find) : undefined;
}

/** A stretch of the new file, and where the old version has it, if it does. */
interface Stretch {
  readonly start: number;
  readonly from: number | undefined;
  length: number;
}

/** Chunks, hashes and sends in one pass, so that the server builds the file while we still read it. */
async function sendDelta(
  turn: Turn,
  old: ChunkIndex,
  find: (length: number, crc: number, tail: number) => number,
): Promise<string> {
  const { file } = turn;
  const oldOffsets = old.list.offsets();
  const stretches: Stretch[] = [];
  let position = 0;
  const chunker = new Chunker(old.level, (length, crc, tail) => {
    const chunk = find(length, crc, tail);
    const from = chunk < 0 ? undefined : oldOffsets[chunk];
    const last = stretches.at(-1);
    const next = last?.from === undefined ? undefined : last.from + last.length;
    if (last && from === next && last.length < COPIED_BYTES_MAX) last.length += length;
    else stretches.push({ start: position, from, length });
    position += length;
  });
  const send = async ({ start, from, length }: Stretch): Promise<void> => {
    const had = Math.min(length, Math.max(0, turn.offset - start));
    if (from === undefined) await sendRange(turn, start + had, start + length);
    else await copyRange(turn, { source: old.sha256, from: from + had, length: length - had });
  };
  const hasher = file.sha256 ? undefined : createSha256();
  await scan(file, file.size, async (bytes) => {
    hasher?.update(bytes);
    chunker.push(bytes);
    // The last one may still grow.
    for (const stretch of stretches.splice(0, stretches.length - 1)) await send(stretch);
  });
  chunker.finish();
  for (const stretch of stretches) await send(stretch);
  return file.hashed(hasher?.digest("hex") ?? required(file.sha256, "the hash"));
}

async function scan(
  file: SourceFile,
  end: number,
  take: (bytes: Uint8Array) => void | Promise<void>,
): Promise<void> {
  const buffer = Buffer.allocUnsafe(SCAN_BYTES);
  for (let position = 0; position < end; position += SCAN_BYTES)
    await take(await file.read(buffer.subarray(0, end - position), position));
}

async function sendRange(turn: Turn, start: number, end: number, hasher?: Hasher): Promise<void> {
  const { file, writer } = turn;
  for (let position = start; position < end; ) {
    if (writer.isFull) await turn.flush();
    const bytes = await file.read(writer.room.subarray(0, end - position), position);
    hasher?.update(bytes);
    writer.addData(bytes.length);
    position += bytes.length;
  }
}

async function copyRange(turn: Turn, copy: { source: string; from: number; length: number }): Promise<void> {
  const { source, from, length } = copy;
  for (let done = 0; done < length; done += COPIED_BYTES_MAX) {
    if (turn.writer.isFull) await turn.flush();
    turn.writer.addCopy(source, from + done, Math.min(COPIED_BYTES_MAX, length - done));
  }
}
