import { Buffer } from "node:buffer";
import { Command } from "../../../codec/native/codes.ts";
import { BeginUploadReply, FileFacts } from "../../../codec/native/file-messages.ts";
import { DfrError } from "../../../core/errors.ts";
import { ignoreFailure } from "../../../core/tasks.ts";
import type { Connection } from "../../../net/native/connection.ts";
import type { Delivery, Receipt } from "./delivery.ts";

const CHUNK_BYTES = 512 * 1024;
const UNANSWERED_CHUNKS_MAX = 256;

/** Uploads to a server without the feature "staging": one file at a time, hashed first, and every byte of it. */
export async function uploadToOlderServer(
  server: Connection,
  { file, name, mtimeMs, onProgress }: Delivery,
  sha256: string,
): Promise<Receipt> {
  const { size, executable } = file;
  const { offset } = await server.call(Command.beginUpload, { name, size, sha256 }, BeginUploadReply);
  const buffer = Buffer.allocUnsafe(Math.min(size, CHUNK_BYTES));
  const unanswered: Promise<void>[] = [];
  let refused = false;
  for (let position = offset; position < size && !refused; ) {
    const chunk = await file.read(buffer, position);
    position += chunk.length;
    const end = position;
    const stored = server.requestWithBytes(Command.uploadData, chunk).then(() => onProgress(end));
    stored.catch(() => {
      refused = true;
    });
    if (unanswered.push(stored) > UNANSWERED_CHUNKS_MAX) await unanswered.shift();
    await server.drained();
  }
  if (size > 0) file.assertUnchanged();
  const committed = server.call(Command.commitUpload, { name, mtimeMs, executable }, FileFacts);
  ignoreFailure(committed);
  for (const stored of unanswered) await stored;
  const facts = await committed;
  if (facts.sha256 !== sha256) throw new DfrError("corrupt", "It stored other bytes than were sent.");
  return { mtimeMs: facts.mtimeMs, reusedBytes: 0, wireBytes: Math.max(0, size - offset) };
}
