import { Buffer } from "node:buffer";
import fs from "node:fs";
import type { FileFacts } from "../../../codec/native/file-messages.ts";
import { PIECE_BYTES, pieceBytes, pieceCount } from "../../../codec/native/pieces.ts";
import type { ByteRange } from "../../../codec/native/range-messages.ts";
import { assert, required } from "../../../core/assert.ts";
import type { DfrError } from "../../../core/errors.ts";
import { debugError } from "../../../core/log.ts";
import { splitAtZeros } from "../../../core/zeros.ts";
import type { Piece } from "../../../net/native/piece-frames.ts";
import { absolutePath, readAt, readAtSync, removeQuietly, writeAtSync } from "../../../runtime/files.ts";
import { crc32 } from "../../../runtime/hash.ts";
import type { Target } from "../destination.ts";
import type { Checked } from "../landing.ts";
import { createWorkingFile, land, setAttributes, writeError } from "../landing.ts";
import type { Part } from "../parts/plan.ts";
import type { Sink } from "../parts/sink.ts";
import {
  decodeState,
  encodeHeader,
  encodeRecord,
  HEADER_BYTES,
  type Identity,
  isSameContent,
  RECORD_BYTES,
} from "./resume-state.ts";
import { doneWith, isOurs, newWorkingFiles, type WorkingFiles } from "./stale-partials.ts";
import { WholeHash } from "./whole-hash.ts";
import { WriteQueue } from "./write-queue.ts";

const { O_RDWR, O_NOFOLLOW = 0 } = fs.constants;

export interface PartialOptions {
  readonly facts: FileFacts;
  /** Earlier runs' files. One of the same content is gone on with; the rest are removed. */
  readonly stalePartials: readonly WorkingFiles[];
  /** Pieces may come from sharers. */
  readonly shared: boolean;
  readonly signal: AbortSignal;
}

/**
 * A download beside its destination, under a name of its own, until `commit` renames it into place.
 * A piece is held, and recorded for a resume, once all its bytes have passed their checks. End it
 * with `commit`, `keep` or `discard`.
 */
export class PartialFile implements Sink {
  /** Every piece that is on the disk. */
  readonly held = new Set<number>();
  resumedBytes = 0;
  fd = -1;
  readonly frontier = Number.POSITIVE_INFINITY;
  /** Called when a piece is held. */
  onStored: (index: number) => void = () => {};
  /** Called when a part that has passed its checks can be read from `fd`. */
  onPartStored: (part: Part) => void = () => {};
  readonly #target: Target;
  readonly #facts: FileFacts;
  readonly #files: WorkingFiles;
  #identity: Identity;
  #stateFd: number | undefined;
  #stateBytes = HEADER_BYTES;
  #hash: WholeHash | undefined;
  #queue: WriteQueue | undefined;
  /** The checked bytes of each piece that is not whole yet. */
  readonly #checkedBytes = new Map<number, number>();
  /** Pieces that unchecked bytes were written to. Elsewhere, zeros need no write. */
  readonly #soiled = new Set<number>();
  #readBuffer: Uint8Array | undefined;
  #fullLength = false;
  #adopted = false;
  #ended = false;

  private constructor(target: Target, { facts, shared }: Pick<PartialOptions, "facts" | "shared">) {
    this.#target = target;
    this.#facts = facts;
    this.#files = newWorkingFiles(absolutePath(target.path));
    this.#identity = { size: facts.size, version: facts.version, sha256: facts.sha256, shared };
  }

  static async open(target: Target, options: PartialOptions): Promise<PartialFile> {
    const file = new PartialFile(target, options);
    try {
      await file.#open(options);
      return file;
    } catch (error) {
      if (options.signal.aborted || file.#adopted) file.keep();
      else file.discard();
      options.signal.throwIfAborted();
      throw file.#fault(error);
    }
  }

  /** The hash that the whole must have because sharers or seeds may have had a part in it, in this run or before. */
  get requiredHash(): string | undefined {
    return this.#identity.shared ? this.#identity.sha256 : undefined;
  }

  get path(): string {
    return this.#files.data;
  }

  get backlog(): Promise<void> | undefined {
    return this.#queue?.backlog;
  }

  get #writes(): WriteQueue {
    return required(this.#queue, "the open file");
  }

  async #open({ stalePartials, signal }: PartialOptions): Promise<void> {
    let crcs: Map<number, number> | undefined;
    for (const stale of stalePartials) {
      crcs ??= this.#adopt(stale);
      removeQuietly(stale.data);
      removeQuietly(stale.state);
    }
    if (!crcs) this.#create();
    this.#queue = new WriteQueue(this.fd);
    if (pieceCount(this.#facts.size) > 1) {
      this.#stateFd = fs.openSync(this.#files.state, crcs ? O_RDWR | O_NOFOLLOW : "wx");
      writeAtSync(this.#stateFd, [encodeHeader(this.#identity)], 0);
    }
    if (this.#target.sha256 || this.requiredHash)
      this.#hash = new WholeHash(this.fd, this.#facts.size, this.held);
    if (crcs) await this.#recheck(crcs, signal);
  }

  #create(): void {
    this.fd = createWorkingFile(this.#files.data, this.#target, this.#facts);
  }

  /** Renaming is the claim: of two fetches that try, one finds the file gone. */
  #adopt(stale: WorkingFiles): Map<number, number> | undefined {
    try {
      const stateStats = fs.lstatSync(stale.state);
      const plausible = stateStats.size <= HEADER_BYTES + 4 * RECORD_BYTES * pieceCount(this.#facts.size);
      if (!plausible || !isOurs(stateStats) || !isOurs(fs.lstatSync(stale.data))) return undefined;
      const bytes = fs.readFileSync(stale.state);
      const state = decodeState(bytes);
      if (!state || !isSameContent(state.identity, this.#identity)) return undefined;
      fs.renameSync(stale.data, this.#files.data);
      fs.renameSync(stale.state, this.#files.state);
      this.fd = fs.openSync(this.#files.data, O_RDWR | O_NOFOLLOW);
      const { sha256 = state.identity.sha256, shared } = this.#identity;
      this.#identity = { ...this.#identity, sha256, shared: shared || state.identity.shared };
      this.#stateBytes = bytes.length - (bytes.length % RECORD_BYTES);
      this.#adopted = true;
      return state.crcs;
    } catch (error) {
      debugError(`go on with ${stale.data}`, error);
      removeQuietly(this.#files.data);
      removeQuietly(this.#files.state);
      return undefined;
    }
  }

  async #recheck(crcs: Map<number, number>, signal: AbortSignal): Promise<void> {
    const { size } = this.#facts;
    const buffer = Buffer.allocUnsafe(PIECE_BYTES);
    if (fs.fstatSync(this.fd).size > size) fs.ftruncateSync(this.fd, size);
    for (const [index, crc] of [...crcs].sort(([a], [b]) => a - b)) {
      signal.throwIfAborted();
      if (index >= pieceCount(size)) continue;
      const wanted = buffer.subarray(0, pieceBytes(size, index));
      const bytes = await readAt(this.fd, wanted, index * PIECE_BYTES);
      if (bytes.length !== wanted.length || crc32(bytes) !== crc) continue;
      this.#hash?.offer(index, [bytes]);
      this.held.add(index);
      this.resumedBytes += bytes.length;
    }
  }

  write(_part: Part, position: number, bytes: Uint8Array): void {
    this.#onDisk(() => this.#writes.write(position, bytes));
  }

  /** The range is left as a hole where it can be. */
  writeZeros({ piece }: Pick<Part, "piece">, position: number, count: number): void {
    this.#onDisk(() => {
      assert(!this.#ended, "nothing is written to a closed file");
      // A hole at the end of the file would otherwise be no part of it.
      if (!this.#fullLength) fs.ftruncateSync(this.fd, this.#facts.size);
      this.#fullLength = true;
      if (this.#adopted || this.#soiled.has(piece)) this.#writes.clear(position, count);
    });
  }

  reject({ piece }: Pick<Part, "piece">): void {
    this.#soiled.add(piece);
  }

  async accept(part: Part, crc: number): Promise<void> {
    await this.#count(part.piece, part.bytes, crc);
    this.onPartStored(part);
  }

  /** Stores a whole piece that has been checked. */
  async put(index: number, { parts, crc, free }: Piece): Promise<void> {
    let position = index * PIECE_BYTES;
    for (const chunk of parts) {
      this.#writeSparse(position, chunk);
      position += chunk.length;
    }
    this.#hash?.offer(index, parts);
    free?.();
    await this.#count(index, pieceBytes(this.#facts.size, index), crc);
  }

  /** From now on, also after a resume, the whole must have this hash. Call it before writing bytes of a seed. */
  requireHash(sha256: string): void {
    this.#identity = { ...this.#identity, shared: true };
    this.#onDisk(() => this.learnHash(sha256));
    this.#hash ??= new WholeHash(this.fd, this.#facts.size, this.held);
  }

  /** Counts bytes that the caller has written to `fd` itself. They must not be fetched too. */
  async markFilled(range: ByteRange): Promise<void> {
    for (const { piece, start, end } of this.#inMissingPieces(range)) await this.#count(piece, end - start);
  }

  *#inMissingPieces(range: ByteRange): Generator<ByteRange & { piece: number }> {
    for (let piece = Math.floor(range.start / PIECE_BYTES); piece * PIECE_BYTES < range.end; piece++) {
      const start = Math.max(range.start, piece * PIECE_BYTES);
      const end = Math.min(range.end, (piece + 1) * PIECE_BYTES);
      if (start < end && !this.held.has(piece)) yield { piece, start, end };
    }
  }

  /** The bytes must lie in one piece. */
  #writeSparse(start: number, all: Uint8Array): void {
    const piece = Math.floor(start / PIECE_BYTES);
    let position = start;
    for (const { zero, bytes } of splitAtZeros(all)) {
      if (zero) this.writeZeros({ piece }, position, bytes.length);
      else this.#onDisk(() => this.#writes.write(position, bytes));
      position += bytes.length;
    }
  }

  /** Counts checked bytes once they are written. `crc` is of those bytes. */
  async #count(piece: number, bytes: number, crc?: number): Promise<void> {
    try {
      const flushing = this.#writes.flush();
      if (flushing) await flushing;
      const size = pieceBytes(this.#facts.size, piece);
      const checkedBytes = (this.#checkedBytes.get(piece) ?? 0) + bytes;
      if (checkedBytes < size) return void this.#checkedBytes.set(piece, checkedBytes);
      this.#checkedBytes.delete(piece);
      if (this.#stateFd !== undefined) {
        const pieceCrc = bytes === size && crc !== undefined ? crc : this.#crcOnDisk(piece, size);
        writeAtSync(this.#stateFd, [encodeRecord(piece, pieceCrc)], this.#stateBytes);
        this.#stateBytes += RECORD_BYTES;
      }
    } catch (error) {
      throw this.#fault(error);
    }
    this.held.add(piece);
    this.#hash?.catchUp();
    this.onStored(piece);
  }

  #crcOnDisk(piece: number, size: number): number {
    this.#readBuffer ??= Buffer.allocUnsafe(PIECE_BYTES);
    return crc32(readAtSync(this.fd, this.#readBuffer.subarray(0, size), piece * PIECE_BYTES));
  }

  #onDisk(step: () => void): void {
    try {
      step();
    } catch (error) {
      throw this.#fault(error);
    }
  }

  learnHash(sha256: string): void {
    this.#identity = { ...this.#identity, sha256 };
    if (this.#stateFd !== undefined) writeAtSync(this.#stateFd, [encodeHeader(this.#identity)], 0);
  }

  /** Once every piece is in. Undefined unless the whole was being hashed. */
  async digest(): Promise<string | undefined> {
    return this.#hash?.digest().catch((error) => Promise.reject(this.#fault(error)));
  }

  commit(checked: Checked): void {
    this.#onDisk(() => {
      setAttributes(this.fd, this.#target, this.#facts, { adopted: this.#adopted });
      this.#close();
    });
    land(this.#files.data, this.#target, checked);
    if (this.#stateFd !== undefined) removeQuietly(this.#files.state);
    // Only now, or another fetch could take the file just before the rename.
    doneWith(this.#files);
  }

  /** Leaves it for a later run, if there is anything to leave. */
  keep(): void {
    if (!this.#adopted && (this.#stateFd === undefined || this.held.size === 0)) this.discard();
    else this.#closeQuietly();
  }

  discard(): void {
    this.#closeQuietly();
    removeQuietly(this.#files.data);
    removeQuietly(this.#files.state);
  }

  #closeQuietly(): void {
    try {
      this.#close();
    } catch (error) {
      // What was not written fails its recheck.
      debugError(`close ${this.#files.data}`, error);
    }
    doneWith(this.#files);
  }

  #close(): void {
    if (this.#ended) return;
    this.#ended = true;
    this.#hash?.stop();
    if (this.#stateFd !== undefined) fs.closeSync(this.#stateFd);
    this.#queue?.close();
  }

  #fault(error: unknown): DfrError {
    return writeError(this.#target.path, error);
  }
}
