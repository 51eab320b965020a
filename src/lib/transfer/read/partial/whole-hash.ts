import { Buffer } from "node:buffer";
import { PIECE_BYTES, pieceBytes, pieceCount } from "../../../codec/native/pieces.ts";
import { ignoreFailure } from "../../../core/tasks.ts";
import { readAt } from "../../../runtime/files.ts";
import { createSha256 } from "../../../runtime/hash.ts";

/** The SHA-256 of a download, worked out as it arrives. Pieces that came early are read back. */
export class WholeHash {
  readonly #hasher = createSha256();
  readonly #fd: number;
  readonly #size: number;
  readonly #onDisk: ReadonlySet<number>;
  #buffer: Uint8Array | undefined;
  #next = 0;
  #reading: Promise<void> | undefined;
  #stopped = false;

  constructor(fd: number, size: number, onDisk: ReadonlySet<number>) {
    this.#fd = fd;
    this.#size = size;
    this.#onDisk = onDisk;
  }

  /** Takes the piece from memory, if it is the next one. */
  offer(index: number, parts: readonly Uint8Array[]): void {
    if (index !== this.#next) return;
    for (const part of parts) this.#hasher.update(part);
    this.#next++;
  }

  catchUp(): void {
    if (this.#reading || !this.#onDisk.has(this.#next)) return;
    this.#reading = this.#readBack();
    ignoreFailure(this.#reading);
  }

  async #readBack(): Promise<void> {
    this.#buffer ??= Buffer.allocUnsafe(PIECE_BYTES);
    do {
      const index = this.#next;
      const wanted = this.#buffer.subarray(0, pieceBytes(this.#size, index));
      this.offer(index, [await readAt(this.#fd, wanted, index * PIECE_BYTES)]);
    } while (!this.#stopped && this.#onDisk.has(this.#next));
    this.#reading = undefined;
  }

  /** Call it when every piece is on the disk. */
  async digest(): Promise<string> {
    this.catchUp();
    await this.#reading;
    if (this.#next !== pieceCount(this.#size)) throw new Error("pieces are missing");
    return this.#hasher.digest("hex");
  }

  stop(): void {
    this.#stopped = true;
  }
}
