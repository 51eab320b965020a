import { test } from "bun:test";
import assert from "node:assert/strict";
import fs from "node:fs";
import { assertExit, Lab } from "../../support/lab.ts";

test("an empty name is refused wherever the command could remove or expire something, and . is the top", async () => {
  await using lab = new Lab();
  await lab.fs({}, ["--writable"]);
  lab.put(lab.out, "dist/app", "new");
  await lab.ok(["push", "dist/app", "releases/1"]);
  for (const empty of ["", "/"]) {
    for (const args of [
      ["push", "-r", "--delete", "dist", empty],
      ["push", "-a", "--expire", "1s", "dist", empty],
      ["push", "--expire", "1s", "dist/app", empty],
      ["keep", empty, "--expire", "1s"],
      ["keep", empty, "--copies", 1],
      ["rm", "-r", "releases", empty],
      ["fetch", "-r", "--delete", empty],
    ]) {
      const run = await lab.cl(args);
      assertExit(run, 2);
      assert.match(run.stderr, args[0] === "rm" ? /Name what to remove/ : /Write \. for the top/);
    }
  }
  assertExit(await lab.cl(["push", "-r", "--delete", "", "releases"]), 2);
  assertExit(await lab.cl(["fetch", "-r", "--delete", "releases", "-o", ""]), 2);
  const listed = (await lab.ok(["ls", "--json"])).json;
  assert.deepEqual(
    listed.map(({ name, expiresMs }) => [name, expiresMs]),
    [["releases/1", undefined]],
  );
  assert.deepEqual(fs.readdirSync(lab.out), ["dist"]);

  await lab.ok(["push", "-r", "--delete", "dist", "."]);
  assert.deepEqual(await lab.names(), ["app"]);
});
