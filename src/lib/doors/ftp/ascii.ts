import { Buffer } from "node:buffer";

const CR = 13;
const LF = 10;

/** Gives each bare line feed a carriage return. Feed it a file's chunks in order. */
export class AsciiEncoder {
  #previous = 0;

  encode(chunk: Uint8Array): Uint8Array {
    const encoded = Buffer.allocUnsafe(chunk.length * 2);
    let length = 0;
    let previous = this.#previous;
    for (let index = 0; index < chunk.length; index++) {
      const byte = chunk[index] as number;
      if (byte === LF && previous !== CR) encoded[length++] = CR;
      encoded[length++] = previous = byte;
    }
    this.#previous = previous;
    return encoded.subarray(0, length);
  }
}

/** Turns each CR LF into a line feed. */
export class AsciiDecoder {
  #heldReturn = false;

  decode(chunk: Uint8Array): Uint8Array {
    const decoded = Buffer.allocUnsafe(chunk.length + 1);
    let length = 0;
    let held = this.#heldReturn;
    for (let index = 0; index < chunk.length; index++) {
      const byte = chunk[index] as number;
      if (held && byte !== LF) decoded[length++] = CR;
      held = byte === CR;
      if (!held) decoded[length++] = byte;
    }
    this.#heldReturn = held;
    return decoded.subarray(0, length);
  }

  /** A carriage return at the very end, which no line feed followed after all. */
  finish(): Uint8Array {
    return this.#heldReturn ? Uint8Array.of(CR) : new Uint8Array();
  }
}
