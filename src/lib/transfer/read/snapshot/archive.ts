import type { EntryRow } from "../../../codec/native/entry-messages.ts";
import { isTemporaryName, parentName } from "../../../core/names.ts";
import type { Content } from "../../../model/entry.ts";
import { isAlias, STICKY, usualMode } from "../../../model/entry.ts";
import type { ManifestEntry } from "../../../model/manifest.ts";
import { rankOf } from "../../../model/order.ts";

export interface FolderEntry {
  readonly mode: number;
  readonly mtimeMs: number;
}

export interface LinkEntry {
  /** Undefined if it is not UTF-8. */
  readonly target?: string | undefined;
  readonly mtimeMs: number;
}

export interface FileEntry {
  readonly mode: number;
  /** From a manifest. Otherwise the file has the server's time. */
  readonly mtimeMs?: number;
}

const USUAL = {};

/** One server's row. `outdated` marks a server that has missed a push of that path. */
export type ServerRow = EntryRow & { readonly outdated?: boolean };

/** What an archive fetch keeps beside the files' bytes, by paths relative to the folder. It does no I/O. */
export class Archive {
  readonly folders = new Map<string, FolderEntry>();
  readonly links = new Map<string, LinkEntry>();
  /** Only those that differ from what a plain fetch would make. */
  readonly files = new Map<string, FileEntry>();

  /** The paths whose modes and times are known from a record, or from a manifest of that rank. */
  readonly #ranks = new Map<string, number>();
  /** Why entries may be missing, if they may. */
  gap: string | undefined;

  /** Where servers disagree about a path, the latest wins. `listed` gives the directory's version of a file. */
  static merge(
    rows: Iterable<ServerRow>,
    listed: (path: string) => Content | undefined,
    notes: Iterable<[string, Content]> = [],
  ): Archive {
    const archive = new Archive();
    const winners = new Map<string, ServerRow>();
    for (const row of rows) {
      if (isTemporaryName(row.path) || isOutranked(row, listed)) continue;
      const rival = winners.get(row.path);
      if (!rival || beats(row, rival)) winners.set(row.path, row);
    }
    for (const [path, { kind, text, mode, timeMs, lost }] of notes) {
      const row = winners.get(path);
      // A folder that was made without a mode has the one on its server's disk.
      if (lost || (kind === "folder" && mode === undefined && row?.kind === "folder")) continue;
      const mtimeMs = timeMs ?? 0;
      if (kind === "link") winners.set(path, { kind, path, target: text, mtimeMs });
      if (kind === "folder") winners.set(path, { kind, path, mode: mode ?? usualMode(true), mtimeMs });
      archive.#ranks.set(path, Number.POSITIVE_INFINITY);
    }
    for (const row of winners.values()) {
      if (row.kind === "link" && row.path !== "") archive.links.set(row.path, row);
    }
    for (const row of winners.values()) {
      if (archive.isBelowLink(row.path)) archive.links.delete(row.path);
      else if (row.kind === "folder")
        archive.folders.set(row.path, { mode: row.mode | (row.sticky ? STICKY : 0), mtimeMs: row.mtimeMs });
      else if (row.kind === "file") archive.files.set(row.path, { mode: row.mode });
    }
    return archive;
  }

  /** Whether it has every link and folder that `other` has. */
  includes(other: Archive): boolean {
    return (
      other.links.keys().every((path) => this.links.has(path)) &&
      other.folders.keys().every((path) => this.folders.has(path))
    );
  }

  /** Takes an entry of a manifest as it is. */
  add(path: string, entry: ManifestEntry): void {
    if (entry.kind === "folder") this.folders.set(path, entry);
    else if (entry.kind === "link") {
      if (path !== "") this.links.set(path, entry);
    } else if (entry.mode !== undefined) this.files.set(path, { mode: entry.mode, mtimeMs: entry.mtimeMs });
  }

  /** Takes what the directory says of a file. */
  addFile(path: string, { mode, timeMs, executable }: Content): void {
    if (mode !== undefined || timeMs !== undefined)
      this.files.set(path, { mode: mode ?? usualMode(executable), mtimeMs: timeMs });
  }

  /**
   * Gives an entry without a record of them the mode and time that it was pushed with, unless it has changed since.
   * Returns whether it is then just as the manifest says.
   */
  restore(
    path: string,
    entry: ManifestEntry,
    { pushed, content }: { pushed: Content; content?: Content },
  ): boolean {
    const isSame =
      entry.kind === "folder"
        ? this.folders.has(path)
        : entry.kind === "link"
          ? this.links.get(path)?.target === entry.target
          : content !== undefined &&
            (content.sha256 ?? entry.sha256) === entry.sha256 &&
            !content.executable === !entry.executable;
    const isUntold =
      entry.kind !== "file" || (content?.timeMs === undefined && (content?.mtimeMs ?? 0) <= pushed.mtimeMs);
    if (isSame && isUntold && entry.mtimeMs !== undefined && (this.#ranks.get(path) ?? 0) < rankOf(pushed)) {
      this.add(path, entry);
      this.#ranks.set(path, rankOf(pushed));
    }
    const own =
      entry.kind === "link"
        ? this.links.get(path)
        : (entry.kind === "file" ? this.files : this.folders).get(path);
    return (
      isSame &&
      (entry.mtimeMs === undefined ||
        (own?.mtimeMs === entry.mtimeMs &&
          (entry.kind === "link" || (own && "mode" in own && own.mode === entry.mode))))
    );
  }

  isBelowLink(path: string): boolean {
    if (this.links.size === 0) return false;
    for (let above = parentName(path); above !== ""; above = parentName(above)) {
      if (this.links.has(above)) return true;
    }
    return false;
  }

  /** A server offers what its links lead to as files. An archive has the links instead. */
  replacesWithLink(path: string): boolean {
    return this.links.has(path) || this.isBelowLink(path);
  }

  /** For a `Target`. */
  chosenFor(path: string): Partial<FileEntry> {
    return this.files.get(path) ?? USUAL;
  }
}

/** Whether another server has a newer regular file at the path of this row. */
function isOutranked(row: ServerRow, listed: (path: string) => Content | undefined): boolean {
  if (row.kind === "folder")
    return row.path !== "" && listed(row.path) !== undefined && !isAlias(listed(row.path));
  const mtimeMs = listed(row.path)?.mtimeMs;
  if (mtimeMs === undefined || mtimeMs <= row.mtimeMs) return false;
  return row.kind === "file" || row.fileMtimeMs === undefined || mtimeMs > row.fileMtimeMs;
}

function beats(row: ServerRow, rival: ServerRow): boolean {
  if (Boolean(row.outdated) !== Boolean(rival.outdated)) return !row.outdated;
  return row.mtimeMs > rival.mtimeMs;
}
