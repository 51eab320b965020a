import fs from "node:fs";
import { pipeline } from "node:stream/promises";
import type { Event } from "../../codec/cm/events.ts";
import { errorOf, versionNote } from "../../codec/cm/note.ts";
import {
  AppendFlag,
  BlockEncoder,
  encodeFileEvent,
  lastPart,
  NONE,
  ReturnCode,
  type Route,
  routeOf,
  STEPS,
} from "../../codec/cm/transfer.ts";
import { option } from "../../core/advice.ts";
import { DfrError, diskError, isKind } from "../../core/errors.ts";
import { quoted } from "../../core/names.ts";
import { within } from "../../core/time.ts";
import { hashRange, readRange } from "../../runtime/files.ts";
import { sha256Hex } from "../../runtime/hash.ts";
import type { Socket } from "../../runtime/socket.ts";
import { withSpool } from "../../transfer/spool.ts";
import type { PushResult } from "../../transfer/types.ts";
import { changedLocally, readError } from "../../transfer/write/upload/source-file.ts";
import { CmJob, type CmOptions } from "./job.ts";
import { type CmSession, SILENCE_MS } from "./session.ts";

const { O_RDONLY, O_NONBLOCK = 0 } = fs.constants;

interface LocalFile {
  readonly path: string;
  readonly fd: number;
  readonly size: number;
  readonly version: string;
}

/** Changes whenever the file does, and tells a server nothing about it. */
function versionOf({ dev, ino, size, mtimeMs, ctimeMs }: fs.Stats): string {
  return sha256Hex(JSON.stringify([dev, ino, size, mtimeMs, ctimeMs]));
}

/** Sends a local file, or a stream, to the user's folder on a CM server. */
export async function pushOverCm(
  source: string | NodeJS.ReadableStream,
  name: string,
  options: CmOptions,
): Promise<PushResult> {
  if (typeof source !== "string") {
    // CM wants the size before the first byte.
    return withSpool(async (spoolPath) => {
      await pipeline(source, fs.createWriteStream(spoolPath), { signal: options.signal }).catch((error) => {
        throw diskError(`keep the input in ${spoolPath} (set TMPDIR)`, error);
      });
      return pushOverCm(spoolPath, name, options);
    });
  }
  const job = new CmJob(`${options.login.user}/${name}`, options);
  let fd: number | undefined;
  try {
    fd = fs.openSync(source, O_RDONLY | O_NONBLOCK);
    const stats = fs.fstatSync(fd);
    if (!stats.isFile())
      throw new DfrError("invalid", `${source} is not a regular file, and CM takes nothing else.`);
    const file = { path: source, fd, size: stats.size, version: versionOf(stats) };
    const attempt = (flag: number): Promise<PushResult | undefined> =>
      job.withSession((session) => new Push(job, session, file).run(flag));
    // A stock server overwrites without truncating, and only asking to append reveals a longer file there.
    const result = (await attempt(AppendFlag.append)) ?? (await attempt(AppendFlag.overwrite));
    if (!result)
      throw new DfrError(
        "other",
        `The server will only append to ${quoted(job.name)}. Pass ${option("resume")} to let it.`,
      );
    job.emit({ type: "done", result });
    return result;
  } catch (error) {
    job.signal.throwIfAborted();
    throw readError(source, error);
  } finally {
    if (fd !== undefined) fs.closeSync(fd);
  }
}

class Push {
  readonly #job: CmJob;
  readonly #session: CmSession;
  readonly #file: LocalFile;
  readonly #route: Route;
  readonly #announced: { readonly fileName: string; readonly fileSize: number; readonly contentID: number };

  constructor(job: CmJob, session: CmSession, file: LocalFile) {
    this.#job = job;
    this.#session = session;
    this.#file = file;
    this.#route = routeOf(session.user, "sends", session.serverName);
    this.#announced = { fileName: lastPart(job.name), fileSize: file.size, contentID: NONE };
  }

  /** Sends no byte and resolves to undefined if the server would append to bytes that may not be ours. */
  async run(appendFlag: number): Promise<PushResult | undefined> {
    const session = this.#session;
    const job = this.#job;
    await this.#askPermit(appendFlag);
    try {
      const { offset, isOurs } = await this.#start(appendFlag);
      if (offset > 0 && !isOurs && !job.options.resume) {
        await session.cancel("sends");
        return undefined;
      }
      if (offset > 0) job.notice(`Going on with ${quoted(job.name)} from byte ${offset}.`);
      let sha256 = "";
      const check = (end: Event<"END_FILE_TRANSFER_ACK" | "END_FILE_TRANSFER_CHAN_ACK">): void => {
        if (end.returnCode !== ReturnCode.yes || sha256 === "") throw this.#notStored(end);
      };
      await session.during(
        { kind: STEPS[session.scheme].endAck, signal: job.signal, check },
        async (signal) => {
          sha256 = await this.#send(offset, signal);
          session.socket.write(encodeFileEvent(this.#route, STEPS[session.scheme].end, this.#announced));
        },
      );
      return {
        name: job.name,
        status: "pushed",
        size: this.#file.size,
        sha256,
        servers: [session.label],
        reusedBytes: 0,
        wireBytes: this.#file.size - offset,
      };
    } catch (error) {
      if (!isKind(error, "unreachable")) await session.cancel("sends");
      throw error;
    }
  }

  async #askPermit(appendFlag: number): Promise<void> {
    const session = this.#session;
    const { name } = this.#job;
    // A path with no separator hangs a stock server, and the real one is none of its business.
    const request = { ...this.#announced, filePath: `./${this.#announced.fileName}`, appendFlag };
    session.socket.write(
      encodeFileEvent(this.#route, "REQUEST_PERMIT_PUSH_FILE", request, versionNote(this.#file.version)),
    );
    const { returnCode, note } = await this.#job.permit(session, "REPLY_PERMIT_PUSH_FILE");
    if (returnCode !== ReturnCode.yes)
      throw errorOf(note, "denied", `${session.label} refused to take ${quoted(name)}.`);
  }

  /** Resolves to how much the server has under the name, and whether it vouches that those bytes are ours. */
  async #start(appendFlag: number): Promise<{ offset: number; isOurs: boolean }> {
    const session = this.#session;
    const { start, startAck, endAck } = STEPS[session.scheme];
    session.socket.write(encodeFileEvent(this.#route, start, { ...this.#announced, appendFlag }));
    const answer = await session.expect([startAck, endAck], { ms: SILENCE_MS, signal: this.#job.signal });
    if ("returnCode" in answer) throw this.#notStored(answer);
    const held = answer.receivedFileSize;
    if (held >= 0 && held <= this.#file.size)
      return { offset: held, isOurs: answer.note?.version === this.#file.version };
    const what = `${held} bytes under the name ${quoted(this.#job.name)}, and ours has ${this.#file.size}`;
    throw new DfrError(
      "corrupt",
      `${session.label} has ${what}. CM cannot shorten a file: remove that one, or push under another name.`,
    );
  }

  /** Resolves to the SHA-256 of the whole local file. */
  async #send(start: number, signal: AbortSignal): Promise<string> {
    const { fd, size, path, version } = this.#file;
    const { channel, socket: events } = this.#session;
    const socket = channel?.socket ?? events;
    const blocks = channel ? undefined : new BlockEncoder(this.#route, this.#announced, size - start);
    const hasher = await hashRange(fd, start, { signal });
    const assertUnchanged = (): void => {
      if (versionOf(fs.fstatSync(fd)) !== version) throw changedLocally(path);
    };
    let position = start;
    for await (const chunk of readRange(fd, { start, end: size })) {
      // Before the bytes leave: what the server keeps for a resume must be of this version alone.
      assertUnchanged();
      socket.write(blocks?.encode(chunk) ?? chunk);
      hasher.update(chunk);
      await this.#drain(socket, signal);
      position += chunk.length;
      this.#job.progress(position, size);
    }
    if (position !== size) throw changedLocally(path);
    return hasher.digest("hex");
  }

  async #drain(socket: Socket, signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    for (let sentBytes = -1; socket.unsentBytes > 0 && socket.sentBytes > sentBytes; ) {
      sentBytes = socket.sentBytes;
      await within(SILENCE_MS, socket.drained(), signal);
    }
    if (socket.closed || socket.unsentBytes > 0)
      throw this.#session.fault(`stopped taking ${quoted(this.#job.name)}`);
  }

  #notStored({ note }: Event<"END_FILE_TRANSFER_ACK" | "END_FILE_TRANSFER_CHAN_ACK">): DfrError {
    return errorOf(note, "other", `${this.#session.label} did not store ${quoted(this.#job.name)}.`);
  }
}
