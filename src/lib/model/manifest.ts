import * as v from "valibot";
import { DfrError } from "../core/errors.ts";
import { FileSize, Flag, LinkTarget, Mode, Sha256, Time } from "../core/fields.ts";
import { compareNames } from "../core/name-order.ts";
import { isTemporaryName, nameFault } from "../core/names.ts";
import type { Content } from "./entry.ts";
import { contentOfTraits, STICKY } from "./entry.ts";

/**
 * The format `dfr-manifest 1` lists one version of a pushed folder. It is UTF-8 text: that line, a
 * header in JSON, then one JSON array for each entry, in the UTF-8 order of their paths.
 *
 *     ["file", path, size, sha256, executable, mode, mtimeMs]
 *     ["link", path, target, mtimeMs]
 *     ["folder", path, mode, mtimeMs, sticky]

 *
 * Without `archive` there are only files, with no mode and no time. The version's digest is the
 * SHA-256 of the text, which has no time of the push in it.
 */

const MAGIC = "dfr-manifest 1";
export const MANIFEST_ENTRIES_MAX = 10_000_000;
export const MANIFEST_BYTES_MAX = 2 ** 32;
const LINE_LENGTH_MAX = 1024 * 1024;
const PATTERNS_MAX = 1000;

const Patterns = v.optional(v.pipe(v.array(v.string()), v.maxLength(PATTERNS_MAX)));

const ManifestHeader = v.object({
  /** It also has links, folders (the folder itself has the path ""), modes and times. */
  archive: Flag,
  /** The push removed all else that these patterns take. Without this, older files beside the entries still count. */
  mirror: v.optional(v.object({ include: Patterns, exclude: Patterns })),
});
export type ManifestHeader = v.InferOutput<typeof ManifestHeader>;

export interface ManifestFile {
  readonly kind: "file";
  /** Relative to the folder. */
  readonly path: string;
  readonly size: number;
  readonly sha256: string;
  readonly executable: boolean;
  /** The nine permission bits. */
  readonly mode?: number;
  /** As at the source. On a server, the file has the time of the push. */
  readonly mtimeMs?: number;
}

export interface ManifestLink {
  readonly kind: "link";
  readonly path: string;
  /** Only text. It may lead anywhere. */
  readonly target: string;
  readonly mtimeMs: number;
}

export interface ManifestFolder {
  readonly kind: "folder";
  readonly path: string;
  readonly mode: number;
  readonly mtimeMs: number;
}

export type ManifestEntry = ManifestFile | ManifestLink | ManifestFolder;

const Row = v.union([
  v.tuple([v.literal("file"), v.string(), FileSize, Sha256, v.boolean(), v.optional(Mode), v.optional(Time)]),
  v.tuple([v.literal("link"), v.string(), LinkTarget, Time]),
  v.tuple([v.literal("folder"), v.string(), Mode, Time, Flag]),
]);

export interface Manifest {
  readonly header: ManifestHeader;
  readonly entries: readonly ManifestEntry[];
}

/** The entry as it is recorded. */
export function contentOfEntry(entry: ManifestEntry): Content {
  const { mtimeMs: timeMs } = entry;
  if (entry.kind === "link") return contentOfTraits({ kind: "link", text: entry.target, timeMs });
  if (entry.kind === "folder") return contentOfTraits({ kind: "folder", mode: entry.mode, timeMs });
  const { size, sha256, executable, mode } = entry;
  return { size, mtimeMs: 0, sha256, executable, mode, timeMs };
}

export function encodeManifestHeader({ archive, mirror }: ManifestHeader): string {
  return `${MAGIC}\n${JSON.stringify({ archive: archive || undefined, mirror })}\n`;
}

/** One line. The caller sorts the entries with `compareNames`. */
export function encodeManifestEntry(entry: ManifestEntry): string {
  return `${JSON.stringify(rowOf(entry))}\n`;
}

function rowOf(entry: ManifestEntry): unknown[] {
  if (entry.kind === "link") return ["link", entry.path, entry.target, entry.mtimeMs];
  if (entry.kind === "folder")
    // Released programs refuse a mode with more bits, and pass over a further item.
    return ["folder", entry.path, entry.mode & 0o777, entry.mtimeMs, ...(entry.mode & STICKY ? [true] : [])];
  const row = ["file", entry.path, entry.size, entry.sha256, entry.executable];
  return entry.mode === undefined ? row : [...row, entry.mode, entry.mtimeMs];
}

function entryOf(row: v.InferOutput<typeof Row>): ManifestEntry {
  if (row[0] === "link") return { kind: "link", path: row[1], target: row[2], mtimeMs: row[3] };
  if (row[0] === "folder")
    return { kind: "folder", path: row[1], mode: row[2] | (row[4] ? STICKY : 0), mtimeMs: row[3] };
  const [kind, path, size, sha256, executable, mode, mtimeMs] = row;
  return { kind, path, size, sha256, executable, mode, mtimeMs };
}

/**
 * Reads a manifest, cut anywhere. It throws `corrupt` unless the paths are good names in strict order,
 * and none lies below a file or a link. Names that differ only in case are the caller's concern.
 */
export class ManifestDecoder {
  /** Known before the first entry is returned. */
  header: ManifestHeader | undefined;
  readonly #utf8 = new TextDecoder("utf-8", { fatal: true });
  #rest = "";
  #lines = 0;
  #lastPath: string | undefined;
  /** The files and links that the last path starts with, shortest first. Only they can be above a later one. */
  readonly #leaves: string[] = [];

  /** Returns the entries that these bytes complete. */
  push(bytes: Uint8Array): ManifestEntry[] {
    try {
      const lines = (this.#rest + this.#utf8.decode(bytes, { stream: true })).split("\n");
      this.#rest = lines.pop() ?? "";
      if (this.#rest.length > LINE_LENGTH_MAX) throw badManifest("a line is too long");
      return lines.flatMap((line) => this.#read(line) ?? []);
    } catch (error) {
      throw error instanceof DfrError ? error : badManifest(`line ${this.#lines} is malformed`, error);
    }
  }

  /** Call it after the last bytes. */
  finish(): ManifestHeader {
    if (!this.header || this.#rest !== "") throw badManifest("it is cut short");
    return this.header;
  }

  #read(line: string): ManifestEntry | undefined {
    if (++this.#lines === 1) {
      if (line !== MAGIC) throw badManifest("it has another format. A later release may read it");
    } else if (!this.header) this.header = v.parse(ManifestHeader, JSON.parse(line));
    else if (this.#lines > MANIFEST_ENTRIES_MAX + 2) throw badManifest("it has too many entries");
    else return this.#checked(entryOf(v.parse(Row, JSON.parse(line))));
    return undefined;
  }

  #checked(entry: ManifestEntry): ManifestEntry {
    const { path, kind } = entry;
    const isGoodName = path === "" ? kind === "folder" : !nameFault(path) && !isTemporaryName(path);
    if (!isGoodName) throw badManifest(`line ${this.#lines} has a bad path`);
    if (this.#lastPath !== undefined && compareNames(this.#lastPath, path) >= 0)
      throw badManifest(`line ${this.#lines} is out of order`);
    this.#lastPath = path;
    const leaves = this.#leaves;
    while (!path.startsWith(leaves.at(-1) ?? "")) leaves.pop();
    if (leaves.some((leaf) => path[leaf.length] === "/"))
      throw badManifest(`line ${this.#lines} lies below a file or a link`);
    if (kind !== "folder") leaves.push(path);
    return entry;
  }
}

function badManifest(fault: string, cause?: unknown): DfrError {
  return new DfrError("corrupt", `Cannot read the folder's manifest: ${fault}.`, cause);
}
