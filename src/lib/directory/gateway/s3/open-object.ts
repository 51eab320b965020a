import type { FileFacts } from "../../../codec/native/file-messages.ts";
import type { ByteRange } from "../../../codec/native/range-messages.ts";
import { changedError } from "../../../codec/native/refusals.ts";
import { DfrError } from "../../../core/errors.ts";
import { retry } from "../../../core/time.ts";
import type { ConnectionPool } from "../../../net/native/connection-pool.ts";
import type { RemoteFile } from "../../../transfer/read/remote-file.ts";
import { MemberSlots } from "../member-slots.ts";
import { Reading } from "../reading.ts";
import type { ObjectAddress } from "./keys.ts";
import { findObject, type S3Object } from "./objects.ts";
import type { S3Request } from "./request.ts";

/** After this the answer is `SlowDown`, and the client tries again by itself. */
export const BUSY_WAIT_MS = 3000;
const RETRY_MS_MAX = 250;
export interface OpenObject {
  readonly object: S3Object;
  readonly size: number;
  /** Takes a slot. Call it at most once. A chunk's memory is used again once the next is asked for. */
  read(range: ByteRange): Promise<AsyncIterable<Uint8Array>>;
}

/** Opening has failed before any byte was used, so all can be tried again. */
class OpenFailure extends DfrError {}

function isSameVersion({ content, sha256 }: S3Object, facts: FileFacts): boolean {
  if (sha256 && facts.sha256) return sha256 === facts.sha256;
  return !content || (content.size === facts.size && content.mtimeMs === facts.mtimeMs);
}

/** Opens the version that was listed. */
async function open(reading: Reading, object: S3Object): Promise<RemoteFile> {
  try {
    const file = await reading.file();
    if (!isSameVersion(object, file.facts)) throw changedError(object.name);
    return file;
  } catch (error) {
    if (!(error instanceof DfrError) || error.kind === "denied") throw error;
    // The name was listed a moment ago. The next try finds out whether it has gone.
    throw new OpenFailure(error.kind === "not-found" ? "changed" : error.kind, error.message);
  }
}

/** Lends the newest version to `use`. That runs again if the version changes, or its server fails, before it is open. */
export async function withObject<T>(
  request: S3Request,
  address: ObjectAddress,
  use: (opened: OpenObject) => Promise<T>,
): Promise<T> {
  const { signal } = request;
  const untilMs = performance.now() + BUSY_WAIT_MS;
  const deadline = (why: string): number => (why === "busy" || why === "settling" ? untilMs : 0);
  const attempt = async (pool: ConnectionPool): Promise<{ result: T } | undefined> => {
    const object = await findObject(request, address);
    let opened: { slots: MemberSlots; reading: Reading } | undefined;
    const readingOf = (): Reading => {
      const slots = opened?.slots ?? new MemberSlots(request.store);
      opened ??= {
        slots,
        reading: new Reading({ name: object.name, slots, deadline, untilMs, signal, pool: () => pool }),
      };
      return opened.reading;
    };
    const read = async (range: ByteRange): Promise<AsyncIterable<Uint8Array>> => {
      await open(readingOf(), object);
      return readingOf().chunks(range);
    };
    try {
      // A server that knows only `get_file` tells the size by sending the file.
      const size = object.content?.size ?? (await open(readingOf(), object)).facts.size;
      return { result: await use({ object, size, read }) };
    } catch (error) {
      if (!(error instanceof OpenFailure) || performance.now() > untilMs) throw error;
      return undefined;
    } finally {
      await opened?.reading.close();
      await opened?.slots.close();
    }
  };
  return (
    await request.writer.pools.for(request.scope, (pool) =>
      retry({ pauseMsMax: RETRY_MS_MAX, signal }, () => attempt(pool)),
    )
  ).result;
}
