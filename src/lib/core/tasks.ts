import { debugError } from "./log.ts";

export type MaybePromise<T> = T | Promise<T>;

/** Like `then`, but stays synchronous when it can: the in-memory paths run a million times a second. */
export function andThen<T, R>(value: MaybePromise<T>, next: (value: T) => MaybePromise<R>): MaybePromise<R> {
  return value instanceof Promise ? value.then(next) : next(value);
}

/** For a promise whose failure is reported by another route, such as its connection closing. */
export function ignoreFailure(promise: Promise<unknown>): void {
  promise.catch((error) => debugError("finish a background step", error));
}

/** Runs `act` when `signal` aborts, or now if it already has. Returns a function that stops listening. */
export function onAbort(signal: AbortSignal | undefined, act: () => void): () => void {
  if (signal?.aborted) act();
  else signal?.addEventListener("abort", act);
  return () => signal?.removeEventListener("abort", act);
}

/** Runs `work` on each item, `width` at a time. After a failure it starts no more, and throws it. */
export async function forEachConcurrently<T>(
  items: Iterable<T> | AsyncIterable<T>,
  width: number,
  work: (item: T) => Promise<void>,
): Promise<void> {
  const shared = (async function* () {
    yield* items;
  })();
  const worker = async (): Promise<void> => {
    for await (const item of shared) await work(item);
  };
  for (const result of await Promise.allSettled(Array.from({ length: width }, worker))) {
    if (result.status === "rejected") throw result.reason;
  }
}

export function appendTo<Key, Item>(lists: Map<Key, Item[]>, key: Key, item: Item): void {
  const list = lists.get(key);
  if (list) list.push(item);
  else lists.set(key, [item]);
}
