import fs from "node:fs";
import path from "node:path";
import { BLOCK_BYTES, PIECE_BYTES, pieceBytes, pieceCount } from "../../codec/native/pieces.ts";
import { Condition } from "../../core/condition.ts";
import { type DfrError, diskError } from "../../core/errors.ts";
import { quoted, temporaryName } from "../../core/names.ts";
import { removeQuietly, writeAtSync } from "../../runtime/files.ts";
import { randomHex } from "../../runtime/hash.ts";
import type { Part } from "../../transfer/read/parts/plan.ts";
import type { Sink } from "../../transfer/read/parts/sink.ts";
import type { ArrivingFile } from "../../volume/serve/upstream.ts";
import type { CatalogEntry } from "../../volume/table/catalog.ts";

export const WORKING_NAME = /^\.dfr-[0-9a-f]{16}-upstream\.part$/;

/**
 * A working file that clients can read while it is written. Its last block is held back until `pass`,
 * so nobody finishes a download that then fails its checks.
 */
export class Arrival implements ArrivingFile, Sink {
  readonly held: ReadonlySet<number> = new Set();
  readonly frontier = Number.POSITIVE_INFINITY;
  /** Its version is random, so a client never joins its bytes to those of another try. */
  readonly entry: CatalogEntry;
  readonly fd: number;
  path: string;
  writtenBytes = 0;
  /** For each piece, how many bytes from its start are written. */
  readonly #filled: Uint32Array;
  readonly #progress = new Condition();
  #hasPassed = false;
  #isPlaced = false;
  #fault: DfrError | undefined;

  /** A file of unknown size starts with the size 0, and grows by `append`. */
  constructor(
    folder: string,
    facts: Pick<CatalogEntry, "name" | "size" | "mtimeMs"> & { executable?: boolean },
  ) {
    this.entry = { executable: false, ...facts, mode: 0o644, version: randomHex(16), settling: false };
    this.#filled = new Uint32Array(pieceCount(facts.size));
    this.path = path.join(folder, temporaryName(`${randomHex(8)}-upstream`, "part"));
    this.fd = this.#onDisk(() => fs.openSync(this.path, "wx+"));
  }

  open(): number {
    if (this.#fault) throw this.#fault;
    return this.#onDisk(() => fs.openSync(this.path, "r"));
  }

  readableEnd(position: number, signal?: AbortSignal): Promise<number> {
    const { size } = this.entry;
    const lastBlock = size - 1 - ((size - 1) % BLOCK_BYTES);
    const end = (): number => (this.#hasPassed ? size : Math.min(this.#writtenEnd(position), lastBlock));
    return this.#untilPast(position, end, signal);
  }

  /** Like `readableEnd`, but it holds nothing back. */
  writtenEnd(position: number, signal?: AbortSignal): Promise<number> {
    return this.#untilPast(position, () => this.#writtenEnd(position), signal);
  }

  write({ piece }: Part, position: number, bytes: Uint8Array): void {
    this.#onDisk(() => writeAtSync(this.fd, [bytes], position));
    this.#advance(piece, position, bytes.length);
  }

  writeZeros(part: Part, position: number, count: number): void {
    this.write(part, position, new Uint8Array(count));
  }

  /** For a file that is written in order, with no transfer. */
  append(bytes: Uint8Array): void {
    this.#onDisk(() => writeAtSync(this.fd, [bytes], this.writtenBytes));
    const end = this.writtenBytes + bytes.length;
    this.entry.size = Math.max(this.entry.size, end);
    while (this.writtenBytes < end) {
      const piece = Math.floor(this.writtenBytes / PIECE_BYTES);
      this.#advance(piece, this.writtenBytes, Math.min(end, (piece + 1) * PIECE_BYTES) - this.writtenBytes);
    }
  }

  /** A part that fails ends the whole transfer, and with it every reader. */
  reject(): void {}
  accept(): void {}
  learnHash(): void {}

  /** Every check has passed, so readers may finish. */
  pass(): void {
    this.#hasPassed = true;
    this.#progress.notify();
  }

  place(target: string): void {
    this.#onDisk(() => fs.renameSync(this.path, target));
    this.path = target;
    this.#isPlaced = true;
  }

  /** Call it once. Unless the file has passed, its readers get `fault`. Unless it was placed, it is removed. */
  end(fault: DfrError): void {
    fs.closeSync(this.fd);
    if (this.#isPlaced) return;
    removeQuietly(this.path);
    this.#fault = fault;
    this.#progress.notify();
  }

  #advance(piece: number, position: number, count: number): void {
    const end = position + count;
    this.writtenBytes += count;
    this.#filled[piece] = end - piece * PIECE_BYTES;
    // Readers wake for whole blocks, and not for each packet.
    if (end - (end % BLOCK_BYTES) > position || end === this.entry.size) this.#progress.notify();
  }

  #writtenEnd(position: number): number {
    const piece = Math.floor(position / PIECE_BYTES);
    const filled = this.#filled[piece] ?? 0;
    const isWhole = filled === pieceBytes(this.entry.size, piece);
    return piece * PIECE_BYTES + (isWhole ? filled : filled - (filled % BLOCK_BYTES));
  }

  async #untilPast(position: number, end: () => number, signal: AbortSignal | undefined): Promise<number> {
    await this.#progress.until(() => this.#fault !== undefined || end() > position, undefined, signal);
    if (this.#fault && !this.#hasPassed) throw this.#fault;
    return end();
  }

  #onDisk<T>(act: () => T): T {
    try {
      return act();
    } catch (error) {
      throw diskError(`cache ${quoted(this.entry.name)} on the server`, error);
    }
  }
}
