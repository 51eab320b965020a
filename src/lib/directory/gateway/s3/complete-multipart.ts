import { Buffer } from "node:buffer";
import * as v from "valibot";
import { uriEncodePath } from "../../../auth/sigv4.ts";
import { Command } from "../../../codec/native/codes.ts";
import type { ServerStatus } from "../../../codec/native/directory-messages.ts";
import {
  Committed,
  type NewVersion,
  PAGE_ENTRIES_MAX,
  PARTS_MAX,
  type StoredPart,
} from "../../../codec/native/stream-messages.ts";
import type { RecordAttributes } from "../../../model/entry.ts";
import { knownOf } from "../lookup.ts";
import {
  ALGORITHMS,
  badDigest,
  CHECKSUM_TYPE,
  checksumFields,
  digestOf,
  elementOf,
  headerOf,
  joinChecksums,
  parseAlgorithm,
} from "./checksums.ts";
import { S3Error } from "./errors.ts";
import { ALGORITHM_HEADER, MultipartUpload } from "./multipart-upload.ts";
import { quotedEtag } from "./objects.ts";
import { readXmlBody } from "./payload.ts";
import { conditionsOf } from "./put-object.ts";
import type { S3Request } from "./request.ts";
import type { Fields } from "./xml.ts";

const PART_BYTES_MIN = 5 * 1024 * 1024;

const NamedPart = v.objectWithRest(
  { PartNumber: v.pipe(v.string(), v.trim(), v.digits()), ETag: v.pipe(v.string(), v.trim()) },
  v.string(),
);
type NamedPart = v.InferOutput<typeof NamedPart>;

const COMPLETION = {
  root: "CompleteMultipartUpload",
  lists: ["Part"],
  schema: v.object({ Part: v.pipe(v.array(NamedPart), v.maxLength(PARTS_MAX)) }),
};

async function storedParts(
  upload: MultipartUpload,
): Promise<{ attributes: RecordAttributes; parts: Map<number, StoredPart> }> {
  const parts = new Map<number, StoredPart>();
  for (let after = 0; ; ) {
    const page = await upload.parts({ after, limit: PAGE_ENTRIES_MAX });
    for (const part of page.parts) parts.set(part.number, part);
    const last = page.parts.at(-1);
    if (!page.more || !last) return { attributes: page.upload.attributes, parts };
    after = last.number;
  }
}

function chooseParts(named: readonly NamedPart[], stored: ReadonlyMap<number, StoredPart>): StoredPart[] {
  if (named.some((part, index) => Number(part.PartNumber) <= Number(named[index - 1]?.PartNumber ?? -1)))
    throw new S3Error("InvalidPartOrder", "List the parts by rising number.");
  const parts = named.map((each) => {
    const part = stored.get(Number(each.PartNumber));
    const differs = ALGORITHMS.some((algorithm) => {
      const claimed = each[elementOf(algorithm)];
      return claimed && claimed !== part?.attributes[headerOf(algorithm)];
    });
    if (part && !differs && part.attributes.etag === each.ETag.replaceAll('"', "")) return part;
    throw new S3Error("InvalidPart", `Part ${each.PartNumber} was not uploaded with that ETag and checksum.`);
  });
  const small = parts.slice(0, -1).find(({ size }) => size < PART_BYTES_MIN);
  if (small)
    throw new S3Error("EntityTooSmall", `Part ${small.number} is under 5 MiB. Only the last may be.`);
  return parts;
}

/** The object's ETag and checksum, by S3's rules. Throws unless they are what the request's headers expect. */
function joinedAttributes(
  { headers }: S3Request,
  created: RecordAttributes,
  parts: readonly StoredPart[],
): RecordAttributes {
  const { [ALGORITHM_HEADER]: chosen, ...attributes } = created;
  const md5s = parts.map((part) => Buffer.from(part.attributes.etag ?? "", "hex"));
  attributes.etag = `${digestOf("md5", md5s).toString("hex")}-${parts.length}`;
  const size = parts.reduce((sum, part) => sum + part.size, 0);
  if (Number(headers.get("x-amz-mp-object-size") ?? size) !== size)
    throw new S3Error("InvalidRequest", `The parts have ${size} bytes, which is not x-amz-mp-object-size.`);
  const algorithm = parseAlgorithm(chosen);
  if (algorithm) {
    const name = headerOf(algorithm);
    const each = parts.map(({ size, attributes }) => ({
      size,
      digest: Buffer.from(attributes[name] ?? "", "base64"),
    }));
    attributes[name] = joinChecksums(algorithm, attributes[CHECKSUM_TYPE], each);
  }
  for (const name of [...ALGORITHMS.map(headerOf), CHECKSUM_TYPE]) {
    const [claimed] = headers.get(name)?.split("-") ?? [];
    if (claimed === undefined) continue;
    if (!(name in attributes)) throw new S3Error("InvalidRequest", `The upload was not created for ${name}.`);
    if (claimed !== attributes[name]?.split("-")[0]) throw badDigest(name);
  }
  return attributes;
}

async function complete(
  request: S3Request,
  upload: MultipartUpload,
  named: readonly NamedPart[],
): Promise<RecordAttributes> {
  const { name, id } = upload.key;
  const stored = await storedParts(upload);
  const chosen = chooseParts(named, stored.parts);
  const attributes = { ...joinedAttributes(request, stored.attributes, chosen), "upload-id": id };
  const conditions = await conditionsOf(request);

  const parts = chosen.map(({ number, version }) => [number, version]);
  const join = (_: ServerStatus, version: NewVersion): Promise<Committed> =>
    upload.ask((server) => server.call(Command.joinParts, { name, id, parts, ...version }, Committed));
  await request.writer.commit(
    { name, attributes: () => attributes, server: upload.server, ...conditions },
    join,
    request,
  );
  return attributes;
}

export async function completeMultipartUpload(request: S3Request): Promise<void> {
  const upload = await MultipartUpload.of(request);
  const { Part: named } = await readXmlBody(request, COMPLETION, { checksumsAreOthers: true });
  const finish = async (): Promise<Fields> => {
    const attributes = await complete(request, upload, named).catch(async (error) => {
      if (!(error instanceof S3Error) || error.code !== "NoSuchUpload") throw error;
      // A client that has lost our answer asks again.
      const present = (await knownOf(request.store, upload.key.name))?.content?.record?.attributes;
      if (present?.["upload-id"] !== upload.key.id) throw error;
      return present;
    });
    return {
      Location: `/${uriEncodePath(`${request.bucket}/${request.key}`)}`,
      Bucket: request.bucket,
      Key: request.key,
      ETag: quotedEtag(attributes.etag),
      ChecksumType: attributes[CHECKSUM_TYPE],
      ...checksumFields(attributes),
    };
  };
  return request.replyWhenDone("CompleteMultipartUploadResult", finish());
}
