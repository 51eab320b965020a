import { test } from "bun:test";
import assert from "node:assert/strict";
import { rankOfWrite, tombstoneOfRemoval } from "../../../src/lib/model/change.ts";
import { isExpired, startMs } from "../../../src/lib/model/lifetimes.ts";
import { isCovered } from "../../../src/lib/model/order.ts";
import { isRecordedFile, review } from "../../../src/lib/model/review.ts";
import { Schedule } from "../../../src/lib/volume/table/schedule.ts";

const NOW = { ownMs: 1000, directoryMs: 1000 };
const copy = (letter, versionMs, more = {}) => ({
  size: 1,
  mtimeMs: versionMs,
  sha256: letter?.repeat(64),
  record: { versionMs, setMs: versionMs, copies: 1, source: "upload", ...more },
});
const traces = (copies, tombstones = []) => ({
  copies: copies.map((content) => ({ server: "s", content })),
  tombstones: tombstones.map((tombstone) => ({ server: "s", tombstone })),
});
const outcome = (own, known, clocks = NOW) => {
  const verdict = review(own, known, clocks);
  return verdict.why ?? verdict.action;
};

test("a copy is dropped only for a tombstone that covers it, or a later recorded version with other bytes", () => {
  const own = copy("a", 10);
  assert.equal(outcome(own, traces([], [{ versionMs: 10 }])), "removed");
  assert.equal(outcome(own, traces([], [{ versionMs: 9 }])), "keep");
  assert.equal(outcome(own, traces([copy("b", 11)])), "replaced");
  assert.equal(outcome(own, traces([copy("b", 9)])), "keep");
  assert.equal(outcome(own, traces([{ ...copy("b", 11), record: undefined }])), "keep");
  assert.equal(outcome(own, traces([copy(undefined, 11)])), "wait");
  assert.equal(outcome(own, traces([copy("a", 21)], [{ versionMs: 20 }])), "adopt");
});

test("of two versions with one time exactly one stays, and the loser's tombstone spares it", () => {
  const [a, b] = [copy("a", 10), copy("b", 10)];
  const { tombstone } = review(a, traces([a, b]), NOW);
  assert.equal(outcome(b, traces([a, b], [tombstone])), "keep");
});

test("expiry needs both clocks, and another server's expiry does not stand in for them", () => {
  const own = copy("a", 10, { expiresMs: 500 });
  const at = (ownMs, directoryMs) => isExpired(own.record, { ownMs, directoryMs });
  assert.deepEqual(
    [at(500, 500), at(499, 9e9), at(9e9, 499), at(9e9, undefined)],
    [true, false, false, false],
  );
  const expired = { versionMs: 10, expired: { setMs: 10, atMs: 500 } };
  assert.equal(outcome(own, traces([], [expired]), { ownMs: 100, directoryMs: 9e9 }), "keep");
  assert.equal(outcome(copy("a", 10, { setMs: 11 }), traces([], [expired])), "keep");
  assert.equal(outcome(copy("b", 9), traces([], [expired])), "replaced");
});

test("one wrong clock of three does not move the start of a lifetime", () => {
  for (const wrong of [0, 9e9]) {
    assert.equal(startMs({ ...NOW, ownMs: wrong }, 1000), 1000);
    assert.equal(startMs({ ...NOW, directoryMs: wrong }, 1000), 1000);
    assert.equal(startMs(NOW, wrong), 1000);
  }
});

test("a removal covers a version from the future, and the next upload is not covered", () => {
  const future = copy("a", 5000, { copies: 3 });
  const tombstone = tombstoneOfRemoval(traces([future]), NOW);
  assert.ok(isCovered(future, tombstone));
  assert.equal(
    rankOfWrite({ size: 1, mtimeMs: 1, sha256: future.sha256 }, 1, traces([future], [tombstone]), NOW),
    5001,
  );
  assert.equal(tombstoneOfRemoval(traces([]), { ...NOW, ownMs: 9e9 }).versionMs, 1000);
});

test("a file is the recorded one by its stamp, or by size, time and hash together", () => {
  const recorded = { size: 1, mtimeMs: 2, version: "x", sha256: "a" };
  const judge = (change) => isRecordedFile(recorded, { ...recorded, version: "y", ...change });
  const changes = [
    {},
    { sha256: undefined },
    { sha256: "b" },
    { mtimeMs: 3 },
    { version: "x", sha256: undefined },
  ];
  assert.deepEqual(changes.map(judge), ["yes", "likely", "no", "no", "yes"]);
});

test("a schedule gives each name from its time on, until it is deleted", () => {
  const schedule = new Schedule();
  for (const [name, dueMs] of Object.entries({ a: 10, b: 20, c: 200_000 })) schedule.add(name, dueMs);
  assert.deepEqual([schedule.due(9), schedule.due(10), schedule.due(19)], [[], ["a"], ["a"]]);
  schedule.delete("a", 10);
  assert.deepEqual([schedule.due(19), schedule.due(200_000)], [[], ["b", "c"]]);
});
