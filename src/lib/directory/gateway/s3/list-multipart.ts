import { Command } from "../../../codec/native/codes.ts";
import type { ServerStatus } from "../../../codec/native/directory-messages.ts";
import { describeAway } from "../../../codec/native/refusals.ts";
import {
  type ListMultiparts,
  ListMultipartsReply,
  type Multipart,
  PAGE_ENTRIES_MAX,
  PARTS_MAX,
} from "../../../codec/native/stream-messages.ts";
import { DfrError } from "../../../core/errors.ts";
import { compareNames } from "../../../core/name-order.ts";
import { statusOf } from "../lookup.ts";
import { demandBucket } from "./buckets.ts";
import { CHECKSUM_TYPE, checksumFields } from "./checksums.ts";
import { commonPrefixOf } from "./key-page.ts";
import { keyOf } from "./keys.ts";
import { encoderOf } from "./list-objects.ts";
import { ALGORITHM_HEADER, MultipartUpload, uploadIdOf } from "./multipart-upload.ts";
import { quotedEtag } from "./objects.ts";
import { OWNER, type S3Request } from "./request.ts";
import type { Fields } from "./xml.ts";

function uploadFields({ attributes }: Multipart): Fields {
  return {
    Initiator: OWNER,
    Owner: OWNER,
    StorageClass: "STANDARD",
    ChecksumAlgorithm: attributes[ALGORITHM_HEADER],
    ChecksumType: attributes[CHECKSUM_TYPE],
  };
}

export async function listParts(request: S3Request): Promise<void> {
  const after = request.count("part-number-marker", { fallback: 0, max: PARTS_MAX });
  const limit = request.count("max-parts", { fallback: PAGE_ENTRIES_MAX });
  const { upload, parts, more } = await (await MultipartUpload.of(request)).parts({ after, limit });
  return request.replyXml("ListPartsResult", {
    Bucket: request.bucket,
    Key: request.key,
    UploadId: request.query.uploadId,
    ...uploadFields(upload),
    PartNumberMarker: after,
    NextPartNumberMarker: parts.at(-1)?.number ?? 0,
    MaxParts: limit,
    IsTruncated: more,
    Part: parts.map(({ number, mtimeMs, size, attributes }) => ({
      PartNumber: number,
      LastModified: new Date(mtimeMs).toISOString(),
      ETag: quotedEtag(attributes.etag),
      Size: size,
      ...checksumFields(attributes),
    })),
  });
}

/** With no `upload`, it is a common prefix. */
interface Entry {
  readonly key: string;
  readonly uploadId: string;
  readonly upload?: Multipart;
}

/** A server limits how many uploads it has, so all of them are read. */
function uploadsOn(request: S3Request, server: ServerStatus, prefix: string): Promise<Entry[]> {
  const { bucket, writer, scope, signal } = request;
  return writer.pools.for(scope, (pool) =>
    pool.with(
      server,
      async (connection) => {
        const entries: Entry[] = [];
        let query: ListMultiparts | undefined = { prefix: `${bucket}/${prefix}` };
        while (query && connection.supports("streams")) {
          const page: ListMultipartsReply = await connection.call(
            Command.listMultiparts,
            query,
            ListMultipartsReply,
          );
          for (const upload of page.uploads)
            entries.push({
              key: keyOf(bucket, upload.name),
              uploadId: uploadIdOf(upload.id, server),
              upload,
            });
          const last = page.more ? page.uploads.at(-1) : undefined;
          query = last && { prefix: query.prefix, after: { name: last.name, id: last.id } };
        }
        return entries;
      },
      signal,
    ),
  );
}

export async function listMultipartUploads(request: S3Request): Promise<void> {
  const {
    prefix = "",
    delimiter = "",
    "key-marker": keyMarker = "",
    "upload-id-marker": idMarker = "",
  } = request.query;
  const encode = encoderOf(request);
  const limit = request.count("max-uploads", { fallback: PAGE_ENTRIES_MAX });
  await demandBucket(request);
  const status = await statusOf(request.store);
  const away = status.away?.filter((server) => server.writable) ?? [];
  if (away.length > 0)
    throw new DfrError("unreachable", `Cannot list all uploads: ${describeAway(away)}. Try again later.`);
  // A token that may only read has no uploads to see.
  const asked = status.servers.filter((server) => server.writable && request.signer.role === "rw");
  const found = new Map<string, Entry>();
  for (const each of (await Promise.all(asked.map((server) => uploadsOn(request, server, prefix)))).flat()) {
    const folded = commonPrefixOf(each.key, { prefix, delimiter });
    const entry = folded === undefined ? each : { key: folded, uploadId: "" };
    const isLater =
      compareNames(entry.key, keyMarker) > 0 ||
      (entry.key === keyMarker && idMarker && entry.uploadId > idMarker);
    if (isLater && entry.key.startsWith(prefix)) found.set(`${entry.uploadId}/${entry.key}`, entry);
  }
  const entries = [...found.values()]
    .sort((a, b) => compareNames(a.key, b.key) || compareNames(a.uploadId, b.uploadId))
    .slice(0, limit);
  return request.replyXml("ListMultipartUploadsResult", {
    Bucket: request.bucket,
    KeyMarker: encode(keyMarker),
    UploadIdMarker: idMarker,
    NextKeyMarker: encode(entries.at(-1)?.key),
    NextUploadIdMarker: entries.at(-1)?.uploadId,
    Prefix: encode(prefix),
    Delimiter: encode(delimiter || undefined),
    MaxUploads: limit,
    EncodingType: request.query["encoding-type"],
    IsTruncated: limit > 0 && found.size > limit,
    Upload: entries.flatMap(({ key, uploadId, upload }) =>
      upload
        ? {
            Key: encode(key),
            UploadId: uploadId,
            Initiated: new Date(upload.createdMs).toISOString(),
            ...uploadFields(upload),
          }
        : [],
    ),
    CommonPrefixes: entries.flatMap(({ key, upload }) => (upload ? [] : { Prefix: encode(key) })),
  });
}
