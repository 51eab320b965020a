// What is promised of a fetch holds on every route that a file can take.
import { test } from "bun:test";
import assert from "node:assert/strict";
import fs from "node:fs";
import { stateOf } from "../../support/folders.ts";
import { assertExit, bytesOf, KiB, MiB } from "../../support/lab.ts";
import { testWith } from "../../support/needs.ts";
import { eventually } from "../../support/process.ts";
import { after, fsBehindProxy } from "../../support/proxy.ts";
import { Cluster } from "../repair/support.ts";

const withStrace = testWith("strace");
const filesOf = (count, size, seed = "") =>
  Object.fromEntries(
    Array.from({ length: count }, (_, index) => [`f${index}`, bytesOf(size, `${seed}${index}`)]),
  );
const below = (folder, files) =>
  Object.fromEntries(Object.entries(files).map(([name, bytes]) => [`${folder}/${name}`, bytes]));

async function traced(lab, calls, args) {
  const run = await lab.ok(args, {
    prefix: ["strace", "-f", "-y", "-o", lab.path("trace"), "-e", `trace=${calls}`],
  });
  return { run, trace: fs.readFileSync(lab.path("trace"), "utf8") };
}

for (const [route, size] of [
  ["bundles", 100 * KiB],
  ["the pipeline", 300 * KiB],
  ["pieces", 2 * MiB],
]) {
  test(`a pinned fetch takes no file of a later push, in ${route}`, async () => {
    await using lab = new Cluster();
    const count = Math.ceil((4 * MiB) / size) + 1;
    await lab.begin([], ["--limit-rate", "2M"]);
    const [one, two] = ["one", "two"].map((seed) => filesOf(count, size, seed));
    const { digest } = await lab.client.pushTree(lab.source(one), "t");
    let pushing;
    const onProgress = ({ type }) => {
      if (type === "planned") pushing = lab.client.pushTree(lab.source(two), "t");
    };
    const result = await lab.client.fetchTree("t", { to: `${lab.out}/t`, sha256: digest, onProgress });
    await pushing;
    assert.ok(result.failures.length > 0 && result.digest === undefined);
    for (const name of fs.readdirSync(`${lab.out}/t`)) lab.assertOut(`t/${name}`, one[name]);
    assert.ok(result.files.every(({ verified }) => verified === "sha256"));
  });
}

test("swapped local folders are put right, and a file that had only its CRC checked says so", async () => {
  await using lab = new Cluster();
  const files = { ...below("d/a", filesOf(500, 64, "a")), ...below("d/b", filesOf(500, 64, "b")) };
  const folder = lab.folder();
  for (const [name, bytes] of Object.entries(files)) lab.put(folder, name, bytes, { mtime: 1000 });
  await lab.fs({}, [], { folder });
  await lab.listed("d/b/f99");
  await eventually(async () => (await Array.fromAsync(lab.client.list())).every(({ sha256 }) => sha256));
  await lab.ok(["fetch", "-r", "d"]);
  const again = await lab.ok(["fetch", "-r", "d", "--json"]);
  assert.deepEqual(
    [...new Set(again.json.map(({ status, verified }) => `${status} ${verified}`))],
    ["unchanged crc32"],
  );
  for (const [from, to] of ["ax", "ba", "xb"]) fs.renameSync(`${lab.out}/d/${from}`, `${lab.out}/d/${to}`);
  await lab.ok(["fetch", "-r", "d"]);
  for (const [name, bytes] of Object.entries(files)) lab.assertOut(name, bytes);
});

withStrace(
  "an unchanged single file is not read again, unless its hash is pinned and was never worked out",
  async () => {
    await using lab = new Cluster();
    await lab.fs({ big: bytesOf(5 * MiB) });
    const [{ sha256 }] = (await lab.ok(["fetch", "big", "--json"])).json;
    const reads = async (...flags) => {
      const { run, trace } = await traced(lab, "read,pread64", ["fetch", "big", "--json", ...flags]);
      return [run.json[0].status, run.json[0].verified, /\/big>/.test(trace)];
    };
    assert.deepEqual(await reads(), ["unchanged", "crc32", false]);
    assert.deepEqual(await reads("--sha256", sha256), ["unchanged", "sha256", true]);
    assert.deepEqual(await reads("--sha256", sha256), ["unchanged", "sha256", false]);
  },
);

withStrace("no file is open when another is renamed over it, which Windows would refuse", async () => {
  await using lab = new Cluster();
  const files = { "t/small": bytesOf(100), "t/large": bytesOf(2 * MiB) };
  await lab.fs(files);
  for (const args of [
    ["t/small", "-o", "t/small"],
    ["-r", "t"],
  ]) {
    for (const [name, { length }] of Object.entries(files)) lab.put(lab.out, name, bytesOf(length, "old"));
    const { trace } = await traced(lab, "close,rename,renameat,renameat2", ["fetch", ...args]);
    assert.match(trace, /rename/);
    assert.doesNotMatch(trace, /(small|large)>?\s*\(deleted\)/);
  }
});

test("several names share one connection, and keep their order and their own failures", async () => {
  await using lab = new Cluster();
  const files = filesOf(50, KiB);
  const { proxy } = await fsBehindProxy(lab, files, {});
  proxy.connections = 0;
  const names = Object.keys(files).reverse();
  const run = await lab.cl(["fetch", ...names, "f-none", "--json"]);
  assertExit(run, 3);
  assert.deepEqual([run.json.map(({ name }) => name), proxy.connections], [[...names, "f-none"], 1]);
  for (const name of names) lab.assertOut(name, files[name]);
});

test("the manifests of many pushed folders come over one connection", async () => {
  await using lab = new Cluster();
  const { proxy } = await fsBehindProxy(lab, {}, {}, ["--writable"]);
  for (let index = 0; index < 20; index++)
    await lab.client.pushTree(lab.source({ f: `${index}` }), `all/${index}`);
  proxy.connections = 0;
  await lab.ok(["fetch", "-r", "all"]);
  assert.deepEqual([fs.readdirSync(`${lab.out}/all`).length, proxy.connections], [20, 1]);
});

test("several fetches of one tree of links into one folder all succeed", async () => {
  await using lab = new Cluster();
  await lab.begin([], []);
  const source = lab.source({ blob: "b" });
  for (let index = 0; index < 1500; index++) fs.symlinkSync("blob", `${source}/link-${index}`);
  await lab.ok(["push", "-a", source, "t"]);
  await Promise.all([1, 2, 3, 4].map(() => lab.ok(["fetch", "-a", "t"])));
  assert.deepEqual(stateOf(`${lab.out}/t`), stateOf(source));
});

test("an interrupted shared fetch says so and resumes, and --delete removes what is left of one", async () => {
  await using lab = new Cluster();
  const files = below("t/w", filesOf(4, 2 * MiB));
  const { server, proxy } = await fsBehindProxy(lab, { ...files, "t/keep": "k" }, {});
  const args = ["fetch", "-r", "t", "--share", "--linger", 0, "--json", "-o"];
  for (const to of ["a", "b"]) {
    const stalled = Promise.withResolvers();
    proxy.down = (chunk, offset) => {
      const verdict = after(3 * MiB, "silence")(chunk, offset);
      if (verdict) stalled.resolve();
      return verdict;
    };
    const client = lab.start("cl", [...args, to]);
    await stalled.promise;
    await eventually(() => fs.readdirSync(`${lab.out}/${to}/w`).some((base) => base.endsWith(".part")));
    assert.match((await client.kill("SIGINT")).stderr, /Interrupted after \d of 5 files/);
  }
  proxy.down = undefined;
  const { json } = await lab.ok([...args, "a"]);
  assert.ok(
    json.some(({ resumedBytes }) => resumedBytes > 0),
    JSON.stringify(json),
  );
  for (const [name, bytes] of Object.entries(files)) lab.assertOut(`a${name.slice(1)}`, bytes);

  fs.rmSync(`${server.folder}/t/w`, { recursive: true });
  for (const name of Object.keys(files)) await lab.unlisted(name);
  fs.writeFileSync(Buffer.from(`${lab.out}/b/caf\xe9`, "latin1"), "stale");
  await lab.ok(["fetch", "-r", "t", "-o", "b", "--delete"]);
  assert.deepEqual(fs.readdirSync(`${lab.out}/b`), ["keep"]);
});

test("a fetch is told of a name that is not UTF-8, never gets a hidden open file, and names what is in its way", async () => {
  await using lab = new Cluster();
  const folder = lab.folder();
  for (const name of ["t/d/a", "t/.fuse_hidden0000000200000001", "t/.nfs000000000012d68700000001"])
    lab.put(folder, name, "x");
  fs.writeFileSync(Buffer.from(`${folder}/t/caf\xe9`, "latin1"), "x");
  await lab.dfr();
  await lab.fs({}, [], { folder, ready: false });
  await lab.listed("t/d/a");
  assert.match((await lab.ok(["fetch", "-r", "t"])).stderr, /leaves out part of "t".*caf%e9.*not UTF-8/);
  assert.deepEqual(fs.readdirSync(`${lab.out}/t`), ["d"]);
  lab.put(lab.out, "blocked/d", "file");
  assert.match(
    (await lab.cl(["fetch", "-r", "t", "-o", "blocked"])).stderr,
    /blocked\/d is a file, where a folder is needed/,
  );
});
