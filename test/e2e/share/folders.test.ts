import { describe, test } from "bun:test";
import assert from "node:assert/strict";
import fs from "node:fs";
import { assertExit, bytesOf, COMPILED, KiB, Lab, MiB, RUNTIMES } from "../../support/lab.ts";
import { OLD, testWithRelease } from "../../support/release.ts";
import { fromSharers, sentBy } from "./support.ts";

/** Tiny files, files around the size of a block, larger ones, an empty one and a repeat. */
const SIZES = [
  0,
  1,
  128 * KiB - 1,
  128 * KiB,
  128 * KiB + 1,
  512 * KiB,
  512 * KiB,
  3 * MiB + 5,
  ...Array(300).fill(5000),
];
const FILES = Object.fromEntries(
  SIZES.map((size, index) => [`t/${index % 3}/f${index}`, bytesOf(size, index + 1)]),
);
FILES["t/repeat"] = FILES["t/2/f5"];
const BYTES = SIZES.reduce((sum, size) => sum + size);

const fetchTo = (to) => ["fetch", "-r", "t", "--share", "--json", "-o", to];
const shared = (run) => run.json.reduce((sum, file) => sum + fromSharers({ sources: [], ...file }), 0);

function assertFolder(lab, to, files = FILES) {
  for (const [name, bytes] of Object.entries(files)) lab.assertOut(to + name.slice(1), bytes);
  const found = fs.readdirSync(`${lab.out}/${to}`, { recursive: true, withFileTypes: true });
  assert.equal(found.filter((entry) => entry.isFile()).length, Object.keys(files).length);
}

describe.each(RUNTIMES)("cl fetch -r --share, $name", (runtime) => {
  test("a crowd costs the server about one copy of a folder, whatever the sizes of its files", async () => {
    await using lab = new Lab(runtime);
    const folder = lab.folder();
    lab.put(folder, "t/1/f7", "");
    fs.chmodSync(`${folder}/t/1/f7`, 0o755);
    fs.writeFileSync(`${folder}/t/1/f7`, FILES["t/1/f7"]);
    const { "t/1/f7": _, ...others } = FILES;
    const server = await lab.fs(others, ["--limit-rate", "1500K"], { folder });
    const runs = await Promise.all(["a", "b", "c", "d"].map((to) => lab.ok(fetchTo(to))));
    for (const to of ["a", "b", "c", "d"]) {
      assertFolder(lab, to);
      assert.ok(fs.statSync(`${lab.out}/${to}/1/f7`).mode & 0o100);
    }
    for (const run of runs) assert.ok(shared(run) > 0, run.stderr);
    await server.kill("SIGTERM");
    assert.ok(sentBy(server) < 1.5 * BYTES, `the server sent ${sentBy(server) / BYTES} copies`);
  });
});

test("a client offers the files that it had already, and one that is changed on its disk misleads nobody", async () => {
  await using lab = new Lab(COMPILED);
  const server = await lab.fs({ ...FILES, "t/slow": bytesOf(3 * MiB, 999) }, ["--limit-rate", "1M"]);
  for (const [name, bytes] of Object.entries(FILES)) lab.put(lab.out, `a${name.slice(1)}`, bytes);
  const first = lab.start("cl", fetchTo("a"));
  await lab.status(({ active }) => active.some(({ sharers }) => sharers === 1));
  lab.put(lab.out, "a/1/f4", bytesOf(128 * KiB + 1, 777));
  const second = await lab.ok(fetchTo("b"));
  assertFolder(lab, "b", { ...FILES, "t/slow": bytesOf(3 * MiB, 999) });
  assert.match(second.stderr, /The sharer .* sent wrong bytes/);
  assertExit(await first.done, 0);
  await server.kill();
});

test("files that change on the server during the swarm come in their new version", async () => {
  await using lab = new Lab(COMPILED);
  const server = await lab.fs(FILES, ["--limit-rate", "1M"]);
  const client = lab.start("cl", fetchTo("a"));
  await lab.status(({ active }) => active.some(({ sharers }) => sharers === 1));
  const changed = { "t/2/f98": bytesOf(5000, 901), "t/2/f5": bytesOf(600 * KiB, 902) };
  for (const [name, bytes] of Object.entries(changed)) server.put(name, bytes);
  assertExit(await client.done, 0);
  assertFolder(lab, "a", { ...FILES, ...changed });
});

test("files with one slot each are shared all the same", async () => {
  await using lab = new Lab(COMPILED);
  const server = await lab.fs(FILES, ["--limit-rate", "2M", "--max-clients", 1]);
  await Promise.all(["a", "b", "c"].map((to) => lab.ok(fetchTo(to))));
  for (const to of ["a", "b", "c"]) assertFolder(lab, to);
  await server.kill("SIGTERM");
  assert.ok(sentBy(server) < 2 * BYTES, `the server sent ${sentBy(server) / BYTES} copies`);
  await lab.status(({ active }) => active.length === 0);
});

testWithRelease("from a released server, a folder is fetched file by file", async () => {
  await using lab = new Lab(COMPILED);
  await lab.fs(FILES, [], { runtime: OLD });
  assert.match((await lab.ok(fetchTo("a"))).stderr, /file by file.*too old/);
  assertFolder(lab, "a");
});

test("with nothing wrong, no block of a shared folder fails its check", async () => {
  await using lab = new Lab();
  const files = Object.fromEntries([0, 1, 2].map((index) => [`t/${index}`, bytesOf(12 * MiB, index)]));
  await lab.fs(files);
  for (const to of ["a", "b", "c"]) {
    const { stderr } = await lab.ok([...fetchTo(to), "-v", "--linger", 0]);
    assert.doesNotMatch(stderr, /failed its check/);
    assertFolder(lab, to, files);
  }
});
