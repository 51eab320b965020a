import { Buffer } from "node:buffer";
import { Command } from "../../../codec/native/codes.ts";
import { ENTRY_BYTES, type IndexPage, PAGE_ENTRIES } from "../../../codec/native/file-index.ts";
import type { FileFacts } from "../../../codec/native/file-messages.ts";
import { BLOCK_BYTES } from "../../../codec/native/pieces.ts";
import type { ByteRange } from "../../../codec/native/range-messages.ts";
import { DfrError } from "../../../core/errors.ts";
import { systemClock } from "../../../core/time.ts";
import type { Connection } from "../../../net/native/connection.ts";
import type { Session } from "../../../net/native/server-session.ts";
import type { BlockHashes } from "./block-hashes.ts";
import { BlockSet, pieceOf, runsOf } from "./block-set.ts";
import { NewsQueue } from "./news-queue.ts";

/** Keeps a notice far below the largest frame. */
const RUNS_PER_NOTICE = 8192;

export interface BlockReader {
  /** Fills some or all of `buffer` from `position`, and returns the part that it filled. */
  read(buffer: Uint8Array, position: number): Promise<Uint8Array>;
  close(): void;
}

export interface OfferOptions {
  readonly name: string;
  readonly facts: FileFacts;
  /** The offer closes it. It may outlast the download. */
  readonly reader: BlockReader;
  readonly hashes: BlockHashes | undefined;
  /** The blocks that we are getting from servers, so that others need not. */
  coming(): Iterable<number>;
}

/** The blocks of one download that others may take, and the connections that have it open. */
export class Offer {
  readonly name: string;
  readonly facts: FileFacts;
  readonly held: BlockSet;
  /** The directory that lists this offer. */
  listedAt: Connection | undefined;
  closed = false;
  readonly #options: OfferOptions;
  /** Each has a buffer of its own once it has asked for bytes. */
  readonly #takers = new Map<Session, Uint8Array | undefined>();
  readonly #news = new NewsQueue<Session>(systemClock, (session, gained) => this.#tell(session, gained));

  constructor(options: OfferOptions) {
    this.name = options.name;
    this.facts = options.facts;
    this.held = new BlockSet(Math.ceil(options.facts.size / BLOCK_BYTES));
    this.#options = options;
  }

  get takers(): number {
    return this.#takers.size;
  }

  add(block: number): void {
    if (this.held.add(block)) this.#news.gained(block);
  }

  comingChanged(): void {
    this.#news.changed();
  }

  admit(session: Session): void {
    this.#takers.set(session, undefined);
    this.#news.add(session);
    this.#tell(session, [...this.held]);
  }

  dismiss(session: Session): void {
    this.#takers.delete(session);
    this.#news.remove(session);
  }

  /** Like a page of a server's index. Returns undefined if we do not have the hashes. */
  hashPage(first: number): IndexPage | undefined {
    const { size, sha256 } = this.facts;
    const entries = this.#options.hashes?.bytes?.subarray(
      first * ENTRY_BYTES.hashes,
      (first + PAGE_ENTRIES) * ENTRY_BYTES.hashes,
    );
    return entries && sha256 !== undefined
      ? { header: { size, sha256, level: 0, chunks: 0 }, entries }
      : undefined;
  }

  /** Throws unless every block in the range is on offer. */
  assertHeld({ start, end }: ByteRange): void {
    for (let block = Math.floor(start / BLOCK_BYTES); block * BLOCK_BYTES < end; block++) {
      if (!this.held.has(block)) throw new DfrError("not-found", `This client does not have block ${block}.`);
    }
  }

  /** A chunk is valid only until the next is asked for. */
  async *read(session: Session, { start, end }: ByteRange): AsyncGenerator<Uint8Array> {
    const buffer = this.#takers.get(session) ?? Buffer.allocUnsafe(BLOCK_BYTES);
    if (this.#takers.has(session)) this.#takers.set(session, buffer);
    for (let position = start; position < end && !this.closed; ) {
      const chunk = await this.#options.reader.read(buffer.subarray(0, end - position), position);
      if (chunk.length === 0) throw new DfrError("changed", "This client's copy has been cut short.");
      position += chunk.length;
      yield chunk;
    }
  }

  close(): void {
    this.closed = true;
    // The connections go first, so that nothing read after the reader has closed can be sent.
    for (const session of this.#takers.keys()) session.close();
    this.#options.reader.close();
  }

  /** A client of the first release hears only of whole pieces. */
  #tell(session: Session, gained: readonly number[]): void {
    const inBlocks = session.supports("blocks");
    const comingBlocks = [...this.#options.coming()];
    const coming = runsOf(inBlocks ? comingBlocks : comingBlocks.map(pieceOf));
    const runs = runsOf(inBlocks ? gained : gained.map(pieceOf).filter((piece) => this.held.hasPiece(piece)));
    do {
      const some = runs.splice(0, RUNS_PER_NOTICE);
      if (inBlocks) session.notice(Command.haveBlocks, { blocks: some, coming });
      else session.notice(Command.have, { pieces: some, coming });
    } while (runs.length > 0);
  }
}
