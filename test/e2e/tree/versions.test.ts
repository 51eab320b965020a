import { test } from "bun:test";
import assert from "node:assert/strict";
import fs from "node:fs";
import { manifestNameOf } from "../../../src/lib/core/names.ts";
import { encodeManifestEntry, encodeManifestHeader } from "../../../src/lib/model/manifest.ts";
import { assertExit, Lab, sha256 } from "../../support/lab.ts";
import { eventually } from "../../support/process.ts";
import { RawPeer } from "../../support/raw.ts";

const V1 = { a: "a1", held: "same", "sub/b": "b1", "sub/old": "old" };
const V2 = { a: "a2", held: "same", "sub/b": "b2", "sub/new": "new" };

function manifestOf(files, header = { mirror: {} }) {
  const entries = Object.entries(files).map(([path, content]) =>
    encodeManifestEntry({
      kind: "file",
      path,
      size: content.length,
      sha256: sha256(content),
      executable: false,
    }),
  );
  return encodeManifestHeader(header) + entries.join("");
}

/** A server that holds `held` of the version `files` of `t`, as a push at `time` would have left it. */
async function serverWith(lab, files, time, { held = files, manifest = manifestOf(files) } = {}) {
  const folder = lab.folder();
  for (const [name, content] of Object.entries(held)) lab.put(folder, `t/${name}`, content, { mtime: time });
  if (manifest) lab.put(folder, manifestNameOf("t"), manifest, { mtime: time });
  const server = await lab.fs({}, [], { folder });
  const peer = await RawPeer.connect(lab, lab.directory.port);
  await peer.ask(20, { version: 1, features: ["manifests"] });
  await eventually(async () => {
    const { files: listed } = (await peer.ask(25, { manifests: true, locations: true })).json;
    const hashed = listed
      .flatMap(({ locations }) => locations)
      .filter(({ port, content }) => port === server.port && content.sha256);
    return hashed.length === Object.keys(held).length + (manifest ? 1 : 0);
  });
  return server;
}

function treeAt(folder) {
  const names = fs
    .readdirSync(folder, { recursive: true })
    .filter((name) => fs.statSync(`${folder}/${name}`).isFile());
  return Object.fromEntries(names.map((name) => [name, fs.readFileSync(`${folder}/${name}`, "utf8")]));
}

test("a server that missed a push adds nothing to it, and its version can be had by its digest", async () => {
  await using lab = new Lab();
  await serverWith(lab, V1, 1000);
  await serverWith(lab, V2, 2000);
  const [first, second] = [V1, V2].map((files) => sha256(manifestOf(files)));
  const run = await lab.ok(["fetch", "-r", "t", "--json"]);
  assert.deepEqual(treeAt(`${lab.out}/t`), V2);
  assert.deepEqual([...new Set(run.json.map(({ digest }) => digest))], [second]);
  assert.ok(run.stderr.includes(second) && !run.stderr.includes(".dfr-"), run.stderr);
  await lab.ok(["fetch", "-r", "t/sub"]);
  assert.deepEqual(treeAt(`${lab.out}/sub`), { b: "b2", new: "new" });
  await lab.ok(["fetch", "-r", ".", "-o", "all"]);
  assert.deepEqual(treeAt(`${lab.out}/all/t`), V2);

  await lab.ok(["fetch", "-r", "t", "--sha256", first, "--delete"]);
  assert.deepEqual(treeAt(`${lab.out}/t`), V1);
  assertExit(await lab.cl(["fetch", "-r", "t", "--sha256", sha256("other")]), 6);
});

test("an older file does not stand in for one of the newest version", async () => {
  await using lab = new Lab();
  await serverWith(lab, V1, 1000);
  await serverWith(lab, V2, 2000, { held: { a: V2.a, "sub/new": V2["sub/new"] } });
  const run = await lab.cl(["fetch", "-r", "t"]);
  assertExit(run, 5);
  assert.match(run.stderr, /"t\/sub\/b" as the last push left it/);
  assert.deepEqual(fs.readdirSync(lab.out), []);
});

test("a file that is edited by hand is an ordinary change, and one that is deleted by hand is lost", async () => {
  await using lab = new Lab();
  const server = await serverWith(lab, V1, 2000);
  server.put("t/a", "restored", { mtime: 5 });
  fs.rmSync(`${server.folder}/t/sub/old`);
  await Promise.all([
    lab.listed("t/a", ({ size, sha256 }) => size === 8 && sha256),
    lab.unlisted("t/sub/old"),
  ]);
  await assert.rejects(lab.client.fetchTree("t", { to: `${lab.out}/t` }), /"t\/sub\/old" is lost/);
  const { digest, failures } = await lab.client.fetchTree("t", { to: `${lab.out}/t`, allowPartial: true });
  assert.deepEqual([digest, failures], [undefined, []]);
  assert.deepEqual(treeAt(`${lab.out}/t`), { a: "restored", held: "same", "sub/b": "b1" });
  assert.notEqual(
    (await lab.cl(["fetch", "-r", "t", "--sha256", sha256(manifestOf(V1)), "-o", "x"])).code,
    0,
  );
});

function sourceOf(lab, files) {
  const folder = lab.folder();
  for (const [name, content] of Object.entries(files)) lab.put(folder, name, content);
  return folder;
}

test("a push during a fetch gives the new version, and nothing of the old", async () => {
  await using lab = new Lab();
  await lab.fs({}, ["--writable", "--max-clients", 1]);
  await lab.ok(["push", "-r", sourceOf(lab, V1), "t"]);
  const holder = await RawPeer.connect(lab, lab.directory.port);
  await holder.ask(3, { name: "t/held" });
  const client = lab.start("cl", ["fetch", "-r", "t", "--json"]);
  await client.said(/Queued/);
  const pushed = await lab.ok(["push", "-r", sourceOf(lab, V2), "t", "--delete", "--json"]);
  await holder.close();
  assertExit(await client.done, 0);
  assert.deepEqual(treeAt(`${lab.out}/t`), V2);
  assert.ok(pushed.stdout.includes(client.json[0].digest));
});

test("clients that wait above, at and below a folder get all of its push", async () => {
  await using lab = new Lab();
  await lab.fs({}, ["--writable"]);
  const files = Object.fromEntries(
    Array.from({ length: 300 }, (_, index) => [`sub/${index}`, `file ${index}`]),
  );
  const waiting = ["top", "top/t", "top/t/sub"].map((name, index) =>
    lab.start("cl", ["fetch", "-r", "--wait", name, "-o", index]),
  );
  for (const client of waiting) await client.said(/Waiting/);
  await lab.ok(["push", "-r", sourceOf(lab, files), "top/t"]);
  for (const client of waiting) assertExit(await client.done, 0);
  for (const path of ["0/t/sub", "1/sub", "2"])
    assert.equal(fs.readdirSync(`${lab.out}/${path}`).length, 300);
});
