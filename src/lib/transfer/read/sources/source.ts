import { Command } from "../../../codec/native/codes.ts";
import type { Location } from "../../../codec/native/directory-messages.ts";
import { FileFacts } from "../../../codec/native/file-messages.ts";
import type { Frame } from "../../../codec/native/frame.ts";
import { BLOCK_BYTES, PIECE_BYTES, pieceBytes } from "../../../codec/native/pieces.ts";
import type { CompressMode } from "../../../codec/native/range-messages.ts";
import type { ByteReceiver } from "../../../codec/native/segments.ts";
import { required } from "../../../core/assert.ts";
import { isKind } from "../../../core/errors.ts";
import { ignoreFailure } from "../../../core/tasks.ts";
import type { Connection } from "../../../net/native/connection.ts";
import type { ConnectionPool } from "../../../net/native/connection-pool.ts";
import { checkPiece, type Opened, type Piece } from "../../../net/native/piece-frames.ts";
import { requestRanges } from "../../../net/native/range-requests.ts";
import { crc32 } from "../../../runtime/hash.ts";
import type { Part } from "../parts/plan.ts";

/** Up to this size, a round trip usually costs more than compression or a delta could save. */
const PREFETCH_BYTES_MAX = BLOCK_BYTES;

/** One version of a file, open on one server or sharer. */
export interface Source {
  readonly address: string;
  readonly facts: FileFacts;
  /** False for a server that offers no checksums. */
  readonly checked: boolean;
  readonly roundTripMs: number;
  /** Received since it was opened. */
  readonly wireBytes: number;
  /**
   * Passes exactly the part's bytes to `receiver`, perhaps before their check. Resolves to their CRC-32
   * once they have passed it. Calls may overlap, and resolve in order.
   */
  read(part: Part, receiver: ByteReceiver): Promise<number>;
  /** This version's SHA-256, if the server knows it yet or `wait` is set. */
  hash(options: { wait: boolean }): Promise<string | undefined>;
  /** Lends its connection for a question, where the source has one that can take it. */
  call?<T>(ask: (connection: Connection) => Promise<T>): Promise<T>;
  /** Tells of bytes as they arrive, before their part is whole. */
  onBytes(listener: (count: number) => void): void;
  /** Takes no more from the network until `ready` resolves. */
  pauseUntil(ready: Promise<void>): void;
  /** Frees the server's slot. Parts still on their way reject. */
  close(): void;
}

export interface SourceOptions {
  /** The connection goes back there at the end. */
  readonly pool?: ConnectionPool;
  /** Asks for the first piece in the same packet, which saves a small file a round trip. */
  readonly prefetch?: boolean;
  /** Default: `auto`. */
  readonly compress?: CompressMode;
}

/** A server or sharer that speaks the native protocol with its extensions. */
export class NativeSource implements Source, Opened {
  readonly checked = true;
  readonly name: string;
  readonly facts: FileFacts;
  readonly #connection: Connection;
  readonly #options: SourceOptions;
  #firstPiece: Promise<Frame> | undefined;
  /** The last `get_piece`, which also answers further parts of that piece. */
  #lastPiece: { index: number; piece: Promise<Piece> } | undefined;
  #receivedBefore = 0;
  #receivedAtClose: number | undefined;
  #pending = 0;

  private constructor(connection: Connection, { name, facts }: Opened, options: SourceOptions) {
    this.#connection = connection;
    this.name = name;
    this.facts = facts;
    this.#options = options;
  }

  /** Takes a connection from `pool`. If that is a new one, the file is asked for along with its hello. */
  static async connect(
    pool: ConnectionPool,
    location: Location,
    { signal, compress }: { signal: AbortSignal; compress?: CompressMode },
  ): Promise<NativeSource> {
    let opening: Promise<NativeSource> | undefined;
    const sendEarly = (connection: Connection): void => {
      const size = location.content?.size ?? Number.POSITIVE_INFINITY;
      // A prefetched piece comes uncompressed and with its zeros.
      const prefetch = size <= (compress === "on" ? 0 : PREFETCH_BYTES_MAX);
      opening = NativeSource.open(connection, { name: location.name }, { pool, prefetch, compress });
      ignoreFailure(opening);
    };
    await pool.take(location, { signal, sendEarly });
    return required(opening, "the request to open the file");
  }

  static async open(
    connection: Connection,
    request: { name: string; sha256?: string },
    options: SourceOptions,
  ): Promise<NativeSource> {
    const { pool, prefetch } = options;
    const receivedBefore = connection.receivedBytes;
    const opening = connection.call(Command.openFile, request, FileFacts);
    const firstPiece = prefetch ? connection.request(Command.getPiece, { index: 0 }) : undefined;
    if (firstPiece) ignoreFailure(firstPiece);
    try {
      const source = new NativeSource(connection, { name: request.name, facts: await opening }, options);
      source.#firstPiece = firstPiece;
      source.#receivedBefore = receivedBefore;
      return source;
    } catch (error) {
      if (pool) pool.giveBack(connection);
      else connection.close();
      throw error;
    }
  }

  get address(): string {
    return this.#connection.label;
  }

  get roundTripMs(): number {
    return this.#connection.roundTripMs;
  }

  get wireBytes(): number {
    return (this.#receivedAtClose ?? this.#connection.receivedBytes) - this.#receivedBefore;
  }

  read(part: Part, receiver: ByteReceiver): Promise<number> {
    const connection = this.#connection;
    const prefetched = part.piece === 0 && this.#firstPiece !== undefined;
    return this.#track(() => {
      if (prefetched || !connection.supports("ranges")) return this.#readFromPiece(part, receiver);
      const { compress = "auto" } = this.#options;
      return requestRanges(connection, { opened: this, ranges: part.ranges, compress }, receiver);
    });
  }

  /** A peer without `get_ranges` sends the whole piece, and the part is cut out of it. */
  async #readFromPiece({ piece: index, ranges, bytes }: Part, receiver: ByteReceiver): Promise<number> {
    if (bytes === pieceBytes(this.facts.size, index)) {
      const { parts, crc, free } = await this.#requestPiece(index);
      for (const chunk of parts) receiver.bytes(chunk);
      free?.();
      return crc;
    }
    if (this.#lastPiece?.index !== index) this.#lastPiece = { index, piece: this.#requestPiece(index) };
    const { parts } = await this.#lastPiece.piece;
    let crc = 0;
    for (const { start, end } of ranges) {
      let position = index * PIECE_BYTES;
      for (const chunk of parts) {
        const wanted = chunk.subarray(Math.max(0, start - position), Math.max(0, end - position));
        position += chunk.length;
        if (wanted.length === 0) continue;
        crc = crc32(wanted, crc);
        receiver.bytes(wanted);
      }
    }
    return crc;
  }

  async #requestPiece(index: number): Promise<Piece> {
    const prefetched = index === 0 ? this.#firstPiece : undefined;
    if (prefetched) this.#firstPiece = undefined;
    const frame = await (prefetched ?? this.#connection.request(Command.getPiece, { index }));
    return checkPiece(frame, { name: this.name, facts: this.facts, index });
  }

  async hash({ wait }: { wait: boolean }): Promise<string | undefined> {
    if (this.facts.sha256) return this.facts.sha256;
    const now = await this.#track(() =>
      this.#connection.call(Command.getHash, { name: this.name, wait }, FileFacts),
    );
    return now.version === this.facts.version ? now.sha256 : undefined;
  }

  call<T>(ask: (connection: Connection) => Promise<T>): Promise<T> {
    return this.#track(() => ask(this.#connection));
  }

  onBytes(listener: (count: number) => void): void {
    this.#connection.onBytes = listener;
  }

  pauseUntil(ready: Promise<void>): void {
    this.#connection.pauseUntil(ready);
  }

  close(): void {
    if (this.#receivedAtClose !== undefined) return;
    this.#receivedAtClose = this.#connection.receivedBytes;
    const { pool } = this.#options;
    if (this.#pending > 0 || this.#firstPiece || !pool) {
      this.#connection.close();
      return;
    }
    ignoreFailure(this.#connection.request(Command.closeFile));
    pool.giveBack(this.#connection);
  }

  async #track<T>(ask: () => Promise<T>): Promise<T> {
    // The connection may be serving another file by now.
    if (this.#receivedAtClose !== undefined) throw new Error("The source is closed.");
    this.#pending++;
    try {
      return await ask();
    } catch (error) {
      // The fault may lie in the connection, so it is not used again.
      if (isKind(error, "corrupt")) this.#connection.close();
      throw error;
    } finally {
      this.#pending--;
    }
  }
}
