import * as v from "valibot";
import type { Event } from "../../codec/cm/events.ts";
import { errorOf, versionNote } from "../../codec/cm/note.ts";
import {
  AppendFlag,
  encodeFileEvent,
  lastPart,
  NONE,
  ReturnCode,
  type Route,
  routeOf,
  STEPS,
} from "../../codec/cm/transfer.ts";
import { DfrError, isKind } from "../../core/errors.ts";
import { FileSize } from "../../core/fields.ts";
import { quoted } from "../../core/names.ts";
import type { SocketReader } from "../../net/socket-reader.ts";
import { totalBytes } from "../../runtime/files.ts";
import type { WaitReason } from "../../transfer/types.ts";
import { type CmJob, Unanswered } from "./job.ts";
import type { Offer } from "./receiver.ts";
import { type CmSession, SILENCE_MS } from "./session.ts";

type Start = Event<"START_FILE_TRANSFER" | "START_FILE_TRANSFER_CHAN">;
type Write = (chunks: readonly Uint8Array[]) => Promise<void>;

/** One file from a CM server, from the permit to the end. */
export class Pull implements Offer {
  readonly size: number;
  readonly version?: string;
  readonly #job: CmJob;
  readonly #session: CmSession;
  readonly #route: Route;
  readonly #id: { readonly fileName: string; readonly contentID: number };
  #position = 0;

  private constructor(job: CmJob, session: CmSession, { fileName, contentID, fileSize, note }: Start) {
    this.size = fileSize;
    this.version = note?.version;
    this.#job = job;
    this.#session = session;
    this.#route = routeOf(session.user, "receives", session.serverName);
    this.#id = { fileName, contentID };
  }

  /** Resolves once the server has permitted the file and said how large it is. */
  static async request(job: CmJob, session: CmSession): Promise<Pull> {
    await job.retrying(
      () => askPermit(job, session),
      (error) => reasonToWait(error, job.options.wait),
    );
    const start = await session.expect([STEPS[session.scheme].start], { ms: SILENCE_MS, signal: job.signal });
    if (lastPart(start.fileName) !== lastPart(job.name) || !v.is(FileSize, start.fileSize)) {
      throw new DfrError(
        "other",
        `${session.label} offered ${quoted(start.fileName)}, of ${start.fileSize} bytes, for ${quoted(job.name)}.`,
      );
    }
    return new Pull(job, session, start);
  }

  /** Hands on the bytes from `offset`, and resolves only if they were exactly as many as announced. */
  async receive(offset: number, write: Write): Promise<void> {
    const session = this.#session;
    const { startAck, endAck } = STEPS[session.scheme];
    const counted: Write = (chunks) => {
      this.#position += totalBytes(chunks);
      if (this.#position > this.size) throw this.#wrongSize();
      this.#job.progress(this.#position, this.size);
      return write(chunks);
    };
    this.#position = offset;
    this.#job.progress(offset, this.size);
    session.socket.write(encodeFileEvent(this.#route, startAck, { ...this.#id, receivedFileSize: offset }));
    await (session.channel ? this.#receiveRaw(session.channel, counted) : this.#receiveBlocks(counted));
    const result = { ...this.#id, fileSize: this.size, returnCode: ReturnCode.yes };
    session.socket.write(encodeFileEvent(this.#route, endAck, result));
  }

  async #receiveBlocks(write: Write): Promise<void> {
    const session = this.#session;
    const kinds = ["CONTINUE_FILE_TRANSFER", "END_FILE_TRANSFER"] as const;
    for (;;) {
      const blocks: Uint8Array[] = [];
      let event: Event<(typeof kinds)[number]> | undefined = await session.expect(kinds, {
        ms: SILENCE_MS,
        signal: this.#job.signal,
      });
      for (; event?.kind === "CONTINUE_FILE_TRANSFER"; event = session.poll(kinds)) {
        if (this.#isOurs(event)) blocks.push(event.block);
      }
      await write(blocks);
      if (!event || !this.#isOurs(event)) continue;
      if (event.fileSize !== this.size || this.#position !== this.size) throw this.#wrongSize();
      return;
    }
  }

  async #receiveRaw(channel: SocketReader, write: Write): Promise<void> {
    const session = this.#session;
    const check = (end: Event<"END_FILE_TRANSFER_CHAN">): void => {
      if (!this.#isOurs(end) || end.fileSize !== this.size) throw this.#wrongSize();
    };
    await session.during(
      { kind: "END_FILE_TRANSFER_CHAN", signal: this.#job.signal, check },
      async (signal) => {
        while (this.#position < this.size) {
          const chunks = await channel.read(SILENCE_MS, signal);
          if (chunks.length === 0) throw session.fault(`stopped sending ${quoted(this.#job.name)}`);
          await write(chunks);
        }
      },
    );
    if (channel.heldBytes > 0) throw this.#wrongSize();
  }

  #isOurs({ fileName, contentID }: { fileName: string; contentID: number }): boolean {
    return fileName === this.#id.fileName && contentID === this.#id.contentID;
  }

  #wrongSize(): DfrError {
    const what = `the ${this.size} bytes that it announced for ${quoted(this.#job.name)}`;
    return new DfrError(
      "corrupt",
      `${this.#session.label} did not send ${what}. Fetch it again when it is at rest.`,
    );
  }
}

async function askPermit(job: CmJob, session: CmSession): Promise<void> {
  const { label, user, serverName } = session;
  // The flag only comes back to us in START. It is our answer to that which sets the offset.
  const request = { fileName: job.name, contentID: NONE, appendFlag: AppendFlag.append, sscPort: NONE };
  session.socket.write(
    encodeFileEvent(
      routeOf(user, "receives", serverName),
      "REQUEST_PERMIT_PULL_FILE",
      request,
      versionNote(),
    ),
  );
  const { returnCode, note } = await job.permit(session, "REPLY_PERMIT_PULL_FILE");
  if (returnCode === ReturnCode.missing)
    throw new DfrError("not-found", `${label} has no file ${quoted(job.name)}.`);
  if (returnCode !== ReturnCode.yes)
    throw errorOf(note, "denied", `${label} refused to send ${quoted(job.name)}.`);
}

function reasonToWait(error: unknown, wait: boolean | undefined): WaitReason | undefined {
  if (wait === false || error instanceof Unanswered) return undefined;
  if (isKind(error, "busy")) return "queued";
  if (isKind(error, "settling")) return "settling";
  return wait && isKind(error, "not-found") ? "unknown" : undefined;
}
