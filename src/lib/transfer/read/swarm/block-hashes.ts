import { Buffer } from "node:buffer";
import { ENTRY_BYTES, PAGE_ENTRIES } from "../../../codec/native/file-index.ts";
import { DfrError } from "../../../core/errors.ts";
import { debug, debugError } from "../../../core/log.ts";
import { quoted } from "../../../core/names.ts";
import { within } from "../../../core/time.ts";
import type { Connection } from "../../../net/native/connection.ts";
import { sha256Hex } from "../../../runtime/hash.ts";
import { readIndexPage } from "../../delta/remote-index.ts";

/** A sharer gets this long for each page of hashes. Then a server is asked. */
const PAGE_MS_MAX = 10_000;

/** A server's word on the blocks of one content. */
export interface HashSource {
  /** The SHA-256 of all the blocks' hashes, one after another. */
  readonly digest: string;
  /** Returns undefined if no server gives them. */
  fromServer(signal: AbortSignal): Promise<Uint8Array | undefined>;
}

export interface HashedContent {
  readonly name: string;
  readonly sha256: string | undefined;
  readonly blocks: number;
}

/**
 * The SHA-256 of each block. The list is 1/4096 of the content, so 10,000 clients that each read it from
 * the server would cost more than two copies. It comes from a sharer where it can, checked by its digest.
 */
export class BlockHashes {
  /** Undefined until they are loaded, and for good if they cannot be had. */
  bytes: Buffer | undefined;
  readonly #content: HashedContent;
  readonly #source: HashSource | undefined;
  #loading: Promise<void> | undefined;
  #decided: boolean;

  constructor(content: HashedContent, source: HashSource | undefined) {
    this.#content = content;
    this.#source = source;
    this.#decided = source === undefined;
  }

  /** Await it before asking for a block. Returns undefined if there is nothing to wait for, and never rejects. */
  load(signal: AbortSignal, sharer?: Connection): Promise<void> | undefined {
    if (this.#decided || !this.#source) return undefined;
    this.#loading ??= this.#load(this.#source, signal, sharer);
    return this.#loading;
  }

  async #load(source: HashSource, signal: AbortSignal, sharer: Connection | undefined): Promise<void> {
    const failed = (from: string) => (error: unknown) => debugError(`read block hashes from ${from}`, error);
    const bytes =
      (sharer && (await this.#fromSharer(sharer, source.digest).catch(failed(sharer.label)))) ??
      (await source.fromServer(signal).catch(failed("a server")));
    if (bytes?.length === this.#content.blocks * ENTRY_BYTES.hashes)
      this.bytes = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    this.#decided = true;
  }

  async #fromSharer(sharer: Connection, digest: string): Promise<Uint8Array | undefined> {
    const { name, sha256, blocks } = this.#content;
    const bytes = Buffer.alloc(blocks * ENTRY_BYTES.hashes);
    for (let first = 0; first < blocks; first += PAGE_ENTRIES) {
      const page = await within(
        PAGE_MS_MAX,
        readIndexPage(sharer, { name, sha256, section: "hashes", first }),
      );
      if (!page) return undefined;
      bytes.set(page.entries, first * ENTRY_BYTES.hashes);
    }
    if (sha256Hex(bytes) !== digest) throw new DfrError("corrupt", "They do not match the server's digest.");
    debug(`The block hashes of ${quoted(name)} came from the sharer ${sharer.label}.`);
    return bytes;
  }
}
