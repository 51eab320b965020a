import type fs from "node:fs";
import { batchesOf } from "../../core/batches.ts";
import type { Content } from "../../model/entry.ts";
import { usualMode } from "../../model/entry.ts";
import type { Facts, FileTable } from "../files/file-table.ts";
import type { FetchResult } from "../types.ts";
/** What a finished download keeps of the server's file, beside its bytes. */
export interface Attributes {
  readonly mtimeMs: number;
  readonly executable?: boolean;
  /** Exactly these permission bits, whatever the umask and the old file. */
  readonly mode?: number;
}

/** Where one file is to land, and on what terms. */
export interface Target {
  readonly path: string;
  /** Its folder was made by this job, so nothing from before can be there. */
  readonly fresh?: boolean;
  /** Its bytes are hashed, and it lands only if they have this hash. */
  readonly sha256?: string | undefined;
  /** It gets exactly this mode, or else the usual one, and this time in place of the server's. */
  readonly chosen?: Partial<Attributes> | undefined;
  /** A local file that probably has many of its bytes. */
  readonly seed?: string | undefined;
  /** Knows the file that is there, and is told of the new one. */
  readonly table?: FileTable | undefined;
}

/** A file of a snapshot. */
export interface Entry {
  readonly name: string;
  /** Absent while the file is being written, and from a server that knows no extension. */
  readonly content?: Content | undefined;
  /** Servers that have it as their current version. */
  readonly copies: number;
}

/** An entry, its target, and what is at that path now. */
export interface PlannedFile extends Entry, Target {
  /** The size of the regular file that is there, if there is one. */
  readonly oldSize: number | undefined;
}

export type KnownFile = PlannedFile & { readonly content: Content };

/** Where the files of a fetch go: a folder, paths that the user has named, or a volume. */
export interface Destination {
  /** Makes the folders above the file. It throws for this entry alone. */
  open(entry: Entry): Target;
  /** The files that are in place so far. */
  readonly landed: Iterable<FetchResult> & { readonly length: number };
  /** A local folder that may hold the files under other names. */
  readonly searched?: string | undefined;
  /** For a file that its table does not know: what else says that it has this hash. */
  recall?(file: PlannedFile, sha256: string, stats: fs.Stats): Facts | undefined;
  done(file: PlannedFile, result: FetchResult): void;
  failed(name: string, error: unknown): void;
}

export function isKnown(file: PlannedFile): file is KnownFile {
  return file.content !== undefined;
}

export function attributesFor({ chosen }: Pick<Target, "chosen">, fromServer: Attributes): Attributes {
  const { mtimeMs, executable } = fromServer;
  // A listing may tell a mode too, which only an archive fetch keeps.
  if (!chosen) return { mtimeMs, executable };
  return { mtimeMs: chosen.mtimeMs ?? mtimeMs, executable, mode: chosen.mode ?? usualMode(executable) };
}

export function bytesOf(files: Iterable<Pick<Entry, "content">>): number {
  let bytes = 0;
  for (const { content } of files) bytes += content?.size ?? 0;
  return bytes;
}

/** Cuts files into batches, in order. */
export function fileBatches<File extends Pick<KnownFile, "name" | "content">>(
  files: Iterable<File>,
  limits: { files: number; bytes: number; nameLength: number },
): Generator<File[]> {
  return batchesOf(files, {
    count: limits.files,
    sums: [
      [({ content }) => content.size, limits.bytes],
      [({ name }) => name.length, limits.nameLength],
    ],
  });
}
