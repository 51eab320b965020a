import { Buffer } from "node:buffer";
import type { ByteReceiver } from "../../../codec/native/segments.ts";
import { assert, required } from "../../../core/assert.ts";
import { splitAtZeros } from "../../../core/zeros.ts";
import type { Part } from "./plan.ts";
import type { Sink } from "./sink.ts";

/** One source's answer for one part, on its way into the sink. */
export interface Delivery extends ByteReceiver {
  readonly part: Part;
  /** Its bytes, if they are being kept back from the sink. */
  readonly kept: Uint8Array | undefined;
}

/**
 * Keeps unchecked bytes from overwriting others when several sources are asked for one part. One of
 * them writes straight to the sink. The rest are kept in memory, and the first to pass its check wins.
 */
export class Deliveries {
  readonly #sink: Sink;
  readonly #onFault: (error: unknown) => void;
  readonly #direct = new Map<number, DirectDelivery>();

  /** `onFault` gets the sink's errors, which must not be blamed on the source that was being read. */
  constructor(sink: Sink, onFault: (error: unknown) => void) {
    this.#sink = sink;
    this.#onFault = onFault;
  }

  /** With `keepBack`, no byte reaches the sink before `win`. */
  begin(part: Part, { keepBack }: { keepBack: boolean }): Delivery {
    if (keepBack || this.#direct.has(part.index)) return new KeptDelivery(part);
    const delivery = new DirectDelivery(part, this.#sink, this.#onFault);
    this.#direct.set(part.index, delivery);
    return delivery;
  }

  /** It has failed, or its source has gone. */
  cancel(delivery: Delivery): void {
    if (this.#direct.get(delivery.part.index) === delivery) this.#stopDirect(delivery.part);
  }

  /** It is the first for its part to pass. Afterwards the sink has its bytes, and gets no others for that part. */
  win(delivery: Delivery): void {
    const { part, kept } = delivery;
    if (!kept) {
      assert(this.#direct.get(part.index) === delivery, "a delivery that was stopped does not win");
      this.#direct.delete(part.index);
      return;
    }
    this.#stopDirect(part);
    const writer = new DirectDelivery(part, this.#sink, this.#onFault);
    for (const { zero, bytes } of splitAtZeros(kept)) {
      if (zero) writer.zeros(bytes.length);
      else writer.bytes(bytes);
    }
  }

  #stopDirect(part: Part): void {
    this.#direct.get(part.index)?.stop();
    this.#direct.delete(part.index);
  }
}

class DirectDelivery implements Delivery {
  readonly part: Part;
  readonly kept = undefined;
  readonly #sink: Sink;
  readonly #onFault: (error: unknown) => void;
  #rangeIndex = 0;
  #offsetInRange = 0;
  #stopped = false;

  constructor(part: Part, sink: Sink, onFault: (error: unknown) => void) {
    this.part = part;
    this.#sink = sink;
    this.#onFault = onFault;
  }

  bytes(bytes: Uint8Array): void {
    this.#place(bytes.length, bytes);
  }

  zeros(count: number): void {
    this.#place(count, undefined);
  }

  stop(): void {
    this.#stopped = true;
    if (this.#rangeIndex > 0 || this.#offsetInRange > 0) this.#sink.reject(this.part);
  }

  /** Spreads the next `count` bytes over the part's ranges. */
  #place(count: number, bytes: Uint8Array | undefined): void {
    try {
      for (let done = 0; done < count && !this.#stopped; ) {
        const { start, end } = required(this.part.ranges[this.#rangeIndex], "a range for the bytes");
        const position = start + this.#offsetInRange;
        const length = Math.min(count - done, end - position);
        if (bytes) this.#sink.write(this.part, position, bytes.subarray(done, done + length));
        else this.#sink.writeZeros(this.part, position, length);
        done += length;
        this.#offsetInRange += length;
        if (position + length < end) continue;
        this.#rangeIndex++;
        this.#offsetInRange = 0;
      }
    } catch (error) {
      this.#stopped = true;
      this.#onFault(error);
    }
  }
}

class KeptDelivery implements Delivery {
  readonly part: Part;
  #buffer: Uint8Array | undefined;
  #filled = 0;

  constructor(part: Part) {
    this.part = part;
  }

  /** Made at first use, so that a request that is only waiting takes no memory. */
  get kept(): Uint8Array {
    this.#buffer ??= Buffer.allocUnsafe(this.part.bytes);
    return this.#buffer;
  }

  bytes(bytes: Uint8Array): void {
    this.kept.set(bytes, this.#filled);
    this.#filled += bytes.length;
  }

  zeros(count: number): void {
    this.kept.fill(0, this.#filled, this.#filled + count);
    this.#filled += count;
  }
}
