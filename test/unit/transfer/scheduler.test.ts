import { test } from "bun:test";
import assert from "node:assert/strict";
import fc from "fast-check";
import { InOrder, Scheduler } from "../../../src/lib/transfer/read/parts/scheduler.ts";

/** Steps through simulated milliseconds. Each source answers its requests in order, `pieceMs` apiece. */
function simulate({ pieces, sources, held = [], window = Number.POSITIVE_INFINITY }) {
  const scheduler = new Scheduler({ parts: pieces, partBytes: 2 ** 20, held, picker: new InOrder(pieces) });
  const states = sources.map((source, id) => ({
    ...source,
    id: `${id}`,
    asked: [],
    workedMs: 0,
    delivered: 0,
  }));
  const arrived = new Set(held);
  let written = 0;
  for (const { id } of states) scheduler.add(id, { sharer: false });
  for (let nowMs = 0; nowMs < 1e6; nowMs++) {
    for (const source of states) {
      if (nowMs === source.diesAtMs) scheduler.remove(source.id);
      if (nowMs >= source.diesAtMs) continue;
      if (source.asked.length > 0 && !(nowMs >= source.freezesAtMs) && ++source.workedMs >= source.pieceMs) {
        const index = source.asked.shift();
        source.workedMs = 0;
        assert.equal(scheduler.finish(source.id, nowMs), !arrived.has(index), "a piece counts once");
        if (!arrived.has(index)) source.delivered++;
        arrived.add(index);
      }
      while (arrived.has(written)) written++;
      for (let index; (index = scheduler.next(source.id, nowMs, written + window)) !== undefined; ) {
        assert.ok(
          index < Math.min(pieces, written + window) && !arrived.has(index) && !source.asked.includes(index),
        );
        source.asked.push(index);
      }
    }
    assert.equal(scheduler.done, arrived.size === pieces);
    if (scheduler.done) return { tookMs: nowMs, delivered: states.map((source) => source.delivered) };
  }
  assert.fail("it never finished");
}

test("equal sources share the work and finish together", () => {
  const { tookMs, delivered } = simulate({
    pieces: 90,
    sources: [{ pieceMs: 50 }, { pieceMs: 50 }, { pieceMs: 50 }],
  });
  assert.deepEqual([tookMs, delivered], [1500, [30, 30, 30]]);
});

test("a faster source gets more, in proportion", () => {
  const { tookMs, delivered } = simulate({ pieces: 200, sources: [{ pieceMs: 10 }, { pieceMs: 40 }] });
  assert.ok(Math.abs(delivered[0] - 160) <= 3 && tookMs <= 1640, `${delivered} in ${tookMs}`);
});

test("a slow or frozen source does not hold up the tail, nor a stream's window", () => {
  for (const slow of [{ pieceMs: 10_000 }, { pieceMs: 10, freezesAtMs: 200 }]) {
    for (const window of [16, Number.POSITIVE_INFINITY]) {
      const { tookMs } = simulate({ pieces: 100, window, sources: [slow, { pieceMs: 10 }] });
      assert.ok(tookMs <= 1050, `${tookMs} ms, where the fast one alone needs 1000`);
    }
  }
});

test("whatever dies or freezes, one living source brings every missing piece exactly once", () => {
  const moment = fc.option(fc.nat(300), { nil: undefined });
  const unreliable = fc.record({
    pieceMs: fc.integer({ min: 1, max: 200 }),
    diesAtMs: moment,
    freezesAtMs: moment,
  });
  const scenario = fc.record({
    pieces: fc.integer({ min: 1, max: 60 }),
    held: fc.uniqueArray(fc.nat(59)),
    window: fc.constantFrom(16, Number.POSITIVE_INFINITY),
    others: fc.array(unreliable, { maxLength: 7 }),
    pieceMs: fc.integer({ min: 1, max: 30 }),
  });
  const property = fc.property(scenario, ({ pieces, window, others, pieceMs, ...rest }) => {
    const held = rest.held.filter((index) => index < pieces);
    const { delivered } = simulate({ pieces, held, window, sources: [...others, { pieceMs }] });
    assert.equal(
      delivered.reduce((sum, count) => sum + count),
      pieces - held.length,
    );
  });
  fc.assert(property, { seed: 3, numRuns: 200 });
});
