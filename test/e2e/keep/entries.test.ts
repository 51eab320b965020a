import { test } from "bun:test";
import assert from "node:assert/strict";
import fs from "node:fs";
import { stateOf } from "../../support/folders.ts";
import { assertExit, bytesOf, MiB } from "../../support/lab.ts";
import { testUnless } from "../../support/needs.ts";
import { eventually } from "../../support/process.ts";
import { canMount, smallDisk } from "../../support/small-disk.ts";
import { Cluster, gets, STORES } from "../repair/support.ts";

function linked(lab, files, links) {
  const folder = lab.source(files);
  for (const [name, target] of Object.entries(links)) fs.symlinkSync(target, `${folder}/${name}`);
  return folder;
}

for (const { store, test, flagsFor } of STORES) {
  test(`a server that missed a push gets its links and modes, and a rollback outlasts it (${store})`, async () => {
    await using lab = new Cluster();
    const [north, south] = await lab.begin(await flagsFor(lab), [], []);
    const versions = ["v1", "v2"].map((target) =>
      linked(lab, { v1: "one", v2: "two", run: "r" }, { now: target }),
    );
    fs.chmodSync(`${versions[1]}/run`, 0o755);
    fs.chmodSync(versions[1], 0o1777);
    await lab.ok(["push", "-a", versions[0], "p", "--copies", 2]);
    await lab.push("app", "good", { copies: 2 });
    await lab.takeAway(south);
    await lab.ok(["push", "-a", versions[1], "p"]);
    await lab.push("app", "bad");
    await lab.takeAway(north);
    const back = await south.back();
    await lab.push("app", "good");
    const other = await north.back();
    await gets(other, "app", "good");
    await lab.healthy();
    await lab.takeAway(other);
    await lab.ok(["retire", other.address, "--force"]);
    await lab.ok(["fetch", "-a", "p"]);
    assert.deepEqual(stateOf(`${lab.out}/p`), stateOf(versions[1]));
    assert.deepEqual([fs.statSync(`${lab.out}/p`).mode & 0o1777, back.read("app")], [0o1777, "good"]);
  });

  test(`no name lies below a file on another server (${store})`, async () => {
    await using lab = new Cluster();
    const [north, south] = await lab.begin(await flagsFor(lab), [], []);
    const put = async (server, name) => (await server.http(name, { method: "PUT", body: "x" })).status;
    assert.deepEqual([await put(north, "p/x"), await put(south, "p/x/y")], [201, 409]);
    assert.deepEqual([await put(north, "q/x/y"), await put(south, "q/x")], [201, 403]);
    assert.deepEqual(await lab.names(), ["p/x", "q/x/y"]);
  });

  test(`a lost file fails the fetch, spares the mirror, and is listed until it is removed (${store})`, async () => {
    await using lab = new Cluster();
    const [server] = await lab.begin(await flagsFor(lab), []);
    await lab.ok(["push", "-r", lab.source({ a: "a", b: "b" }), "t"]);
    await lab.ok(["fetch", "-r", "t"]);
    fs.unlinkSync(`${server.folder}/t/b`);
    await lab.unlisted("t/b");
    assertExit(await lab.cl(["fetch", "-r", "t", "--delete"]), 6);
    await lab.ok(["fetch", "-r", "t", "--delete", "--allow-partial"]);
    lab.assertOut("t/b", "b");
    const { findings } = await lab.client.check();
    assert.deepEqual(
      findings.map(({ name, problems }) => [name, problems]),
      [["t/b", ["lost"]]],
    );
    await lab.ok(["rm", "t/b"]);
    await lab.ok(["check"]);
    await lab.ok(["fetch", "-r", "t", "--delete"]);
    assert.deepEqual(fs.readdirSync(`${lab.out}/t`), ["a"]);
  });
}

test("a file that a door has just removed is not in the way on the server that has yet to delete it", async () => {
  await using lab = new Cluster();
  const [north, south] = await lab.begin([], [], []);
  for (const name of ["t/a", "u/a"]) await lab.push(name, "file", { copies: 2 });
  await north.http("t/a", { method: "DELETE" });
  assert.equal((await south.http("t/a/b", { method: "PUT", body: "x" })).status, 201);
  await north.http("u/a", { method: "DELETE" });
  assert.deepEqual((await lab.client.pushTree(lab.source({ "a/b": "x" }), "u", { copies: 2 })).failures, []);
});

test("nothing is removed or expires through a link", async () => {
  await using lab = new Cluster();
  const [server] = await lab.begin([], []);
  await lab.ok(["push", "-a", linked(lab, { "v1/weights": "w" }, { old: "v1", other: "v1" }), "m"]);
  for (const args of [
    ["rm", "m/old/weights"],
    ["keep", "m/old/weights", "--expire", "1s"],
    ["push", "-", "m/old/weights"],
  ])
    assertExit(await lab.cl(args, { input: "x" }), 7);
  await lab.ok(["rm", "-r", "m/other"]);
  await lab.ok(["keep", "m/old", "--expire", "1s"]);
  await server.loses("m/old");
  assert.deepEqual(await lab.names(), ["m/v1/weights"]);
  assert.equal(server.read("m/v1/weights"), "w");
});

test("an outer folder's expiry leaves an inner one whole, and the expired one does not exist", async () => {
  await using lab = new Cluster();
  const [server] = await lab.begin([], []);
  const [inner, outer] = [linked(lab, { a: "a" }, { link: "a" }), lab.source({ log: "l" })];
  fs.chmodSync(outer, 0o775);
  await lab.ok(["push", "-a", inner, "build/release"]);
  for (const name of ["build", "alone"]) await lab.ok(["push", "-a", outer, name, "--expire", "1s"]);
  await Promise.all([server.loses("build/log"), server.loses("alone")]);
  await lab.ok(["fetch", "-a", "build/release"]);
  assert.deepEqual(stateOf(`${lab.out}/release`), stateOf(inner));
  assertExit(await lab.cl(["fetch", "-a", "alone"]), 3);
});

test("quick pushes do not run ahead of the clock, and the server's number of copies is there at once", async () => {
  await using lab = new Cluster();
  const servers = await lab.begin([], ["--copies", 2], ["--copies", 2]);
  for (let index = 0; index < 30; index++) await lab.push("f", `${index}`);
  assert.ok((await lab.listed("f")).mtimeMs < Date.now() + 100);
  await servers[0].http("g", { method: "PUT", body: "g" });
  assert.deepEqual(
    servers.flatMap((server) => [server.read("f"), server.read("g")]),
    ["29", "g", "29", "g"],
  );
});

test("of racing conditional uploads at one door, one wins", async () => {
  await using lab = new Cluster();
  const [server] = await lab.begin([], []);
  const put = async (_, index) =>
    (await server.http("f", { method: "PUT", body: `${index}`, headers: { "If-None-Match": "*" } })).status;
  const statuses = await Promise.all(Array.from({ length: 8 }, put));
  assert.deepEqual(statuses.toSorted(), [201, ...Array(7).fill(412)]);
  assert.equal(server.read("f"), `${statuses.indexOf(201)}`);
});

test("a folder can be removed from a full disk", async () => {
  await using lab = new Cluster();
  await lab.dfr();
  const disk = smallDisk(lab, 8);
  const server = await lab.server([], disk);
  await lab.ok(["push", "-r", lab.source({ a: bytesOf(MiB), b: "b" }), "t"]);
  if (disk.prefix.length === 0)
    assert.throws(() => fs.writeFileSync(`${server.folder}/filler`, bytesOf(8 * MiB)), /ENOSPC/);
  await lab.ok(["rm", "-r", "t"]);
  await eventually(() => !server.has("t"));
});

testUnless(!canMount("size=1m") && "the right to mount")(
  "a removal that a full disk cannot record holds up no reader, and is recorded once there is room",
  async () => {
    await using lab = new Cluster();
    await lab.dfr();
    const server = await lab.server([], smallDisk(lab, 1));
    const empty = Object.fromEntries(Array.from({ length: 600 }, (_, n) => [`e/${"x".repeat(100)}${n}`, ""]));
    await lab.ok(["push", "-r", lab.source({ ...empty, stays: "1" }), "t"]);
    const filler = `${server.folder}/.dfr-0000000000000000-filler.state`;
    assert.throws(() => fs.writeFileSync(filler, bytesOf(MiB)), /ENOSPC/);
    assert.match((await lab.cl(["rm", "-r", "t/e"])).stderr, /full/);
    await lab.ok(["fetch", "-r", "t", "--timeout", 10]);
    const records = `${server.folder}/.dfr-0000000000000000-records.state`;
    const { size } = fs.statSync(records);
    fs.rmSync(filler);
    await eventually(() => fs.statSync(records).size > size, "the records are written");
    await lab.takeAway(server);
    await server.back();
    await lab.healthy();
  },
);

test("repair brings only what a returning server's old version lacks", async () => {
  await using lab = new Cluster();
  const [north, south] = await lab.begin([], [], []);
  const bytes = bytesOf(8 * MiB);
  await lab.push("big", bytes, { copies: 2 });
  await lab.takeAway(south);
  bytes.fill(1, MiB, MiB + 100);
  await lab.push("big", bytes);
  const back = await south.back();
  await gets(back, "big", bytes);
  const metrics = await (await fetch(`http://127.0.0.1:${await north.portOf("http")}/metrics`)).text();
  const [, sent] = /^dfr_fs_\w*bytes_total\{(?=.*door="repair")(?=.*"sent").*\} (\d+)$/m.exec(metrics);
  assert.ok(sent > 0 && sent < MiB, `${sent} bytes were sent`);
  await eventually(() => fs.readdirSync(back.folder).length === 2, "only the file and the records are left");
});

test("a file and a folder that servers took under one name are reported, and no mirror loses either", async () => {
  await using lab = new Cluster();
  const [north] = await lab.begin([], []);
  await lab.ok(["push", "-r", lab.source({ "x/one": "1" }), "p"]);
  await lab.ok(["fetch", "-r", "p"]);
  await lab.fs({ "p/x": "file" });
  const { stdout, code } = await lab.cl(["check"]);
  assert.deepEqual([code, /conflict.*p\/x|p\/x.*conflict/.test(stdout)], [1, true]);
  assert.match(
    (await lab.cl(["fetch", "-r", "p", "--delete"])).stderr,
    /Removing nothing.*a folder on another/,
  );
  lab.assertOut("p/x/one", "1");
  assert.ok(north.has("p/x/one"));
});

test("a lost empty folder keeps its server from retiring, until the loss is accepted", async () => {
  await using lab = new Cluster();
  const [north] = await lab.begin([], []);
  const source = lab.source({ a: "1" });
  fs.mkdirSync(`${source}/e`);
  await lab.ok(["push", "-a", source, "p"]);
  await lab.server();
  fs.rmdirSync(`${north.folder}/p/e`);
  await eventually(async () => (await lab.client.check()).findings.length > 0, "the loss is noticed");
  assertExit(await lab.cl(["retire", north.address]), 1, /"p\/e" is lost/);
  await lab.ok(["rm", "-r", "p/e"]);
  await lab.healthy();
  await lab.ok(["fetch", "-a", "p"]);
  assert.deepEqual(fs.readdirSync(`${lab.out}/p`), ["a"]);
});

test("a file that is removed from a linked folder is no loss in the folder with the link", async () => {
  await using lab = new Cluster();
  await lab.begin([], []);
  await lab.ok(["push", "-r", lab.source({ a: "1", b: "2" }), "q"]);
  await lab.ok(["push", "-a", linked(lab, {}, { link: "../q" }), "p"]);
  await lab.listed("p/link/a");
  await lab.ok(["rm", "q/a"]);
  await lab.unlisted("p/link/a");
  await lab.ok(["fetch", "-r", "p"]);
  assert.deepEqual(fs.readdirSync(`${lab.out}/p/link`), ["b"]);
  await lab.ok(["fetch", "-a", "p", "-o", "archive"]);
  assert.equal(fs.readlinkSync(`${lab.out}/archive/link`), "../q");
});

test("a folder goes with its last file, though a link once led to its name", async () => {
  await using lab = new Cluster();
  const [north] = await lab.begin([], []);
  await lab.ok(["push", "-a", linked(lab, {}, { a: "a" }), "p"]);
  await lab.ok(["rm", "-r", "p"]);
  await lab.ok(["push", "-r", lab.source({ "a/b": "1", c: "2" }), "p"]);
  await lab.ok(["rm", "p/a/b"]);
  assert.equal(north.has("p/a"), false);
});

test("a folder keeps its time on a server that missed a push which spares a file in it", async () => {
  await using lab = new Cluster();
  const [north] = await lab.begin([], []);
  const source = lab.source({ "d/spared": "1", x: "2" });
  fs.utimesSync(`${source}/d`, 1000, 1000);
  await lab.ok(["push", "-a", source, "p"]);
  await lab.server();
  await lab.takeAway(north);
  await lab.ok(["push", "-r", "--delete", "--exclude", "/d/spared", lab.source({ x: "3" }), "p"]);
  const back = await north.back();
  await eventually(() => back.has("p/x") && back.read("p/x") === "3");
  await lab.healthy();
  await lab.ok(["fetch", "-a", "p"]);
  assert.equal(Math.floor(fs.statSync(`${lab.out}/p/d`).mtimeMs), 1_000_000);
});

test("a folder goes with its last file, though a refused push has left files to resume in a subfolder", async () => {
  await using lab = new Cluster();
  await lab.begin([], []);
  await lab.ok(["push", "-r", lab.source({ "d/a": "1" }), "p"]);
  assertExit(await lab.cl(["push", "-r", lab.source({ "a/b": "2", c: "3" }), "p/d"]), 7);
  await lab.ok(["rm", "p/d/a"]);
  assertExit(await lab.cl(["fetch", "-a", "p"]), 3);
  assertExit(await lab.cl(["rm", "-r", "p"]), 3);
});
