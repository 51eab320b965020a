import { test } from "bun:test";
import assert from "node:assert/strict";
import { CompactList } from "../../../src/lib/transfer/read/compact-list.ts";
import { SortedNumbers } from "../../../src/lib/transfer/read/fingerprints.ts";

test("a list that is long enough to be packed gives its items back in order", () => {
  const list = new CompactList();
  const count = 140_001;
  for (let index = 0; index < count; index++) list.push({ name: `한글/${index}`, index });
  let next = 0;
  for (const { name, index } of list) assert.ok(index === next && name === `한글/${next++}`);
  assert.deepEqual([next, list.length], [count, count]);
  assert.deepEqual(
    Array.from(
      list.filter(({ index }) => index % 70_000 === 0),
      ({ index }) => index,
    ),
    [0, 70_000, 140_000],
  );
});

test("sorted numbers are found, and repeated ones are named", () => {
  const numbers = new SortedNumbers([2 ** 52 + 1, 3, -1, 3, 10]);
  assert.deepEqual(
    [-2, -1, 3, 4, 10, 2 ** 52, 2 ** 52 + 1].map((number) => numbers.has(number)),
    [false, true, true, false, true, false, true],
  );
  assert.deepEqual([...numbers.repeated()], [3]);
});
