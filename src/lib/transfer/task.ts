import { DfrError } from "../core/errors.ts";
import { isManifestName, quoted } from "../core/names.ts";
import { onAbort } from "../core/tasks.ts";
import type { ConnectionPool } from "../net/native/connection-pool.ts";
import { hasZstd } from "../runtime/builtins.ts";
import type { Seeds } from "./delta/seeds.ts";
import type { Locator } from "./locate/locator.ts";
import { StalePartials } from "./read/partial/stale-partials.ts";
import type { DownloadOptions, ProgressEvent } from "./types.ts";
/** What the files of one call have in common, whoever makes it: a client, a gateway or repair. */
export abstract class Task {
  abstract readonly pool: ConnectionPool;
  abstract readonly locator: Locator;
  readonly options: DownloadOptions;
  readonly stalePartials = new StalePartials();
  /** Servers that could not be connected to, so that each further file need not find that out again. */
  readonly downServers = new Map<string, { error: DfrError; address: string; untilMs: number }>();
  /** The names whose copies differ, and of which the user has been told. */
  readonly conflicts = new Set<string>();
  /** Made by the first file that looks for its bytes on this machine. */
  seeds: Seeds | undefined;
  readonly #abort = new AbortController();
  #movedAtMs = performance.now();
  #lastNotice: string | undefined;

  /** The caller must `end` it. */
  protected constructor(options: DownloadOptions) {
    const { signal } = options;
    signal?.throwIfAborted();
    this.options = hasZstd() ? options : { ...options, compress: "off" };
    onAbort(
      this.signal,
      onAbort(signal, () => this.#abort.abort(signal?.reason)),
    );
  }

  end(): void {
    this.#abort.abort(new DfrError("other", "The job has ended."));
  }

  get signal(): AbortSignal {
    return this.#abort.signal;
  }

  /** What is left of the timeout, which counts only time in which no bytes arrive. */
  get waitLeftMs(): number {
    return (this.options.timeoutMs ?? Number.POSITIVE_INFINITY) - (performance.now() - this.#movedAtMs);
  }

  bytesMoved(): void {
    this.#movedAtMs = performance.now();
  }

  emit(event: ProgressEvent): void {
    // To users, a manifest is no file.
    if (event.type === "progress" && isManifestName(event.name)) return;
    this.options.onProgress?.(event);
  }

  notice(message: string): void {
    this.emit({ type: "notice", message });
  }

  /** For a notice that each look at the directory may bring again. */
  noticeOnce(message: string): void {
    if (message !== this.#lastNotice) this.notice(message);
    this.#lastNotice = message;
  }
}

export function timeoutError(task: Task, name: string, what: string): DfrError {
  const seconds = Math.round(task.options.timeoutMs ?? 0) / 1000;
  return new DfrError("busy", `Gave up after ${seconds} s of waiting for ${quoted(name)}: ${what}.`);
}
