import { Buffer } from "node:buffer";
import { encodeEvent } from "./events.ts";
import { BLOCK_BYTES, type Body, type FileBody, type FileKind, type Header } from "./layouts.ts";
import type { Note } from "./note.ts";

/** 0 sends a file as blocks in events; 1 sends raw bytes on a second connection. */
export type Scheme = 0 | 1;

/** The same steps go by other IDs in each scheme. Only in scheme 1 can the receiver cancel. */
export const STEPS = [
  {
    start: "START_FILE_TRANSFER",
    startAck: "START_FILE_TRANSFER_ACK",
    end: "END_FILE_TRANSFER",
    endAck: "END_FILE_TRANSFER_ACK",
    cancelSend: "CANCEL_FILE_SEND",
    cancelSendAck: "CANCEL_FILE_SEND_ACK",
  },
  {
    start: "START_FILE_TRANSFER_CHAN",
    startAck: "START_FILE_TRANSFER_CHAN_ACK",
    end: "END_FILE_TRANSFER_CHAN",
    endAck: "END_FILE_TRANSFER_CHAN_ACK",
    cancelSend: "CANCEL_FILE_SEND_CHAN",
    cancelSendAck: "CANCEL_FILE_SEND_CHAN_ACK",
  },
] as const;

export const SERVER_NAME = "SERVER";
/** For a content ID or a port that does not apply. */
export const NONE = -1;
export const ReturnCode = { yes: 1, no: 0, missing: -1 } as const;
export const AppendFlag = { overwrite: 0, append: 1 } as const;
export const LoginResult = { accepted: 1, rejected: 0, duplicate: -1 } as const;

/** The name that a path goes by from START on. Its sender may run on Windows. */
export function lastPart(filePath: string): string {
  return filePath.slice(Math.max(filePath.lastIndexOf("/"), filePath.lastIndexOf("\\")) + 1);
}

/** Tells apart the transfers between two nodes. */
export function transferKey({ fileName, contentID }: { fileName: string; contentID: number }): string {
  return `${contentID} ${fileName}`;
}

/** The names in the file events that one node sends for one direction of transfer. */
export type Route = Pick<Header, "sender" | "receiver"> & Body<"CANCEL_FILE_SEND">;

export function routeOf(self: string, direction: "sends" | "receives", peer: string): Route {
  const [fileSender, fileReceiver] = direction === "sends" ? [self, peer] : [peer, self];
  return { sender: self, receiver: peer, fileSender, fileReceiver };
}

export function encodeFileEvent<K extends FileKind>(
  route: Route,
  kind: K,
  body: FileBody<K>,
  note?: Note,
): Buffer {
  return encodeEvent(kind, { ...body, ...route } as unknown as Body<K>, note);
}

/** Turns `bytes` bytes of a file, in chunks of any size, into the events of scheme 0. */
export class BlockEncoder {
  /** A block's event up to the block itself. It ends with the count of bytes. */
  readonly #head: Buffer;
  #bytesToCome: number;
  #carried: Uint8Array = new Uint8Array(0);
  #output = Buffer.alloc(0);

  constructor(route: Route, file: { fileName: string; contentID: number }, bytes: number) {
    const event = encodeFileEvent(route, "CONTINUE_FILE_TRANSFER", { ...file, block: this.#carried });
    this.#head = event.subarray(0, -BLOCK_BYTES);
    this.#bytesToCome = bytes;
  }

  /** Only the last block of all is short. The result is valid until the next call. */
  encode(chunk: Uint8Array): Uint8Array {
    this.#bytesToCome -= chunk.length;
    const bytes = this.#carried.length === 0 ? chunk : Buffer.concat([this.#carried, chunk]);
    const blocks = (this.#bytesToCome > 0 ? Math.floor : Math.ceil)(bytes.length / BLOCK_BYTES);
    const headBytes = this.#head.length;
    const eventBytes = headBytes + BLOCK_BYTES;
    if (this.#output.length < blocks * eventBytes)
      this.#output = Buffer.alloc(blocks * eventBytes, this.#padded());
    for (let index = 0; index < blocks; index++) {
      const block = bytes.subarray(index * BLOCK_BYTES, (index + 1) * BLOCK_BYTES);
      const at = index * eventBytes + headBytes;
      this.#output.writeInt32BE(block.length, at - 4);
      this.#output.set(block, at);
      if (block.length < BLOCK_BYTES) this.#output.fill(0, at + block.length, at + BLOCK_BYTES);
    }
    this.#carried = Buffer.from(bytes.subarray(blocks * BLOCK_BYTES));
    return this.#output.subarray(0, blocks * eventBytes);
  }

  #padded(): Buffer {
    return Buffer.concat([this.#head], this.#head.length + BLOCK_BYTES);
  }
}
