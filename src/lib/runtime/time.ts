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

  constructor(turnMs: number) {
    this.#turnMs = turnMs;
  }

  get isOver(): boolean {
    return performance.now() > this.#endsMs;
  }

  async next(): Promise<void> {
    await nextTurn();
    this.#endsMs = performance.now() + this.#turnMs;
  }
}

/** Resolves to `undefined` once the time is up, and rejects when `signal` aborts. */
export function within<T>(ms: number, promise: Promise<T>, signal?: AbortSignal): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const settle =
      <V>(finish: (value: V) => void) =>
      (value: V): void => {
        clearTimeout(timer);
        signal?.removeEventListener("abort", abort);
        finish(value);
      };
    const abort = (): void => settle(reject)(signal?.reason);
    const timer = Number.isFinite(ms) ? setTimeout(() => settle(resolve)(undefined), ms) : undefined;
    promise.then(settle(resolve), settle(reject));
    if (signal?.aborted) abort();
    else signal?.addEventListener("abort", abort);
  });
}

export async function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  await within(ms, new Promise(() => {}), signal);
}

/** Doubles from 50 ms up to `maxMs`. The jitter keeps a crowd from coming back all at once. */
export function backoffMs(attempt: number, maxMs: number): number {
  return Math.min(maxMs, 50 * 2 ** attempt) * (0.5 + Math.random() / 2);
}

/** Wakes whoever waits for "something changed". */
export class Bell {
  #waiters = new Set<() => void>();

  /** Resolves at the next ring, or when the time is up. */
  async wait(ms = Number.POSITIVE_INFINITY, signal?: AbortSignal): Promise<void> {
    const { promise, resolve } = Promise.withResolvers<void>();
    this.#waiters.add(resolve);
    try {
      await within(ms, promise, signal);
    } finally {
      this.#waiters.delete(resolve);
    }
  }

  /** Resolves to whether `done` came true in time. It is asked again at each ring. */
  async until(done: () => boolean, ms = Number.POSITIVE_INFINITY, signal?: AbortSignal): Promise<boolean> {
    const deadline = performance.now() + ms;
    while (!done()) {
      const leftMs = deadline - performance.now();
      if (leftMs <= 0) return false;
      await this.wait(leftMs, signal);
    }
    return true;
  }

  ring(): void {
    for (const wake of this.#waiters) wake();
  }
}
