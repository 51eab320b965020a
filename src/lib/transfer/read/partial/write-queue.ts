import { Buffer } from "node:buffer";
import fs from "node:fs";
import { debug } from "../../../core/log.ts";
import { ignoreFailure } from "../../../core/tasks.ts";
import { isAllZero } from "../../../core/zeros.ts";
import { readAtSync, writeAtSync, writeOnThread } from "../../../runtime/files.ts";

/** A write that takes this long has waited for the disk. A busy processor delays one by less. */
const STALL_MS = 150;
const THREADED_MS_MIN = 2000;
const BACKLOG_BYTES = 8 * 1024 * 1024;

/**
 * Writes to one file, in the order of the calls. A write is made at once, while its bytes are still in
 * the processor's cache. After a stall, writes go to another thread for a while, so that the program
 * goes on answering. Once a write has failed, every later call throws its error.
 */
export class WriteQueue {
  readonly #fd: number;
  readonly #stallMs: number;
  #threadedUntilMs = 0;
  /** Resolves when the last queued step is done. It never rejects. */
  #last: Promise<void> | undefined;
  #queuedBytes = 0;
  #failure: { error: unknown } | undefined;
  #stopped = false;

  constructor(fd: number, { stallMs = STALL_MS }: { stallMs?: number } = {}) {
    this.#stallMs = stallMs;
    this.#fd = fd;
  }

  /** Set while too many bytes are waiting. */
  get backlog(): Promise<void> | undefined {
    return this.#queuedBytes > BACKLOG_BYTES ? this.#last : undefined;
  }

  /** `bytes` need only be valid during the call. */
  write(position: number, bytes: Uint8Array): void {
    const startedMs = performance.now();
    if (this.#last || startedMs < this.#threadedUntilMs) {
      const copy = Buffer.from(bytes);
      this.#enqueue(copy.length, () => writeOnThread(this.#fd, [copy], position));
      return;
    }
    this.#now(() => writeAtSync(this.#fd, [bytes], position));
    const tookMs = performance.now() - startedMs;
    if (tookMs < this.#stallMs) return;
    debug(`A write took ${Math.round(tookMs)} ms, so writes go to another thread for a while.`);
    this.#threadedUntilMs = startedMs + Math.max(THREADED_MS_MIN, 20 * tookMs);
  }

  /** Makes the range all zeros. A hole stays a hole. */
  clear(position: number, count: number): void {
    const step = (): void => {
      const bytes = readAtSync(this.#fd, Buffer.allocUnsafe(count), position);
      if (!isAllZero(bytes)) writeAtSync(this.#fd, [bytes.fill(0)], position);
    };
    if (this.#last) this.#enqueue(0, step);
    else this.#now(step);
  }

  /** Resolves when all earlier writes are done. Returns undefined if they are done already. */
  flush(): Promise<void> | undefined {
    this.#throwIfFailed();
    return this.#last?.then(() => this.#throwIfFailed());
  }

  /** Drops what is waiting, and closes the descriptor once no write can touch it any more. */
  close(): void {
    const close = (): void => fs.closeSync(this.#fd);
    this.#stopped = true;
    if (this.#last) ignoreFailure(this.#last.then(close));
    else close();
  }

  #now(step: () => void): void {
    this.#throwIfFailed();
    try {
      step();
    } catch (error) {
      this.#failure = { error };
      throw error;
    }
  }

  #enqueue(bytes: number, step: () => void | Promise<void>): void {
    this.#throwIfFailed();
    const before = this.#last;
    this.#queuedBytes += bytes;
    const run = async (): Promise<void> => {
      await before;
      try {
        this.#throwIfFailed();
        await step();
      } catch (error) {
        this.#failure ??= { error };
      }
      this.#queuedBytes -= bytes;
      if (this.#last === done) this.#last = undefined;
    };
    const done = run();
    this.#last = done;
  }

  #throwIfFailed(): void {
    if (this.#failure) throw this.#failure.error;
    if (this.#stopped) throw new Error("the file is closed");
  }
}
