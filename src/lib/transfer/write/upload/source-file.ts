import { Buffer } from "node:buffer";
import fs from "node:fs";
import { BLOCK_BYTES } from "../../../codec/native/pieces.ts";
import { REMEDIES } from "../../../core/advice.ts";
import { codeOf, diskError } from "../../../core/errors.ts";
import { Limiter } from "../../../core/limiter.ts";
import { absolutePath, hashRange, readAt, readAtSync } from "../../../runtime/files.ts";
import { sha256Hex } from "../../../runtime/hash.ts";
import { fingerprintOf } from "../../delta/fingerprint.ts";
import { LocalFault } from "../team.ts";

const { O_RDONLY, O_NONBLOCK = 0 } = fs.constants;
/** A file up to this size is read in one call and sent whole. It is not resumed, and has no delta. */
export const SMALL_FILE_BYTES = BLOCK_BYTES;
/** Files are hashed in order, so that the first can be sent while the others wait. */
const hashing = new Limiter(2);

export function readError(path: string, error: unknown): LocalFault {
  if (error instanceof LocalFault) return error;
  if (codeOf(error) === "ENOENT")
    return new LocalFault("invalid", `There is no file ${path} to push.`, error);
  const { kind, message } = diskError(`read ${path}`, error);
  return new LocalFault(kind, message, error);
}

/** One version of a local file. Its methods throw `LocalFault`, also once the file has changed. */
export class SourceFile {
  readonly path: string;
  readonly size: number;
  readonly executable: boolean;
  /** Less than `size` for a sparse file. */
  readonly diskBytes: number;
  /** Known from the start for a small file. A large one is hashed as it is sent, unless `hash` is called. */
  sha256: string | undefined;
  readonly #mtimeMs: number;
  readonly #openPath: string;
  #fd: number | undefined;
  #bytes: Uint8Array | undefined;
  #hashing: Promise<string> | undefined;
  #fingerprint: string | undefined;

  /** Call `release` afterwards. */
  constructor(path: string, openPath: string = absolutePath(path)) {
    this.path = path;
    this.#openPath = openPath;
    try {
      this.#fd = fs.openSync(openPath, O_RDONLY | O_NONBLOCK);
      const stats = fs.fstatSync(this.#fd);
      if (!stats.isFile()) throw notAFile(path, stats);
      this.size = stats.size;
      this.executable = (stats.mode & 0o100) !== 0;
      this.diskBytes = diskBytesOf(stats);
      this.#mtimeMs = stats.mtimeMs;
      if (this.isSmall) this.sha256 = sha256Hex(this.bytes());
    } catch (error) {
      this.release();
      throw readError(path, error);
    }
  }

  get isSmall(): boolean {
    return this.size <= SMALL_FILE_BYTES;
  }

  get fd(): number {
    if (this.#fd !== undefined) return this.#fd;
    const fd = this.#attempt(() => fs.openSync(this.#openPath, O_RDONLY | O_NONBLOCK));
    this.#fd = fd;
    this.assertUnchanged();
    return fd;
  }

  get fingerprint(): string {
    this.#fingerprint ??= this.#attempt(() => fingerprintOf(this));
    return this.#fingerprint;
  }

  /** All of a small file. */
  bytes(): Uint8Array {
    if (this.#bytes) return this.#bytes;
    const bytes = this.#attempt(() => readAtSync(this.fd, Buffer.allocUnsafe(this.size), 0));
    if (bytes.length < this.size) throw changedLocally(this.path);
    this.assertUnchanged();
    this.release();
    this.#bytes = bytes;
    return bytes;
  }

  /** Fills `buffer`, or as much of it as the file has from `position` on. */
  async read(buffer: Uint8Array, position: number): Promise<Uint8Array> {
    const wanted = buffer.subarray(0, this.size - position);
    const bytes = await readAt(this.fd, wanted, position).catch((error) => {
      throw readError(this.path, error);
    });
    if (bytes.length < wanted.length) throw changedLocally(this.path);
    return bytes;
  }

  async hash(signal: AbortSignal): Promise<string> {
    if (this.sha256) return this.sha256;
    this.#hashing ??= hashing
      .run(() => hashRange(this.fd, this.size, { signal }))
      .then(
        (hasher) => this.hashed(hasher.digest("hex")),
        (error) => {
          signal.throwIfAborted();
          throw readError(this.path, error);
        },
      );
    return this.#hashing;
  }

  /** For a caller that has read the whole file and taken its hash. */
  hashed(sha256: string): string {
    this.assertUnchanged();
    this.sha256 ??= sha256;
    if (this.sha256 !== sha256) throw changedLocally(this.path);
    return sha256;
  }

  assertUnchanged(): void {
    const now = this.#attempt(() => fs.fstatSync(this.fd));
    if (now.size !== this.size || now.mtimeMs !== this.#mtimeMs) throw changedLocally(this.path);
  }

  /** Frees the descriptor and the bytes. A later use opens the file again. */
  release(): void {
    if (this.#fd !== undefined) fs.closeSync(this.#fd);
    this.#fd = this.#bytes = undefined;
  }

  #attempt<T>(read: () => T): T {
    try {
      return read();
    } catch (error) {
      throw readError(this.path, error);
    }
  }
}

/** Less than its size for a sparse file. */
export function diskBytesOf({ size, blocks }: fs.Stats): number {
  return Math.min(size, (blocks ?? size) * 512);
}

export function changedLocally(path: string): LocalFault {
  return new LocalFault(
    "other",
    `${path} changed while it was being pushed. Push it again when it is at rest.`,
  );
}

function notAFile(path: string, stats: fs.Stats): LocalFault {
  const advice = stats.isDirectory()
    ? `is a folder: ${REMEDIES.pushFolder}`
    : `is not a regular file: ${REMEDIES.pushStream}`;
  return new LocalFault("invalid", `${path} ${advice}.`);
}
