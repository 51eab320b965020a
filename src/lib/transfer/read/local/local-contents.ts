import { Buffer } from "node:buffer";
import fs from "node:fs";
import { debug, debugError } from "../../../core/log.ts";
import { Turns } from "../../../core/time.ts";
import { hashRange, INLINE_IO_BYTES, readAtSync } from "../../../runtime/files.ts";
import { sha256Hex } from "../../../runtime/hash.ts";
import { listSeedFiles, openSeed, type SeedFile } from "../../delta/seed-files.ts";
import { Seeds } from "../../delta/seeds.ts";
import type { Task } from "../../task.ts";
import type { Destination, PlannedFile } from "../destination.ts";
import { isKnown } from "../destination.ts";

// The destination may be a huge folder that has nothing to do with this fetch. These keep the
// search there in proportion to the fetch.
const SEARCHED_FILES_MIN = 10_000;
const WANTED_BYTES_PER_SEARCHED_FILE = 64 * 1024;
const HASHED_BYTES_MIN = 256 * 1024 * 1024;
const HASHED_BYTES_PER_WANTED_BYTE = 4;

const smallBuffer = Buffer.allocUnsafe(INLINE_IO_BYTES);

export async function hashOpenFile(fd: number, size: number, signal: AbortSignal): Promise<string> {
  if (size <= smallBuffer.length) return sha256Hex(readAtSync(fd, smallBuffer.subarray(0, size), 0));
  return (await hashRange(fd, size, { signal })).digest("hex");
}

/** Where bytes with a given SHA-256 were seen on this machine. They may have changed since, so a copy must be checked. */
export class LocalContents {
  readonly #task: Task;
  readonly #pathByHash = new Map<string, string>();
  readonly #hashed = new Set<string>();

  constructor(task: Task) {
    this.#task = task;
  }

  add(sha256: string, path: string): void {
    this.#pathByHash.set(sha256, path);
    this.#hashed.add(path);
  }

  pathOf(sha256: string): string | undefined {
    return this.#pathByHash.get(sha256);
  }

  /** Looks among the files that are `done`, and below the seeds and `destination`. Only files of a wanted size are read. */
  async search(
    wanted: readonly PlannedFile[],
    { landed: done, searched: destination }: Destination,
  ): Promise<void> {
    const { signal, options } = this.#task;
    if (!destination && !options.seeds?.length) return;
    const missingBySize = new Map<number, Set<string>>();
    const times = new Set<number>();
    let wantedBytes = 0;
    for (const { content } of wanted.filter(isKnown)) {
      const { size, sha256, mtimeMs } = content;
      if (sha256 === undefined || size === 0 || this.#pathByHash.has(sha256)) continue;
      missingBySize.set(size, (missingBySize.get(size) ?? new Set<string>()).add(sha256));
      times.add(mtimeMs);
      wantedBytes += size;
    }
    if (missingBySize.size === 0) return;
    for (const { path, size, sha256 } of done) {
      const missing = missingBySize.get(size);
      if (!missing || path === undefined || sha256 === undefined) continue;
      if (missing.delete(sha256)) this.add(sha256, path);
      else this.#hashed.add(path);
    }

    const accept = ({ path, size }: SeedFile): boolean => missingBySize.has(size) && !this.#hashed.has(path);
    const onMissing = (root: string, error: unknown): void => debugError(`search ${root}`, error);
    const seeds = (await Seeds.of(this.#task).files).filter(accept);
    await this.#hashAll(seeds, missingBySize, Number.POSITIVE_INFINITY);
    if (!destination) return;
    const filesMax =
      SEARCHED_FILES_MIN + 2 * (done.length + wanted.length) + wantedBytes / WANTED_BYTES_PER_SEARCHED_FILE;
    const found = await listSeedFiles([destination], {
      signal,
      accept,
      onMissing,
      filesMax,
      skipLinks: true,
    });
    // A file that was renamed usually keeps its time, so those are tried first.
    const rank = ({ mtimeMs }: SeedFile): number => (times.has(Math.floor(mtimeMs)) ? 0 : 1);
    found.sort((a, b) => rank(a) - rank(b));
    await this.#hashAll(found, missingBySize, HASHED_BYTES_MIN + HASHED_BYTES_PER_WANTED_BYTE * wantedBytes);
  }

  async #hashAll(
    files: readonly SeedFile[],
    missingBySize: Map<number, Set<string>>,
    bytesMax: number,
  ): Promise<void> {
    const { signal } = this.#task;
    const turns = new Turns();
    let hashedBytes = 0;
    for (const { path, size } of files) {
      const missing = missingBySize.get(size);
      const file = missing?.size && hashedBytes < bytesMax ? openSeed(path) : undefined;
      if (!file) continue;
      try {
        const sha256 = await hashOpenFile(file.fd, size, signal);
        if (missing?.delete(sha256)) this.add(sha256, path);
      } catch (error) {
        debugError(`read ${path}`, error);
      } finally {
        fs.closeSync(file.fd);
      }
      hashedBytes += size;
      this.#task.bytesMoved();
      if (turns.isOver) await turns.next();
      signal.throwIfAborted();
    }
    debug(`Read ${hashedBytes} bytes of ${files.length} local files in search of renamed ones.`);
  }
}
