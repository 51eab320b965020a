import { describe, test } from "bun:test";
import assert from "node:assert/strict";
import fs from "node:fs";
import { assertExit, assertFile, bytesOf, Lab, MiB, namesIn, RUNTIMES, sha256 } from "../../support/lab.ts";
import { testWith } from "../../support/needs.ts";
import { eventually } from "../../support/process.ts";
import { flipAt, fsBehindProxy } from "../../support/proxy.ts";
import { RawPeer } from "../../support/raw.ts";
import { smallDisk } from "../../support/small-disk.ts";

const DATA = bytesOf(8 * MiB + 3);
const WRITABLE = ["--writable"];

const partialsIn = (folder) => fs.readdirSync(folder).filter((name) => name.endsWith(".upload"));

async function killedPush(lab, server) {
  const client = lab.start("cl", ["push", "data"]);
  await eventually(() =>
    partialsIn(server.folder).some((name) => fs.statSync(`${server.folder}/${name}`).size >= 2 * MiB),
  );
  await client.kill();
  await server.logged({ event: "transfer", completed: false });
}

async function fsOnSmallDisk(lab, disk, flags = []) {
  fs.writeFileSync(`${disk.folder}/data`, "old");
  const server = await lab.fs({}, [...WRITABLE, ...flags], disk);
  await lab.listed("data");
  return server;
}

describe.each(RUNTIMES)("cl push, $name", (runtime) => {
  test("a file, stdin and an empty file arrive, and a waiter gets them without settling", async () => {
    await using lab = new Lab(runtime);
    const server = await lab.fs({}, [...WRITABLE, "--settle", "1h"]);
    const waiter = lab.start("cl", ["fetch", "--wait", "new/folder/tool", "-o", "got"]);
    await waiter.said(/Waiting/);
    lab.put(lab.out, "tool", DATA, { mode: 0o4755 });
    const [{ wireBytes, ...pushed }] = (await lab.ok(["push", "tool", "new/folder/", "--json"])).json;
    assert.deepEqual(pushed, {
      name: "new/folder/tool",
      status: "pushed",
      size: DATA.length,
      sha256: sha256(DATA),
      servers: [server.address],
      reusedBytes: 0,
    });
    assert.ok(wireBytes > DATA.length && wireBytes < 1.001 * DATA.length);
    assertFile(`${server.folder}/new/folder/tool`, DATA);
    assert.equal(fs.statSync(`${server.folder}/new/folder/tool`).mode & 0o7100, 0o100);
    assertExit(await waiter.done, 0);
    lab.assertOut("got", DATA);
    await lab.ok(["push", "-", "piped"], { input: DATA });
    await lab.ok(["push", "-", "empty"], { input: "" });
    assert.ok((await lab.ok(["fetch", "--no-wait", "-o", "-", "piped", "empty"])).bytes.equals(DATA));
  });

  test("without --writable nothing can write", async () => {
    await using lab = new Lab(runtime);
    const server = await lab.fs({ kept: "x" });
    const run = await lab.cl(["push", "-", "data"], { input: "x" });
    assertExit(run, 7);
    assert.match(run.stderr, /fs --writable/);
    const raw = await RawPeer.connect(lab, server.port);
    await raw.ask(20, { version: 1 });
    assert.equal(await raw.status(45, { name: "data", size: 1, sha256: sha256("x") }), 60);
    assert.equal(await raw.status(48, { name: "kept" }), 60);
    assert.deepEqual(namesIn(server.folder), ["kept"]);
  });

  test("no upload or removal reaches outside the folder, an excluded name or a working file", async () => {
    await using lab = new Lab(runtime);
    const server = await lab.fs({ "folder/file": "x" }, [...WRITABLE, "--exclude", "private"]);
    lab.put(lab.root, "outside/victim", "safe");
    lab.put(server.folder, "private/victim", "safe");
    fs.symlinkSync(lab.path("outside"), `${server.folder}/out`);
    fs.symlinkSync("private", `${server.folder}/alias`);
    for (const name of [
      "out/victim",
      "out/new/x",
      "private/victim",
      "alias/victim",
      ".dfr-0123456789abcdef.upload",
      "folder",
      "folder/file/x",
    ]) {
      assertExit(await lab.cl(["push", "-", name], { input: "evil" }), name === "folder/file/x" ? 1 : 7);
      assert.notEqual((await lab.cl(["rm", name])).code, 0);
    }
    assertExit(await lab.cl(["push", "-", "../x"], { input: "evil" }), 2);
    assert.deepEqual(fs.readdirSync(lab.path("outside")), ["victim"]);
    for (const victim of [lab.path("outside/victim"), `${server.folder}/private/victim`])
      assertFile(victim, "safe");
  });

  test("-r pushes a tree, and a second run only what differs", async () => {
    await using lab = new Lab(runtime);
    const server = await lab.fs({}, WRITABLE);
    const files = { "site/a": "a", "site/.b/c d": "c", "site/big": DATA };
    for (const [name, content] of Object.entries(files)) lab.put(lab.out, name, content);
    fs.symlinkSync(lab.put(lab.root, "secret", "secret"), `${lab.out}/site/leak`);
    assert.match((await lab.ok(["push", "-r", "site"])).stderr, /Skipping site\/leak[\s\S]*Pushed 3 files/);
    for (const [name, content] of Object.entries(files)) assertFile(`${server.folder}/${name}`, content);
    lab.put(lab.out, "site/a", "A");
    assert.match((await lab.ok(["push", "-r", "site/"])).stderr, /Pushed 1 file .*2 unchanged/);
    await lab.ok(["push", "-r", "site/.b", "."]);
    assert.deepEqual(await lab.names(), ["c d", "site/.b/c d", "site/a", "site/big"]);
    assertExit(await lab.cl(["push", "site"]), 2);
    assertExit(await lab.cl(["push", "missing"]), 2);
  });

  test("--copies puts it on that many servers, or on none if there are too few", async () => {
    await using lab = new Lab(runtime);
    const servers = [
      await lab.fs({}, WRITABLE),
      await lab.fs({}, WRITABLE),
      await lab.fs({}, WRITABLE),
      await lab.fs(),
    ];
    const holders = (name) => servers.filter(({ folder }) => fs.existsSync(`${folder}/${name}`)).length;
    await lab.ok(["push", "-", "two", "--copies", 2], { input: "x" });
    assert.equal(holders("two"), 2);
    const run = await lab.cl(["push", "-", "four", "--copies", 4], { input: "x" });
    assertExit(run, 1);
    assert.match(run.stderr, /reached 0 of 4 servers. Only 3/);
    assert.equal(holders("four"), 0);
  });

  test("pushing again wins everywhere, even over a read-only copy from the future; rm names that copy", async () => {
    await using lab = new Lab(runtime);
    const [north, south, readOnly] = [await lab.fs({}, WRITABLE), await lab.fs({}, WRITABLE), await lab.fs()];
    readOnly.put("data", "stale", { mtime: new Date(Date.now() + 86_400_000) });
    await lab.listed("data");
    await lab.ok(["push", "-", "data", "--copies", 2], { input: "first" });
    await lab.ok(["push", "-", "data"], { input: "again" });
    for (const { folder } of [north, south]) assertFile(`${folder}/data`, "again");
    assert.equal((await lab.ok(["fetch", "-o", "-", "data", "data", "data"])).stdout, "again".repeat(3));

    const removal = await lab.cl(["rm", "data"]);
    assertExit(removal, 7);
    assert.ok(removal.stderr.includes(`${readOnly.address} still has "data"`));
    for (const { folder } of [north, south]) assert.deepEqual(namesIn(folder), []);
    await lab.ok(["push", "-", "other"], { input: "x" });
    await lab.ok(["rm", "other"]);
    assert.deepEqual(await lab.names(), ["data"]);
    assertExit(await lab.cl(["rm", "other"]), 3);
  });

  test("a killed push leaves the old version, and the next goes on from there", async () => {
    await using lab = new Lab(runtime);
    const server = await lab.fs({ data: "old" }, [...WRITABLE, "--limit-upload-rate", "8M"]);
    lab.put(lab.out, "data", DATA);
    await killedPush(lab, server);
    assert.deepEqual(await lab.names(), ["data"]);
    assertFile(`${server.folder}/data`, "old");
    await lab.ok(["push", "data"]);
    assert.ok((await server.logged({ event: "transfer", completed: true })).bytes <= DATA.length - 2 * MiB);
    assertFile(`${server.folder}/data`, DATA);
    assert.deepEqual(partialsIn(server.folder), []);
  });

  test("a damaged partial upload costs only time, and a stale one is cleared", async () => {
    await using lab = new Lab(runtime);
    const server = await lab.fs({}, [
      ...WRITABLE,
      "--limit-upload-rate",
      "12M",
      "--rescan",
      "0.1",
      "--keep-partial",
      "1h",
    ]);
    lab.put(lab.out, "data", DATA);
    await killedPush(lab, server);
    const partial = `${server.folder}/${partialsIn(server.folder)[0]}`;
    fs.writeFileSync(partial, "damage", { flag: "r+" });
    await lab.ok(["push", "data"]);
    assertFile(`${server.folder}/data`, DATA);
    const young = lab.put(server.folder, ".dfr-0123456789abcdef.upload", "young", {
      mtime: new Date(Date.now() - 3_000_000),
    });
    lab.put(server.folder, ".dfr-fedcba9876543210.upload", "stale", {
      mtime: new Date(Date.now() - 3_700_000),
    });
    await eventually(() => partialsIn(server.folder).length === 1);
    assertFile(young, "young");
  });

  test("bytes damaged on the way are never published", async () => {
    await using lab = new Lab(runtime);
    const flips = [0, 1, 2].map((attempt) => flipAt(70_000 + attempt * DATA.length));
    const up = (chunk, offset) => {
      for (const flip of flips) flip(chunk, offset);
    };
    const { server } = await fsBehindProxy(lab, { data: "old" }, { up }, WRITABLE);
    assertExit(await lab.cl(["push", "-", "data"], { input: DATA }), 6);
    assertFile(`${server.folder}/data`, "old");
    assert.deepEqual(partialsIn(server.folder), []);
  });

  test("a server without room leaves the old version, and another is used if there is one", async () => {
    await using lab = new Lab(runtime);
    const full = await fsOnSmallDisk(lab, smallDisk(lab, 3));
    const run = await lab.cl(["push", "-", "data"], { input: DATA });
    assertExit(run, 1);
    assert.match(run.stderr, /reached 0 of 1 server.*(disk is full|larger than this disk)/);
    assertFile(`${full.folder}/data`, "old");
    assert.deepEqual(partialsIn(full.folder), []);
    await lab.fs({}, WRITABLE);
    await lab.ok(["push", "-", "data"], { input: DATA });
    assert.ok((await lab.ok(["fetch", "data", "-o", "-"])).bytes.equals(DATA));
  });

  test("a disk that fills in mid-upload leaves the old version", async () => {
    await using lab = new Lab(runtime);
    const disk = smallDisk(lab, 10);
    const server = await fsOnSmallDisk(lab, disk, ["--limit-upload-rate", "4M"]);
    const client = lab.start("cl", ["push", "-", "data"], {
      input: bytesOf(disk.prefix.length > 0 ? 11 * MiB : 8 * MiB),
    });
    await eventually(() =>
      partialsIn(server.folder).some((name) => fs.statSync(`${server.folder}/${name}`).size > 0),
    );
    fs.writeFileSync(`${server.folder}/filler`, Buffer.alloc(5 * MiB));
    assertExit(await client.done, 1);
    assertFile(`${server.folder}/data`, "old");
    assert.deepEqual(partialsIn(server.folder), []);
  });

  test("a push that ends late does not undo a later one", async () => {
    await using lab = new Lab(runtime);
    const server = await lab.fs({}, WRITABLE);
    const late = await RawPeer.connect(lab, server.port);
    await late.ask(45, { name: "data", size: 7, sha256: sha256("earlier") });
    await late.ask(46, Buffer.from("earlier"));
    const mtimeMs = Date.now();
    await lab.ok(["push", "-", "data"], { input: "later" });
    assert.equal(await late.status(47, { name: "data", mtimeMs }), 11);
    assertFile(`${server.folder}/data`, "later");
    assert.deepEqual(partialsIn(server.folder), []);
  });

  test("pushes of one name at once give one of them, whole", async () => {
    await using lab = new Lab(runtime);
    for (const _ of [1, 2]) await lab.fs({}, [...WRITABLE, "--limit-upload-rate", "30M"]);
    const versions = [1, 2, 2].map((seed) => bytesOf(4 * MiB, seed));
    await Promise.all(versions.map((input) => lab.ok(["push", "-", "data", "--copies", 2], { input })));
    const { bytes } = await lab.ok(["fetch", "data", "-o", "-"]);
    assert.ok(versions.some((version) => version.equals(bytes)));
  });
});

testWith("strace")(
  "an upload is synced, renamed and its folder synced before it is acknowledged",
  async () => {
    await using lab = new Lab();
    const trace = lab.path("trace");
    const prefix = [
      "strace",
      "-D",
      "-f",
      "-y",
      "-s",
      "40",
      "-o",
      trace,
      "-e",
      "trace=fsync,rename,renameat,renameat2,sendto,write",
    ];
    const server = await lab.fs({}, WRITABLE, { prefix });
    await lab.ok(["push", "-", "data"], { input: "x" });
    const steps = new RegExp(
      `fsync\\(\\d+<[^>]*\\.upload>[^]*rename[^\\n]*/data"[^]*fsync\\(\\d+<${server.folder}>[^]*103\\|\\d+\\|\\{\\\\"files`,
    );
    await eventually(() => steps.test(fs.readFileSync(trace, "utf8")));
  },
);
