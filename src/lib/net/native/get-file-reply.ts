import { Command, Status } from "../../codec/native/codes.ts";
import { COMMAND_BYTES_MAX, encodeFrame, FrameDecoder } from "../../codec/native/frame.ts";
import { decodeError } from "../../codec/native/payload.ts";
import { PIECE_BYTES } from "../../codec/native/pieces.ts";
import { type Address, formatAddress } from "../../core/address.ts";
import { Condition } from "../../core/condition.ts";
import { DfrError } from "../../core/errors.ts";
import { FILE_BYTES_MAX } from "../../core/fields.ts";
import { onAbort } from "../../core/tasks.ts";
import type { Socket } from "../../runtime/socket.ts";
import { type DialOptions, dial } from "../dial.ts";

const SILENCE_MS_MAX = 15_000;
const HELD_BYTES_MAX = 2 * PIECE_BYTES;

/** The reply to one `get_file`, read as it comes. It has no checksum and no version. */
export class GetFileReply {
  /** Of the reply: the whole file, unless a part was asked for. */
  size = 0;
  onBytes: (count: number) => void = () => {};
  readonly #socket: Socket;
  readonly #label: string;
  readonly #decoder = new FrameDecoder(FILE_BYTES_MAX);
  readonly #arrived = new Condition();
  #ended = false;

  private constructor(socket: Socket, label: string) {
    this.#socket = socket;
    this.#label = label;
    const end = (): void => {
      this.#ended = true;
      this.#arrived.notify();
    };
    const data = (chunk: Uint8Array): void => {
      this.#decoder.push(chunk);
      if (this.#decoder.heldBytes > HELD_BYTES_MAX) socket.pause();
      this.onBytes(chunk.length);
      this.#arrived.notify();
    };
    socket.receive({ data, end, close: end });
  }

  /** `options.signal` covers only the steps up to the reply's header. */
  static async open(
    address: Address,
    request: { name: string; offset?: number; length?: number },
    options: DialOptions,
  ): Promise<GetFileReply> {
    const file = new GetFileReply(await dial(address, options), formatAddress(address));
    const unwatch = onAbort(options.signal, () => file.close());
    try {
      file.#socket.write(encodeFrame(Command.getFile, request));
      await file.#readHeader();
      return file;
    } catch (error) {
      file.close();
      throw error;
    } finally {
      unwatch();
    }
  }

  /** At least one byte and at most `bytesMax`. */
  async take(bytesMax: number): Promise<Uint8Array> {
    for (;;) {
      const part = this.#decoder.take(bytesMax);
      if (part) return part;
      await this.#more();
    }
  }

  /** The next `size` bytes. */
  async *chunks(size: number): AsyncGenerator<Uint8Array> {
    for (let left = size; left > 0; ) {
      const part = await this.take(left);
      left -= part.length;
      yield part;
    }
  }

  close(): void {
    this.#socket.destroy();
  }

  async #readHeader(): Promise<void> {
    let header = this.#decoder.header();
    for (; header.kind === "incomplete"; header = this.#decoder.header()) await this.#more();
    if (header.kind === "broken" || (header.code !== Status.ok && header.size > COMMAND_BYTES_MAX)) {
      throw new DfrError("unreachable", `${this.#label} does not speak the DFR protocol.`);
    }
    if (header.code !== Status.ok) {
      throw decodeError({ ...header, kind: "frame", parts: await Array.fromAsync(this.chunks(header.size)) });
    }
    this.size = header.size;
  }

  async #more(): Promise<void> {
    this.#socket.resume();
    await this.#arrived.until(() => this.#ended || this.#decoder.heldBytes > 0, SILENCE_MS_MAX);
    if (this.#decoder.heldBytes > 0) return;
    const what = this.#ended ? "closed the connection" : `was silent for ${SILENCE_MS_MAX / 1000} s`;
    throw new DfrError("unreachable", `${this.#label} ${what}.`);
  }
}
