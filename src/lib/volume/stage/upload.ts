import { Buffer } from "node:buffer";
import fs from "node:fs";
import { DfrError } from "../../core/errors.ts";
import { FILE_BYTES_MAX } from "../../core/fields.ts";
import { Limiter } from "../../core/limiter.ts";
import { debugError } from "../../core/log.ts";
import { quoted } from "../../core/names.ts";
import { splitAtZeros } from "../../core/zeros.ts";
import { copyRange, type FilePosition } from "../../runtime/copy-range.ts";
import { readRange, syncFile, totalBytes, writeAt } from "../../runtime/files.ts";
import type { Hasher } from "../../runtime/hash.ts";
import { storeError } from "../paths.ts";
import type { RateLimit } from "../rate-limit.ts";
import type { CatalogEntry } from "../table/catalog.ts";
import { type Attributes, giveUp, StagedFile, type WorkingFile, wrongHash } from "./staged-file.ts";

/** Syncing along the way keeps the disk busy, so that little is left to wait for at the end. */
const SYNC_EVERY_BYTES = 64 * 1024 * 1024;
/** Small enough to stay in the processor's cache between the read and the hash. */
const COPY_BYTES = 256 * 1024;
let zeros: Uint8Array | undefined;

export interface Expected {
  /** No more than this is accepted, and no less is published. */
  readonly size?: number;
  readonly sha256?: string;
}

export interface CommitOptions extends Attributes {
  /** For an upload that was begun with `hashed`. */
  readonly sha256?: string;
  /** The door's last chance, just before the rename, to find that the uploader never meant to finish. */
  confirm?(): Promise<void>;
}

export interface UploadParts {
  readonly working: WorkingFile;
  readonly fd: number;
  /** What the working file holds already. */
  readonly size: number;
  readonly expected: Expected;
  /** Fed with those bytes, when a hash is expected. */
  readonly hasher?: Hasher;
  readonly rate: RateLimit;
  publish(file: StagedFile): Promise<Readonly<CatalogEntry> | DfrError>;
  readonly signal?: AbortSignal;
}

/**
 * A file on its way in, which grows at its end. A failure ends it. Otherwise end it with `commit`,
 * `stage`, `suspend` or `discard`; after the first of them, the last two do nothing.
 */
export class Upload {
  /** The bytes that it holds, those from before a resume included. */
  size: number;
  readonly #parts: UploadParts;
  readonly #lock = new Limiter();
  #copyBuffer: Uint8Array | undefined;
  #syncing: Promise<void> | undefined;
  #syncedSize: number;
  #fault: unknown;
  #ended = false;

  constructor(parts: UploadParts) {
    this.#parts = parts;
    this.size = this.#syncedSize = parts.size;
  }

  get name(): string {
    return this.#parts.working.name;
  }

  /** Appends, paced by the rate limit. Await it before taking more from the peer. */
  write(...parts: Uint8Array[]): Promise<void> {
    const { fd, hasher, rate, signal, working } = this.#parts;
    const bytes = totalBytes(parts);
    return this.#append(bytes, async () => {
      if (rate.limited) for (const part of parts) for await (const _portion of rate.pace(part, signal));
      const written = writeAt(fd, parts, this.size);
      for (const part of parts) hasher?.update(part);
      await written;
      working.transfer.moved(bytes);
    });
  }

  /** Appends zeros as a hole. */
  writeZeros(length: number): Promise<void> {
    const { fd, hasher } = this.#parts;
    return this.#append(length, async () => {
      zeros ??= new Uint8Array(COPY_BYTES);
      for (let done = 0; done < length; done += zeros.length)
        hasher?.update(zeros.subarray(0, length - done));
      fs.ftruncateSync(fd, this.size + length);
    });
  }

  /** Appends bytes of another file. The disk shares them if it can, and runs of zeros become holes. */
  copy(from: FilePosition, length: number): Promise<void> {
    const { fd, hasher, signal } = this.#parts;
    return this.#append(length, async () => {
      this.#copyBuffer ??= Buffer.allocUnsafe(Math.min(COPY_BYTES, this.#sizeMax));
      const range = { start: from.position, end: from.position + length };
      let done = 0;
      for await (const chunk of readRange(from.fd, range, this.#copyBuffer)) {
        hasher?.update(chunk);
        for (const { zero, bytes } of splitAtZeros(chunk)) {
          const source = { fd: from.fd, position: from.position + done };
          const target = { fd, position: this.size + done };
          done += zero ? bytes.length : await copyRange(source, target, bytes.length, signal);
        }
      }
      if (done < length)
        throw new DfrError("changed", `A file that ${quoted(this.name)} is built from is too short.`);
      fs.ftruncateSync(fd, this.size + length);
    });
  }

  /** Checks it, and starts its sync. */
  stage(options: CommitOptions): Promise<StagedFile> {
    return this.#inTurn(() => this.#stage(options));
  }

  /** Checks it, syncs it, renames it into place, and tells the directory. Only then does it resolve. */
  commit(options: CommitOptions = {}): Promise<Readonly<CatalogEntry>> {
    return this.#inTurn(async () => {
      const staged = await this.#stage(options);
      try {
        await staged.syncing;
        if (!staged.fault) await options.confirm?.();
      } catch (error) {
        await staged.abandon({ keep: this.#isLeaving(error) && this.size > 0 });
        throw error;
      }
      const outcome = await this.#parts.publish(staged);
      if (outcome instanceof DfrError) throw outcome;
      return outcome;
    });
  }

  /** Keeps what has arrived, unpublished, for a later upload by the same owner. */
  suspend(): Promise<void> {
    return this.#lock.run(() => this.#giveUp({ keep: true }));
  }

  discard(): Promise<void> {
    return this.#lock.run(() => this.#giveUp({ keep: false }));
  }

  get #sizeMax(): number {
    return this.#parts.expected.size ?? FILE_BYTES_MAX;
  }

  #append(bytes: number, write: () => Promise<void>): Promise<void> {
    return this.#inTurn(async () => {
      if (this.size + bytes > this.#sizeMax)
        throw new DfrError("corrupt", `${quoted(this.name)} has more than ${this.#sizeMax} bytes.`);
      await write();
      this.size += bytes;
      if (!this.#syncing && this.size - this.#syncedSize >= SYNC_EVERY_BYTES) this.#syncInBackground();
    });
  }

  async #stage(options: CommitOptions): Promise<StagedFile> {
    const { fd, expected, hasher, working } = this.#parts;
    if (expected.size !== undefined && this.size !== expected.size) {
      throw new DfrError(
        "corrupt",
        `${quoted(this.name)} has ${this.size} bytes, not the ${expected.size} announced.`,
      );
    }
    const sha256 = hasher?.digest("hex");
    if (sha256 !== (options.sha256 ?? expected.sha256 ?? sha256)) throw wrongHash(this.name);
    await this.#syncing;
    if (this.#fault) throw this.#fault;
    this.#ended = true;
    return new StagedFile(working, fd, sha256, options);
  }

  #syncInBackground(): void {
    this.#syncedSize = this.size;
    this.#syncing = syncFile(this.#parts.fd)
      // The system reports a failed write to one sync only, so the last sync would not repeat it.
      .catch((error) => {
        this.#fault = error;
      })
      .then(() => {
        this.#syncing = undefined;
      });
  }

  /** Whether the error only says that the requester has gone. */
  #isLeaving(error: unknown): boolean {
    return this.#parts.signal?.aborted === true && error === this.#parts.signal.reason;
  }

  #inTurn<T>(step: () => Promise<T>): Promise<T> {
    return this.#lock.run(async () => {
      if (this.#ended) throw this.#fault ?? new DfrError("other", "The upload has ended.");
      try {
        return await step();
      } catch (error) {
        // Once it is staged, the commit has said why in its own words.
        this.#fault = this.#isLeaving(error) || this.#ended ? error : storeError(this.name, error);
        // Wrong bytes are no use to a resume, and a full disk needs its space back.
        this.#giveUp({ keep: this.#isLeaving(error) });
        throw this.#fault;
      }
    });
  }

  #giveUp({ keep }: { keep: boolean }): void {
    if (this.#ended) return;
    this.#ended = true;
    const { fd, working } = this.#parts;
    const close = (): void => fs.close(fd, (error) => error && debugError("close an upload", error));
    if (this.#syncing) this.#syncing.then(close);
    else close();
    giveUp(working, { keep: keep && working.resumable && this.size > 0 });
  }
}
