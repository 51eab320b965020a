import { Buffer } from "node:buffer";
import * as v from "valibot";
import { FileSize, Id, Sha256 } from "../../../core/fields.ts";
import { crc32 } from "../../../runtime/hash.ts";

/**
 * The file beside a partial download: a header that says which content it is, then a record for
 * each piece written. The header has a CRC of its own; a record is checked against the piece.
 */

export const HEADER_BYTES = 320;
export const RECORD_BYTES = 8;
const MAGIC = "dfr-partial 1 ";

const Identity = v.object({
  size: FileSize,
  version: Id,
  sha256: v.optional(Sha256),
  /** Pieces may have come from sharers or seeds, so the whole must be checked against `sha256`. */
  shared: v.boolean(),
});
export type Identity = v.InferOutput<typeof Identity>;

export interface ResumeState {
  readonly identity: Identity;
  /** By piece number. */
  readonly crcs: Map<number, number>;
}

export function encodeHeader({ size, version, sha256, shared }: Identity): Uint8Array {
  const header = Buffer.alloc(HEADER_BYTES, " ");
  header.write(MAGIC + JSON.stringify({ size, version, sha256, shared }));
  header.writeUInt32BE(crc32(header.subarray(0, -4)), HEADER_BYTES - 4);
  return header;
}

export function encodeRecord(index: number, crc: number): Uint8Array {
  const record = Buffer.allocUnsafe(RECORD_BYTES);
  record.writeUInt32BE(index);
  record.writeUInt32BE(crc, 4);
  return record;
}

/** Returns undefined for a file that is damaged, or of another format. */
export function decodeState(bytes: Buffer): ResumeState | undefined {
  try {
    const text = bytes.subarray(0, HEADER_BYTES - 4);
    if (crc32(text) !== bytes.readUInt32BE(HEADER_BYTES - 4) || !text.toString().startsWith(MAGIC))
      return undefined;
    const identity = v.parse(Identity, JSON.parse(text.toString().slice(MAGIC.length)));
    const crcs = new Map<number, number>();
    for (let at = HEADER_BYTES; at + RECORD_BYTES <= bytes.length; at += RECORD_BYTES) {
      crcs.set(bytes.readUInt32BE(at), bytes.readUInt32BE(at + 4));
    }
    return { identity, crcs };
  } catch {
    return undefined;
  }
}

export function isSameContent(a: Omit<Identity, "shared">, b: Omit<Identity, "shared">): boolean {
  if (a.size !== b.size) return false;
  return a.sha256 !== undefined && b.sha256 !== undefined ? a.sha256 === b.sha256 : a.version === b.version;
}
