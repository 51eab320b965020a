import * as v from "valibot";
import { allows } from "../../auth/roles.ts";
import type { Event } from "../../codec/cm/events.ts";
import { errorNote, type Note, versionNote } from "../../codec/cm/note.ts";
import {
  AppendFlag,
  lastPart,
  NONE,
  ReturnCode,
  type Route,
  routeOf,
  SERVER_NAME,
  STEPS,
  transferKey,
} from "../../codec/cm/transfer.ts";
import { Condition } from "../../core/condition.ts";
import { DfrError } from "../../core/errors.ts";
import { FileSize } from "../../core/fields.ts";
import { quoted } from "../../core/names.ts";
import { ignoreFailure, type MaybePromise } from "../../core/tasks.ts";
import { totalBytes } from "../../runtime/files.ts";
import type { Upload } from "../../volume/stage/upload.ts";
import { assertFree, channelLost, type Link } from "./link.ts";

const BLOCKS_PER_WRITE = 64;

interface Announced {
  readonly fileName: string;
  readonly contentID: number;
  readonly fileSize: number;
}

interface Push extends Announced {
  readonly upload: Upload;
  /** The version that `cl` named, which all the bytes of the upload are of. */
  readonly version?: string;
  begun: boolean;
  /** The size that END gave, once it has come. In scheme 1 it can overtake the bytes. */
  endSize?: number;
}

function wrongSize({ fileName, fileSize }: Announced): DfrError {
  return new DfrError("corrupt", `${quoted(fileName)} does not have the ${fileSize} bytes of its permit.`);
}

/** The files that one client is sending to its own folder. */
export class Pushes {
  /** Resolves when the file that is being put in place, if any, has had its answer. */
  answered: Promise<void> = Promise.resolve();
  readonly #link: Link;
  readonly #route: Route;
  readonly #permits = new Map<string, Push>();
  readonly #ended = new Condition();
  #abort = new AbortController();
  #queue: Promise<void> = Promise.resolve();
  #stopping: Promise<unknown> = Promise.resolve();
  /** Blocks of scheme 0 that are not written yet. */
  #batch: { readonly push: Push; readonly blocks: Uint8Array[] } | undefined;
  /** The file whose bytes the data channel carries now. */
  #receiving: Push | undefined;
  #diskWaits = 0;
  #idleMs = 0;

  constructor(link: Link) {
    this.#link = link;
    this.#route = routeOf(SERVER_NAME, "receives", link.user.name);
  }

  async request(event: Event<"REQUEST_PERMIT_PUSH_FILE">): Promise<void> {
    const { fileSize, appendFlag, contentID } = event;
    const file = { fileName: lastPart(event.filePath), contentID, fileSize };
    let refusal: Note | undefined;
    try {
      assertFree(this.#permits, transferKey(file));
      const upload = await this.#onDisk(this.#beginUpload(file, event));
      this.#permits.set(transferKey(file), { ...file, upload, version: event.note?.version, begun: false });
    } catch (error) {
      refusal = errorNote(this.#link.report("push", error));
    }
    // The client opens the path in our reply, and a stock one hangs if that has no separator.
    const filePath = file.fileName === event.filePath ? `./${event.filePath}` : event.filePath;
    const returnCode = refusal ? ReturnCode.no : ReturnCode.yes;
    const reply = { filePath, fileSize, appendFlag, contentID, sscPort: NONE, returnCode };
    this.#link.send(this.#route, "REPLY_PERMIT_PUSH_FILE", reply, refusal);
  }

  async #beginUpload(
    { fileName, fileSize }: Announced,
    event: Event<"REQUEST_PERMIT_PUSH_FILE">,
  ): Promise<Upload> {
    const { user, context } = this.#link;
    if (!allows(user.role, "rw"))
      throw new DfrError("denied", `${user.name} may only read. Log in with the role rw.`);
    if (!v.is(FileSize, fileSize)) throw new DfrError("denied", `No file here can have ${fileSize} bytes.`);
    await this.#stopping;
    // Where the choice is left to us we overwrite: appending to a changed file would mix two versions.
    const asked = event.appendFlag === AppendFlag.append ? "partial-or-file" : "nothing";
    const version = event.note?.version;
    const { signal } = this.#abort;
    const upload = await context.volume.staging.uploads.begin(
      {
        name: `${user.name}/${fileName}`,
        size: fileSize,
        owner: `cm:${user.name}:${version ?? ""}`,
        from: version ? "partial" : asked,
        makeFolders: true,
      },
      this.#link.requester(signal),
    );
    if (!signal.aborted) return upload;
    await upload.suspend();
    throw new DfrError("other", "It was cancelled with the pushes before it.");
  }

  begin(event: Event<"START_FILE_TRANSFER" | "START_FILE_TRANSFER_CHAN">): MaybePromise<void> {
    const push = this.#permits.get(transferKey(event));
    if (!push) return this.#answerEnd(event, new DfrError("denied", "It began a file without a permit."));
    if (push.begun) return;
    if (event.fileSize !== push.fileSize) return this.#refuse(push, wrongSize(push));
    push.begun = true;
    this.#idleMs = 0;
    if (this.#link.context.scheme === 0) return this.#answerStart(push);
    const { signal } = this.#abort;
    this.#queue = this.#queue
      .then(() => this.#receiveRaw(push, signal))
      .catch((error) => (signal.aborted ? undefined : this.#giveUp(error)));
  }

  takeBlock(event: Event<"CONTINUE_FILE_TRANSFER">): MaybePromise<void> {
    const push = this.#permits.get(transferKey(event));
    if (!push?.begun || this.#link.context.scheme !== 0) return;
    if (event.block.length > 0) this.#idleMs = 0;
    const isFull =
      this.#batch && (this.#batch.push !== push || this.#batch.blocks.length >= BLOCKS_PER_WRITE);
    const writing = isFull ? this.#writeBatch() : undefined;
    this.#batch ??= { push, blocks: [] };
    this.#batch.blocks.push(event.block);
    return writing;
  }

  async #writeBatch(): Promise<void> {
    const batch = this.#batch;
    this.#batch = undefined;
    if (!batch) return;
    // The receiver cannot cancel in scheme 0, so it answers the END early and drops the other blocks.
    await this.#onDisk(batch.push.upload.write(...batch.blocks)).catch((error) =>
      this.#refuse(batch.push, error),
    );
  }

  async end(event: Event<"END_FILE_TRANSFER" | "END_FILE_TRANSFER_CHAN">): Promise<void> {
    const push = this.#permits.get(transferKey(event));
    if (!push) return this.#answerEnd(event, new DfrError("denied", "It ended a file without a permit."));
    if (!push.begun) return this.#refuse(push, new DfrError("denied", "It ended a file that had not begun."));
    push.endSize = event.fileSize;
    this.#ended.notify();
    if (this.#link.context.scheme === 1) return;
    await this.#writeBatch();
    if (this.#holds(push)) await this.#publish(push);
  }

  async #receiveRaw(push: Push, signal: AbortSignal): Promise<void> {
    const { upload, fileSize } = push;
    const { reader } = await this.#link.useChannel(signal);
    // Stray bytes would pass for the start of this file.
    if (reader.heldBytes > 0)
      throw new DfrError("corrupt", "The data channel carried bytes without a permit.");
    this.#receiving = push;
    this.#answerStart(push);
    while (upload.size < fileSize) {
      const chunks = await reader.read(Number.POSITIVE_INFINITY, signal);
      if (totalBytes(chunks) === 0) await channelLost(signal);
      await this.#onDisk(upload.write(...chunks));
    }
    await this.#ended.until(() => push.endSize !== undefined, Number.POSITIVE_INFINITY, signal);
    signal.throwIfAborted();
    if (reader.heldBytes > 0) {
      await upload.discard();
      throw wrongSize(push);
    }
    this.#receiving = undefined;
    await this.#publish(push);
  }

  async #publish(push: Push): Promise<void> {
    if (push.endSize !== push.fileSize) {
      await push.upload.discard();
      return this.#refuse(push, wrongSize(push));
    }
    this.#permits.delete(transferKey(push));
    this.answered = this.#onDisk(
      push.upload.commit().then(({ name }) => this.#link.context.volume.replicate(name)),
    ).then(
      () => this.#answerEnd(push),
      (error) => this.#answerEnd(push, error),
    );
    await this.answered;
  }

  #holds(push: Push): boolean {
    return this.#permits.get(transferKey(push)) === push;
  }

  /** Ends one file that has no bytes on the data channel. */
  async #refuse(push: Push, error: unknown): Promise<void> {
    if (!this.#holds(push)) return;
    this.#permits.delete(transferKey(push));
    await push.upload.suspend();
    this.#answerEnd(push, error);
  }

  #answerStart({ fileName, contentID, upload, version }: Push): void {
    const { startAck } = STEPS[this.#link.context.scheme];
    this.#link.send(
      this.#route,
      startAck,
      { fileName, contentID, receivedFileSize: upload.size },
      versionNote(version),
    );
  }

  /** Without this answer, a stock client can never push that name again. */
  #answerEnd({ fileName, fileSize, contentID }: Announced, error?: unknown): void {
    const link = this.#link;
    const refusal = error === undefined ? undefined : errorNote(link.report("push", error));
    const returnCode = refusal ? ReturnCode.no : ReturnCode.yes;
    link.send(
      this.#route,
      STEPS[link.context.scheme].endAck,
      { fileName, fileSize, contentID, returnCode },
      refusal,
    );
  }

  /** The client has cancelled. */
  async cancelled(): Promise<void> {
    const { scheme } = this.#link.context;
    const nothingRan = scheme === 0 ? ReturnCode.no : ReturnCode.missing;
    const returnCode = this.#permits.size > 0 ? ReturnCode.yes : nothingRan;
    await this.stop();
    this.#link.closeUsedChannel();
    this.#link.send(this.#route, STEPS[scheme].cancelSendAck, { returnCode });
  }

  /** A cancel names no file, so it ends all of them. */
  #giveUp(error: unknown): void {
    const link = this.#link;
    const { scheme } = link.context;
    const unanswered = [...this.#permits.values()].filter(
      (push) => scheme === 0 || push.endSize !== undefined,
    );
    void this.stop();
    for (const push of unanswered) this.#answerEnd(push, error);
    if (scheme === 0) return;
    link.send(this.#route, "CANCEL_FILE_RECV_CHAN", {}, errorNote(link.report("push", error)));
    link.closeUsedChannel();
  }

  /** Keeps what has arrived for a resume. */
  stop(): Promise<unknown> {
    if (this.#batch) ignoreFailure(this.#batch.push.upload.write(...this.#batch.blocks));
    this.#batch = this.#receiving = undefined;
    this.#abort.abort();
    this.#abort = new AbortController();
    const suspending = Array.from(this.#permits.values(), ({ upload }) => upload.suspend());
    this.#permits.clear();
    this.#stopping = Promise.all([this.#stopping, ...suspending]).then(() => {});
    return this.#stopping;
  }

  /** Time spent on our disk, or under our rate limit, is not the client's delay. */
  async #onDisk<T>(work: Promise<T>): Promise<T> {
    this.#diskWaits++;
    try {
      return await work;
    } finally {
      this.#diskWaits--;
      this.#idleMs = 0;
    }
  }

  tick(elapsedMs: number): void {
    const { stallMs, frameMs } = this.#link.context.gate.limits;
    this.#idleMs = this.#permits.size > 0 && this.#diskWaits === 0 ? this.#idleMs + elapsedMs : 0;
    const receiving = this.#receiving;
    if (receiving?.endSize !== undefined && this.#idleMs > frameMs) this.#giveUp(wrongSize(receiving));
    else if (this.#idleMs > stallMs) this.#giveUp(new DfrError("other", "The client stopped sending."));
  }
}
