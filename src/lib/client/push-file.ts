import fs from "node:fs";
import { diskError } from "../core/errors.ts";
import { writeAt } from "../runtime/files.ts";
import type { Job } from "../transfer/job.ts";
import { withSpool } from "../transfer/spool.ts";
import type { PushOptions, PushResult } from "../transfer/types.ts";
import { FilePush } from "../transfer/write/file-push.ts";
import { SourceFile } from "../transfer/write/upload/source-file.ts";

type Bytes = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

/** `source` is a local path, or the bytes. */
export async function pushFile(
  job: Job,
  source: string | Bytes,
  name: string,
  options: PushOptions,
): Promise<PushResult> {
  const pusher = new FilePush(job, options);
  const pushPath = async (path: string): Promise<PushResult> => {
    const file = new SourceFile(path);
    try {
      const [, known] = await Promise.all([pusher.writer.servers(), pusher.writer.lookUp(name)]);
      return await pusher.push({ file, name, known, countCopies: options.whole ? "none" : "writable" });
    } finally {
      file.release();
    }
  };
  if (typeof source === "string") return pushPath(source);
  await pusher.writer.servers();
  // A stream is kept in a temporary file first: its size goes ahead of it, and a retry needs it again.
  return withSpool(async (spoolPath) => {
    await spool(source, spoolPath, job.signal);
    return pushPath(spoolPath);
  });
}

async function spool(bytes: Bytes, spoolPath: string, signal: AbortSignal): Promise<void> {
  const fd = fs.openSync(spoolPath, "wx", 0o600);
  try {
    let position = 0;
    for await (const chunk of bytes) {
      signal.throwIfAborted();
      await writeAt(fd, [chunk], position).catch((error) => {
        throw diskError(`keep the input in ${spoolPath} (set TMPDIR)`, error);
      });
      position += chunk.length;
    }
  } finally {
    fs.closeSync(fd);
  }
}
