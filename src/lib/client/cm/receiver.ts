import { Buffer } from "node:buffer";
import { PIECE_BYTES, pieceBytes } from "../../codec/native/pieces.ts";
import { option } from "../../core/advice.ts";
import { ignoreFailure } from "../../core/tasks.ts";
import { removeQuietly } from "../../runtime/files.ts";
import { crc32OfParts, sha256Hex } from "../../runtime/hash.ts";
import { PartialFile } from "../../transfer/read/partial/partial-file.ts";
import { StalePartials } from "../../transfer/read/partial/stale-partials.ts";
import { accountOf } from "./address.ts";
import type { CmJob } from "./job.ts";

const WRITES_UNDER_WAY_MAX = 4;
/** One call can write at most 1,024. */
const PARTS_MAX = 512;

export interface Offer {
  readonly size: number;
  /** Only `fs` gives one. */
  readonly version?: string;
}

/** The bytes of a pull, in order, on their way into a partial download. */
export class FileReceiver {
  readonly partial: PartialFile;
  /** Where the pull goes on from. */
  readonly offset: number;
  readonly #size: number;
  readonly #writes: Promise<void>[] = [];
  #index: number;
  #parts: Uint8Array[] = [];
  #partBytes = 0;

  private constructor(partial: PartialFile, size: number) {
    this.partial = partial;
    this.#size = size;
    this.#index = 0;
    while (partial.held.has(this.#index)) this.#index++;
    // CM can only go on from one offset. Pieces past a gap come again, and must be hashed as they come.
    for (const index of partial.held) if (index > this.#index) partial.held.delete(index);
    this.offset = Math.min(size, this.#index * PIECE_BYTES);
  }

  /**
   * A name and a size do not show that an earlier run had the same bytes. So that run's pieces are
   * used only if the server names its version, if the whole will be hashed, or on the user's word.
   */
  static async open(
    job: CmJob,
    destination: string,
    { size, version }: Offer,
    sha256?: string,
  ): Promise<FileReceiver> {
    let stalePartials = await new StalePartials().take(destination);
    if (stalePartials.length > 0 && !version && !sha256 && !job.options.resume) {
      job.notice(
        `Starting again: CM cannot tell whether the file has changed. To resume, pass ${option("sha256")} or ${option("resume")}.`,
      );
      for (const { data, state } of stalePartials) for (const file of [data, state]) removeQuietly(file);
      stalePartials = [];
    }
    const identity = sha256Hex(JSON.stringify([accountOf(job.options.login), job.name, version]));
    const partial = await PartialFile.open(
      { path: destination, sha256 },
      {
        facts: { size, version: identity, mtimeMs: Date.now(), executable: false },
        stalePartials,
        shared: false,

        signal: job.signal,
      },
    );
    const receiver = new FileReceiver(partial, size);
    if (size === 0) receiver.#storePiece();
    return receiver;
  }

  async write(chunks: readonly Uint8Array[]): Promise<void> {
    for (let chunk of chunks) {
      while (chunk.length > 0) {
        const part = chunk.subarray(0, pieceBytes(this.#size, this.#index) - this.#partBytes);
        chunk = chunk.subarray(part.length);
        if (this.#parts.push(part) > PARTS_MAX) this.#parts = [Buffer.concat(this.#parts)];
        this.#partBytes += part.length;
        if (this.#partBytes === pieceBytes(this.#size, this.#index)) this.#storePiece();
      }
    }
    while (this.#writes.length > WRITES_UNDER_WAY_MAX) await this.#writes.shift();
  }

  /** Resolves when no write is under way, and only then rejects if one failed. */
  async flush(): Promise<void> {
    await Promise.allSettled(this.#writes);
    await Promise.all(this.#writes.splice(0));
  }

  /** The CRC guards the piece on our disk until a resume. It says nothing of the way here. */
  #storePiece(): void {
    const written = this.partial.put(this.#index++, { parts: this.#parts, crc: crc32OfParts(this.#parts) });
    ignoreFailure(written);
    this.#writes.push(written);
    this.#parts = [];
    this.#partBytes = 0;
  }
}
