import { Buffer } from "node:buffer";
import { Command } from "../../../codec/native/codes.ts";
import type { Frame } from "../../../codec/native/frame.ts";
import { segmentParts } from "../../../codec/native/segments.ts";
import {
  BATCH_FILES_MAX,
  encodePartList,
  type FileEnd,
  type FilePart,
  type FileStart,
} from "../../../codec/native/staging-messages.ts";
import { required } from "../../../core/assert.ts";
import type { Connection } from "../../../net/native/connection.ts";
import type { SegmentEncoder } from "../../../net/segment-encoder.ts";
import { totalBytes } from "../../../runtime/files.ts";

/** With the list of parts, a batch stays under the limit for a command. */
const DATA_BYTES_MAX = 512 * 1024;
const LIST_BYTES_MAX = 256 * 1024;
/** At most, as JSON. */
const LIST_BYTES = { part: 400, step: 40, nameCharacter: 6 } as const;
/** The server starts copying while we look for more to reuse. */
export const COPIED_BYTES_MAX = 4 * 1024 * 1024;
/** TCP sizes the window from the link's rate and round trip. This only bounds the bookkeeping, at 128 MiB. */
const UNANSWERED_BATCHES_MAX = 256;

/** What the writer keeps count of for one file. */
export interface Outgoing {
  readonly id: number;
  /** How much of the file has been put into batches. */
  position: number;
  reusedBytes: number;
  wireBytes: number;
}

/** One file's share of a batch. */
export interface Share<File> {
  readonly file: File;
  readonly part: FilePart;
  /** The file's position at the end of the batch. */
  position: number;
  dataBytes: number;
}

/**
 * Packs files, one after another, into `stage_files` commands. Small files share a batch, and are
 * compressed together. When `isFull`, call `flush` before adding more.
 */
export class BatchWriter<File extends Outgoing> {
  readonly #server: Connection;
  readonly #encoder: SegmentEncoder;
  readonly #onSent: (shares: Share<File>[], reply: Promise<Frame>) => Promise<void>;
  readonly #data = Buffer.allocUnsafe(DATA_BYTES_MAX);
  readonly #unanswered: Promise<void>[] = [];
  #shares: Share<File>[] = [];
  #file: File | undefined;
  #dataBytes = 0;
  #listBytes = 0;
  #copiedBytes = 0;

  /** `onSent` must not reject. */
  constructor(
    server: Connection,
    encoder: SegmentEncoder,
    onSent: (shares: Share<File>[], reply: Promise<Frame>) => Promise<void>,
  ) {
    this.#server = server;
    this.#encoder = encoder;
    this.#onSent = onSent;
  }

  get isFull(): boolean {
    return (
      this.#dataBytes === DATA_BYTES_MAX ||
      this.#listBytes >= LIST_BYTES_MAX ||
      this.#copiedBytes >= COPIED_BYTES_MAX ||
      this.#shares.length >= BATCH_FILES_MAX
    );
  }

  /** Where the next bytes go. Fill the start of it, and call `addData`. */
  get room(): Uint8Array {
    return this.#data.subarray(this.#dataBytes);
  }

  start(file: File, start: FileStart): void {
    this.#file = file;
    file.position = start.offset ?? 0;
    this.#share().part.start = start;
    this.#listBytes += start.name.length * LIST_BYTES.nameCharacter;
  }

  addData(length: number): void {
    this.#addStep(length, length).dataBytes += length;
    this.#dataBytes += length;
  }

  /** `source` is the SHA-256 of a file on the server, and the same for all of one file. */
  addCopy(source: string, offset: number, length: number): void {
    const { part, file } = this.#addStep([offset, length], length);
    part.source = source;
    file.reusedBytes += length;
    this.#copiedBytes += length;
  }

  end(end: FileEnd): void {
    this.#share().part.end = end;
  }

  cancel(): void {
    this.#share().part.cancel = true;
  }

  /** Resolves when the system has taken the batch, so a slow link or server holds the caller back. */
  async flush(): Promise<void> {
    const shares = this.#shares;
    if (shares.length === 0) return;
    const { prefix, list } = encodePartList(shares.map(({ part }) => part));
    const data = this.#data.subarray(0, this.#dataBytes);
    this.#shares = [];
    this.#dataBytes = this.#listBytes = this.#copiedBytes = 0;
    const head = Buffer.concat([prefix, ...(await this.#encoder.encode(list)).flatMap(segmentParts)]);
    const body = (await this.#encoder.encode(data)).flatMap(segmentParts);
    const bodyShare = totalBytes(body) / Math.max(1, data.length);
    for (const { file, dataBytes } of shares)
      file.wireBytes += head.length / shares.length + dataBytes * bodyShare;
    const reply = this.#server.requestWithBytes(Command.stageFiles, head, ...body);
    if (this.#unanswered.push(this.#onSent(shares, reply)) > UNANSWERED_BATCHES_MAX)
      await this.#unanswered.shift();
    await this.#server.drained();
  }

  #addStep(step: FilePart["steps"][number], length: number): Share<File> {
    const share = this.#share();
    share.part.steps.push(step);
    share.file.position += length;
    share.position = share.file.position;
    this.#listBytes += LIST_BYTES.step;
    return share;
  }

  #share(): Share<File> {
    const file = required(this.#file, "the file that is being sent");
    const last = this.#shares.at(-1);
    if (last?.file === file) return last;
    const share = { file, part: { id: file.id, steps: [] }, position: file.position, dataBytes: 0 };
    this.#shares.push(share);
    this.#listBytes += LIST_BYTES.part;
    return share;
  }
}
