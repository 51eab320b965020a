import path from "node:path";
import * as v from "valibot";
import { readToken } from "../auth/tokens.ts";
import type { RepositoryStatus } from "../codec/native/directory-messages.ts";
import { COMPRESS_MODES } from "../codec/native/range-messages.ts";
import { DIRECTORY_PORT, parseDirectories } from "../core/address.ts";
import { option, REMEDIES } from "../core/advice.ts";
import { DfrError } from "../core/errors.ts";
import { Count, PositiveCount, Sha256 } from "../core/fields.ts";
import { baseName, quoted } from "../core/names.ts";
import { validate } from "../core/validate.ts";
import { Copies, LIFETIME_MS_MAX, RecordAttributes } from "../model/entry.ts";
import { Directories } from "../net/native/directories.ts";
import { Job } from "../transfer/job.ts";
import { ServerFinder } from "../transfer/locate/server-finder.ts";
import type {
  DownloadOptions,
  FetchResult,
  FileInfo,
  FileVersion,
  JobOptions,
  KeepOptions,
  KeepResult,
  PushOptions,
  PushResult,
  PushTreeOptions,
  PushTreeResult,
  RemoveOptions,
  TreeResult,
  WaitOptions,
} from "../transfer/types.ts";
import type { CheckResult } from "./check.ts";
import { checkedName } from "./checked-name.ts";
import { type FileRequest, fetchFile, pathInFolder, sharingOf } from "./fetch/fetch-file.ts";
import { fetchMany } from "./fetch/fetch-many.ts";
import { withStreams } from "./fetch/streams.ts";
import type { RetireOptions, RetireResult } from "./retire.ts";
import type { ScopedToken, TokenOptions } from "./token.ts";
import type {
  ClientOptions,
  FetchOptions,
  FetchTreeOptions,
  FetchTreeResult,
  FolderInfo,
  ListOptions,
  RemoveResult,
  RemoveTreeResult,
} from "./types.ts";

const Duration = v.optional(v.pipe(v.number(), v.minValue(0)));
const Options = v.object({
  timeoutMs: Duration,
  wait: v.optional(v.boolean()),
  allowPartial: v.optional(v.boolean()),
  copies: v.optional(Copies),
  expireMs: v.nullish(v.pipe(PositiveCount, v.maxValue(LIFETIME_MS_MAX))),
  ifAbsent: v.optional(v.boolean()),
  attributes: v.optional(RecordAttributes),
  seeds: v.optional(v.array(v.pipe(v.string(), v.nonEmpty()))),
  followLinks: v.optional(v.boolean()),
  include: v.optional(v.array(v.string())),
  exclude: v.optional(v.array(v.string())),
  archive: v.optional(v.boolean()),
  delete: v.optional(v.boolean()),
  dryRun: v.optional(v.boolean()),
  whole: v.optional(v.boolean()),
  compress: v.optional(v.picklist(COMPRESS_MODES)),
  sha256: v.optional(Sha256),
  share: v.optional(v.union([v.boolean(), v.object({ lingerMs: Duration, port: v.optional(Count) })])),
});

function checkedFileToFetch(name: string): string {
  if (name === "." || (typeof name === "string" && name.endsWith("/")))
    throw new DfrError("invalid", `${quoted(name)} cannot be a file's name. ${REMEDIES.fetchFolder}`);
  return checkedName(name);
}

/** "" stands for the top, however that was spelled. */
function checkedFolder(prefix: string): string {
  const trimmed = prefix.replace(/\/+$/, "");
  return trimmed === "" || trimmed === "." ? "" : checkedName(trimmed);
}

/**
 * A client of one repository. It holds no connection between calls, so there is nothing to close,
 * and calls may overlap. Each rejects with a `DfrError`, or with the reason of its `signal`.
 */
export class DfrClient {
  readonly #directories: Directories;

  constructor(options: ClientOptions = {}) {
    const directory = options.directory ?? (process.env.DFR_ADDR || `127.0.0.1:${DIRECTORY_PORT}`);
    const addresses = parseDirectories(directory);
    if (!addresses)
      throw new DfrError("invalid", `${quoted(directory)} is not host, host:port or [v6]:port.`);
    const token = options.token ?? readToken(undefined, process.env.DFR_TOKEN);
    this.#directories = new Directories({ addresses, token, ca: options.ca });
  }

  // Each method loads what only it needs, which keeps a small fetch quick to start.

  async fetch(name: string, options: FetchOptions = {}): Promise<FetchResult> {
    const request = { name: checkedFileToFetch(name), sha256: options.sha256 };
    return this.#run(options, (job) =>
      withStreams(async (open) =>
        fetchFile(job, { ...request, to: options.to && (await open(options.to)) }, await sharingOf(job)),
      ),
    );
  }

  /** Several names over the same connections. Those that go to a function are fetched one after another. */
  async fetchMany(
    requests: readonly FileRequest[],
    options: DownloadOptions = {},
  ): Promise<TreeResult<FetchResult>> {
    for (const request of requests)
      validate(Options, { ...request, name: checkedFileToFetch(request.name) }, "the request");
    return this.#run(options, (job) => fetchMany(job, requests));
  }

  /** Every file below a folder of the repository; "" is all. Local files with the right bytes are left alone. */
  async fetchTree(prefix: string, options: FetchTreeOptions = {}): Promise<FetchTreeResult> {
    return this.fetchTrees([{ prefix, to: options.to, sha256: options.sha256 }], options);
  }

  /** Several folders. It writes nothing if two files would get one path. */
  async fetchTrees(
    requests: readonly { readonly prefix: string; readonly to?: string; readonly sha256?: string }[],
    options: Omit<FetchTreeOptions, "to" | "sha256"> = {},
  ): Promise<FetchTreeResult> {
    const trees = requests.map((request) => {
      const prefix = checkedFolder(request.prefix);
      const { sha256 } = validate(Options, request, "the request");
      return {
        prefix,
        sha256,
        archive: options.archive,
        to: request.to ?? (prefix === "" ? "." : pathInFolder(".", prefix)),
      };
    });
    const { fetchTrees } = await import("./mirror/fetch-tree.ts");
    return this.#run(options, (job) => fetchTrees(job, trees, options));
  }

  /** `source` is a local file's path, or the bytes. A file's name defaults to its path's last part. */
  async push(
    source: string | Uint8Array | AsyncIterable<Uint8Array>,
    name?: string,
    options: PushOptions = {},
  ): Promise<PushResult> {
    const given = name ?? "";
    const intoFolder = given === "" || given.endsWith("/");
    if (intoFolder && typeof source !== "string")
      throw new DfrError("invalid", "Bytes need a name to be pushed under.");
    const checked = checkedName(intoFolder ? given + path.basename(source as string) : given);
    const { pushFile } = await import("./push-file.ts");
    return this.#run(options, async (job) => {
      const result = await pushFile(job, source instanceof Uint8Array ? [source] : source, checked, options);
      job.emit({ type: "done", result });
      return result;
    });
  }

  /** Every file below a local folder, under `prefix`: by default the folder's own name; "" is the top. */
  async pushTree(folder: string, prefix?: string, options: PushTreeOptions = {}): Promise<PushTreeResult> {
    const checked = checkedFolder(prefix ?? baseName(path.resolve(folder).replaceAll(path.sep, "/")));
    const { pushTree } = await import("./push-tree.ts");
    return this.#run(options, (job) => pushTree(job, folder, checked, options));
  }

  /** Removes a name from every writable server. The result names those that still have it. */
  async remove(name: string, options: RemoveOptions = {}): Promise<RemoveResult> {
    const { removeName } = await import("./remove.ts");
    const { removed: _, ...result } = await this.#run(options, (job) =>
      removeName(job, checkedName(name), { ...options, recursive: false }),
    );
    return result;
  }

  /** Removes a folder with all that it holds, or a file of that name, from every writable server. */
  async removeTree(folder: string, options: RemoveOptions = {}): Promise<RemoveTreeResult> {
    const checked = checkedName(checkedFolder(folder) || folder);
    const { removeName } = await import("./remove.ts");
    return this.#run(options, (job) => removeName(job, checked, { ...options, recursive: true }));
  }

  /** Sets the copies wanted and the expiry of a file, or of every file below a folder; "" is all. */
  async keep(prefix: string, options: KeepOptions): Promise<TreeResult<KeepResult>> {
    const checked = checkedFolder(prefix);
    const { keepNames } = await import("../transfer/write/keep.ts");
    return this.#run(options, (job) => keepNames(job, checked, options));
  }

  /** The names that start with `prefix`, in order, a page at a time. */
  list(prefix?: string, options?: JobOptions & { depth?: undefined }): AsyncGenerator<FileInfo>;
  list(prefix: string, options: ListOptions): AsyncGenerator<FileInfo | FolderInfo>;
  async *list(prefix = "", options: ListOptions = {}): AsyncGenerator<FileInfo | FolderInfo> {
    const { depth } = options;
    if (depth !== undefined && !(Number.isSafeInteger(depth) && depth > 0))
      throw new DfrError("invalid", `Give ${option("depth")} a whole number, 1 or more.`);
    const { listAll } = await import("../transfer/locate/listing.ts");
    const job = new Job(this.#directories, options);
    try {
      const files = listAll(job, prefix);
      yield* depth === undefined ? files : (await import("./depth.ts")).toDepth(files, { prefix, depth });
    } finally {
      job.end();
    }
  }

  /** Resolves once a whole file of that name exists, without fetching it. */
  async wait(
    name: string,
    options: WaitOptions & { sha256?: string } = {},
  ): Promise<FileVersion & { name: string }> {
    const wanted = { name: checkedName(name), sha256: options.sha256 };
    const { versionOf } = await import("../transfer/locate/listing.ts");
    return this.#run({ ...options, wait: true }, async (job) => {
      const finder = new ServerFinder(job, wanted);
      for (;;) {
        const location = await finder.locate(job.signal);
        const facts = wanted.sha256 ? await finder.describe(job.signal) : location.content;
        if (!wanted.sha256 || facts?.sha256 === wanted.sha256)
          return { name: location.name, ...versionOf(facts) };
        if (!facts) throw new DfrError("other", `The server of ${quoted(name)} offers no hashes.`);
      }
    });
  }

  /** Makes a token that is limited to some names and expires. This client must have the servers' own. */
  async token(options: TokenOptions & JobOptions): Promise<ScopedToken> {
    const { makeToken } = await import("./token.ts");
    return this.#run({ signal: options.signal }, (job) => makeToken(job, options));
  }

  /** Finds the names that start with `prefix` and are short of copies, damaged, in conflict or away. */
  async check(prefix = "", options: JobOptions = {}): Promise<CheckResult> {
    const { checkNames } = await import("./check.ts");
    return this.#run(options, (job) => checkNames(job, prefix));
  }

  /** Resolves when the server at `address` may be switched off. If it rejects, the server stays in service. */
  async retire(address: string, options: RetireOptions = {}): Promise<RetireResult> {
    const { retireServer } = await import("./retire.ts");
    return this.#run({ signal: options.signal }, (job) => retireServer(job, address, options));
  }

  /** The servers, the slots in use and the queues. */
  async status(options: JobOptions = {}): Promise<RepositoryStatus> {
    const { currentStatus } = await import("../transfer/locate/listing.ts");
    return this.#run(options, currentStatus);
  }

  #run<T>(options: Job["options"], work: (job: Job) => Promise<T>): Promise<T> {
    validate(Options, options, "the options");
    return Job.run(this.#directories, options, work);
  }
}
