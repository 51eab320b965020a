import { Command } from "../../../codec/native/codes.ts";
import type { ServerStatus } from "../../../codec/native/directory-messages.ts";
import { type BeginStream, Committed, type NewVersion } from "../../../codec/native/stream-messages.ts";
import { required } from "../../../core/assert.ts";
import { DfrError } from "../../../core/errors.ts";
import { ignoreFailure, onAbort } from "../../../core/tasks.ts";
import type { Connection } from "../../../net/native/connection.ts";
import { crc32 } from "../../../runtime/hash.ts";
import type { WriteContext } from "../context.ts";
import type { Team } from "../team.ts";

const FRAME_BYTES = 512 * 1024;
/** Bounds the bookkeeping for a sender whose chunks are tiny. */
const FRAME_CHUNKS_MAX = 512;
const FRAMES_IN_FLIGHT = 3;

export function demandStreams(connection: Connection): void {
  if (!connection.supports("streams"))
    throw new DfrError("other", `${connection.label} lacks the feature "streams". Upgrade fs there.`);
}

/** Sends bytes to one server as they come. To give up, close the connection. */
export class StreamUpload {
  readonly connection: Connection;
  readonly #name: string;
  readonly #inFlight: Promise<unknown>[] = [];
  #chunks: Uint8Array[] = [];
  #heldBytes = 0;
  #size = 0;
  #crc32 = 0;

  private constructor(connection: Connection, name: string) {
    this.connection = connection;
    this.#name = name;
  }

  static async begin(connection: Connection, request: BeginStream): Promise<StreamUpload> {
    demandStreams(connection);
    await connection.request(Command.beginStream, request);
    return new StreamUpload(connection, request.name);
  }

  /** The chunk must not be changed afterwards. */
  async write(chunk: Uint8Array): Promise<void> {
    this.#size += chunk.length;
    this.#crc32 = crc32(chunk, this.#crc32);
    for (let offset = 0; offset < chunk.length; ) {
      const part = chunk.subarray(offset, offset + FRAME_BYTES - this.#heldBytes);
      offset += part.length;
      this.#heldBytes += part.length;
      if (this.#chunks.push(part) < FRAME_CHUNKS_MAX && this.#heldBytes < FRAME_BYTES) continue;
      this.#flush();
      if (this.#inFlight.length >= FRAMES_IN_FLIGHT) await this.#inFlight.shift();
    }
  }

  async commit(version: NewVersion): Promise<Committed> {
    this.#flush();
    const request = { name: this.#name, size: this.#size, crc32: this.#crc32, ...version };
    const committed = this.connection.call(Command.commitStream, request, Committed);
    // Replies come in order, so a failed write is reported and not the failure that follows from it.
    await Promise.all([...this.#inFlight, committed]);
    return committed;
  }

  #flush(): void {
    if (this.#heldBytes === 0) return;
    const written = this.connection.requestWithBytes(Command.streamData, ...this.#chunks);
    ignoreFailure(written);
    this.#inFlight.push(written);
    this.#chunks = [];
    this.#heldBytes = 0;
  }
}

/** A body that can be read only once. If it throws, nothing is stored. Its chunks must not be reused. */
export interface StreamBody {
  readonly name: string;
  readonly size?: number;
  /** First read once a server is ready. */
  readonly body: AsyncIterable<Uint8Array> | Iterable<Uint8Array>;
}

/** Sends a body to all servers of a team at once. A server that fails is left out, while another remains. */
export class Streams {
  readonly #open = new Map<ServerStatus, StreamUpload>();
  readonly #context: WriteContext;
  readonly #unwatch: () => void;

  /** Call `close` afterwards. */
  constructor(context: WriteContext) {
    this.#context = context;
    this.#unwatch = onAbort(context.signal, () => this.#closeConnections());
  }

  async stage(team: Team, { name, size, body }: StreamBody): Promise<void> {
    const { pool, signal } = this.#context;
    await team.all(async (server) => {
      const connection = await pool.take(server, { signal });
      this.#open.set(
        server,
        await StreamUpload.begin(connection, { name, size }).catch((error) => {
          pool.giveBack(connection);
          throw error;
        }),
      );
    });
    team.demandEnough();
    team.canRepeat = false;
    for await (const chunk of body) {
      await team.each(async (server) => this.#open.get(server)?.write(chunk));
      team.demandEnough();
    }
  }

  async commit(server: ServerStatus, version: NewVersion): Promise<Committed> {
    const stream = required(this.#open.get(server), "the stream");
    const committed = await stream.commit(version);
    this.#open.delete(server);
    this.#context.pool.giveBack(stream.connection);
    return committed;
  }

  /** The servers discard what has not been committed. */
  close(): void {
    this.#unwatch();
    this.#closeConnections();
  }

  #closeConnections(): void {
    for (const { connection } of this.#open.values()) connection.close();
  }
}
