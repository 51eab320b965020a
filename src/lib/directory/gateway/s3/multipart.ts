import { Command } from "../../../codec/native/codes.ts";
import type { ByteRange } from "../../../codec/native/range-messages.ts";
import { PARTS_MAX } from "../../../codec/native/stream-messages.ts";
import { formatAddress } from "../../../core/address.ts";
import { debugError } from "../../../core/log.ts";
import { randomHex } from "../../../runtime/hash.ts";
import { StreamUpload } from "../../../transfer/write/upload/stream-upload.ts";
import {
  type Algorithm,
  CHECKSUM_TYPE,
  checksumFields,
  checksumTypeFor,
  parseAlgorithm,
} from "./checksums.ts";
import { COPY_SOURCE, copiedBytes, withCopySource } from "./copy-object.ts";
import { S3Error } from "./errors.ts";
import { checksumsIn, metadataOfRequest } from "./metadata.ts";
import { ALGORITHM_HEADER, askServer, MultipartUpload, uploadIdOf } from "./multipart-upload.ts";
import { quotedEtag } from "./objects.ts";
import { Digests, Payload } from "./payload.ts";
import { targetOf } from "./put-object.ts";
import type { S3Request } from "./request.ts";

export async function createMultipartUpload(request: S3Request): Promise<void> {
  const { headers, bucket, key } = request;
  const algorithm = parseAlgorithm(headers.get(ALGORITHM_HEADER));
  const checksum = algorithm && {
    [ALGORITHM_HEADER]: algorithm.toUpperCase(),
    [CHECKSUM_TYPE]: checksumTypeFor(algorithm, headers.get(CHECKSUM_TYPE)),
  };
  const attributes = { ...metadataOfRequest(headers), ...checksum };
  const name = await targetOf(request);
  const servers = await request.writer.candidates(name, request);
  // Uploads of one key are listed by id, and S3 lists them by age.
  const id = Date.now().toString(16).padStart(12, "0") + randomHex(10);
  const faults: unknown[] = [];
  for (const server of servers) {
    try {
      await askServer(request, server, (to) => to.request(Command.createMultipart, { name, id, attributes }));
    } catch (error) {
      debugError(`create a multipart upload at ${formatAddress(server)}`, error);
      faults.push(error);
      continue;
    }
    const result = { Bucket: bucket, Key: key, UploadId: uploadIdOf(id, server) };
    return request.replyXml("InitiateMultipartUploadResult", result, checksum);
  }
  throw faults[0];
}

interface PartBytes {
  readonly size: number | undefined;
  readonly body: AsyncIterable<Uint8Array>;
  attributes(): Record<string, string>;
}

/** Finds the request's upload. Resolves to the checksum that its parts need, and a way to store this one. */
async function partOf(
  request: S3Request,
): Promise<{ algorithm?: Algorithm; store(part: PartBytes): Promise<void> }> {
  const number = request.count("partNumber", { fallback: 0, max: PARTS_MAX + 1 });
  if (number < 1 || number > PARTS_MAX)
    throw new S3Error("InvalidArgument", `partNumber must be from 1 to ${PARTS_MAX}.`);
  const upload = await MultipartUpload.of(request);
  const { name, id } = upload.key;
  return {
    algorithm: parseAlgorithm((await upload.parts({ limit: 0 })).upload.attributes[ALGORITHM_HEADER]),
    store: ({ size, body, attributes }) =>
      upload.ask(async (server) => {
        const stream = await StreamUpload.begin(server, { name, size, part: { id, number } });
        for await (const chunk of body) await stream.write(chunk);
        await stream.commit({ mtimeMs: Date.now(), attributes: attributes() });
      }),
  };
}

export async function uploadPart(request: S3Request): Promise<void> {
  request.exchange.demandBody();
  const { algorithm, store } = await partOf(request);
  const payload = new Payload(request, { algorithm });
  await store({ size: payload.size, body: payload.bytes(), attributes: () => payload.attributes() });
  const stored = payload.attributes();
  return request.reply(200, { ETag: quotedEtag(stored.etag), ...checksumsIn(stored) });
}

function copiedRange(header: string | undefined, size: number): ByteRange {
  if (header === undefined) return { start: 0, end: size };
  const [, first, last] = /^bytes=(\d+)-(\d+)$/.exec(header) ?? [];
  if (Number(first) <= Number(last) && Number(last) < size)
    return { start: Number(first), end: Number(last) + 1 };
  throw new S3Error(
    "InvalidArgument",
    `${COPY_SOURCE}-range must read bytes=FIRST-LAST, within ${size} bytes.`,
  );
}

export async function uploadPartCopy(request: S3Request): Promise<void> {
  const { algorithm, store } = await partOf(request);
  const copying = withCopySource(request, async (source) => {
    const range = copiedRange(request.headers.get(`${COPY_SOURCE}-range`), source.size);
    const digests = new Digests([algorithm]);
    const attributes = (): Record<string, string> => digests.attributes([algorithm]);
    await store({
      size: range.end - range.start,
      body: await copiedBytes(source, range, digests),
      attributes,
    });
    const stored = attributes();
    return {
      ETag: quotedEtag(stored.etag),
      LastModified: new Date().toISOString(),
      ...checksumFields(stored),
    };
  });
  return request.replyWhenDone("CopyPartResult", copying);
}

export async function abortMultipartUpload(request: S3Request): Promise<void> {
  const upload = await MultipartUpload.of(request);
  await upload.ask((server) => server.request(Command.dropMultipart, upload.key));
  return request.reply(204);
}
