import { Command } from "../../../codec/native/codes.ts";
import type { Frame } from "../../../codec/native/frame.ts";
import type { CompressMode } from "../../../codec/native/range-messages.ts";
import {
  errorOf,
  type FileFailure,
  type FileStart,
  Published,
  StageFilesReply,
} from "../../../codec/native/staging-messages.ts";
import { required } from "../../../core/assert.ts";
import { DfrError } from "../../../core/errors.ts";
import { nextTurn } from "../../../core/time.ts";
import type { Connection } from "../../../net/native/connection.ts";
import { isNear } from "../../../net/request-window.ts";
import { SegmentEncoder } from "../../../net/segment-encoder.ts";
import { BatchWriter, type Outgoing, type Share } from "./batch-writer.ts";
import type { Delivery, Receipt } from "./delivery.ts";
import type { ContentSender } from "./file-content.ts";

/** Files are published in groups, which share the syncs of their folders and one message to the directory. */
const GROUP_FILES = 1000;
const GROUP_MS = 1000;
/** Stopping a push cannot undo a `publish_files` that is sent, so it waits for all but this much of a file. */
const UNCONFIRMED_BYTES_MAX = 2 * 1024 * 1024;

/** How one file is to be sent. */
export interface SendPlan {
  readonly start: FileStart;
  /** Absent for a small file that goes whole. */
  readonly sendContent?: ContentSender;
}

interface Upload extends Outgoing {
  readonly delivery: Delivery;
  readonly plan: SendPlan;
  readonly outcome: PromiseWithResolvers<Receipt>;
  /** True while its file is being read. It is not failed until that ends, since the caller then closes the file. */
  reading: boolean;
  confirmedBytes: number;
  failure?: unknown;
}

/** Sends files down one connection, one after another, and waits for no reply in between. */
export class UploadPipeline {
  readonly #server: Connection;
  readonly #writer: BatchWriter<Upload>;
  readonly #unfinished = new Map<number, Upload>();
  #queue: Upload[] = [];
  /** Sent in full since the last `publish_files`. */
  #group: Upload[] = [];
  #groupStartedMs = 0;
  readonly #publishing: Upload[][] = [];
  #nextId = 0;
  #running = false;
  #awaitedPlans = 0;

  constructor(server: Connection, compress: CompressMode) {
    this.#server = server;
    const encoder = new SegmentEncoder({ mode: compress, near: isNear(server.roundTripMs) });
    this.#writer = new BatchWriter(server, encoder, (shares, reply) => this.#awaitStaged(shares, reply));
    server.onNotice = (frame) => this.#notePublished(frame);
    server.onEnd(() => this.#failAll(server.failure));
  }

  /** Resolves once the server has checked the file, synced it, put it in place and told the directory. */
  add(delivery: Delivery, plan: SendPlan): Promise<Receipt> {
    if (this.#server.failure) return Promise.reject(this.#server.failure);
    const upload: Upload = {
      id: this.#nextId++,
      delivery,
      plan,
      outcome: Promise.withResolvers(),
      reading: false,
      confirmedBytes: plan.start.offset ?? 0,
      position: 0,
      reusedBytes: 0,
      wireBytes: 0,
    };
    this.#unfinished.set(upload.id, upload);
    this.#queue.push(upload);
    this.#wake();
    return upload.outcome.promise;
  }

  /** Like `add`, once an answer has come. A small group waits for such files. With no plan, nothing is sent. */
  addPlanned<Answer>(
    delivery: Delivery,
    asking: Promise<Answer>,
    planFor: (answer: Answer) => SendPlan | undefined,
  ): Promise<Receipt | undefined> {
    this.#awaitedPlans++;
    return asking.then(
      (answer) => {
        this.#awaitedPlans--;
        this.#wake();
        const plan = planFor(answer);
        return plan && this.add(delivery, plan);
      },
      (error) => {
        this.#awaitedPlans--;
        this.#wake();
        throw error;
      },
    );
  }

  #wake(): void {
    if (this.#running) return;
    this.#running = true;
    this.#run().catch((error) => this.#abandon(error));
  }

  async #run(): Promise<void> {
    const writer = this.#writer;
    do {
      // Files that become ready in this turn share a batch.
      await nextTurn();
      const uploads = this.#queue;
      this.#queue = [];
      for (const upload of uploads) {
        const { sendContent } = upload.plan;
        if (writer.isFull || (!sendContent && upload.delivery.file.size > writer.room.length))
          await this.#flush();
        if (upload.failure) continue;
        if (sendContent) await this.#sendLarge(upload, sendContent);
        else this.#sendSmall(upload);
      }
      if (this.#queue.length === 0) await this.#flush();
    } while (this.#queue.length > 0);
    this.#running = false;
    this.#publishIfIdle();
  }

  #publishIfIdle(): void {
    if (this.#running || this.#awaitedPlans > 0) return;
    if (this.#group.every((upload) => upload.position - upload.confirmedBytes <= UNCONFIRMED_BYTES_MAX))
      this.#publish();
  }

  #sendSmall(upload: Upload): void {
    const { file } = upload.delivery;
    try {
      this.#writer.room.set(file.bytes());
    } catch (error) {
      this.#fail(upload, error);
      return;
    }
    this.#writer.start(upload, upload.plan.start);
    if (file.size > 0) this.#writer.addData(file.size);
    this.#end(upload, required(file.sha256, "the hash"));
  }

  async #sendLarge(upload: Upload, sendContent: ContentSender): Promise<void> {
    const writer = this.#writer;
    const { start } = upload.plan;
    const flush = async (): Promise<void> => {
      await this.#flush();
      if (upload.failure) throw upload.failure;
    };
    upload.reading = true;
    writer.start(upload, start);
    try {
      const sha256 = await sendContent({
        file: upload.delivery.file,
        writer,
        offset: start.offset ?? 0,
        flush,
      });
      if (upload.failure) throw upload.failure;
      this.#end(upload, sha256);
    } catch (error) {
      writer.cancel();
      upload.failure ??= error;
    }
    upload.reading = false;
    if (upload.failure) this.#fail(upload, upload.failure);
  }

  #end(upload: Upload, sha256: string): void {
    const { file, mtimeMs, onRead } = upload.delivery;
    this.#writer.end({ sha256, mtimeMs, executable: file.executable || undefined });
    if (this.#group.push(upload) === 1) this.#groupStartedMs = performance.now();
    onRead();
  }

  async #flush(): Promise<void> {
    await this.#writer.flush();
    if (this.#group.length >= GROUP_FILES || performance.now() - this.#groupStartedMs > GROUP_MS)
      this.#publish();
  }

  #publish(): void {
    if (this.#group.length === 0) return;
    this.#publishing.push(this.#group);
    this.#group = [];
    this.#server.request(Command.publishFiles).catch((error) => this.#abandon(error));
  }

  async #awaitStaged(shares: readonly Share<Upload>[], reply: Promise<Frame>): Promise<void> {
    try {
      this.#noteFailures(this.#server.decode(await reply, StageFilesReply).failed);
      for (const { file, part, position } of shares) {
        file.confirmedBytes = position;
        if (!part.end && !file.failure) file.delivery.onProgress(position);
      }
      this.#publishIfIdle();
    } catch (error) {
      this.#abandon(error);
    }
  }

  #notePublished(frame: Frame): void {
    if (frame.code !== Command.published) return;
    const { files, failed } = this.#server.decode(frame, Published);
    const times = new Map(files);
    const group = this.#publishing.shift() ?? [];
    this.#noteFailures(failed);
    for (const upload of group) {
      const mtimeMs = times.get(upload.id);
      // The reply that says why may have come in the same packet, and must be heard first.
      if (mtimeMs === undefined) setImmediate(() => this.#fail(upload, notPublished()));
      else if (this.#unfinished.delete(upload.id)) {
        upload.outcome.resolve({ mtimeMs, reusedBytes: upload.reusedBytes, wireBytes: upload.wireBytes });
      }
    }
  }

  #noteFailures(failures: readonly FileFailure[]): void {
    for (const failure of failures) {
      const upload = this.#unfinished.get(failure.id);
      if (upload) this.#fail(upload, errorOf(failure));
    }
  }

  #fail(upload: Upload, error: unknown): void {
    upload.failure ??= error;
    if (!upload.reading && this.#unfinished.delete(upload.id)) upload.outcome.reject(upload.failure);
  }

  #failAll(error: unknown): void {
    for (const upload of this.#unfinished.values()) this.#fail(upload, error);
  }

  /** After a refused batch, the two ends no longer agree on where they are. */
  #abandon(error: unknown): void {
    this.#failAll(error);
    this.#server.close();
  }
}

function notPublished(): DfrError {
  return new DfrError("corrupt", "It did not confirm the file.");
}
