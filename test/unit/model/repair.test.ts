import { test } from "bun:test";
import assert from "node:assert/strict";
import { manifestNameOf } from "../../../src/lib/core/names.ts";
import { namesToLookUp, planRepair, subjectsOf, withHandedOver } from "../../../src/lib/model/repair.ts";

const clocks = { ownMs: 5000, directoryMs: 5000 };
const fleetOf = (servers) =>
  new Map(
    Object.entries(servers).map(([id, facts]) => [
      id,
      { id, writable: true, freeBytes: 100, epoch: "1", ...facts },
    ]),
  );
const byHand = (server, more) => ({ server, content: { size: 10, mtimeMs: 1, sha256: "aa", ...more } });
const copy = (server, record) =>
  byHand(server, { record: { versionMs: 1, setMs: 1, copies: 2, source: "upload", ...record } });

function plan(servers, copies, { name = "f", traces, ...view } = {}) {
  const subject = { name, traces: { copies, tombstones: [], ...traces } };
  return planRepair(subject, { self: "a", fleet: fleetOf(servers), clocks, cause: "change", ...view });
}

test("a copy on a server that is away counts, except for one that retires", () => {
  const copies = [copy("a"), copy("away")];
  assert.equal(plan({ a: {}, b: {} }, copies).action, "none");
  assert.deepEqual(
    plan({ a: { retiring: true }, b: {}, c: {} }, copies, { cause: "retire" }).targets.sort(),
    ["b", "c"],
  );
});

test("only servers that can take the copy are chosen, and only some refusals are tried again", () => {
  const unfit = [
    { writable: false },
    { epoch: undefined },
    { loading: true },
    { retiring: true },
    { unreadable: [""] },
  ];
  for (const b of unfit) assert.deepEqual(plan({ a: {}, b }, [copy("a")]), { action: "short", again: false });
  assert.deepEqual(plan({ a: {}, b: { freeBytes: 9 } }, [copy("a")]), { action: "short", again: true });
  assert.deepEqual(plan({ a: {}, b: { freeBytes: 10 } }, [copy("a")]).targets, ["b"]);
  assert.equal(plan({ a: {}, b: {} }, [copy("a"), byHand("b", { sha256: "bb" })]).action, "short");
});

test("in a survey exactly one holder acts, and none while an unknown server may have the name", () => {
  const servers = { a: {}, b: {}, c: {} };
  const copies = [copy("a", { copies: 3 }), copy("b", { copies: 3 })];
  const actions = (traces) =>
    ["a", "b"].map((self) => plan(servers, copies, { self, cause: "survey", traces }).action);
  assert.deepEqual(actions().sort(), ["copy", "none"]);
  assert.deepEqual(actions({ unsure: true }), ["none", "none"]);
});

test("names are spread evenly over the servers", () => {
  const counts = { b: 0, c: 0, d: 0 };
  for (let index = 0; index < 3000; index++)
    counts[plan({ a: {}, b: {}, c: {}, d: {} }, [copy("a")], { name: `build-${index}` }).targets[0]]++;
  for (const count of Object.values(counts)) assert.ok(count > 900 && count < 1100, JSON.stringify(counts));
});

test("what is removed, has expired or is only cached is not repaired", () => {
  const servers = { a: {}, b: {} };
  const traces = { tombstones: [{ server: "b", tombstone: { versionMs: 1 } }] };
  assert.equal(plan(servers, [copy("a")], { traces }).action, "none");
  assert.equal(plan(servers, [copy("a", { expiresMs: 5000 })]).action, "none");
  assert.equal(plan(servers, [copy("a", { expiresMs: 5001 })]).action, "copy");
  assert.equal(plan(servers, [copy("a", { source: "upstream" })]).action, "none");
});

test("a copy that is being written is waited for, but not one whose server never says more", () => {
  const copies = [copy("a"), { server: "b" }];
  assert.equal(plan({ a: {}, b: {}, c: {} }, copies).action, "wait");
  assert.deepEqual(plan({ a: {}, b: { epoch: undefined }, c: {} }, copies).targets, ["c"]);
});

test("a surplus copy is dropped only against recorded copies, and never the last of its zone", () => {
  const made = copy("c", { source: "repair" });
  assert.deepEqual(plan({ a: {}, b: {}, c: {} }, [copy("a"), copy("b"), made]).servers, ["c"]);
  assert.equal(plan({ a: {}, b: {}, c: {} }, [copy("a"), byHand("b"), made]).action, "none");
  assert.equal(plan({ a: {}, b: { retiring: true }, c: {} }, [copy("a"), copy("b"), made]).action, "none");
  assert.equal(plan({ a: {}, b: {}, c: { zone: "far" } }, [copy("a"), copy("b"), made]).action, "none");
  assert.equal(plan({ a: {}, b: {}, c: {} }, [copy("a"), copy("b"), copy("c")]).action, "none");
});

test("a file's home is the nearest manifest above it", () => {
  const names = ["x/y/z/file", "x/file", "file", manifestNameOf("x/y")];
  const manifests = [manifestNameOf("x"), manifestNameOf("x/y")];
  const asked = namesToLookUp(names);
  const tracesOf = (name) => {
    assert.ok(asked.includes(name), `${name} was looked up`);
    return { copies: manifests.includes(name) ? [copy("a")] : [], tombstones: [] };
  };
  const subjects = subjectsOf(names, tracesOf, { fleet: fleetOf({ a: {} }), clocks });
  assert.deepEqual(
    subjects.map(({ home }) => home?.name),
    [manifests[1], manifests[0], undefined, undefined],
  );
});

test("a retiring server's own file gets a record that outlives an earlier removal, unless a newer copy wins", () => {
  const tombstones = [{ server: "b", tombstone: { versionMs: 900 } }];
  const [handed] = withHandedOver("f", () => ({ copies: [byHand("a")], tombstones }), "a").copies;
  assert.deepEqual([handed.content.record.versionMs, handed.content.record.copies], [901, 1]);
  const traces = { copies: [byHand("a"), byHand("b", { sha256: "bb", mtimeMs: 2 })], tombstones: [] };
  assert.equal(
    withHandedOver("f", () => traces, "a"),
    traces,
  );
});
