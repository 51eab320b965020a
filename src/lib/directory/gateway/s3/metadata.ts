import { ATTRIBUTES_CHARACTERS_MAX, type RecordAttributes } from "../../../model/entry.ts";
import { S3Error } from "./errors.ts";

/** What is kept with an object. In a record's attributes, each has the lower-case name of its header. No I/O. */

export const KEPT_HEADERS: readonly string[] = [
  "cache-control",
  "content-disposition",
  "content-encoding",
  "content-language",
  "content-type",
  "expires",
];
export const USER_PREFIX = "x-amz-meta-";
const USER_BYTES_MAX = 2048;
/** For the ETag, the checksums and the id of a multipart upload. */
const RESERVED_CHARACTERS = 600;
const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;
const HEADER_VALUE = /^[\t\x20-\x7e\x80-\xff]*$/;

function isMetadata(name: string): boolean {
  return KEPT_HEADERS.includes(name) || name.startsWith(USER_PREFIX);
}

export function fitsInHeader(name: string, value: string): boolean {
  return HEADER_NAME.test(name) && HEADER_VALUE.test(value);
}

export function metadataOfRequest(headers: ReadonlyMap<string, string>): RecordAttributes {
  const metadata: RecordAttributes = {};
  let userBytes = 0;
  for (const [name, value] of headers) {
    if (!isMetadata(name)) continue;
    if (!fitsInHeader(name, value))
      throw new S3Error("InvalidArgument", "Metadata must fit in an HTTP header.");
    if (name.startsWith(USER_PREFIX)) userBytes += name.length - USER_PREFIX.length + value.length;
    if (name !== "content-encoding") metadata[name] = value;
    else {
      const codings = value.split(",").filter((coding) => coding.trim().toLowerCase() !== "aws-chunked");
      if (codings.length > 0) metadata[name] = codings.join(",").trim();
    }
  }
  const charactersMax = ATTRIBUTES_CHARACTERS_MAX - RESERVED_CHARACTERS;
  if (userBytes > USER_BYTES_MAX || JSON.stringify(metadata).length > charactersMax) {
    throw new S3Error(
      "MetadataTooLarge",
      `x-amz-meta-* may have ${USER_BYTES_MAX} bytes, and all kept headers ${charactersMax} as JSON.`,
    );
  }
  return metadata;
}

/** The library can record any text, so what cannot be a header is left out. */
export function metadataIn(attributes: RecordAttributes): RecordAttributes {
  return Object.fromEntries(
    Object.entries(attributes).filter(([name, value]) => isMetadata(name) && fitsInHeader(name, value)),
  );
}

export function checksumsIn(attributes: RecordAttributes): RecordAttributes {
  return Object.fromEntries(
    Object.entries(attributes).filter(
      ([name, value]) => name.startsWith("x-amz-checksum-") && fitsInHeader(name, value),
    ),
  );
}
