import type { CompressMode } from "../codec/native/range-messages.ts";
import type { DfrError } from "../core/errors.ts";
import type { FilterOptions } from "../core/name-filter.ts";

export interface JobOptions {
  /** The call then rejects with the signal's reason. What was fetched or pushed so far can be resumed. */
  readonly signal?: AbortSignal;
  readonly onProgress?: (event: ProgressEvent) => void;
}

export interface WaitOptions extends JobOptions {
  /** Bounds waiting, not transferring. */
  readonly timeoutMs?: number;
  /** Takes what there is while a server is away, though that may be incomplete or out of date. */
  readonly allowPartial?: boolean;
}

export interface ShareOptions {
  /** The longest stay after the fetch, while others still need pieces. */
  readonly lingerMs?: number;
  /** Default: any free port. */
  readonly port?: number;
  /** PEM. Needed to share in a repository that uses TLS. */
  readonly tls?: { readonly cert: string; readonly key: string };
}

export interface DownloadOptions extends WaitOptions {
  /** `true` also waits for a name that does not exist yet; `false` never queues. Unset, a busy file is queued for. */
  readonly wait?: boolean;
  readonly share?: boolean | ShareOptions;
  /** Whether servers compress what they send. Default: `auto`, while the link is the limit and the bytes shrink. */
  readonly compress?: CompressMode;
  /** Local files and folders whose bytes may be reused, beside the old destination. */
  readonly seeds?: readonly string[];
  /** Reuses nothing that is here already. */
  readonly whole?: boolean;
}

/** Gets checked bytes, in order. The next call waits for the promise of this one. */
export interface ByteWriter {
  (bytes: Uint8Array): void | Promise<void>;
  /** Set it if the writer is done with the bytes when its call resolves. Their memory is then used again. */
  readonly reuseBuffers?: boolean;
}

export interface FetchResult {
  readonly name: string;
  /** Absent when the bytes went to a function. */
  readonly path?: string;
  readonly status: "fetched" | "unchanged";
  /** Only with `archive`, for an entry that is no file. A folder is reported if it is empty and had to be made. */
  readonly kind?: "link" | "folder";
  /** What a link says. */
  readonly target?: string;
  readonly size: number;
  readonly mtimeMs: number;
  /** Absent when the server had not hashed the file yet. */
  readonly sha256?: string;
  /** The strongest check made. `none` only from a server that offers no checksums. */
  readonly verified: "sha256" | "crc32" | "none";
  /** In a tree: the digest of the pushed version that the file is part of. */
  readonly digest?: string;
  /** Bytes that an earlier run had left, and that were not fetched again. */
  readonly resumedBytes: number;
  /** Bytes that were taken from local files in place of the network. */
  readonly reusedBytes: number;
  /** Bytes that servers and sharers sent for this file, as they crossed the network. */
  readonly wireBytes: number;
  readonly sources: readonly { readonly address: string; readonly bytes: number; readonly sharer: boolean }[];
}

export interface PushResult {
  readonly name: string;
  readonly status: "pushed" | "unchanged";
  readonly size: number;
  readonly sha256: string;
  /** The addresses of the servers that have it now. */
  readonly servers: readonly string[];
  /** The addresses of servers that keep an older version, if any do: they are read-only, away, or failed. */
  readonly outdated?: readonly string[];
  /** Bytes that every one of those servers took from files that it had. */
  readonly reusedBytes: number;
  /** What crossed the network for this file, to all servers together. */
  readonly wireBytes: number;
  /** When it will be removed, if the push asked for that. */
  readonly expiresMs?: number;
  /** Of the folder's version that it is part of. */
  readonly digest?: string;
}

/** Something in a pushed folder that was left out. */
export interface Skipped {
  /** The name that it would have had. */
  readonly name: string;
  readonly path: string;
  readonly reason: string;
}

/** A file, link or folder that a mirror has removed because its source lacks it. */
export interface Removed {
  readonly name: string;
  /** The local path, for a fetch. */
  readonly path?: string;
}

export interface Failure {
  readonly name: string;
  readonly error: DfrError;
}

export type WaitReason = "unknown" | "settling" | "queued" | "hashing" | "directory" | "away";

export type ProgressEvent =
  /** The size of a job of many files, once it is known. */
  | { readonly type: "planned"; readonly files: number; readonly bytes: number }
  | {
      readonly type: "waiting";
      readonly name: string;
      readonly reason: WaitReason;
      readonly position?: number;
      /** With the reason `away`: the addresses of the servers that are waited for. */
      readonly servers?: readonly string[];
    }
  /** `bytes` falls back when a changed file is begun again. */
  | {
      readonly type: "progress";
      readonly name: string;
      readonly bytes: number;
      readonly size: number;
      /** For a pushed folder, whose files are done only all at once: how many have arrived. */
      readonly files?: number;
    }
  /** Something that the job gets over by itself, such as a source that failed. */
  | { readonly type: "notice"; readonly message: string }
  | { readonly type: "done"; readonly result: FetchResult | PushResult }
  | ({ readonly type: "removed" } & Removed)
  | ({ readonly type: "skipped" } & Skipped)
  | ({ readonly type: "failed" } & Failure);

export interface MirrorOptions extends FilterOptions {
  /** Keeps links as links, empty folders, permission bits and modification times, as `rsync -a` does. */
  readonly archive?: boolean;
  /** After all else has succeeded, removes what the source lacks. What the filter leaves out stays. */
  readonly delete?: boolean;
  /** Changes nothing, and gives the results that a real run would. */
  readonly dryRun?: boolean;
}

export interface PushOptions extends JobOptions {
  /** How many distinct servers must get it, and keep it. Default: one must get it, and the name keeps its number. */
  readonly copies?: number;
  /** It is removed everywhere after this long. `null` means never. Default: the server's rule for the name. */
  readonly expireMs?: number | null;
  /** Rejects with `denied` if the name exists on any server. Of two such pushes at once, exactly one succeeds. */
  readonly ifAbsent?: boolean;
  /** Text to record with this version of a single file; at most 4096 characters as JSON. */
  readonly attributes?: Readonly<Record<string, string>>;
  /** Sends every byte, and builds nothing from files that the servers have. */
  readonly whole?: boolean;
  /** Default: `auto`, which compresses while the link is the limit and the bytes shrink. */
  readonly compress?: CompressMode;
}

export interface PushTreeOptions extends PushOptions, MirrorOptions {
  /** Keeps links as links, empty folders, permission bits and modification times. */
  readonly archive?: boolean;
  /** Also follows links that lead out of the folder. */
  readonly followLinks?: boolean;
  /** Publishes the rest if some entries fail. Without it, nothing is published then. */
  readonly allowPartial?: boolean;
}

export interface PushTreeResult extends TreeResult<PushResult> {
  /** If everything was skipped, there is also a failure. */
  readonly skipped: readonly Skipped[];
  readonly removed: readonly Removed[];
  /** With `archive`: the links and folders that were made or changed. */
  readonly entries: readonly { readonly name: string; readonly kind: "link" | "folder" }[];
  /** Of the version. Absent if the files were published one by one, for an older server. */
  readonly digest?: string;
}

/** In a fetch, one failed file does not stop the rest. */
export interface TreeResult<Result> {
  readonly files: readonly Result[];
  readonly failures: readonly Failure[];
}

export interface KeepOptions extends JobOptions {
  /** What is left out stays as it is. */
  readonly copies?: number;
  /** Counted from now. `null` means never. */
  readonly expireMs?: number | null;
}

export interface KeepResult {
  readonly name: string;
  readonly status: "kept";
  /** For an entry that is no file. A folder is reported only if it holds no file or link. */
  readonly kind?: "link" | "folder";
  readonly copiesWanted: number;
  readonly expiresMs?: number;
  /** The addresses of the servers that have recorded it. */
  readonly servers: readonly string[];
}

export interface RemoveOptions extends JobOptions {
  /** Removes nothing, and gives the result that a real run would. */
  readonly dryRun?: boolean;
}

export interface FileVersion {
  /** These are absent for a server that knows no extension; `sha256` also until the file is hashed. */
  readonly size?: number;
  readonly mtimeMs?: number;
  readonly sha256?: string;
}

export interface FileInfo extends FileVersion {
  readonly name: string;
  /** Servers that a fetch could use. */
  readonly copies: number;
  /** These three are absent for a file that was put in its folder by hand. */
  readonly copiesWanted?: number;
  readonly expiresMs?: number;
  readonly attributes?: Readonly<Record<string, string>>;
  /** Some server has other bytes under this name. */
  readonly conflict: boolean;
  /** A server that is away has a newer version. */
  readonly outdated?: boolean;
  /** Every current copy has been damaged on its server's disk. */
  readonly damaged?: boolean;
  /** Every server's version, when there is a conflict. */
  readonly versions?: readonly (FileVersion & { readonly address: string })[];
}
