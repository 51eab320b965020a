import { test } from "bun:test";
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { encodeIndexPage } from "../../../../src/lib/codec/native/file-index.ts";
import { BLOCK_BYTES } from "../../../../src/lib/codec/native/pieces.ts";
import { BlockCheck, BlockPlan } from "../../../../src/lib/transfer/read/swarm/block-check.ts";
import { BlockHashes } from "../../../../src/lib/transfer/read/swarm/block-hashes.ts";
import { BlockSet } from "../../../../src/lib/transfer/read/swarm/block-set.ts";
import { NEIGHBOURS, NeighbourChoice } from "../../../../src/lib/transfer/read/swarm/neighbours.ts";
import { NewsQueue } from "../../../../src/lib/transfer/read/swarm/news-queue.ts";
import { VirtualClock } from "../../../sim/virtual-clock.ts";
import { bytesOf, sha256 } from "../../../support/lab.ts";
import { seededRandom } from "../../../support/random.ts";

const DATA = bytesOf(2 * BLOCK_BYTES + 1000);
const blockOf = (block) => DATA.subarray(block * BLOCK_BYTES, (block + 1) * BLOCK_BYTES);
const HASHES = Buffer.concat([0, 1, 2].map((block) => createHash("sha256").update(blockOf(block)).digest()));

test("a piece is whole when all its blocks are there, also a short last one", () => {
  const set = new BlockSet(10);
  for (const block of [9, 0, 1, 2, 3, 4, 5, 6, 8, 8]) set.add(block);
  assert.deepEqual([set.size, set.hasPiece(0), set.hasPiece(1), set.hasPiece(2)], [9, false, true, false]);
  assert.deepEqual([...set], [0, 1, 2, 3, 4, 5, 6, 8, 9]);
});

test("only the missing bytes of a block are asked for, and they are checked together with the rest", () => {
  const gaps = [10, 500].map((offset) => ({ start: BLOCK_BYTES + offset, end: BLOCK_BYTES + offset + 5 }));
  const plan = new BlockPlan(DATA.length, [...gaps, { start: 2 * BLOCK_BYTES, end: DATA.length }]);
  assert.deepEqual([[...plan.present], plan.part(1).ranges, plan.part(2).bytes], [[0], gaps, 1000]);

  const disk = Buffer.from(DATA.subarray(0, 2 * BLOCK_BYTES));
  for (const { start, end } of gaps) disk.fill(0, start, end);
  const store = { readSync: (buffer, position) => buffer.subarray(0, disk.copy(buffer, 0, position)) };
  const check = new BlockCheck({ hashes: { bytes: HASHES }, plan, store });
  const fetched = Buffer.concat(gaps.map(({ start, end }) => DATA.subarray(start, end)));
  assert.deepEqual([check.storedPasses(0), check.storedPasses(1)], [true, false]);
  assert.deepEqual([check.passes(1, fetched), check.passes(1, Buffer.alloc(10))], [true, false]);
  assert.deepEqual([check.passes(2, blockOf(2)), check.passes(2, Buffer.alloc(1000))], [true, false]);
});

test.each([
  ["the server's", HASHES, 0],
  ["other", Buffer.alloc(HASHES.length), 1],
  ["no", undefined, 1],
])(
  "from a sharer with %s block hashes, a client ends up with the server's",
  async (_, entries, serverReads) => {
    const header = { size: DATA.length, sha256: sha256(DATA), level: 0, chunks: 0 };
    const sharer = {
      supports: () => true,
      request: async (_code, request) => ({
        parts: entries ? encodeIndexPage({ header, entries }, request) : [],
      }),
    };
    let reads = 0;
    const source = { digest: sha256(HASHES), fromServer: async () => ++reads && HASHES };
    const hashes = new BlockHashes({ name: "data", sha256: header.sha256, blocks: 3 }, source);
    await hashes.load(new AbortController().signal, sharer);
    assert.deepEqual([hashes.bytes, reads], [HASHES, serverReads]);
  },
);

test("listeners hear of a block one after another, and each hears of every block", () => {
  const clock = new VirtualClock();
  const told = [];
  const news = new NewsQueue(clock, (listener, blocks) =>
    told.push({ listener, blocks, atMs: clock.nowMs() }),
  );
  for (const listener of "abc") news.add(listener);
  news.gained(7);
  clock.after(1, () => news.gained(8));
  clock.runUntil(() => false);
  assert.deepEqual(
    told.map(({ listener, blocks }) => `${listener} ${blocks}`),
    ["a 7", "b 7,8", "c 7,8", "a 8"],
  );
  assert.equal(new Set(told.map(({ atMs }) => atMs)).size, told.length);
});

test("neighbours stay while they are listed, latecomers get their chance, and a banned one is replaced", () => {
  const choice = new NeighbourChoice(seededRandom(1));
  const ids = Array.from({ length: 32 }, (_, index) => `${index}`);
  choice.choose(ids.slice(0, NEIGHBOURS));
  const chosen = [...choice.choose(ids)];
  assert.ok(chosen.some((id) => Number(id) >= NEIGHBOURS));
  assert.deepEqual([...choice.choose(ids)], chosen);
  choice.ban(chosen[0]);
  const after = choice.choose(ids);
  assert.deepEqual([after.size, after.has(chosen[0])], [NEIGHBOURS, false]);
});
