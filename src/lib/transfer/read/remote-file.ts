import type { Location } from "../../codec/native/directory-messages.ts";
import type { FileFacts } from "../../codec/native/file-messages.ts";
import type { ByteRange } from "../../codec/native/range-messages.ts";
import { changedError } from "../../codec/native/refusals.ts";
import { Condition } from "../../core/condition.ts";
import { DfrError } from "../../core/errors.ts";
import { debugError } from "../../core/log.ts";
import { onAbort } from "../../core/tasks.ts";
import type { ServerFinder, ServerSource } from "../locate/server-finder.ts";
import { closeServerSource } from "../locate/server-finder.ts";
import { isSameContent } from "./partial/resume-state.ts";
import { oneRange } from "./parts/plan.ts";
import { StreamSink } from "./parts/stream-sink.ts";
import { Transfer } from "./parts/transfer.ts";
import type { Source } from "./sources/source.ts";

/** One version of a file, open on some server, for a reader that passes its bytes on: a gateway or a door. */
export class RemoteFile {
  readonly facts: FileFacts;
  /** False for a server that offers no checksums. Its time and version are then made up. */
  readonly checked: boolean;
  readonly #finder: ServerFinder;
  readonly #signal: AbortSignal;
  #opened: ServerSource;

  private constructor(finder: ServerFinder, opened: ServerSource, signal: AbortSignal) {
    this.facts = opened.source.facts;
    this.checked = opened.source.checked;
    this.#finder = finder;
    this.#opened = opened;
    this.#signal = signal;
  }

  /** It holds a slot until `close`. */
  static async open(finder: ServerFinder, signal: AbortSignal): Promise<RemoteFile> {
    return new RemoteFile(finder, await finder.next(signal), signal);
  }

  get location(): Location {
    return this.#opened.slot.grant;
  }

  /** Call it once. See `readRange`. If the server fails, another with the same bytes goes on. */
  async *read({ start, end }: ByteRange, windowParts: () => number): AsyncGenerator<Uint8Array> {
    const [finder, signal] = [this.#finder, this.#signal];
    const { name } = this.location;
    if (!this.checked && start > 0) {
      this.#opened = await finder.reopen(this.#opened, start, signal);
      if (this.#opened.source.facts.size !== this.facts.size)
        throw new DfrError("other", "The file has changed, or its server ignores offsets.");
    }
    for (let position = start; ; ) {
      const startedMs = performance.now();
      try {
        for await (const chunk of readRange(this.#opened.source, {
          name,
          range: { start: position, end },
          signal,
          windowParts,
        })) {
          yield chunk;
          position += chunk.length;
        }
        return;
      } catch (error) {
        if (signal.aborted || !this.facts.sha256) throw error;
        finder.failed(this.location, error, startedMs);
      }
      this.close();
      this.#opened = await finder.next(signal, this.facts.sha256);
      if (!isSameContent(this.facts, this.#opened.source.facts)) throw changedError(name);
    }
  }

  close(): void {
    closeServerSource(this.#opened);
  }
}

interface RangeOptions {
  readonly name: string;
  readonly range: ByteRange;
  readonly signal: AbortSignal;
  /** How many pieces may be in memory or under way. */
  windowParts(): number;
}

/**
 * Yields the checked bytes of a range in order, as fast as the caller takes them. A chunk's memory is
 * used again once the next is asked for. The source is closed at the end.
 */
async function* readRange(source: Source, options: RangeOptions): AsyncGenerator<Uint8Array> {
  const { name, range, signal, windowParts } = options;
  const changed = new Condition();
  const stop = new AbortController();
  let offer: { bytes: Uint8Array; taken: PromiseWithResolvers<void> } | undefined;
  let ended = false;

  const write = (bytes: Uint8Array): Promise<void> => {
    stop.signal.throwIfAborted();
    offer = { bytes, taken: Promise.withResolvers() };
    changed.notify();
    return offer.taken.promise;
  };
  const sink = new StreamSink(write, { windowParts, reuseBuffers: true });
  const transfer = new Transfer(
    { signal: stop.signal },
    { name, facts: source.facts, sink, plan: oneRange(range) },
  );
  // With no timer, so that a crowd of stalled readers costs no processor time.
  const idle = (): Promise<void> => transfer.progress.wait(undefined, transfer.signal);
  const unwatch = onAbort(signal, () => stop.abort(signal.reason));
  const running = transfer.run(() =>
    transfer.spawn(() => transfer.readFrom({ id: source.address, source, sharer: false, idle })),
  );
  const over = running
    .catch((error) => stop.signal.aborted || debugError(`read from ${source.address}`, error))
    .then(() => {
      ended = true;
      changed.notify();
    });

  try {
    for (;;) {
      await changed.until(() => offer !== undefined || ended);
      if (!offer) break;
      const { bytes, taken } = offer;
      yield bytes;
      offer = undefined;
      taken.resolve();
      // The sink's window has moved on by the time this runs.
      void taken.promise.then(() => transfer.progress.notify());
    }
    await running;
  } finally {
    unwatch();
    stop.abort(new DfrError("other", "The reader has stopped."));
    offer?.taken.reject(stop.signal.reason);
    await over;
    source.close();
  }
}
