import { Buffer } from "node:buffer";
import { Command } from "../../../codec/native/codes.ts";
import { FileFacts } from "../../../codec/native/file-messages.ts";
import { PIECE_BYTES } from "../../../codec/native/pieces.ts";
import { changedError } from "../../../codec/native/refusals.ts";
import type { ByteReceiver } from "../../../codec/native/segments.ts";
import { required } from "../../../core/assert.ts";
import { isKind } from "../../../core/errors.ts";
import { Collector } from "../../../net/native/bundle-requests.ts";
import type { Connection } from "../../../net/native/connection.ts";
import { checkPiece, type Opened } from "../../../net/native/piece-frames.ts";
import { requestRanges } from "../../../net/native/range-requests.ts";
import type { Task } from "../../task.ts";
import type { KnownFile } from "../destination.ts";
import type { Checked } from "../landing.ts";
import { prepareFile, writeWhole } from "../landing.ts";
import { PartialFile } from "../partial/partial-file.ts";
import { type Part, wholePieces } from "../parts/plan.ts";

export interface Received {
  readonly mtimeMs: number;
  readonly checked: Checked;
  readonly wireBytes: number;
}

/**
 * One file of a pipeline. Its pieces are asked for together with its `open_file`, by the size in the
 * listing. It is created on the disk only when its turn comes on the connection.
 */
export class IncomingFile implements Opened {
  readonly name: string;
  /** Set if this machine's disk refused the file. */
  diskFault: unknown;
  /** It failed, and left pieces that a fetch of its own will go on from. */
  canResume = false;
  readonly #task: Task;
  readonly #connection: Connection;
  readonly #file: KnownFile;
  #facts: FileFacts | undefined;
  #partial: PartialFile | undefined;
  /** Writes for the bytes that arrive in one chunk with the facts, before the partial file can be open. */
  #early: ((partial: PartialFile) => void)[] = [];
  #stopped = false;
  #wireBytes = 0;

  constructor(task: Task, connection: Connection, file: KnownFile) {
    this.name = file.name;
    this.#task = task;
    this.#connection = connection;
    this.#file = file;
  }

  /** Replies come in order, so the facts are known before any piece is checked. */
  get facts(): FileFacts {
    return required(this.#facts, "the reply to open_file");
  }

  /** Sends all its requests before it returns. Resolves when the file is in place. */
  async receive(onPiece: (bytes: number) => void): Promise<Received> {
    const connection = this.#connection;
    const { size } = this.#file.content;
    const opening = connection.request(Command.openFile, { name: this.name }).then((frame) => {
      this.#wireBytes += frame.size;
      this.#facts = connection.decode(frame, FileFacts);
      const { sha256 = this.#facts.sha256 } = this.#file;
      if (this.#facts.size !== size || sha256 !== (this.#facts.sha256 ?? sha256))
        throw changedError(this.name);
    });
    const plan = wholePieces(size);
    const collector = size <= PIECE_BYTES ? new Collector() : undefined;
    const pieces = Array.from({ length: plan.parts }, (_, index) => {
      const part = plan.part(index);
      const crc = this.#ask(part, collector ?? this.#writerFor(part));
      // They are awaited in order, and the first failure stands for all.
      crc.catch(() => {});
      return { part, crc };
    });
    try {
      await opening;
      if (!collector) await this.#onDisk(() => this.#open());
      for (const { part, crc } of pieces) {
        const passed = await crc;
        onPiece(part.bytes);
        if (!collector) await this.#onDisk(() => this.#accept(part, passed));
      }
      const checked = await this.#onDisk(() =>
        collector ? this.#writeWhole(collector.collected) : this.#commit(),
      );
      collector?.free();
      return { mtimeMs: this.facts.mtimeMs, checked, wireBytes: this.#wireBytes };
    } catch (error) {
      this.#abandon(error);
      throw error;
    }
  }

  /** Resolves to the CRC-32 of the part once it has passed its check. */
  async #ask(part: Part, receiver: ByteReceiver): Promise<number> {
    const connection = this.#connection;
    if (connection.supports("ranges") && part.bytes > 0) {
      const compress = this.#task.options.compress ?? "auto";
      const onWireBytes = (count: number): void => {
        this.#wireBytes += count;
      };
      return requestRanges(
        connection,
        { opened: this, ranges: part.ranges, compress, onWireBytes },
        receiver,
      );
    }
    const frame = await connection.request(Command.getPiece, { index: part.piece });
    this.#wireBytes += frame.size;
    const { parts, crc, free } = checkPiece(frame, { name: this.name, facts: this.facts, index: part.piece });
    for (const bytes of parts) receiver.bytes(bytes);
    free?.();
    return crc;
  }

  #writerFor(part: Part): ByteReceiver {
    let position = part.piece * PIECE_BYTES;
    return {
      bytes: (bytes) => {
        const start = position;
        position += bytes.length;
        const kept = this.#partial || this.#stopped ? bytes : Buffer.from(bytes);
        this.#write((partial) => partial.write(part, start, kept));
      },
      zeros: (count) => {
        const start = position;
        position += count;
        this.#write((partial) => partial.writeZeros(part, start, count));
      },
    };
  }

  /** It never throws, which would end the connection for the files behind this one. */
  #write(write: (partial: PartialFile) => void): void {
    const partial = this.#partial;
    if (this.#stopped) return;
    if (!partial) return void this.#early.push(write);
    try {
      write(partial);
      if (partial.backlog) this.#connection.pauseUntil(partial.backlog);
    } catch (error) {
      this.diskFault = error;
      this.#stopped = true;
    }
  }

  async #open(): Promise<void> {
    const { path, fresh } = this.#file;
    const { signal } = this.#task;
    if (!fresh) prepareFile(path);
    const options = { facts: this.facts, stalePartials: [], shared: false, signal };
    this.#partial = await PartialFile.open(this.#file, options);
    for (const write of this.#early.splice(0)) this.#write(write);
  }

  async #accept(part: Part, crc: number): Promise<void> {
    if (this.diskFault) throw this.diskFault;
    await required(this.#partial, "the partial file").accept(part, crc);
    const { size } = this.facts;
    const bytes = part.piece * PIECE_BYTES + part.bytes;
    this.#task.emit({ type: "progress", name: this.name, bytes, size });
  }

  async #commit(): Promise<Checked> {
    const partial = required(this.#partial, "the partial file");
    const sha256 = await partial.digest();
    const checked: Checked = sha256
      ? { sha256, verified: "sha256" }
      : { sha256: this.facts.sha256, verified: "crc32" };
    partial.commit(checked);
    return checked;
  }

  async #writeWhole(bytes: Uint8Array): Promise<Checked> {
    const file = this.#file;
    if (!file.fresh) await this.#task.stalePartials.remove(file.path);
    return writeWhole(file, this.facts, [bytes]);
  }

  async #onDisk<T>(step: () => Promise<T>): Promise<T> {
    try {
      return await step();
    } catch (error) {
      if (isKind(error, "disk")) this.diskFault = error;
      throw error;
    }
  }

  #abandon(error: unknown): void {
    const partial = this.#partial;
    this.#stopped = true;
    this.#early = [];
    this.canResume = partial !== undefined && partial.held.size > 0 && !isKind(error, "changed");
    if (this.canResume) {
      partial?.keep();
      this.#task.stalePartials.lookAgain(this.#file.path);
    } else {
      partial?.discard();
    }
  }
}
