import { asDfrError } from "../../core/errors.ts";
import type { Content } from "../../model/entry.ts";
import type { Job } from "../../transfer/job.ts";
import { CompactList } from "../../transfer/read/compact-list.ts";
import type { PlannedFile } from "../../transfer/read/destination.ts";
import type { Failure, FetchResult } from "../../transfer/types.ts";

/** Judges by size and time only while one side has no hash. */
export function isResultOf(result: FetchResult, content: Content): boolean {
  if (result.sha256 !== undefined && content.sha256 !== undefined) return result.sha256 === content.sha256;
  return result.size === content.size && result.mtimeMs === content.mtimeMs;
}

/** What has become of the files of one fetched folder, over all rounds. */
export class TreeOutcomes {
  files = new CompactList<FetchResult>();
  readonly failures: Failure[] = [];
  /** Files that were not there to be fetched. They count as failures only if the folder still lists them. */
  readonly missed = new Map<string, Failure>();
  /** Names whose path held a file before this fetch wrote it. */
  readonly replaced = new Set<string>();
  /** Some file has arrived in another version than the listed one. */
  deviated = false;

  readonly #job: Job;

  constructor(job: Job) {
    this.#job = job;
  }

  done({ content, oldSize }: PlannedFile, result: FetchResult): void {
    this.files.push(result);
    if (!content || !isResultOf(result, content)) this.deviated = true;
    if (result.status === "fetched" && oldSize !== undefined) this.replaced.add(result.name);

    this.#job.emit({ type: "done", result });
  }

  /** For a link or a folder, after the last round. */
  doneWithEntry(result: FetchResult): void {
    this.files.push(result);
    this.#job.emit({ type: "done", result });
  }

  failed(name: string, cause: unknown): void {
    this.#job.signal.throwIfAborted();
    const failure = { name, error: asDfrError(cause) };
    if (failure.error.kind === "not-found") this.missed.set(name, failure);
    else this.#report(failure);
  }

  /** Drops results that no longer hold. */
  withdraw(results: readonly FetchResult[]): void {
    const names = new Set(results.map(({ name }) => name));
    if (names.size > 0) this.files = this.files.filter(({ name }) => !names.has(name));
  }

  /** No further round will come. */
  reportMissed(): void {
    for (const failure of this.missed.values()) this.#report(failure);
    this.missed.clear();
  }

  #report(failure: Failure): void {
    this.failures.push(failure);
    this.#job.emit({ type: "failed", ...failure });
  }
}
