import { test } from "bun:test";
import assert from "node:assert/strict";
import * as v from "valibot";
import { EntryRow } from "../../../src/lib/codec/native/entry-messages.ts";
import { attributesFor } from "../../../src/lib/transfer/read/destination.ts";
import { Archive } from "../../../src/lib/transfer/read/snapshot/archive.ts";

const link = (path, mtimeMs, more = {}) => ({ kind: "link", path, target: "/outside", mtimeMs, ...more });
const folder = (path, mtimeMs) => ({ kind: "folder", path, mode: 0o755, mtimeMs });
const file = (path, mtimeMs) => ({ kind: "file", path, mode: 0o600, mtimeMs });

function merged(rows, listedAt = {}) {
  const listed = (path) => listedAt[path] && { size: 1, mtimeMs: listedAt[path] };
  const { links, folders, files } = Archive.merge(rows, listed);
  return [links, folders, files].map((entries) => [...entries.keys()].sort().join()).join("|");
}

test("a row cannot name a path outside its folder, or a setuid bit", () => {
  const bad = [link("../a", 1), link("/a", 1), folder("a/../..", 1), { ...file("a", 1), mode: 0o4755 }];
  for (const row of bad) assert.equal(v.safeParse(EntryRow, row).success, false, JSON.stringify(row));
  assert.ok(v.safeParse(EntryRow, link("a/b", 1)).success);
});

test("nothing lies below a link, in either order, and the top is never one", () => {
  const rows = [
    link("", 9),
    link("a", 1),
    link("a/b", 1),
    link("a/b/c", 1),
    folder("a/d", 1),
    file("a/e", 1),
  ];
  for (const order of [rows, rows.toReversed()]) assert.equal(merged(order), "a||");
});

test("where servers disagree, the latest wins, but not one that missed a push", () => {
  assert.equal(merged([link("a", 1), folder("a", 2)]), "|a|");
  assert.equal(merged([link("a", 3), folder("a", 2)]), "a||");
  assert.equal(merged([link("a", 3, { outdated: true }), folder("a", 2)]), "|a|");
  assert.equal(merged([link("a", 1), file("b", 1)], { a: 2, b: 2 }), "||");
  assert.equal(merged([link("a", 1, { fileMtimeMs: 2 }), file("b", 2)], { a: 2, b: 2 }), "a||b");
});

test("a manifest's mode and time apply only to the file that was pushed", () => {
  const entry = { kind: "file", sha256: "old", executable: false, mode: 0o600, mtimeMs: 5 };
  const attributes = (content) => {
    const archive = new Archive();
    archive.restore("a", entry, { pushed: { mtimeMs: 100 }, content });
    const { mode, mtimeMs } = attributesFor({ chosen: archive.chosenFor("a") }, content);
    return [mode, mtimeMs];
  };
  assert.deepEqual(attributes({ sha256: "old", mtimeMs: 100 }), [0o600, 5]);
  assert.deepEqual(attributes({ sha256: "new", mtimeMs: 100 }), [0o644, 100]);
  assert.deepEqual(attributes({ sha256: "old", mtimeMs: 101 }), [0o644, 101]);
});
