import { asDfrError, isKind } from "../../core/errors.ts";
import type { Job } from "../job.ts";
import type { Failure, FetchResult, PushResult, TreeResult } from "../types.ts";

/** The outcomes of a job of many files. */
export class Outcomes<Result extends FetchResult | PushResult> implements TreeResult<Result> {
  readonly files: Result[] = [];
  readonly failures: Failure[] = [];
  readonly #job: Job;

  constructor(job: Job) {
    this.#job = job;
  }

  done(result: Result): void {
    this.files.push(result);
    this.#job.emit({ type: "done", result });
  }

  failed(name: string, cause: unknown): void {
    this.#job.signal.throwIfAborted();
    const failure = { name, error: asDfrError(cause) };
    this.failures.push(failure);
    this.#job.emit({ type: "failed", ...failure });
  }

  /** After a failure that took the directory with it, every further file would only wait and fail alike. */
  async attempt(name: string, work: () => Promise<Result | undefined>): Promise<void> {
    try {
      const result = await work();
      if (result) this.done(result);
    } catch (error) {
      // A directory that we cannot get into is a failure of the whole job.
      if (!this.#job.directory.wasReached && isKind(error, "unreachable", "denied")) throw error;
      if (asDfrError(error).kind === "unreachable") await this.#job.directory.connection();
      this.failed(name, error);
    }
  }

  get result(): TreeResult<Result> {
    return { files: this.files, failures: this.failures };
  }
}
