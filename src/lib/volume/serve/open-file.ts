import { Buffer } from "node:buffer";
import fs from "node:fs";
import { BLOCK_BYTES } from "../../codec/native/pieces.ts";
import { changedError } from "../../codec/native/refusals.ts";
import { DfrError } from "../../core/errors.ts";
import type { TransferMeter } from "../../net/transfer-log.ts";
import { INLINE_IO_BYTES, readAt, readAtSync, streamRange } from "../../runtime/files.ts";
import { damagedError, type RotCheck } from "../hash/rot-check.ts";
import type { RateLimit } from "../rate-limit.ts";
import type { CatalogEntry } from "../table/catalog.ts";
import { stampOf } from "../table/stamp.ts";
import type { ArrivingFile } from "./upstream.ts";
import type { VersionGuard } from "./version-guard.ts";

const LARGE_CHUNK_BYTES = 512 * 1024;
/** Beyond this many readers, the rest read in small chunks, so that memory stays flat in a crowd. */
const LARGE_CHUNK_READERS_MAX = 48;
let largeChunkReaders = 0;

/** Ask after reading: a writer moves the times before it moves a byte, so a yes covers what was read. */
export function isUnchanged(fd: number, entry: CatalogEntry): boolean {
  const stats = fs.fstatSync(fd);
  // Deno's change time is in whole seconds, too coarse to show every removal.
  return stampOf(stats) === entry.version && stats.nlink !== 0;
}

export interface Range {
  readonly start: number;
  /** Exclusive, and at most the file's size. */
  readonly end: number;
}

/** Resolves to the next bytes, or to none at the end of the file. */
type Reader = (position: number) => Promise<Uint8Array | undefined>;

export interface OpenFileParts {
  readonly entry: CatalogEntry;
  readonly fd: number;
  readonly rate: RateLimit;
  readonly transfer: TransferMeter;
  readonly signal?: AbortSignal;
  readonly guard: Pick<VersionGuard, "isIntact">;
  readonly rotCheck: Pick<RotCheck, "passes" | "passedCrc">;
  /** Set if the file is still being fetched. A read then waits for its bytes. */
  readonly arriving?: ArrivingFile;
  releaseSlot(): void;
  onDamaged(): void;
  onChanged(): void;
}

/** One version of a file, with a slot. Each way of reading throws `changed` rather than give another's byte. */
export class OpenFile {
  readonly entry: Readonly<CatalogEntry>;
  readonly #parts: OpenFileParts;
  #buffer: Uint8Array | undefined;
  #lastChunk: Uint8Array | undefined;
  #large = false;
  #reading = false;
  #closed = false;
  #broken = false;

  constructor(parts: OpenFileParts) {
    this.entry = parts.entry;
    this.#parts = parts;
  }

  /** Paced by the rate limit. A chunk is valid only until the next is asked for. One call at a time. */
  chunks(range: Range): AsyncGenerator<Uint8Array> {
    return this.#deliver(range, (position) => this.#readChunk(position, range.end));
  }

  /** The CRC-32 of the chunk that was yielded last, if the index has confirmed it. */
  knownCrc(chunk: Uint8Array): number | undefined {
    return chunk === this.#lastChunk ? this.#parts.rotCheck.passedCrc : undefined;
  }

  /** Like `chunks`, but each chunk is the caller's to keep. */
  async *stream(range: Range): AsyncGenerator<Uint8Array> {
    if (this.#parts.arriving || !this.#takeLargeShare()) {
      yield* this.#deliver(range, async (position) =>
        Buffer.from(await this.#readChunk(position, range.end)),
      );
      return;
    }
    const source = streamRange(this.#parts.fd, range);
    try {
      yield* this.#deliver(range, async () => (await source.next()).value);
    } finally {
      await source.return(undefined);
    }
  }

  /** The range at once, if it is small and need not be paced. It is read into the start of `into`, if that is given. */
  readNow({ start, end }: Range, into?: Uint8Array): Uint8Array | undefined {
    if (end - start > INLINE_IO_BYTES || this.#parts.rate.limited || this.#parts.arriving) return undefined;
    this.#stopIfClosed();
    const bytes = readAtSync(
      this.#parts.fd,
      into?.subarray(0, end - start) ?? Buffer.allocUnsafe(end - start),
      start,
    );
    this.#check(bytes.length === end - start);
    this.#checkRot(bytes, start);
    this.#parts.transfer.moved(bytes.length);
    return bytes;
  }

  /** Gives the slot back. It may be called again, and in the middle of a read. */
  close({ completed }: { completed: boolean }): void {
    if (this.#closed) return;
    this.#closed = true;
    if (this.#large) largeChunkReaders--;
    if (!this.#reading) fs.closeSync(this.#parts.fd);
    this.#parts.transfer.finish(completed && !this.#broken);
    this.#parts.releaseSlot();
  }

  #takeLargeShare(): boolean {
    const worthIt = this.entry.size > INLINE_IO_BYTES && !this.#closed;
    if (!this.#large && worthIt && largeChunkReaders < LARGE_CHUNK_READERS_MAX) {
      this.#large = true;
      largeChunkReaders++;
    }
    return this.#large;
  }

  #reusableBuffer(): Uint8Array {
    const bytes = Math.min(this.entry.size, this.#takeLargeShare() ? LARGE_CHUNK_BYTES : INLINE_IO_BYTES);
    if (this.#buffer?.length !== bytes) this.#buffer = Buffer.allocUnsafe(bytes);
    return this.#buffer;
  }

  /** A chunk ends at the edge of a block, so that the next can be compared with the index as it is. */
  #readChunk(position: number, end: number): Promise<Uint8Array> {
    const { arriving, signal } = this.#parts;
    if (!arriving) return this.#readPresent(position, end);
    return arriving
      .readableEnd(position, signal)
      .then((arrived) => this.#readPresent(position, Math.min(end, arrived)));
  }

  #readPresent(position: number, end: number): Promise<Uint8Array> {
    const buffer = this.#reusableBuffer();
    const room = buffer.length - (position % Math.min(BLOCK_BYTES, buffer.length));
    return readAt(this.#parts.fd, buffer.subarray(0, Math.min(room, end - position)), position);
  }

  async *#deliver(range: Range, read: Reader): AsyncGenerator<Uint8Array> {
    const { rate, transfer, signal } = this.#parts;
    for (let position = range.start; position < range.end; ) {
      const chunk = await this.#readNext(read, position);
      this.#checkRot(chunk, position);
      position += chunk.length;
      if (!rate.limited) {
        transfer.moved(chunk.length);
        yield chunk;
        continue;
      }
      for await (const portion of rate.pace(chunk, signal)) {
        this.#stopIfClosed();
        transfer.moved(portion.length);
        yield portion;
      }
    }
  }

  async #readNext(read: Reader, position: number): Promise<Uint8Array> {
    this.#stopIfClosed();
    this.#reading = true;
    try {
      const chunk = (await read(position)) ?? new Uint8Array(0);
      this.#stopIfClosed();
      this.#check(chunk.length > 0);
      return chunk;
    } finally {
      this.#reading = false;
      // Closing under a read in flight could have handed the number to another file.
      if (this.#closed) fs.closeSync(this.#parts.fd);
    }
  }

  #stopIfClosed(): void {
    if (this.#closed) throw new DfrError("other", "The transfer was cancelled.");
  }

  #checkRot(bytes: Uint8Array, position: number): void {
    this.#stopIfClosed();
    this.#lastChunk = bytes;
    if (this.#parts.rotCheck.passes(bytes, position)) return;
    // It is damage only if no time has moved. The guard is not asked: it may have missed a write.
    this.#check(isUnchanged(this.#parts.fd, this.entry));
    this.#broken = true;
    this.#parts.onDamaged();
    throw damagedError(this.entry.name);
  }

  #check(gotAll: boolean): void {
    if (gotAll && this.#parts.guard.isIntact(this.entry.expired)) return;
    this.#broken = true;
    this.#parts.onChanged();
    throw changedError(this.entry.name);
  }
}
