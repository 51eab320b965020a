import { test } from "bun:test";
import assert from "node:assert/strict";
import fc from "fast-check";
import { RANGES_MAX } from "../../../src/lib/codec/native/range-messages.ts";
import { manyRanges, oneRange, wholeBlocks } from "../../../src/lib/transfer/read/parts/plan.ts";

const MiB = 2 ** 20;

function joined(ranges) {
  const result = [];
  for (const { start, end } of ranges) {
    if (result.at(-1)?.end === start) result.at(-1).end = end;
    else if (start < end) result.push({ start, end });
  }
  return result;
}

function assertCovers(plan, ranges) {
  const parts = Array.from({ length: plan.parts }, (_, index) => plan.part(index));
  for (const { piece, ranges } of parts) {
    assert.ok(ranges.length > 0 && ranges.length <= RANGES_MAX);
    for (const { start, end } of ranges)
      assert.ok(piece * MiB <= start && start < end && end <= (piece + 1) * MiB);
  }
  assert.deepEqual(joined(parts.flatMap((part) => part.ranges)), joined(ranges));
  assert.equal(
    plan.bytes,
    parts.reduce((sum, part) => sum + part.bytes, 0),
  );
}

test("a plan has exactly the wanted bytes, and each part lies in one piece", () => {
  const length = fc.oneof(fc.nat(100), fc.nat(3 * MiB), fc.constant(MiB));
  const property = fc.property(fc.array(fc.tuple(length, length)), (steps) => {
    let end = 0;
    const ranges = steps.map(([gap, bytes]) => {
      end += gap + bytes;
      return { start: end - bytes, end };
    });
    assertCovers(manyRanges(ranges), ranges);
    for (const range of ranges) assertCovers(oneRange(range), [range]);
    assertCovers(wholeBlocks(end + 1), [{ start: 0, end: end + 1 }]);
  });
  fc.assert(property, { seed: 4, numRuns: 100 });
});

test("many small ranges of one piece share requests", () => {
  const ranges = Array.from({ length: 2500 }, (_, index) => ({ start: 10 * index, end: 10 * index + 5 }));
  assertCovers(manyRanges(ranges), ranges);
  assert.equal(manyRanges(ranges).parts, 3);
});
