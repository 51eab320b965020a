import { Buffer } from "node:buffer";
import { assert } from "../../../core/assert.ts";
import { countGarbage } from "../../../runtime/memory.ts";
import type { ByteWriter } from "../../types.ts";
import type { Part } from "./plan.ts";
import type { Sink } from "./sink.ts";

/** With parts of 1 MiB, this fills a link of 100 MiB/s with a round trip of 300 ms. */
const WINDOW_PARTS = 32;

export interface StreamOptions {
  /** How many parts may be in memory or under way. It is asked before each request. */
  readonly windowParts?: () => number;
  /** Default: what the writer says. */
  readonly reuseBuffers?: boolean;
}

/** Hands checked parts on in order, and keeps those that came early. Each part must be one range. */
export class StreamSink implements Sink {
  readonly held: ReadonlySet<number> = new Set();
  readonly #write: ByteWriter;
  readonly #options: StreamOptions;
  readonly #buffers = new Map<number, Uint8Array>();
  readonly #accepted = new Map<number, Uint8Array>();
  readonly #spareBuffers: Uint8Array[] = [];
  #written = 0;
  #writing = false;

  constructor(write: ByteWriter, options: StreamOptions = {}) {
    this.#write = write;
    this.#options = options;
  }

  /** Bytes have left, and cannot be taken back. */
  get started(): boolean {
    return this.#written > 0 || this.#writing;
  }

  get frontier(): number {
    return this.#written + (this.#options.windowParts?.() ?? WINDOW_PARTS);
  }

  write(part: Part, position: number, bytes: Uint8Array): void {
    this.#bufferOf(part).set(bytes, offsetIn(part, position));
  }

  writeZeros(part: Part, position: number, count: number): void {
    const offset = offsetIn(part, position);
    this.#bufferOf(part).fill(0, offset, offset + count);
  }

  reject(): void {}

  async accept(part: Part): Promise<void> {
    this.#accepted.set(part.index, this.#bufferOf(part));
    this.#buffers.delete(part.index);
    if (this.#writing) return;
    for (let next = this.#accepted.get(this.#written); next; next = this.#accepted.get(this.#written)) {
      this.#writing = true;
      if (next.length > 0) await this.#write(next);
      if (this.#options.reuseBuffers ?? this.#write.reuseBuffers) this.#spareBuffers.push(next);
      else countGarbage(next.length);
      this.#accepted.delete(this.#written++);
      this.#writing = false;
    }
  }

  learnHash(): void {}

  #bufferOf({ index, bytes }: Part): Uint8Array {
    let buffer = this.#buffers.get(index);
    if (!buffer) {
      const spare = this.#spareBuffers.pop();
      buffer = spare?.length === bytes ? spare : Buffer.allocUnsafeSlow(bytes);
      this.#buffers.set(index, buffer);
    }
    return buffer;
  }
}

function offsetIn({ ranges }: Part, position: number): number {
  const [range] = ranges;
  assert(range && ranges.length === 1, "a part of a stream is one range");
  return position - range.start;
}
