import { onAbort } from "./tasks.ts";

/** Time as logic without I/O sees it, so that a test can own it. */
export interface Clock {
  nowMs(): number;
  /** Returns a function that cancels the call. */
  after(delayMs: number, run: () => void): () => void;
}

export const systemClock: Clock = {
  nowMs: () => performance.now(),
  after(delayMs, run) {
    const timer = setTimeout(run, delayMs);
    return () => clearTimeout(timer);
  },
};

/** Lets sockets and timers have their turn. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}

/** Cuts a long job into turns, between which other clients are heard. */
export class Turns {
  readonly #turnMs: number;
  #endsMs = 0;

  constructor(turnMs = 4) {
    this.#turnMs = turnMs;
  }

  get isOver(): boolean {
    return performance.now() > this.#endsMs;
  }

  async next(): Promise<void> {
    await nextTurn();
    this.begin();
  }

  /** For a caller that the event loop has just woken. */
  begin(): void {
    this.#endsMs = performance.now() + this.#turnMs;
  }
}

/** Resolves to `undefined` once the time is up, and rejects when `signal` aborts. */
export function within<T>(ms: number, promise: Promise<T>, signal?: AbortSignal): Promise<T | undefined> {
  const outcome = Promise.withResolvers<T | undefined>();
  const timer = Number.isFinite(ms) ? setTimeout(() => outcome.resolve(undefined), ms) : undefined;
  promise.then(outcome.resolve, outcome.reject);
  const unwatch = onAbort(signal, () => outcome.reject(signal?.reason));
  const cleanUp = (): void => {
    clearTimeout(timer);
    unwatch();
  };
  outcome.promise.then(cleanUp, cleanUp);
  return outcome.promise;
}

/** Rejects with the reason of `signal`. `node:timers/promises` would do, but takes 4 ms to load. */
export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  return within(Math.max(0, ms), new Promise<void>(() => {}), signal);
}

/** Doubles from 50 ms up to `maxMs`. The jitter keeps a crowd from coming back all at once. */
export function backoffMs(attempt: number, maxMs: number): number {
  return Math.min(maxMs, 50 * 2 ** attempt) * (0.5 + Math.random() / 2);
}

/** Runs `work` until it resolves to something, with growing pauses. To give up, it throws. No pause is longer than `leftMs`. */
export async function retry<T>(
  { pauseMsMax, signal, leftMs }: { pauseMsMax: number; signal?: AbortSignal; leftMs?(): number },
  work: (attempt: number) => Promise<T | undefined>,
): Promise<T> {
  for (let attempt = 0; ; attempt++) {
    const result = await work(attempt);
    if (result !== undefined) return result;
    await sleep(Math.min(backoffMs(attempt, pauseMsMax), leftMs?.() ?? pauseMsMax), signal);
  }
}
