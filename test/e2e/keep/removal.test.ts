import { describe, test } from "bun:test";
import assert from "node:assert/strict";
import fs from "node:fs";
import { assertExit, namesIn } from "../../support/lab.ts";
import { eventually } from "../../support/process.ts";
import { Repository, STORES, withClockOffBy } from "./support.ts";

describe.each(STORES)("with the $store store", ({ test, flagsFor }) => {
  test("removals and replacements reach a server that was away, across a restart of the directory", async () => {
    await using lab = new Repository();
    const flags = await flagsFor(lab);
    await lab.dfr(flags);
    const [north, south] = await Promise.all([lab.server(), lab.server()]);
    for (const name of ["d/removed", "replaced", "by-hand", "stays"])
      await lab.push(name, "old", { copies: 2 });
    await lab.takeAway(south);

    const [row] = (await lab.ok(["rm", "d/removed", "by-hand", "--json"])).json;
    assert.deepEqual(
      [row.status, row.removedFrom, row.pending],
      ["removed", [north.address], [south.address]],
    );
    assertExit(await lab.cl(["fetch", "d/removed"]), 3);
    await lab.push("replaced", "new");
    south.put("by-hand", "old");
    await lab.restartDfr(flags);

    const back = await south.back({ ready: false });
    for (const name of ["d/removed", "replaced"]) assert.equal((await back.http(name)).status, 404, name);
    assertExit(await lab.cl(["fetch", "d/removed"]), 3);
    assert.equal(await lab.fetched("replaced"), "new");
    await back.loses("d");
    await eventually(() => !back.has("replaced") || back.read("replaced") === "new");
    assert.deepEqual([back.read("by-hand"), back.read("stays")], ["old", "old"]);
    await lab.listed("by-hand");
    assert.deepEqual(await lab.names(), ["by-hand", "replaced", "stays"]);
    assert.equal((await lab.client.status()).names, 3, "tombstones are not counted");
  });

  test("a tombstone that returns later removes a connected server's copy, and the name can be used again", async () => {
    await using lab = new Repository();
    const flags = await flagsFor(lab);
    await lab.dfr(flags);
    const [north, south] = await Promise.all([lab.server(), lab.server()]);
    await lab.push("a", "old", { copies: 2 });
    await lab.takeAway(south);
    await lab.ok(["rm", "a"]);
    await lab.takeAway(north);
    await lab.restartDfr(flags);
    const back = await south.back();
    await north.back();
    assertExit(await lab.cl(["fetch", "a"]), 3);
    await back.loses("a");

    fs.writeFileSync(lab.path("a"), "old");
    await lab.ok(["push", lab.path("a")], { runtime: withClockOffBy(lab, -3_600_000) });
    assert.equal(await lab.fetched("a"), "old", "a slow clock does not put a push under the tombstone");
  });
});

test("a name or a folder that only an away server has is removed through another", async () => {
  await using lab = new Repository();
  const south = await lab.server();
  await lab.push("a", "old");
  await lab.client.pushTree(lab.source({ x: "1", "sub/y": "2" }), "gone");
  await lab.client.pushTree(lab.source({ x: "1", extra: "2" }), "mirrored");
  south.put("unrecorded", "mine");
  await lab.listed("unrecorded");
  await lab.server();
  await lab.takeAway(south);

  assert.match((await lab.ok(["rm", "a"])).stderr, /is away\. It deletes "a" when it is back/);
  await lab.ok(["rm", "-r", "gone"]);
  await lab.ok(["push", "-r", "--delete", lab.source({ x: "1" }), "mirrored"]);
  assertExit(await lab.cl(["rm", "unrecorded"]), 5);

  const back = await south.back();
  assert.deepEqual(await lab.names(), ["mirrored/x", "unrecorded"]);
  for (const name of ["a", "gone", "mirrored/extra"]) await back.loses(name);
  // Repair has a working folder there while it brings the new manifest.
  await eventually(() => namesIn(back.folder).sort().join() === "mirrored,unrecorded");
});

test("a server that was unknown, and returns right after an unchanged push --delete, loses its extra files", async () => {
  await using lab = new Repository();
  const [north, south] = await Promise.all([lab.server(), lab.server()]);
  const source = lab.source({ x: "1" });
  await lab.ok(["push", "-a", "--delete", "--copies", 2, source, "p"]);
  await lab.takeAway(north);
  await lab.push("p/extra", "2");
  await south.kill();
  await lab.restartDfr();
  const keeper = await north.back();
  await lab.status(({ starting }) => !starting);

  await lab.ok(["push", "-a", "--delete", source, "p"]);
  const back = await south.back();
  assert.deepEqual(await lab.names(), ["p/x"]);
  await back.loses("p/extra");
  for (const server of [keeper, back]) assert.equal(server.read("p/x"), "1");
});

test("a file that vanishes from one disk is no removal", async () => {
  await using lab = new Repository();
  const [north, south] = await Promise.all([lab.server(), lab.server()]);
  for (const name of ["lost", "removed"]) await lab.push(name, "old", { copies: 2 });
  await lab.takeAway(south);
  fs.rmSync(`${north.folder}/lost`);
  await lab.ok(["rm", "removed"]);
  const back = await south.back();
  await back.loses("removed");
  assert.equal(await lab.fetched("lost"), "old");
});

test("an HTTP upload replaces a copy from the future on another server, and keeps the name's copies", async () => {
  await using lab = new Repository();
  const [north, south] = await Promise.all([lab.server(), lab.server()]);
  fs.writeFileSync(lab.path("a"), "old");
  await lab.ok(["push", lab.path("a"), "--copies", 2], { runtime: withClockOffBy(lab, 3_600_000) });
  assert.equal((await north.http("a", { method: "PUT", body: "new" })).status, 204);
  assert.equal(await lab.fetched("a"), "new");
  await eventually(() => !south.has("a") || south.read("a") === "new");
  assert.equal((await lab.listed("a")).copiesWanted, 2);
});
