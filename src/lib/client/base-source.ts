import { Buffer } from "node:buffer";
import { type DialOptions, dial } from "../access/dial.ts";
import type { Piece } from "../access/piece-frames.ts";
import { formatAddress } from "../codec/address.ts";
import { Command, Status } from "../codec/codes.ts";
import type { Location } from "../codec/directory-messages.ts";
import { DfrError } from "../codec/errors.ts";
import type { FileFacts } from "../codec/file-messages.ts";
import { COMMAND_BYTES_MAX, encodeFrame, FrameDecoder } from "../codec/frame.ts";
import { decodeError } from "../codec/payload.ts";
import { FILE_BYTES_MAX, PIECE_BYTES, pieceBytes } from "../codec/pieces.ts";
import { crc32, randomHex } from "../runtime/hash.ts";
import type { Socket } from "../runtime/socket.ts";
import { Bell } from "../runtime/time.ts";
import type { Source } from "./source.ts";

const SILENCE_MS_MAX = 15_000;

/** A server that knows only `get_file`: one stream from the start, with no checksum and no version. */
export class BaseSource implements Source {
  readonly checked = false;
  readonly address: string;
  // A version that matches no other keeps these bytes from ever being joined to another stream's.
  facts: FileFacts = { size: 0, mtimeMs: Date.now(), executable: false, version: randomHex(16) };
  readonly #socket: Socket;
  readonly #decoder = new FrameDecoder(FILE_BYTES_MAX);
  readonly #arrived = new Bell();
  #previous: Promise<unknown> = Promise.resolve();
  #nextIndex = 0;
  #ended = false;
  #onBytes: (count: number) => void = () => {};

  private constructor(socket: Socket, address: string) {
    this.#socket = socket;
    this.address = address;
    const end = (): void => {
      this.#ended = true;
      this.#arrived.ring();
    };
    const data = (chunk: Uint8Array): void => {
      this.#decoder.push(chunk);
      if (this.#decoder.heldBytes > 4 * PIECE_BYTES) socket.pause();
      this.#onBytes(chunk.length);
      this.#arrived.ring();
    };
    socket.receive({ data, end, close: end });
  }

  static async open(location: Location, options: DialOptions): Promise<BaseSource> {
    const source = new BaseSource(await dial(location, options), formatAddress(location));
    const abort = (): void => source.close();
    options.signal?.addEventListener("abort", abort);
    try {
      await source.#request(location.name);
      return source;
    } catch (error) {
      source.close();
      throw error;
    } finally {
      options.signal?.removeEventListener("abort", abort);
    }
  }

  async #request(name: string): Promise<void> {
    this.#socket.write(encodeFrame(Command.getFile, { name }));
    let header = this.#decoder.header();
    for (; header.kind === "incomplete"; header = this.#decoder.header()) await this.#more();
    if (header.kind === "broken" || (header.code !== Status.ok && header.size > COMMAND_BYTES_MAX)) {
      throw new DfrError("unreachable", `${this.address} does not speak the DFR protocol.`);
    }
    if (header.code !== Status.ok)
      throw decodeError({ ...header, kind: "frame", parts: [await this.#read(header.size)] });
    this.facts = { ...this.facts, size: header.size };
  }

  piece(index: number): Promise<Piece> {
    const piece = this.#previous.then(async () => {
      if (index !== this.#nextIndex++) throw new DfrError("other", "It sends whole files only.");
      const bytes = await this.#read(pieceBytes(this.facts.size, index));
      return { parts: [bytes], crc: crc32(bytes) };
    });
    this.#previous = piece;
    return piece;
  }

  async hash(): Promise<undefined> {
    return undefined;
  }

  onBytes(listener: (count: number) => void): void {
    this.#onBytes = listener;
  }

  close(): void {
    this.#socket.destroy();
  }

  async #read(size: number): Promise<Uint8Array> {
    const bytes = Buffer.allocUnsafe(size);
    for (let filled = 0; filled < size; ) {
      const part = this.#decoder.take(size - filled);
      if (part) bytes.set(part, filled);
      else await this.#more();
      filled += part?.length ?? 0;
    }
    return bytes;
  }

  async #more(): Promise<void> {
    this.#socket.resume();
    await this.#arrived.until(() => this.#ended || this.#decoder.heldBytes > 0, SILENCE_MS_MAX);
    if (this.#decoder.heldBytes > 0) return;
    const what = this.#ended ? "closed the connection" : `was silent for ${SILENCE_MS_MAX / 1000} s`;
    throw new DfrError("unreachable", `${this.address} ${what}.`);
  }
}
