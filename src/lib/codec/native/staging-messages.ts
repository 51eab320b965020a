import { Buffer } from "node:buffer";
import * as v from "valibot";
import { DfrError } from "../../core/errors.ts";
import { Count, FileSize, Flag, Name, PositiveCount, Sha256, Time } from "../../core/fields.ts";
import { crc32 } from "../../runtime/hash.ts";
import { kindOf, statusOf } from "./codes.ts";
import type { Frame } from "./frame.ts";
import { decodePayload } from "./payload.ts";
import { PIECE_BYTES } from "./pieces.ts";
import { SegmentDecoder } from "./segments.ts";

/**
 * The feature "staging" sends any number of files down one connection, with no round trip for each.
 * `offer_files` asks what the server has already, `stage_files` builds files under working names, and
 * `publish_files` puts the finished ones in place.
 */

/** In one `offer_files` or `stage_files`. */
export const BATCH_FILES_MAX = 1000;
/** Finished on one connection, and not yet published. */
export const STAGED_FILES_MAX = 65_536;

const batchOf = <T extends v.GenericSchema>(item: T) => v.pipe(v.array(item), v.maxLength(BATCH_FILES_MAX));

/** With only `size` and `sha256`, it asks only whether the server holds those bytes. */
export const Offer = v.object({
  size: FileSize,
  sha256: v.optional(Sha256),
  name: v.optional(Name),
  fingerprint: v.optional(Sha256),
  executable: Flag,
});
export type Offer = v.InferOutput<typeof Offer>;
export const OfferFiles = v.object({ files: batchOf(Offer) });

export const OfferAnswer = v.object({
  /** Some served file has this SHA-256. */
  held: Flag,
  /** The server may have these bytes, or a part of them, and needs the SHA-256 to tell. */
  needsHash: Flag,
  /** In a folder's push: the name has these bytes already, with this time. */
  presentMs: v.optional(Time),
  /** A partial upload to go on with. */
  resume: v.optional(v.object({ key: Sha256, offset: PositiveCount })),
  /** The size of the version that the name has now. */
  oldSize: v.optional(FileSize),
});
export type OfferAnswer = v.InferOutput<typeof OfferAnswer>;
export const OfferFilesReply = v.object({ files: v.array(OfferAnswer) });
export type OfferFilesReply = v.InferOutput<typeof OfferFilesReply>;

const FileStart = v.object({
  name: Name,
  size: FileSize,
  /** A later upload of the same name and key can resume this one. */
  key: v.optional(Sha256),
  offset: v.optional(Count),
  /** The room that a sparse file needs. */
  diskBytes: v.optional(FileSize),
});
export type FileStart = v.InferOutput<typeof FileStart>;

const FileEnd = v.object({ sha256: Sha256, mtimeMs: Time, executable: Flag });
export type FileEnd = v.InferOutput<typeof FileEnd>;

/** A number takes that many of the batch's bytes. `[offset, length]` copies from the part's `source`. */
const Step = v.union([PositiveCount, v.tuple([Count, PositiveCount])]);

/** What one batch has of one file. A file's parts follow each other, with no other file between. */
const FilePart = v.object({
  /** Chosen by the client. */
  id: Count,
  start: v.optional(FileStart),
  /** The SHA-256 of a served file. */
  source: v.optional(Sha256),
  steps: v.array(Step),
  end: v.optional(FileEnd),
  /** Throws away what has arrived of the file. */
  cancel: Flag,
});
export type FilePart = v.InferOutput<typeof FilePart>;
const FileParts = v.object({ parts: batchOf(FilePart) });

export const FileFailure = v.object({
  id: Count,
  status: Count,
  message: v.pipe(v.string(), v.maxLength(20_000)),
});
export type FileFailure = v.InferOutput<typeof FileFailure>;

export function failureOf(id: number, error: DfrError): FileFailure {
  return { id, status: statusOf(error.kind, { extended: true }), message: error.message };
}

export function errorOf({ status, message }: FileFailure): DfrError {
  return new DfrError(kindOf(status), message);
}

export const StageFilesReply = v.object({ failed: v.array(FileFailure) });

/** The notice that follows each `publish_files`. A published file is `[id, the time that the disk gave it]`. */
export const Published = v.object({ files: v.array(v.tuple([Count, Time])), failed: v.array(FileFailure) });
export type Published = v.InferOutput<typeof Published>;

const PREFIX_BYTES = 8;

/**
 * The payload of `stage_files` is `prefix` (the length and CRC-32 of `list`), then segments that stand
 * for `list` and the files' bytes. The CRC guards the names; a file's SHA-256 guards its bytes.
 */
export function encodePartList(parts: readonly FilePart[]): { prefix: Uint8Array; list: Uint8Array } {
  const list = Buffer.from(JSON.stringify({ parts }));
  const prefix = Buffer.allocUnsafe(PREFIX_BYTES);
  prefix.writeUInt32BE(list.length, 0);
  prefix.writeUInt32BE(crc32(list), 4);
  return { prefix, list };
}

/** File bytes, or the length of a run of zeros. */
export type ByteRun = Uint8Array | number;

/** Hands out bytes that came in runs, in any other lengths. */
export class RunQueue {
  readonly #runs: ByteRun[];
  #next = 0;

  constructor(runs: readonly ByteRun[]) {
    this.#runs = [...runs];
  }

  /** Throws `corrupt` if fewer are left. */
  take(count: number): ByteRun[] {
    const taken: ByteRun[] = [];
    for (let left = count; left > 0; ) {
      const run = this.#runs[this.#next];
      if (run === undefined) throw damagedBatch();
      const length = typeof run === "number" ? run : run.length;
      if (length > left) {
        taken.push(typeof run === "number" ? left : run.subarray(0, left));
        this.#runs[this.#next] = typeof run === "number" ? run - left : run.subarray(left);
        break;
      }
      taken.push(run);
      this.#next++;
      left -= length;
    }
    return taken;
  }

  rest(): ByteRun[] {
    return this.#runs.slice(this.#next);
  }
}

function joinRuns(runs: readonly ByteRun[]): Buffer {
  return Buffer.concat(runs.map((run) => (typeof run === "number" ? new Uint8Array(run) : run)));
}

/** The bytes may be views of the frame. Throws `corrupt` for a batch that is damaged or stands for over 1 MiB. */
export function decodeBatch(frame: Frame): { parts: FilePart[]; bytes: RunQueue } {
  const payload = new RunQueue(frame.parts);
  const prefix = joinRuns(payload.take(PREFIX_BYTES));
  const runs: ByteRun[] = [];
  const add = (run: ByteRun): void => void runs.push(run);
  const decoder = new SegmentDecoder({ bytes: add, zeros: add }, PIECE_BYTES);
  for (const run of payload.rest()) if (typeof run !== "number") decoder.push(run);
  const bytes = new RunQueue(runs);
  const list = joinRuns(bytes.take(prefix.readUInt32BE(0)));
  if (decoder.midSegment || crc32(list) !== prefix.readUInt32BE(4)) throw damagedBatch();
  return { parts: decodePayload({ ...frame, size: list.length, parts: [list] }, FileParts).parts, bytes };
}

function damagedBatch(): DfrError {
  return new DfrError("corrupt", "A batch of files arrived damaged.");
}
