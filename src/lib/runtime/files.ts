import { Buffer } from "node:buffer";
import fs from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { codeOf } from "../core/errors.ts";
import { debugError } from "../core/log.ts";
import { nextTurn } from "../core/time.ts";
import { splitAtZeros } from "../core/zeros.ts";
import { createSha256, type Hasher } from "./hash.ts";
import { inlineWhileFast } from "./inline-io.ts";
import { isBun, isLinux, isWindows } from "./platform.ts";

/** Below this, handing the call to another thread costs more than making it. */
export const INLINE_IO_BYTES = 64 * 1024;
const READ_BYTES = 1024 * 1024;
/** How a disk says that it cannot do a thing for us. Any other error may be a write that has failed late. */
const UNSUPPORTED = new Set(["EPERM", "EACCES", "EINVAL", "ENOSYS", "ENOTSUP", "EOPNOTSUPP"]);

export function ignoreUnsupported(action: string, error: unknown): void {
  if (!UNSUPPORTED.has(codeOf(error) ?? "")) throw error;
  debugError(action, error);
}

/** Returns the filled part of `buffer`, which is shorter only at the end of the file. */
export function readAtSync(fd: number, buffer: Uint8Array, position: number): Uint8Array {
  let filled = 0;
  while (filled < buffer.length) {
    const bytes = fs.readSync(fd, buffer, filled, buffer.length - filled, position + filled);
    if (bytes === 0) break;
    filled += bytes;
  }
  return buffer.subarray(0, filled);
}

async function readOnThread(fd: number, buffer: Uint8Array, position: number): Promise<Uint8Array> {
  // On Deno we cannot count on two calls in flight on one descriptor keeping their positions apart.
  if (!isBun) return afterTurn(readAtSync(fd, buffer, position));
  const bytes = await new Promise<number>((resolve, reject) => {
    fs.read(fd, buffer, 0, buffer.length, position, (error, count) =>
      error ? reject(error) : resolve(count),
    );
  });
  if (bytes === 0 || bytes === buffer.length) return buffer.subarray(0, bytes);
  return buffer.subarray(
    0,
    bytes + (await readOnThread(fd, buffer.subarray(bytes), position + bytes)).length,
  );
}

async function afterTurn<T>(result: T): Promise<T> {
  await nextTurn();
  return result;
}

export function readAt(fd: number, buffer: Uint8Array, position: number): Promise<Uint8Array> {
  return inlineWhileFast(
    buffer.length,
    () => readAtSync(fd, buffer, position),
    () => readOnThread(fd, buffer, position),
  );
}

/** Each chunk is valid only until the next is asked for. Stops early at the end of the file. */
export async function* readRange(
  fd: number,
  range: { start: number; end: number },
  buffer: Uint8Array = Buffer.allocUnsafe(Math.min(READ_BYTES, range.end - range.start)),
): AsyncGenerator<Uint8Array> {
  for (let position = range.start; position < range.end; ) {
    const chunk = await readAt(fd, buffer.subarray(0, range.end - position), position);
    if (chunk.length === 0) return;
    position += chunk.length;
    yield chunk;
  }
}

/** Like `readRange`, but each chunk is the caller's to keep. */
export async function* streamRange(
  fd: number,
  range: { start: number; end: number },
): AsyncGenerator<Uint8Array> {
  if (range.start === range.end) return;
  if (isBun) yield* Bun.file(fd).slice(range.start, range.end).stream();
  else for await (const chunk of readRange(fd, range)) yield Buffer.from(chunk);
}

/** A SHA-256 that has been fed the file up to `end`. */
export async function hashRange(
  fd: number,
  end: number,
  { signal }: { signal?: AbortSignal } = {},
): Promise<Hasher> {
  const hasher = createSha256();
  for await (const chunk of readRange(fd, { start: 0, end })) {
    signal?.throwIfAborted();
    hasher.update(chunk);
  }
  return hasher;
}

export function totalBytes(parts: readonly Uint8Array[]): number {
  return parts.reduce((sum, part) => sum + part.length, 0);
}

export function writeAtSync(fd: number, parts: readonly Uint8Array[], position: number): void {
  let at = position;
  for (const part of parts) {
    for (let done = 0; done < part.length; )
      done += fs.writeSync(fd, part, done, part.length - done, at + done);
    at += part.length;
  }
}

export function writeAt(fd: number, parts: readonly Uint8Array[], position: number): Promise<void> {
  return inlineWhileFast(
    totalBytes(parts),
    () => writeAtSync(fd, parts, position),
    () => writeOnThread(fd, parts, position),
  );
}

/** For a caller that has work of its own to do meanwhile, such as hashing the same bytes. */
export async function writeOnThread(
  fd: number,
  parts: readonly Uint8Array[],
  position: number,
): Promise<void> {
  const bytes = totalBytes(parts);
  if (bytes <= INLINE_IO_BYTES) return writeAtSync(fd, parts, position);
  if (!isBun) return afterTurn(writeAtSync(fd, parts, position));
  const written = await new Promise<number>((resolve, reject) => {
    fs.writev(fd, parts as Uint8Array[], position, (error, count) =>
      error ? reject(error) : resolve(count),
    );
  });
  // A short write is how a disk starts to say that it is full; the next one says so.
  if (written < bytes) await writeOnThread(fd, [Buffer.concat(parts).subarray(written)], position + written);
}

// On Deno, `fs.write` to stdout blocks the event loop.
declare const Deno: { stdout: { write(bytes: Uint8Array): Promise<number> } };

/** For pipes and devices. A reader that stalls holds up this call only, never the event loop. */
export async function writeToStream(fd: number, bytes: Uint8Array): Promise<void> {
  for (let done = 0; done < bytes.length; ) {
    if (!isBun && fd === 1) done += await Deno.stdout.write(bytes.subarray(done));
    else
      done += await new Promise<number>((resolve, reject) => {
        fs.write(fd, bytes, done, bytes.length - done, null, (error, count) => {
          if (error?.code === "EAGAIN") setTimeout(resolve, 1, 0);
          else if (error) reject(error);
          else resolve(count);
        });
      });
  }
}

export function syncFile(fd: number): Promise<void> {
  return new Promise((resolve, reject) => fs.fsync(fd, (error) => (error ? reject(error) : resolve())));
}

/** Makes a rename or a removal in that folder survive a power cut. Windows and some network disks cannot. */
export async function syncFolder(path: string): Promise<void> {
  if (isWindows) return;
  let fd: number | undefined;
  try {
    fd = fs.openSync(path, "r");
    await syncFile(fd);
  } catch (error) {
    ignoreUnsupported(`sync the folder ${path}`, error);
  } finally {
    if (fd !== undefined) fs.closeSync(fd);
  }
}

/** The free space on the disk of `folder`. A disk that reports no size, as many FUSE disks do, has no limit. */
export function freeBytes(folder: string): number {
  try {
    const { blocks, bavail, bsize } = fs.statfsSync(folder);
    if (blocks > 0 && bsize > 0 && bavail >= 0) return Math.min(Number.MAX_SAFE_INTEGER, bavail * bsize);
  } catch (error) {
    debugError(`read the free space of ${folder}`, error);
  }
  return Number.MAX_SAFE_INTEGER;
}

/** Stays the same for as long as `path` leads to the same file or folder. Undefined if it leads nowhere. */
export function identityOf(path: string): string | undefined {
  try {
    const stats = fs.statSync(path, { throwIfNoEntry: false });
    return stats && `${stats.dev}:${stats.ino}`;
  } catch (error) {
    debugError(`look at ${path}`, error);
    return undefined;
  }
}

/** Where an open file really is. On Linux the kernel says so, and a swapped link cannot fool it. */
export function realPathOfOpenFile(fd: number, openedPath: string): string {
  if (isLinux && isBun) {
    try {
      return fs.readlinkSync(`/proc/self/fd/${fd}`);
    } catch (error) {
      debugError("read /proc", error);
    }
  }
  return fs.realpathSync(openedPath);
}

export function timeArgument(ms: number): Date | number {
  // Seconds as a float can land just under the millisecond, and a negative number means "now".
  return ms < 0 ? new Date(ms) : (ms + 0.001) / 1000;
}

export function setModified(fd: number, mtimeMs: number): void {
  fs.futimesSync(fd, new Date(), timeArgument(mtimeMs));
}

/** exFAT and CIFS refuse when they are mounted for another owner. The file then keeps the time of its last write. */
export function setModifiedIfAllowed(fd: number, mtimeMs: number): void {
  try {
    setModified(fd, mtimeMs);
  } catch (error) {
    ignoreUnsupported("set a file's time", error);
  }
}

export function isExecutable({ mode }: fs.Stats): boolean {
  return (mode & 0o100) !== 0;
}

/** Gives the executable bit to whoever may read, or takes it from all. */
export function setExecutable(fd: number, executable: boolean): void {
  if (isWindows) return;
  const mode = fs.fstatSync(fd).mode & 0o777;
  if (executable === ((mode & 0o100) !== 0)) return;
  try {
    fs.fchmodSync(fd, executable ? mode | ((mode & 0o444) >> 2) : mode & 0o666);
  } catch (error) {
    // FAT and some network disks keep no modes; the bytes are still right.
    debugError("set a file's mode", error);
  }
}

/** The same place, from the root. A compiled binary asks the system for the current folder at each use of a relative path. */
export function absolutePath(file: string): string {
  if (isWindows) return resolve(file);
  // Not `resolve`, which would take `link/..` for the folder that the link is in.
  return file.startsWith("/") ? file : `${process.cwd()}/${file}`;
}

export function removeQuietly(path: string): void {
  try {
    fs.unlinkSync(path);
  } catch (error) {
    // At worst a working file is left behind.
    if (codeOf(error) !== "ENOENT") debugError(`remove ${path}`, error);
  }
}

/** How many files and sockets this process may have open, where the system says. */
export function descriptorLimit(): number {
  try {
    const [, limit] = /^Max open files +(\d+)/m.exec(fs.readFileSync("/proc/self/limits", "utf8")) ?? [];
    return limit === undefined ? Number.POSITIVE_INFINITY : Number(limit);
  } catch {
    return Number.POSITIVE_INFINITY;
  }
}

/** Undefined also if a file stands where the path needs a folder. */
export function lstatIfThere(path: string): fs.Stats | undefined {
  try {
    return fs.lstatSync(path, { throwIfNoEntry: false });
  } catch (error) {
    if (codeOf(error) === "ENOTDIR") return undefined;
    throw error;
  }
}

/** For a new file: runs of zeros are left as holes. The caller sets its size. */
export function writeSparse(fd: number, all: Uint8Array, start: number): void {
  let position = start;
  for (const { zero, bytes } of splitAtZeros(all)) {
    if (!zero) writeAtSync(fd, [bytes], position);
    position += bytes.length;
  }
}

/** One spelling for every way of naming a folder, whether or not it exists yet. */
export function realFolder(folder: string): string {
  const absolute = absolutePath(folder);
  const parent = dirname(absolute);
  if (fs.existsSync(absolute)) return fs.realpathSync(absolute);
  return parent === absolute ? absolute : join(realFolder(parent), basename(absolute));
}
