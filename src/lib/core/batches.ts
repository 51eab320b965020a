export interface BatchLimits<Item> {
  readonly count: number;
  /** Each is a measure of an item, and the most that a batch may have of it. */
  readonly sums?: readonly (readonly [measure: (item: Item) => number, max: number])[];
}

/** Cuts items into batches, in order. Only a batch of one item can be over a limit. */
export function* batchesOf<Item>(
  items: Iterable<Item>,
  { count, sums = [] }: BatchLimits<Item>,
): Generator<Item[]> {
  let batch: Item[] = [];
  let totals = sums.map(() => 0);
  for (const item of items) {
    let fits = batch.length < count;
    for (const [index, [measure, max]] of sums.entries()) {
      totals[index] = (totals[index] ?? 0) + measure(item);
      fits &&= (totals[index] ?? 0) <= max;
    }
    if (!fits && batch.length > 0) {
      yield batch;
      batch = [];
      totals = sums.map(([measure]) => measure(item));
    }
    batch.push(item);
  }
  if (batch.length > 0) yield batch;
}
