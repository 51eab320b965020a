import { PIECE_BYTES } from "../../codec/native/pieces.ts";
import { isKind } from "../../core/errors.ts";
import { debug } from "../../core/log.ts";
import { forEachConcurrently } from "../../core/tasks.ts";
import type { Task } from "../task.ts";
import type { FetchResult } from "../types.ts";
import { NameFetcher } from "./alone/name-fetcher.ts";
import { refuseTwin } from "./collisions.ts";
import type { Destination, Entry, KnownFile, PlannedFile } from "./destination.ts";
import { bytesOf, isKnown } from "./destination.ts";
import { planFiles } from "./fetch-plan.ts";
import { prepareFile, unchangedResult } from "./landing.ts";
import { LocalContents } from "./local/local-contents.ts";
import { copyLocally } from "./local/local-copies.ts";
import { skipUnchanged } from "./local/unchanged.ts";
import { Pipeline } from "./pipeline/pipeline.ts";
import { needsOwnFetch, PIPELINED_BYTES_MAX, sortByContent } from "./routes.ts";
import type { Sharing } from "./swarm/sharing.ts";

/** Of the files that are fetched by themselves, the smaller ones spend most of their time on round trips. */
const SMALL_FILES_AT_ONCE = 12;
const LARGE_FILES_AT_ONCE = 4;
/** Names that no server has yet. They must not hold up each other, or the rest. */
const AWAITED_AT_ONCE = 64;

export interface FetchTerms {
  /** Only reports what it would do. */
  readonly dryRun?: boolean;
  /** Set if the entries are those of a folder's snapshot. A name that has gone is then not waited for. */
  readonly folder?: {
    /** Every file of it. Sharing clients with the same list form one swarm. */
    readonly listed: Iterable<Entry>;
    /** Resolves to those of the files that it still has. */
    stillListed(files: readonly PlannedFile[]): Promise<readonly PlannedFile[]>;
    /** Throws if the directory is lost, since every further file would only wait and fail alike. */
    demandDirectory(): Promise<unknown>;
  };
}

/**
 * The one way to get files onto a disk, for `cl` and for repair. Each comes in the cheapest way: it is left
 * alone, copied from a local file, or fetched in a swarm, in the pipeline, or by itself. Whichever way it
 * comes, it ends in `land`.
 */
export class Fetcher {
  readonly #task: Task;
  readonly #into: Destination;
  readonly #terms: FetchTerms;
  readonly #sharing: Sharing | undefined;

  constructor(task: Task, into: Destination, terms: FetchTerms = {}, sharing?: Sharing) {
    this.#task = task;
    this.#into = into;
    this.#terms = terms;
    this.#sharing = sharing;
  }

  /** Tells the destination what has become of each entry. One that fails does not stop the rest. */
  async fetch(entries: Iterable<Entry>): Promise<void> {
    for await (const { files, lookalikes } of planFiles(entries, this.#into, this.#task.options)) {
      await this.#obtain(files);
      // Only once the earlier files are written can the disk show whether it tells these from them.
      for (const { file, earlier } of lookalikes) {
        try {
          refuseTwin(file, earlier);
        } catch (error) {
          this.#into.failed(file.name, error);
          continue;
        }
        await this.#obtain([file], { searches: false });
      }
    }
  }

  async #obtain(files: readonly PlannedFile[], { searches = true } = {}): Promise<void> {
    const [task, into] = [this.#task, this.#into];
    const { dryRun = false } = this.#terms;
    const { whole } = task.options;
    const local = new LocalContents(task);
    const wanted = whole ? files : await skipUnchanged(task, files, { into, local, dryRun });
    if (dryRun) return this.#pretend(wanted);
    if (whole) return this.#transfer(wanted);
    if (searches) await local.search(wanted, into);
    const { copies, repeats, distinct } = sortByContent(wanted, local);
    debug(`${distinct.length} files are to be fetched, and ${copies.length + repeats.length} copied.`);
    // Before any fetch, which could replace the file that a copy is made from.
    const uncopied = await copyLocally(task, copies, into);
    await this.#transfer(uncopied.length === 0 ? distinct : distinct.concat(uncopied));
    await this.#transfer(await copyLocally(task, repeats, into));
  }

  #pretend(files: readonly PlannedFile[]): void {
    for (const file of files) {
      const result = unchangedResult(file, file.content ?? { size: 0, mtimeMs: 0 }, "none");
      this.#into.done(file, { ...result, status: "fetched", reusedBytes: 0 });
    }
  }

  async #transfer(wanted: readonly PlannedFile[]): Promise<void> {
    if (wanted.length === 0) return;
    const [task, into] = [this.#task, this.#into];
    const { folder } = this.#terms;
    const files =
      (folder && (await this.#sharing?.shareFolder({ listed: folder.listed, wanted, into }))) ?? wanted;
    const allBytes = bytesOf(files);
    const pipelined: KnownFile[] = [];
    const alone: PlannedFile[] = [];
    const unknown: PlannedFile[] = [];
    for (const file of files) {
      if (!isKnown(file)) (folder ? unknown : alone).push(file);
      else if (needsOwnFetch(file, task.options, allBytes) || this.#mayResume(file)) alone.push(file);
      else pipelined.push(file);
    }
    const [left] = await allFinished(new Pipeline(task, into).run(pipelined), this.#fetchAlone(alone));
    // These may have to wait, and so come last. Each removed one would be waited for a moment, which adds up.
    const last = unknown.concat(left);
    await this.#fetchAlone(
      folder && last.length > SMALL_FILES_AT_ONCE ? await folder.stillListed(last) : last,
    );
  }

  #mayResume({ fresh, path, content }: KnownFile): boolean {
    return !fresh && content.size > PIECE_BYTES && this.#task.stalePartials.has(path);
  }

  /** The careful way: each file queues, resumes and goes on to other servers by itself. */
  async #fetchAlone(files: readonly PlannedFile[]): Promise<void> {
    const { folder } = this.#terms;
    const fetchOne = async (file: PlannedFile): Promise<void> => {
      const { name, sha256, copies, content } = file;
      let result: FetchResult;
      try {
        prepareFile(file.path);
        // An alias of an older version no longer leads to its file.
        const wanted = {
          name: (copies === 0 && content?.target) || name,
          sha256,
          listed: folder !== undefined,
        };
        result = await new NameFetcher(this.#task, wanted, this.#sharing).toFile({ ...file, fresh: false });
      } catch (error) {
        if (isKind(error, "unreachable")) await folder?.demandDirectory();
        return this.#into.failed(name, error);
      }
      this.#into.done(file, { ...result, name });
    };
    const {
      small = [],
      large = [],
      awaited = [],
    } = Object.groupBy(files, ({ content }) => {
      if (!content) return folder ? "large" : "awaited";
      return content.size <= PIPELINED_BYTES_MAX ? "small" : "large";
    });
    await allFinished(
      forEachConcurrently(awaited, AWAITED_AT_ONCE, fetchOne),
      allFinished(
        forEachConcurrently(small, SMALL_FILES_AT_ONCE, fetchOne),
        forEachConcurrently(large, LARGE_FILES_AT_ONCE, fetchOne),
      ),
    );
  }
}

/** Like `Promise.all`, but after a failure it lets the other finish, so that no working file is left open. */
async function allFinished<A, B>(a: Promise<A>, b: Promise<B>): Promise<[A, B]> {
  await Promise.allSettled([a, b]);
  return [await a, await b];
}
