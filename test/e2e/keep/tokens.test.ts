import { test } from "bun:test";
import assert from "node:assert/strict";
import fs from "node:fs";
import { assertExit, COMPILED } from "../../support/lab.ts";
import { Repository } from "./support.ts";

test("a token that may only add makes two copies, and one that may write removes from an away server", async () => {
  await using lab = new Repository(COMPILED, { DFR_TOKEN: "the-full-token" });
  const [north, south] = [await lab.server(), await lab.server()];
  const holder = async (access) => {
    const token = (await lab.ok(["token", access, "ci", "--expire", "1h"])).stdout.trim();
    return { env: { DFR_TOKEN: token } };
  };
  const [adder, writer] = [await holder("--add"), await holder("--write")];
  const source = lab.source({ x: "1" });
  await lab.ok(["push", `${source}/x`, "ci/a", "--copies", 2], adder);
  await lab.ok(["push", "-r", source, "ci/d", "--copies", 2], adder);
  for (const server of [north, south])
    assert.deepEqual([server.read("ci/a"), server.read("ci/d/x")], ["1", "1"]);
  assertExit(await lab.cl(["keep", "ci", "--expire", "1s"], adder), 7);

  await lab.takeAway(south);
  assertExit(await lab.cl(["rm", "ci/a"], adder), 1);
  assert.equal(await lab.fetched("ci/a"), "1");
  await lab.ok(["rm", "-r", "ci"], writer);
  await (await south.back()).loses("ci");
});

test("a token that may only add gets the servers' copies, repeats only in its scope, and is told what it cannot change", async () => {
  await using lab = new Repository(COMPILED, { DFR_TOKEN: "the-full-token" });
  const servers = [await lab.server(["--copies", 2]), await lab.server(["--copies", 2])];
  const token = (await lab.ok(["token", "--read", ".", "--add", "ci", "--expire", "1h"])).stdout.trim();
  const adder = { env: { DFR_TOKEN: token } };
  const file = `${lab.source({ x: "1" })}/x`;
  assert.doesNotMatch((await lab.ok(["push", file, "ci/a"], adder)).stderr, /Trouble/);
  assert.ok(servers.every((server) => server.has("ci/a")));
  assert.match(
    (await lab.ok(["push", file, "ci/a", "--expire", "1d"], adder)).stderr,
    /--expire has no effect/,
  );
  await lab.ok(["push", file, "other"]);
  assertExit(await lab.cl(["push", file, "other"], adder), 7);
});

test("a token that may only add leaves the mode of a folder that is there, also with --if-absent", async () => {
  await using lab = new Repository(COMPILED, { DFR_TOKEN: "the-full-token" });
  const server = await lab.server();
  fs.mkdirSync(`${server.folder}/ci`, 0o750);
  const source = lab.source({ x: "1" });
  await lab.ok(["push", "-r", source, "other"]);
  fs.chmodSync(source, 0o777);
  const token = (await lab.ok(["token", "--add", "ci", "--expire", "1h"])).stdout.trim();
  await lab.ok(["push", "-a", source, "ci", "--if-absent"], { env: { DFR_TOKEN: token } });
  assert.equal(fs.statSync(`${server.folder}/ci`).mode & 0o777, 0o750);
});
