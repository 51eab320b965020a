import type { FileFacts } from "../../../codec/native/file-messages.ts";
import { PIECE_BYTES } from "../../../codec/native/pieces.ts";
import type { ByteRange } from "../../../codec/native/range-messages.ts";
import type { ByteReceiver } from "../../../codec/native/segments.ts";
import { DfrError, isKind, messageOf } from "../../../core/errors.ts";
import { Limiter } from "../../../core/limiter.ts";
import { debug } from "../../../core/log.ts";
import { crc32 } from "../../../runtime/hash.ts";
import type { Part } from "../parts/plan.ts";
import type { Picker } from "../parts/scheduler.ts";
import type { Source } from "./source.ts";

/** Responses in a row that may break off before they have brought a byte. */
const FRUITLESS_MAX = 3;

export interface HttpBody {
  /** Resolves to undefined at the end. Throws `unreachable` if the response breaks off or falls silent. */
  read(): Promise<Uint8Array | undefined>;
  close(): void;
}

export interface HttpSourceOptions {
  readonly address: string;
  readonly facts: FileFacts;
  /** One request asks for bytes up to the next multiple of this. */
  readonly stretchBytes: number;
  /** A response that starts at the file's first byte. */
  readonly first?: HttpBody;
  /** Must throw `changed` rather than give another version. Absent if a response cannot be continued. */
  readonly openRange?: (range: ByteRange) => Promise<HttpBody>;
}

/** One version of a file on a web server. One response serves many parts, and a broken one is resumed. */
export class HttpSource implements Source {
  readonly checked = false;
  readonly roundTripMs = 0;
  readonly address: string;
  readonly facts: FileFacts;
  wireBytes = 0;
  readonly #options: HttpSourceOptions;
  readonly #oneAtATime = new Limiter();
  #body: HttpBody | undefined;
  /** Read from the body, and not yet handed on. It starts at `#position`. */
  #rest: Uint8Array = new Uint8Array(0);
  #position = 0;
  #onBytes: (count: number) => void = () => {};
  #ready: Promise<void> | undefined;
  #closed = false;

  constructor(options: HttpSourceOptions) {
    this.#options = options;
    this.#body = options.first;
    this.address = options.address;
    this.facts = options.facts;
  }

  read({ ranges }: Part, receiver: ByteReceiver): Promise<number> {
    return this.#oneAtATime.run(async () => {
      let crc = 0;
      for (const { start, end } of ranges) {
        if (start !== this.#position) this.#moveTo(start);
        while (this.#position < end) {
          if (this.#rest.length === 0) this.#rest = await this.#nextChunk();
          const bytes = this.#rest.subarray(0, end - this.#position);
          this.#rest = this.#rest.subarray(bytes.length);
          this.#position += bytes.length;
          crc = crc32(bytes, crc);
          receiver.bytes(bytes);
          await this.#ready;
        }
      }
      return crc;
    });
  }

  async hash(): Promise<undefined> {
    return undefined;
  }

  onBytes(listener: (count: number) => void): void {
    this.#onBytes = listener;
  }

  pauseUntil(ready: Promise<void>): void {
    this.#ready = ready;
  }

  close(): void {
    this.#closed = true;
    this.#dropBody();
  }

  #moveTo(position: number): void {
    this.#dropBody();
    this.#rest = new Uint8Array(0);
    this.#position = position;
  }

  #dropBody(): void {
    this.#body?.close();
    this.#body = undefined;
  }

  async #nextChunk(): Promise<Uint8Array> {
    const { openRange, stretchBytes } = this.#options;
    let fault: unknown = new DfrError("unreachable", `The upstream ${this.address} ended the file early.`);
    for (let opened = 0; !this.#closed; ) {
      if (!this.#body) {
        if (!openRange || opened++ === FRUITLESS_MAX) break;
        const start = this.#position;
        const end = Math.min(this.facts.size, start - (start % stretchBytes) + stretchBytes);
        this.#body = await openRange({ start, end });
        if (this.#closed) break;
      }
      try {
        const chunk = await this.#body.read();
        if (chunk) {
          this.wireBytes += chunk.length;
          this.#onBytes(chunk.length);
          return chunk;
        }
      } catch (error) {
        if (!isKind(error, "unreachable")) throw error;
        debug(`A response ended at byte ${this.#position}: ${messageOf(error)}`);
        fault = error;
      }
      this.#dropBody();
    }
    this.#dropBody();
    throw fault;
  }
}

/** Gives each source a stretch of pieces at a time, in order, and never asks for a piece twice. */
export class Stretches implements Picker {
  readonly #parts: number;
  readonly #stretchParts: number;
  readonly #cursors = new Map<string, number>();
  #untaken = 0;

  constructor(parts: number, stretchBytes: number) {
    this.#parts = parts;
    this.#stretchParts = Math.ceil(stretchBytes / PIECE_BYTES);
  }

  pick(source: string): number | undefined {
    let index = this.#cursors.get(source) ?? 0;
    if (index % this.#stretchParts === 0) {
      index = this.#untaken;
      this.#untaken += this.#stretchParts;
    }
    if (index >= this.#parts) return undefined;
    this.#cursors.set(source, index + 1);
    return index;
  }

  /** A source resumes by itself, so one that gives up ends the transfer. */
  putBack(): void {}

  mayRepeat(): boolean {
    return false;
  }
}
