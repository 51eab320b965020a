// A mirror loses only what the repository is known to lack.
import { test } from "bun:test";
import assert from "node:assert/strict";
import fs from "node:fs";
import { assertExit, bytesOf, COMPILED, MiB } from "../../support/lab.ts";
import { testWith, WITHOUT_PRIVILEGE } from "../../support/needs.ts";
import { eventually } from "../../support/process.ts";
import { Cluster } from "../repair/support.ts";

const unprivileged = testWith(...WITHOUT_PRIVILEGE.slice(0, 1));
const namesIn = (folder) => fs.readdirSync(folder, { recursive: true }).sort();

unprivileged("--delete spares what a server may not read or cannot name, until that is gone", async () => {
  await using lab = new Cluster();
  const folder = lab.folder();
  for (const top of [folder, lab.out]) {
    for (const name of ["t/a", "t/secret", "t/sub/x"]) lab.put(top, name, "x");
    fs.writeFileSync(Buffer.from(`${top}/t/caf\xe9`, "latin1"), "x");
  }
  lab.put(lab.out, "t/extra", "x");
  for (const name of ["secret", "sub"]) fs.chmodSync(`${folder}/t/${name}`, 0);
  await lab.dfr();
  await lab.fs({}, [], { folder, ready: false, prefix: WITHOUT_PRIVILEGE });
  await lab.listed("t/a");
  for (const how of ["-r", "-a"]) {
    const { stderr } = await lab.ok(["fetch", how, "t", "--delete"]);
    assert.match(stderr, /leaves out all or part of "t\/sub": the server's user may not read it/);
    assert.deepEqual(namesIn(`${lab.out}/t`), ["a", "caf\ufffd", "secret", "sub", "sub/x"]);
  }
  fs.chmodSync(`${folder}/t/sub`, 0o755);
  fs.rmSync(`${folder}/t/sub/x`);
  fs.rmSync(`${folder}/t/secret`);
  await eventually(async () => {
    await lab.ok(["fetch", "-r", "t", "--delete"]);
    return namesIn(`${lab.out}/t`).length === 2;
  }, "the mirror follows");
});

test("a limited token deletes only in its scope, and is told why it cannot check a digest", async () => {
  await using lab = new Cluster(COMPILED, { DFR_TOKEN: "the-full-token" });
  await lab.server();
  const { digest } = await lab.client.pushTree(lab.source({ "pub/a": "1", "priv/c": "2" }), "p");
  await lab.ok(["fetch", "-r", "p"]);
  lab.put(lab.out, "p/pub/extra", "x");
  const env = { DFR_TOKEN: (await lab.ok(["token", "--read", "p/pub", "--expire", "1h"])).stdout.trim() };
  await lab.ok(["fetch", "-r", "p", "--delete"], { env });
  assert.deepEqual(namesIn(`${lab.out}/p`), ["priv", "priv/c", "pub", "pub/a"]);
  assertExit(await lab.cl(["fetch", "-r", "p/pub", "--sha256", digest], { env }), 7, /cannot check a digest/);
});

test("a folder that repair had copied in part is not taken for the whole", async () => {
  await using lab = new Cluster();
  const [north, south] = await lab.begin([], [], []);
  const files = Object.fromEntries(Array.from({ length: 12 }, (_, n) => [`f${n}`, bytesOf(MiB, `${n}`)]));
  await lab.ok(["push", "-r", lab.source(files), "p", "--copies", 2]);
  await lab.ok(["fetch", "-r", "p"]);
  const spare = await lab.server(["--repair-rate", "2M"]);
  await lab.takeAway(north);
  await lab.ok(["retire", north.address, "--force"]);
  await eventually(() => Object.keys(files).some((name) => spare.has(`p/${name}`)), "a file is repaired");
  await lab.takeAway(south);
  await eventually(() => spare.has("p/.dfr-0000000000000000-manifest.state"), "the manifest is kept");
  await lab.ok(["retire", south.address, "--force"]);
  assertExit(await lab.cl(["fetch", "-r", "p", "--delete"]), 6, /lost/);
  assert.equal(namesIn(`${lab.out}/p`).length, 12);
});

test("names that are waited for hold up no other", async () => {
  await using lab = new Cluster();
  await lab.server();
  const names = Array.from({ length: 40 }, (_, n) => `w${n}`);
  const waiting = lab.start("cl", ["fetch", "--wait", ...names], { cwd: lab.out });
  await lab.push("w39", "last");
  await eventually(() => fs.existsSync(`${lab.out}/w39`), "the last name arrives");
  assert.equal(waiting.code, undefined);
});
