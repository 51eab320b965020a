import type {
  ByteWriter,
  DownloadOptions,
  FetchResult,
  FileInfo,
  JobOptions,
  MirrorOptions,
  Removed,
  TreeResult,
} from "../transfer/types.ts";
import type { RemoveResult, RemoveTreeResult } from "../transfer/write/removal.ts";

export interface ClientOptions {
  /** `host`, `host:port` or `[v6]:port`; `dfrs://` in front for TLS; commas between several. Default: `DFR_ADDR`, or this machine. */
  readonly directory?: string;
  /** Default: `DFR_TOKEN`. */
  readonly token?: string;
  /** An authority to trust, as PEM. Giving it turns TLS on. */
  readonly ca?: string;
}

export interface FetchTreeResult extends TreeResult<FetchResult> {
  /** The same as `files`, without the memory of an array. */
  eachFile(): Iterable<FetchResult>;
  readonly removed: readonly Removed[];
  /** Of the pushed version that was fetched. Absent for a folder that was not pushed, or has been changed since. */
  readonly digest?: string;
}

export interface FetchTreeOptions extends DownloadOptions, MirrorOptions {
  /** Fetch only the pushed version with this digest. */
  readonly sha256?: string;
  /** The folder to write into. Default: the prefix's last part, in the current folder. */
  readonly to?: string;
}

export interface FetchOptions extends DownloadOptions {
  /** The file to write, or a function to hand the bytes to. Default: the name's last part, in the current folder. */
  readonly to?: string | ByteWriter;
  /** Fetch only the copy with this hash, and check the whole file against it. */
  readonly sha256?: string;
}

export type { RemoveResult, RemoveTreeResult };

export interface ListOptions extends JobOptions {
  /** How many levels to show, from the prefix's last slash on. Each deeper folder is one `FolderInfo`. */
  readonly depth?: number;
}

/** The totals of all the files below a folder. A flag is set if any of them has it. */
export interface FolderInfo extends Pick<FileInfo, "conflict" | "outdated" | "damaged"> {
  /** It ends with a slash. */
  readonly name: string;
  readonly folder: true;
  readonly files: number;
  /** Absent if some file's size is unknown. */
  readonly size?: number;
  /** Of the newest file. */
  readonly mtimeMs?: number;
  /** Of the file that has the fewest. */
  readonly copies: number;
}
