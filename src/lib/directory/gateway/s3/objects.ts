import { Command } from "../../../codec/native/codes.ts";
import type { ListedFile } from "../../../codec/native/directory-messages.ts";
import { FileFacts } from "../../../codec/native/file-messages.ts";
import { debugError } from "../../../core/log.ts";
import { quoted } from "../../../core/names.ts";
import type { Content, RecordAttributes } from "../../../model/entry.ts";
import { current } from "../../../model/order.ts";
import { currentOf, demandReadable, knownOf } from "../lookup.ts";
import { demandBucket } from "./buckets.ts";
import { noSuchKey } from "./errors.ts";
import { keyFault, nameOf, type ObjectAddress } from "./keys.ts";
import type { S3Request } from "./request.ts";
import { upstreamContent } from "./upstream-objects.ts";

/** For a file that was just put in a served folder. */
export const HASH_WAIT_MS = 2000;
const S3_ETAG = /^[0-9a-f]{32}(?:-\d+)?$/;

/** The newest version of a name. */
export interface S3Object {
  readonly name: string;
  /** Absent on a server that knows only `get_file`. */
  readonly content: Content | undefined;
  readonly sha256: string | undefined;
  readonly attributes: RecordAttributes;
}

export function objectOf({ name, content: present, away, awayCopies = [] }: ListedFile): S3Object {
  const content = (away && current(awayCopies)?.content) || present;
  return {
    name,
    content,
    sha256: content?.sha256 ?? content?.damaged,
    attributes: content?.record?.attributes ?? {},
  };
}

/**
 * Without its quotes. For a file that S3 did not write, only the hash is the same on every server and
 * for as long as the bytes are. Until that is known there is no ETag, rather than one that would change.
 * Tools take an ETag with a dash for that of a multipart upload, and so not for an MD5.
 */
export function etagOf({ attributes: { etag = "" }, sha256, content }: S3Object): string | undefined {
  // An upstream's tag is known before the file has been fetched.
  const identity = content?.upstreamTag ?? sha256;
  return S3_ETAG.test(etag) ? etag : identity && `${identity}-1`;
}

export function quotedEtag(etag: string | undefined): string {
  return etag === undefined ? "" : `"${etag}"`;
}

/** Has a server hash the file now. Resolves to the object as it was if `signal` aborts first. */
export async function withHash(request: S3Request, object: S3Object, signal: AbortSignal): Promise<S3Object> {
  const { name, content } = object;
  if (object.sha256 || !content || signal.aborted) return object;
  try {
    const location = current((await knownOf(request.store, name))?.locations ?? []);
    if (!location) return object;
    const facts = await request.writer.pools.for(request.scope, (pool) =>
      pool.with(location, (server) => server.call(Command.getHash, { name, wait: true }, FileFacts), signal),
    );
    return facts.size === content.size && facts.mtimeMs === content.mtimeMs
      ? { ...object, sha256: facts.sha256 }
      : object;
  } catch (error) {
    debugError(`get the hash of ${quoted(name)}`, error);
    return object;
  }
}

async function fileOf(request: S3Request, name: string): Promise<ListedFile | undefined> {
  const file = await currentOf(request.store, name);
  if (file) return file;
  const content = await upstreamContent(request, name);
  return content && { name, content, copies: 1 };
}

/** Throws `NoSuchKey` or `NoSuchBucket`. */
export async function findObject(request: S3Request, address: ObjectAddress): Promise<S3Object> {
  const name = nameOf(address);
  request.scope?.demand("read", name);
  const file = keyFault(address) ? undefined : await fileOf(request, name);
  if (!file) {
    await demandReadable(request.store, `${name}/`);
    await demandBucket(request, address.bucket);
    throw noSuchKey(address.key);
  }
  const object = objectOf(file);
  return etagOf(object) ? object : withHash(request, object, AbortSignal.timeout(HASH_WAIT_MS));
}
