import type { ListedFile } from "../../codec/native/directory-messages.ts";
import { PIECE_BYTES } from "../../codec/native/pieces.ts";
import { debug } from "../../core/log.ts";
import { forEachConcurrently } from "../../core/tasks.ts";
import type { Job } from "../../transfer/job.ts";
import { NameFetcher } from "../../transfer/name-fetcher.ts";
import { type Placed, refuseTwin } from "../fetch/collisions.ts";
import { prepareFile } from "../fetch/destination.ts";
import { LocalContents } from "./local-contents.ts";
import { copyLocally } from "./local-copies.ts";
import { Pipeline } from "./pipeline.ts";
import { bytesOf, isKnown, type KnownFile, type PlannedFile } from "./plan.ts";
import { needsOwnFetch, PIPELINED_BYTES_MAX, sortByContent } from "./routes.ts";
import type { TreeOutcomes } from "./tree-outcomes.ts";
import { skipUnchanged } from "./unchanged.ts";

/** Of the files that are fetched by themselves, the smaller ones spend most of their time on round trips. */
const SMALL_FILES_AT_ONCE = 12;
const LARGE_FILES_AT_ONCE = 4;

export interface ObtainerOptions {
  /** Each file must have its listed hash, even if there is a newer version. */
  readonly pinned: boolean;
  /** Only reports what it would do. */
  readonly dryRun: boolean;
  /** Every file of the folder. Sharing clients with the same list form one swarm. */
  readonly listed: Iterable<ListedFile>;
  /** Resolves to those of the files that the folder still has. */
  stillListed(files: readonly PlannedFile[]): Promise<readonly PlannedFile[]>;
}

/** Gets each file in the cheapest way: leaves it alone, copies it from a local file, or fetches it. */
export class Obtainer {
  readonly #job: Job;
  readonly #outcomes: TreeOutcomes;
  readonly #options: ObtainerOptions;

  constructor(job: Job, outcomes: TreeOutcomes, options: ObtainerOptions) {
    this.#job = job;
    this.#outcomes = outcomes;
    this.#options = options;
  }

  /** `searched` is a local folder that may hold the files under other names. */
  async obtain(files: readonly PlannedFile[], searched?: string): Promise<void> {
    const job = this.#job;
    const outcomes = this.#outcomes;
    const { dryRun } = this.#options;
    const { whole } = job.options;
    const local = new LocalContents(job);
    const wanted = whole ? files : await skipUnchanged(job, files, { outcomes, local, dryRun });
    if (dryRun) return this.#pretend(wanted);
    if (whole) return this.#transfer(wanted);
    await local.search(wanted, outcomes.files, searched);
    const { copies, repeats, distinct } = sortByContent(wanted, local);
    debug(`${distinct.length} files are to be fetched, and ${copies.length + repeats.length} copied.`);
    // Before any fetch, which could replace the file that a copy is made from.
    const uncopied = await copyLocally(job, copies, outcomes);
    await this.#transfer(uncopied.length === 0 ? distinct : distinct.concat(uncopied));
    await this.#transfer(await copyLocally(job, repeats, outcomes));
  }

  /** Only once the `earlier` files are written can the disk show whether it tells this one from them. */
  async obtainLookalike(file: PlannedFile, earlier: readonly Placed[]): Promise<void> {
    try {
      refuseTwin(file, earlier);
    } catch (error) {
      this.#outcomes.failed(file.name, error);
      return;
    }
    await this.obtain([file]);
  }

  #pretend(files: readonly PlannedFile[]): void {
    for (const file of files) {
      const { name, path } = file;
      const { size = 0, mtimeMs = 0, sha256 } = file.content ?? {};
      const nothingMoved = { resumedBytes: 0, reusedBytes: 0, wireBytes: 0, sources: [] };
      this.#outcomes.done(file, {
        name,
        path,
        status: "fetched",
        size,
        mtimeMs,
        sha256,
        verified: "none",
        ...nothingMoved,
      });
    }
  }

  /** Resolves to the files that the folder's swarm has not brought. */
  async #share(wanted: readonly PlannedFile[]): Promise<readonly PlannedFile[]> {
    const outcomes = this.#outcomes;
    const { shareFolder } = await import("./swarm/folder-swarm.ts");
    return shareFolder(this.#job, {
      listed: this.#options.listed,
      wanted,
      finished: outcomes.files,
      onFetched: (file, result) => outcomes.done(file, result),
    });
  }

  async #transfer(wanted: readonly PlannedFile[]): Promise<void> {
    const job = this.#job;
    const files = job.options.share && wanted.length > 0 ? await this.#share(wanted) : wanted;
    const treeBytes = bytesOf(files);
    const pipelined: KnownFile[] = [];
    const alone: PlannedFile[] = [];
    const unknown: PlannedFile[] = [];
    for (const file of files) {
      if (!isKnown(file)) unknown.push(file);
      else if (needsOwnFetch(file, job.options, treeBytes) || this.#mayResume(file)) alone.push(file);
      else pipelined.push(file);
    }
    const [left] = await allFinished(
      new Pipeline(job, this.#outcomes).run(pipelined),
      this.#fetchAlone(alone),
    );
    // These may have to wait, and so come last. Each removed one would be waited for a moment, which adds up.
    const last = unknown.concat(left);
    await this.#fetchAlone(last.length > SMALL_FILES_AT_ONCE ? await this.#options.stillListed(last) : last);
  }

  #mayResume({ fresh, path, content }: KnownFile): boolean {
    return !fresh && content.size > PIECE_BYTES && this.#job.stalePartials.has(path);
  }

  /** The careful way: each file queues, resumes and goes on to other servers by itself. */
  async #fetchAlone(files: readonly PlannedFile[]): Promise<void> {
    const isSmall = ({ content }: PlannedFile): boolean =>
      content !== undefined && content.size <= PIPELINED_BYTES_MAX;
    const fetchOne = (file: PlannedFile): Promise<void> =>
      this.#outcomes.attempt(file, () => {
        const { name, path, content } = file;
        prepareFile(path);
        const sha256 = this.#options.pinned ? content?.sha256 : undefined;
        return new NameFetcher(this.#job, {
          name: (file.copies === 0 && content?.target) || name,
          sha256,
          listed: true,
        })
          .toFile(path)
          .then((result) => ({ ...result, name }));
      });
    await allFinished(
      forEachConcurrently(files.filter(isSmall), SMALL_FILES_AT_ONCE, fetchOne),
      forEachConcurrently(
        files.filter((file) => !isSmall(file)),
        LARGE_FILES_AT_ONCE,
        fetchOne,
      ),
    );
  }
}

/** Like `Promise.all`, but after a failure it lets the other finish, so that no working file is left open. */
async function allFinished<A, B>(a: Promise<A>, b: Promise<B>): Promise<[A, B]> {
  await Promise.allSettled([a, b]);
  return [await a, await b];
}
