import fs from "node:fs";
import { DfrError } from "../../../core/errors.ts";
import { debug, debugError } from "../../../core/log.ts";
import { Turns } from "../../../core/time.ts";
import { copyRange } from "../../../runtime/copy-range.ts";
import { absolutePath, readRange, removeQuietly, writeSparse } from "../../../runtime/files.ts";
import { openSeed } from "../../delta/seed-files.ts";
import type { Task } from "../../task.ts";
import type { Destination, KnownFile } from "../destination.ts";
import { createWorkingFile, land, setAttributes, unchangedResult } from "../landing.ts";
import { briefWorkingFile } from "../partial/stale-partials.ts";
import type { Copy } from "../routes.ts";
import { hashOpenFile } from "./local-contents.ts";

const DISK_SECTOR_BYTES = 512;
/** A smaller file is not worth a search for holes. */
const SPARSE_BYTES_MIN = 64 * 1024;

/** Makes each file from a local one, and checks its SHA-256. Resolves to those that must be fetched after all. */
export async function copyLocally(
  task: Task,
  copies: readonly Copy[],
  into: Destination,
): Promise<KnownFile[]> {
  const failed: KnownFile[] = [];
  const staged = new Map<KnownFile, string>();
  const turns = new Turns();
  const giveUp = (file: KnownFile, error: unknown): void => {
    task.signal.throwIfAborted();
    debugError(`make ${file.path} from a local file`, error);
    removeQuietly(staged.get(file) ?? "");
    staged.delete(file);
    failed.push(file);
  };
  const finish = (file: KnownFile, working: string): void => {
    try {
      land(working, file, { sha256: file.content.sha256, verified: "sha256" });
    } catch (error) {
      giveUp(file, error);
      return;
    }
    staged.delete(file);
    into.done(file, { ...unchangedResult(file, file.content), status: "fetched" });
  };
  try {
    for (const copy of copies) {
      const { file } = copy;
      const working = briefWorkingFile(absolutePath(file.path));
      // Before our own working file exists, which would look like a stale one.
      if (!file.fresh) await task.stalePartials.remove(file.path);
      staged.set(file, working);
      try {
        await writeCopy(copy, working, task.signal);
        task.bytesMoved();
      } catch (error) {
        giveUp(file, error);
      }
      // An old file may be the source of a later copy, as when two files swap names. It is replaced last.
      if (staged.has(file) && file.oldSize === undefined) finish(file, working);
      if (turns.isOver) await turns.next();
      task.signal.throwIfAborted();
    }
    for (const [file, working] of staged) finish(file, working);
  } finally {
    for (const working of staged.values()) removeQuietly(working);
  }
  return failed;
}

async function writeCopy({ file, from }: Copy, working: string, signal: AbortSignal): Promise<void> {
  const { path, content } = file;
  const { size } = content;
  debug(() => `Copying ${path} from ${from}.`);
  const source = openSeed(from);
  if (!source) throw new DfrError("changed", `${from} cannot be read.`);
  let fd: number | undefined;
  try {
    fd = createWorkingFile(working, file, content);
    const isSparse = size >= SPARSE_BYTES_MIN && source.stats.blocks * DISK_SECTOR_BYTES < size;
    if (isSparse) await copyAroundZeros(source.fd, fd, size, signal);
    else await copyRange({ fd: source.fd, position: 0 }, { fd, position: 0 }, size, signal);
    if ((await hashOpenFile(fd, size, signal)) !== content.sha256)
      throw new DfrError("changed", `${from} has other bytes now.`);
    setAttributes(fd, file, content);
  } finally {
    fs.closeSync(source.fd);
    if (fd !== undefined) fs.closeSync(fd);
  }
}

/** A copy in the kernel fills the holes on most disks. */
async function copyAroundZeros(from: number, to: number, size: number, signal: AbortSignal): Promise<void> {
  let position = 0;
  for await (const chunk of readRange(from, { start: 0, end: size })) {
    signal.throwIfAborted();
    writeSparse(to, chunk, position);
    position += chunk.length;
  }
  fs.ftruncateSync(to, position);
}
