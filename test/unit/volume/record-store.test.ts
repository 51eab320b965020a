import { afterAll, test } from "bun:test";
import assert from "node:assert/strict";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { silentLog } from "../../../src/lib/core/log.ts";
import { RECORDS_BASE } from "../../../src/lib/volume/table/record-log.ts";
import { RecordStore } from "../../../src/lib/volume/table/record-store.ts";

const root = fs.mkdtempSync(path.join(os.tmpdir(), "dfr-test-"));
afterAll(() => fs.rmSync(root, { recursive: true }));

const entry = (name) => ({ name, size: 1, mtimeMs: 1, version: "v" });
const record = (more) => ({ versionMs: 1, setMs: 1, copies: 1, source: "upload", ...more });
const namesOf = (store) => Array.from(store.entries(), ([name]) => name);

async function open(folder = fs.mkdtempSync(path.join(root, "served-"))) {
  const store = new RecordStore(folder, silentLog);
  await store.load();
  return Object.assign(store, { folder, file: path.join(folder, RECORDS_BASE) });
}

test("no damaged byte brings back an expiry that was lifted", async () => {
  const store = await open();
  store.setEntry("a", { ...entry("a"), record: record({ expiresMs: 5 }) });
  await store.sync();
  store.setEntry("a", { ...entry("a"), record: record({ setMs: 2 }) });
  await store.sync();
  const bytes = fs.readFileSync(store.file);
  for (let at = 0; at < bytes.length; at++) {
    fs.writeFileSync(store.file, bytes.with(at, bytes[at] ^ 1));
    const reopened = await open(store.folder);
    assert.deepEqual(
      [reopened.entryOf("a")?.record.expiresMs, reopened.schedule.due(9)],
      [undefined, []],
      `byte ${at}`,
    );
  }
});

test("a line that a crash cut off is dropped, and what follows it is kept", async () => {
  const store = await open();
  store.setEntry("a\n한", { ...entry("a\n한"), record: record({ expiresMs: 5 }) });
  await store.sync();
  fs.appendFileSync(store.file, '01234567 {"rec');
  const second = await open(store.folder);
  second.setTombstone("b", { tombstone: { versionMs: 1 }, forgetAtMs: 7 });
  await second.sync();
  const third = await open(store.folder);
  assert.deepEqual([third.schedule.due(7), third.tombstoneOf("b")], [["a\n한", "b"], { versionMs: 1 }]);
});

test("the file is written anew when it is deleted or mostly outdated, and a later format is left alone", async () => {
  const store = await open();
  store.setEntry("a", { ...entry("a"), record: record() });
  await store.sync();
  fs.rmSync(store.file);
  store.setEntry("b", { ...entry("b"), record: record() });
  await store.sync();
  for (let setMs = 0; setMs < 11_000; setMs++)
    store.setEntry("b", { ...entry("b"), record: record({ setMs }) });
  await store.sync();
  assert.ok(fs.statSync(store.file).size < 1000);
  assert.deepEqual(namesOf(await open(store.folder)), ["a", "b"]);

  fs.writeFileSync(store.file, "dfr-records 3\nlater\n");
  const older = await open(store.folder);
  older.setEntry("c", { ...entry("c"), record: record() });
  await older.sync();
  assert.equal(fs.readFileSync(store.file, "utf8"), "dfr-records 3\nlater\n");
});
