import { Buffer } from "node:buffer";
import * as v from "valibot";
import { DfrError } from "../../core/errors.ts";
import { Count, FileSize, Flag, Name, Sha256 } from "../../core/fields.ts";
import { crc32 } from "../../runtime/hash.ts";
import { BLOCK_BYTES } from "./pieces.ts";

/**
 * The index of one content, on a server's disk and on the wire: a header, then three sections.
 * `crcs` has each block's CRC-32, `hashes` each block's SHA-256, and `chunks` the content-defined
 * chunks. Numbers are little-endian.
 */

const MAGIC = "dfr-index 1 ";
export const INDEX_HEADER_BYTES = 192;
export const ENTRY_BYTES = { crcs: 4, hashes: 32, chunks: 12 } as const;
export type Section = keyof typeof ENTRY_BYTES;

/** Entries of one section in one reply. */
export const PAGE_ENTRIES = 32_768;
export const CHUNK_LEVEL_MAX = 7;
/** No chunker makes more, whatever the file's size. */
export const CHUNKS_MAX = 2 ** 19 + 1;
const CRC_BYTES = 4;

const IndexHeader = v.object({
  size: FileSize,
  sha256: Sha256,
  /** Sets the size of the chunks. Only chunks of one level can be compared. */
  level: v.pipe(Count, v.maxValue(CHUNK_LEVEL_MAX)),
  chunks: v.pipe(Count, v.maxValue(CHUNKS_MAX)),
});
export type IndexHeader = v.InferOutput<typeof IndexHeader>;

export const GetIndex = v.object({
  name: Name,
  /** Refuse with `changed` if the file has other content. */
  sha256: v.optional(Sha256),
  section: v.picklist(["crcs", "hashes", "chunks"]),
  first: v.optional(Count, 0),
  /** Make the index now if there is none. Otherwise the reply is then empty. */
  wait: Flag,
});
export type GetIndex = v.InferOutput<typeof GetIndex>;

/** A file of one block needs no index: its SHA-256 says everything. */
export function needsIndex(size: number): boolean {
  return size > BLOCK_BYTES;
}

export function entryCount({ size, chunks }: Pick<IndexHeader, "size" | "chunks">, section: Section): number {
  return section === "chunks" ? chunks : Math.ceil(size / BLOCK_BYTES);
}

/** Where a section starts in the index of a file of `size` bytes. */
export function sectionStart(size: number, section: Section): number {
  const before = { crcs: 0, hashes: ENTRY_BYTES.crcs, chunks: ENTRY_BYTES.crcs + ENTRY_BYTES.hashes };
  return INDEX_HEADER_BYTES + Math.ceil(size / BLOCK_BYTES) * before[section];
}

export function indexBytes(header: IndexHeader): number {
  return sectionStart(header.size, "chunks") + header.chunks * ENTRY_BYTES.chunks;
}

export function encodeIndexHeader({ size, sha256, level, chunks }: IndexHeader): Uint8Array {
  const bytes = Buffer.alloc(INDEX_HEADER_BYTES, " ");
  bytes.write(MAGIC + JSON.stringify({ size, sha256, level, chunks }));
  bytes.writeUInt32LE(crc32(bytes.subarray(0, -CRC_BYTES)), INDEX_HEADER_BYTES - CRC_BYTES);
  return bytes;
}

/** Returns undefined if it is damaged, or of another format. */
export function decodeIndexHeader(input: Uint8Array): IndexHeader | undefined {
  const body =
    input.length < INDEX_HEADER_BYTES ? undefined : withoutCrc(input.subarray(0, INDEX_HEADER_BYTES));
  const text = body?.toString();
  if (!text?.startsWith(MAGIC)) return undefined;
  try {
    return v.parse(IndexHeader, JSON.parse(text.slice(MAGIC.length)));
  } catch {
    return undefined;
  }
}

function withoutCrc(input: Uint8Array, seed = 0): Buffer | undefined {
  const bytes = Buffer.from(input.buffer, input.byteOffset, input.length);
  const body = bytes.subarray(0, -CRC_BYTES);
  return bytes.length > CRC_BYTES && crc32(body, seed) === bytes.readUInt32LE(body.length) ? body : undefined;
}

export interface IndexPage {
  readonly header: IndexHeader;
  readonly entries: Uint8Array;
}

type PageRequest = Pick<GetIndex, "name" | "section" | "first">;

/** A page's checksum starts from its request, so that a damaged request cannot bring another page that passes. */
function requestCrc({ name, section, first }: PageRequest): number {
  return crc32(Buffer.from(`${section}|${first}|${name}`));
}

export function pageEntries(header: IndexHeader, { section, first }: Omit<PageRequest, "name">): number {
  return Math.max(0, Math.min(PAGE_ENTRIES, entryCount(header, section) - first));
}

export function encodeIndexPage({ header, entries }: IndexPage, request: PageRequest): Uint8Array[] {
  const head = encodeIndexHeader(header);
  const checksum = Buffer.allocUnsafe(CRC_BYTES);
  checksum.writeUInt32LE(crc32(entries, crc32(head, requestCrc(request))));
  return [head, entries, checksum];
}

/** Returns undefined for the empty reply of a server that has no index. Throws `corrupt`. */
export function decodeIndexPage(reply: Uint8Array, request: PageRequest): IndexPage | undefined {
  if (reply.length === 0) return undefined;
  const body = withoutCrc(reply, requestCrc(request));
  const header = body && decodeIndexHeader(body);
  const entries = body?.subarray(INDEX_HEADER_BYTES);
  if (header && entries?.length === pageEntries(header, request) * ENTRY_BYTES[request.section]) {
    return { header, entries };
  }
  throw new DfrError("corrupt", "The file's index failed its check.");
}
