import type { Location } from "../../../codec/native/directory-messages.ts";
import type { FileFacts } from "../../../codec/native/file-messages.ts";
import type { ByteReceiver } from "../../../codec/native/segments.ts";
import { formatAddress } from "../../../core/address.ts";
import { DfrError } from "../../../core/errors.ts";
import { Limiter } from "../../../core/limiter.ts";
import type { DialOptions } from "../../../net/dial.ts";
import { GetFileReply } from "../../../net/native/get-file-reply.ts";
import { crc32, randomHex } from "../../../runtime/hash.ts";
import type { Part } from "../parts/plan.ts";
import type { Source } from "./source.ts";

/** A server that knows only `get_file`: one stream to the end of the file, with no checksum and no version. */
export class BaseSource implements Source {
  readonly checked = false;
  readonly roundTripMs = 0;
  readonly address: string;
  readonly facts: FileFacts;
  readonly #file: GetFileReply;
  readonly #oneAtATime = new Limiter();
  readonly #offset: number;
  #position: number;
  #ready: Promise<void> | undefined;

  private constructor(file: GetFileReply, address: string, offset: number) {
    this.#file = file;
    this.#offset = offset;
    this.#position = offset;
    this.address = address;
    // A version that matches no other keeps these bytes from ever being joined to another stream's.
    this.facts = { size: offset + file.size, mtimeMs: Date.now(), executable: false, version: randomHex(16) };
  }

  static async open(location: Location, options: DialOptions & { offset?: number }): Promise<BaseSource> {
    const { offset = 0 } = options;
    return new BaseSource(
      await GetFileReply.open(location, { name: location.name, offset: offset || undefined }, options),
      formatAddress(location),
      offset,
    );
  }

  get wireBytes(): number {
    return this.#position - this.#offset;
  }

  read({ ranges }: Part, receiver: ByteReceiver): Promise<number> {
    return this.#oneAtATime.run(async () => {
      let crc = 0;
      for (const { start, end } of ranges) {
        if (start !== this.#position) throw new DfrError("other", "It sends whole files only.");
        for await (const chunk of this.#file.chunks(end - start)) {
          this.#position += chunk.length;
          crc = crc32(chunk, crc);
          receiver.bytes(chunk);
          await this.#ready;
        }
      }
      return crc;
    });
  }

  async hash(): Promise<undefined> {
    return undefined;
  }

  onBytes(listener: (count: number) => void): void {
    this.#file.onBytes = listener;
  }

  pauseUntil(ready: Promise<void>): void {
    this.#ready = ready;
  }

  close(): void {
    this.#file.close();
  }
}
