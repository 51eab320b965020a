import { required } from "../../core/assert.ts";
import { compareNames, nameOfSortKey, sortKey } from "../../core/name-order.ts";

const RUN_LENGTH_MAX = 256;
/** Names that are put in their places together. In order, that takes half the time: about 10 ms for these. */
const PENDING_MAX = 8000;

/** The first index whose key is not before `key`. */
function search(keys: readonly string[], key: string): number {
  let low = 0;
  let high = keys.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((keys[middle] as string) < key) low = middle + 1;
    else high = middle;
  }
  return low;
}

/**
 * The names in listing order. They are kept in short runs, so a change moves few names however many
 * there are, and a listing never waits for a long sort.
 */
export class SortedNames {
  size = 0;
  readonly #runs: string[][] = [[]];
  /** No key in run `n` is after `#bounds[n]`, and every key in run `n + 1` is. The last run has no bound. */
  readonly #bounds: string[] = [];
  #pending: string[] = [];

  /** The name must not be there already. */
  add(name: string): void {
    this.size++;
    if (this.#pending.push(sortKey(name)) >= PENDING_MAX) this.#placePending();
  }

  #placePending(): void {
    if (this.#pending.length === 0) return;
    for (const key of this.#pending.sort()) this.#place(key);
    this.#pending = [];
  }

  #place(key: string): void {
    const runIndex = search(this.#bounds, key);
    const run = required(this.#runs[runIndex], "a run");
    run.splice(search(run, key), 0, key);
    if (run.length <= RUN_LENGTH_MAX) return;
    this.#runs.splice(runIndex + 1, 0, run.splice(RUN_LENGTH_MAX / 2));
    this.#bounds.splice(runIndex, 0, required(run.at(-1), "the end of a run"));
  }

  delete(name: string): void {
    this.#placePending();
    const key = sortKey(name);
    const runIndex = search(this.#bounds, key);
    const run = required(this.#runs[runIndex], "a run");
    const index = search(run, key);
    if (run[index] !== key) return;
    run.splice(index, 1);
    this.size--;
    if (run.length > 0 || runIndex === this.#bounds.length) return;
    this.#runs.splice(runIndex, 1);
    this.#bounds.splice(runIndex, 1);
  }

  /** The names from `first` on that come after `after`. The set must not change meanwhile. */
  *from(first: string, after?: string): Generator<string, undefined> {
    this.#placePending();
    const isPastFirst = after !== undefined && sortKey(after) >= sortKey(first);
    // No name has a NUL, so no key lies between that of `after` and this one.
    const firstKey = isPastFirst ? `${sortKey(after)}\0` : sortKey(first);
    for (let runIndex = search(this.#bounds, firstKey); runIndex < this.#runs.length; runIndex++) {
      const run = required(this.#runs[runIndex], "a run");
      for (let index = search(run, firstKey); index < run.length; index++)
        yield nameOfSortKey(run[index] as string);
    }
  }
}

/** Two runs of names in listing order as one, with no name twice. */
export function* merged(first: Iterable<string>, second: Iterator<string, undefined>): Generator<string> {
  let other = second.next().value;
  for (const name of first) {
    for (; other !== undefined && compareNames(other, name) <= 0; other = second.next().value)
      if (other !== name) yield other;
    yield name;
  }
  for (; other !== undefined; other = second.next().value) yield other;
}
