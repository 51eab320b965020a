import { test } from "bun:test";
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import { MANIFEST_BASE } from "../../../src/lib/core/names.ts";
import { RECORDS_BASE } from "../../../src/lib/volume/table/record-log.ts";
import { assertExit, assertFile, bytesOf, KiB, Lab, MiB, namesIn } from "../../support/lab.ts";
import { testWith } from "../../support/needs.ts";
import { eventually } from "../../support/process.ts";
import { after, fsBehindProxy } from "../../support/proxy.ts";
import { OLD, testWithRelease } from "../../support/release.ts";

const WRITABLE = ["--writable"];

/** Files of every kind of size, in several folders. */
function putTree(lab, count) {
  const sizes = [0, 10, 4 * KiB, 5 * KiB];
  const files = {
    "t/large": bytesOf(3 * MiB + 1),
    "t/edge": bytesOf(128 * KiB, 2),
    "t/over": bytesOf(128 * KiB + 1, 3),
  };
  for (let file = 0; file < count; file++)
    files[`t/${file % 7}/in/${file}`] = bytesOf(sizes[file % 4], file + 9);
  for (const [name, content] of Object.entries(files)) lab.put(lab.out, name, content);
  return Object.keys(files).length;
}

function assertTree(lab, server) {
  execFileSync("diff", ["-r", "-x", MANIFEST_BASE, `${lab.out}/t`, `${server.folder}/t`]);
}

const statusesOf = ({ json }) => Object.fromEntries(json.map(({ name, status }) => [name, status]));

test("whatever is skipped is reported, a push that skipped everything fails, and -L follows links", async () => {
  await using lab = new Lab();
  const server = await lab.fs({}, WRITABLE);
  lab.put(lab.out, "blobs/1", "weights");
  fs.mkdirSync(`${lab.out}/snapshots/a`, { recursive: true });
  fs.symlinkSync("../../blobs/1", `${lab.out}/snapshots/a/model`);
  const nothing = await lab.cl(["push", "-r", "snapshots/a", "--quiet", "--json"]);
  assertExit(nothing, 1);
  assert.deepEqual(nothing.json[0], {
    name: "a/model",
    status: "skipped",
    path: "snapshots/a/model",
    reason: "it is a link that leads out of the folder",
  });
  assert.match(nothing.stderr, /Nothing was pushed.*--follow-links/);

  fs.symlinkSync("gone", `${lab.out}/snapshots/a/dangling`);
  fs.symlinkSync(".", `${lab.out}/snapshots/a/loop`);
  execFileSync("mkfifo", [`${lab.out}/snapshots/a/pipe`]);
  lab.put(lab.out, "snapshots/a/.dfr-0123456789abcdef.part", "half");
  const followed = await lab.ok(["push", "-r", "-L", "snapshots/a", "--json"]);
  assert.deepEqual(statusesOf(followed), {
    "a/model": "pushed",
    "a/dangling": "skipped",
    "a/loop": "skipped",
    "a/pipe": "skipped",
    "a/.dfr-0123456789abcdef.part": "skipped",
  });
  assert.match(followed.stderr, /Pushed 1 file .*, 4 skipped\./);
  assertFile(`${server.folder}/a/model`, "weights");
});

test("a tree goes down one connection to each server, with few replies, and is then unchanged", async () => {
  await using lab = new Lab();
  let replies = 0;
  const { server, proxy } = await fsBehindProxy(lab, {}, { down: () => void replies++ }, WRITABLE);
  const second = await lab.fs({}, WRITABLE);
  const count = putTree(lab, 1500);
  const { json } = await lab.ok(["push", "-r", "t", "--copies", 2, "--json"]);
  assert.equal(json.filter(({ servers }) => servers.length === 2).length, count);
  for (const each of [server, second]) assertTree(lab, each);
  assert.equal(proxy.connections, 1);
  assert.ok(replies < count / 3, `${replies} replies`);
  assert.equal((await lab.names()).length, count);
  assert.match((await lab.ok(["push", "-r", "t"])).stderr, new RegExp(`Pushed 0 files.*${count} unchanged`));

  // One file among many on the server is looked up by itself.
  lab.put(lab.out, "few/over", fs.readFileSync(`${lab.out}/t/over`));
  assert.deepEqual(statusesOf(await lab.ok(["push", "-r", "few", "t", "--json"])), { "t/over": "unchanged" });
});

test("a file that the server refuses stops the whole push, unless a part is allowed", async () => {
  await using lab = new Lab();
  const server = await lab.fs({ "t/folder/x": "x" }, [...WRITABLE, "--exclude", "*.key"]);
  const files = { "t/a": "a", "t/b.key": "b", "t/c": "c", "t/folder": "d", "t/large.key": bytesOf(2 * MiB) };
  for (const [name, content] of Object.entries(files)) lab.put(lab.out, name, content);
  assertExit(await lab.cl(["push", "-r", "t"]), 7);
  assert.deepEqual(await lab.names(), ["t/folder/x"]);
  const run = await lab.cl(["push", "-r", "t", "--json", "--allow-partial"]);
  assertExit(run, 7);
  assert.deepEqual(statusesOf(run), {
    "t/a": "pushed",
    "t/c": "pushed",
    "t/b.key": "failed",
    "t/folder": "failed",
    "t/large.key": "failed",
  });
  assert.deepEqual(fs.readdirSync(`${server.folder}/t`).sort(), [MANIFEST_BASE, "a", "c", "folder"]);
});

test("a tree survives a cut connection and a damaged list of names, and leaves no working file", async () => {
  await using lab = new Lab();
  const cut = after(200 * KiB, "cut");
  let damaged = false;
  const up = (chunk, offset, connection) => {
    if (connection === 1) return cut(chunk, offset);
    const at = damaged ? -1 : chunk.indexOf('"start":{"name":"t/');
    if (at >= 0) chunk[at + 17] = "u".charCodeAt(0);
    damaged ||= at >= 0;
  };
  const { server } = await fsBehindProxy(lab, {}, { up }, WRITABLE);
  putTree(lab, 300);
  await lab.ok(["push", "-r", "t", "--compress", "off"]);
  assert.ok(damaged);
  assert.deepEqual(namesIn(server.folder), ["t"]);
  assertTree(lab, server);
});

test("servers that keep an older version are named", async () => {
  await using lab = new Lab();
  const readOnly = await lab.fs({ data: "old" });
  const { server, proxy } = await fsBehindProxy(lab, { data: "old" }, {}, WRITABLE);
  await lab.fs({}, WRITABLE);
  proxy.up = () => "cut";
  const run = await lab.ok(["push", "-", "data", "--json"], { input: "new" });
  assert.deepEqual(run.json[0].outdated.toSorted(), [readOnly.address, proxy.address].sort());
  assert.match(run.stderr, /Trouble with "data"/);
  assertFile(`${server.folder}/data`, "old");
  assert.equal((await lab.ok(["fetch", "data", "-o", "-"])).stdout, "new");
});

test("a push wins by its rank, even if the disk cannot give it a later time than a read-only copy has", async () => {
  await using lab = new Lab();
  const [readOnly, writable] = [await lab.fs(), await lab.fs({}, WRITABLE)];
  // A disk keeps the latest time that it can, which the push then cannot exceed.
  readOnly.put("data", "old", { mtime: new Date("2500-01-01") });
  await lab.listed("data");
  await lab.ok(["push", "-", "data"], { input: "new" });
  assert.equal((await lab.ok(["fetch", "data", "-o", "-"])).stdout, "new");
  assertFile(`${writable.folder}/data`, "new");
});

testWithRelease("a tree reaches a released server and a present one at once", async () => {
  await using lab = new Lab();
  const servers = [await lab.fs({}, WRITABLE, { runtime: OLD }), await lab.fs({}, WRITABLE)];
  putTree(lab, 40);
  await lab.ok(["push", "-r", "t", "--copies", 2]);
  for (const server of servers) assertTree(lab, server);
});

testWith("strace")(
  "a tree's files are synced, then the journal, and its folders once before the manifest",
  async () => {
    await using lab = new Lab();
    const trace = lab.path("trace");
    const prefix = [
      "strace",
      "-D",
      "-f",
      "-y",
      "-o",
      trace,
      "-e",
      "trace=fsync,rename,renameat,renameat2,unlink",
    ];
    const server = await lab.fs({}, WRITABLE, { prefix });
    for (let file = 0; file < 20; file++) lab.put(lab.out, `t/in/${file}`, `${file}`);
    await lab.ok(["push", "-r", "t"]);
    await eventually(() => /unlink.*journal/.test(fs.readFileSync(trace, "utf8")));
    const calls = fs.readFileSync(trace, "utf8").split("\n");
    const syncsOf = (path) =>
      calls.flatMap((call, at) => (/fsync\(\d+<([^>]*)>/.exec(call)?.[1] === path ? [at] : []));
    const [journal, ...files] = calls.flatMap((call, at) => {
      const from = /rename[^"]*"([^"]*\.upload\/[^"]*)"/.exec(call)?.[1];
      return from ? [{ from, at }] : [];
    });
    for (const { from } of [journal, ...files]) assert.ok(syncsOf(from)[0] < journal.at, from);
    const manifest = files.pop();
    assert.equal(files.length, 20);
    const between = (folder, after, before) =>
      syncsOf(folder).filter((at) => at > after && at < before).length;
    assert.equal(between(journal.from.replace(/\/[^/]*$/, ""), journal.at, files[0].at), 1);
    // The top folder gains the records file too, which is written once for all the files.
    const expected = { "/t/in": 1, "/t": 1, "": 2, "/.dfr-0000000000000000-records-draft.state": 1 };
    for (const [path, count] of Object.entries(expected))
      assert.equal(between(server.folder + path, files.at(-1).at, manifest.at), count, path);
    assert.equal(between(`${server.folder}/${RECORDS_BASE}`, manifest.at, calls.length), 1);
    assert.equal(
      between(
        `${server.folder}/t`,
        manifest.at,
        calls.findIndex((call) => /unlink.*journal/.test(call)),
      ),
      1,
    );
  },
);

test("a push that lacks a server only because it is away exits 5 and names it", async () => {
  await using lab = new Lab();
  const servers = [await lab.fs({}, WRITABLE), await lab.fs({}, WRITABLE)];
  for (const [gone, server] of servers.entries()) {
    await server.kill();
    await eventually(async () => (await lab.ok(["status", "--json"])).json.away?.length > gone);
    const run = await lab.cl(["push", "-", "data", "--copies", 2], { input: "x" });
    assertExit(run, 5);
    assert.ok(run.stderr.includes(server.address));
  }
});
