import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import fs from "node:fs";
import { changedError } from "../../codec/native/refusals.ts";
import { required } from "../../core/assert.ts";
import { Limiter } from "../../core/limiter.ts";
import { readAt } from "../../runtime/files.ts";
import { crc32 } from "../../runtime/hash.ts";
import { isUnchanged } from "../serve/open-file.ts";
import type { CatalogEntry } from "../table/catalog.ts";
import type { Volume } from "../volume.ts";

const CHUNK_BYTES = 512 * 1024;

export const ALGORITHMS = ["SHA-256", "SHA-1", "MD5", "CRC32"] as const;
export type Algorithm = (typeof ALGORITHMS)[number];

export interface Reading {
  readonly signal: AbortSignal;
  /** The chunk is valid only during the call. */
  take(chunk: Buffer): void;
}

/**
 * Reads whole files for facts about them, with no slot. All readings take turns with one buffer,
 * so a crowd costs no memory, and a huge file holds up no small one.
 */
export class Digests {
  readonly #volume: Volume;
  readonly #buffer = Buffer.allocUnsafe(CHUNK_BYTES);
  readonly #bufferLock = new Limiter();

  constructor(volume: Volume) {
    this.#volume = volume;
  }

  /** In lower-case hex. */
  async of(entry: CatalogEntry, algorithm: Algorithm, signal: AbortSignal): Promise<string> {
    if (algorithm === "SHA-256") {
      await this.#volume.hasher.hurry(entry, signal);
      return required(entry.sha256, "the hash");
    }
    if (algorithm === "CRC32") {
      let crc = 0;
      const take = (chunk: Buffer): void => {
        crc = crc32(chunk, crc);
      };
      await this.readFile(entry, { signal, take });
      return crc.toString(16).padStart(8, "0");
    }
    const hash = createHash(algorithm === "MD5" ? "md5" : "sha1");
    await this.readFile(entry, { signal, take: (chunk) => hash.update(chunk) });
    return hash.digest("hex");
  }

  /** Throws `changed` unless all that was read is of this version. */
  async readFile(entry: CatalogEntry, reading: Reading): Promise<void> {
    const fd = this.#volume.openVersion(entry);
    try {
      await this.#read(fd, entry.size, reading);
      if (!isUnchanged(fd, entry)) throw changedError(entry.name);
    } finally {
      fs.closeSync(fd);
    }
  }

  async readPartial(partial: { path: string; size: number }, reading: Reading): Promise<void> {
    const fd = fs.openSync(partial.path, fs.constants.O_RDONLY | (fs.constants.O_NOFOLLOW ?? 0));
    try {
      await this.#read(fd, partial.size, reading);
    } finally {
      fs.closeSync(fd);
    }
  }

  async #read(fd: number, size: number, { signal, take }: Reading): Promise<void> {
    for (let position = 0; position < size; ) {
      const length = await this.#bufferLock.run(async () => {
        const { length } = await readAt(fd, this.#buffer.subarray(0, size - position), position);
        take(this.#buffer.subarray(0, length));
        return length;
      }, signal);
      if (length === 0) return;
      position += length;
    }
  }
}
