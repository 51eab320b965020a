import assert from "node:assert/strict";
import fs from "node:fs";
import { basic, startDoor } from "../../support/http.ts";
import { assertExit, assertFile, bytesOf, KiB, Lab, MiB, sha256 } from "../../support/lab.ts";
import { findProgram, testWith } from "../../support/needs.ts";
import { eventually } from "../../support/process.ts";
import { RawPeer } from "../../support/raw.ts";
import { startRedis } from "../../support/redis.ts";
import { NEW, OLD, RELEASES, testWithRelease as test } from "../../support/release.ts";

const DATA = bytesOf(12 * MiB + 1);

for (const [release, server] of RELEASES.flatMap((each) => [
  [each, each],
  [each, NEW],
])) {
  test(`a partial download of ${release.name} is resumed from the ${server.name} fs`, async () => {
    await using lab = new Lab(NEW);
    await lab.fs({ data: DATA }, ["--limit-rate", "6M"], { runtime: server });
    const killed = lab.start("cl", ["fetch", "data"], { runtime: release });
    await lab.downloaded(3);
    await killed.kill();
    const [{ resumedBytes, sources }] = (await lab.ok(["fetch", "data", "--json"])).json;
    assert.ok(resumedBytes >= 3 * MiB, `${resumedBytes} bytes were kept`);
    assert.equal(sources[0].bytes, DATA.length - resumedBytes);
    lab.assertOut("data", DATA);
    assert.deepEqual(fs.readdirSync(lab.out), ["data"]);
  });
}

test("the first release's partial upload is resumed", async () => {
  await using lab = new Lab(NEW);
  const old = await lab.fs({}, ["--writable", "--limit-upload-rate", "4M"], { runtime: OLD });
  const { folder } = old;
  const partials = () => fs.readdirSync(folder).filter((name) => name.endsWith(".upload"));
  lab.put(lab.out, "data", DATA);
  const killed = lab.start("cl", ["push", "data"], { runtime: OLD });
  await eventually(() => partials().some((name) => fs.statSync(`${folder}/${name}`).size >= 2 * MiB));
  await killed.kill();
  await old.kill("SIGTERM");

  const server = await lab.fs({}, ["--writable", "--port", old.port], { folder });
  await lab.ok(["push", "data"]);
  assert.ok((await server.logged({ event: "transfer", completed: true })).bytes <= DATA.length - 2 * MiB);
  assertFile(`${folder}/data`, DATA);
  assert.deepEqual(partials(), []);
});

test("the first release's hash cache saves reading the files again", async () => {
  await using lab = new Lab(NEW);
  // Small files, since a larger one is read once more, for the index that the first release did not make.
  const bytes = bytesOf(64 * KiB);
  const files = Object.fromEntries(Array.from({ length: 256 }, (_, index) => [`f${index}`, bytes]));
  const totalBytes = 256 * bytes.length;
  const old = await lab.fs(files, [], { runtime: OLD });
  await old.kill("SIGTERM");
  const bytesReadAtStart = async (flags) => {
    await lab.unlisted("f0");
    const server = await lab.fs({}, flags, { folder: old.folder });
    for (const name of Object.keys(files)) assert.equal((await lab.listed(name)).sha256, sha256(bytes));
    const read = Number(/rchar: (\d+)/.exec(fs.readFileSync(`/proc/${server.pid}/io`, "utf8"))[1]);
    await server.kill("SIGTERM");
    return read;
  };
  assert.ok((await bytesReadAtStart([])) < totalBytes / 4);
  assert.ok((await bytesReadAtStart(["--cache-dir", lab.folder()])) >= totalBytes, "without the cache");
});

test("the first release's users file signs its users in, with their roles", async () => {
  await using lab = new Lab(NEW);
  const users = ["--users", lab.path("users")];
  const add = async (user, runtime) =>
    assertExit(
      await lab.start("fs", [...users, "--add-user", user], { runtime, input: "password\n" }).done,
      0,
    );
  await add("ada:rw", OLD);
  await add("ben", OLD);
  await add("cleo:rw", NEW);
  const door = await startDoor(lab, {}, [...users, "--writable"]);
  const put = async (name, password) =>
    (await fetch(`${door.url}/files/${name}`, { method: "PUT", body: "x", headers: basic(name, password) }))
      .status;
  assert.deepEqual(
    [
      await put("ada", "password"),
      await put("ben", "password"),
      await put("cleo", "password"),
      await put("ada", "no"),
    ],
    [201, 403, 201, 401],
  );
});

const withRedis = findProgram("redis-server") ? test : testWith("redis-server");

for (const [near, far] of RELEASES.flatMap((release) => [
  [release, NEW],
  [NEW, release],
])) {
  withRedis(
    `on one Redis, the ${far.name} dfr shares the ${near.name} one's names, slots and queues`,
    async () => {
      await using lab = new Lab(NEW);
      const store = ["--store", (await startRedis(lab)).url];
      const first = await lab.dfr(store, { runtime: near });
      const server = await lab.fs({ data: DATA }, ["--max-clients", 1]);
      const holder = await RawPeer.connect(lab, first.port);
      assert.equal(await holder.status(3, { name: "data" }), 11);

      lab.directory = await lab.dfr(store, { runtime: far });
      assert.equal((await lab.listed("data")).sha256, sha256(DATA));
      assertExit(await lab.cl(["fetch", "data", "--no-wait"]), 4);
      const waiter = lab.start("cl", ["fetch", "data"]);
      await lab.status(({ queued }) => queued === 1);
      assert.equal(await holder.status(4, { name: "data" }), 11);
      assertExit(await waiter.done, 0);
      lab.assertOut("data", DATA);
      fs.rmSync(`${server.folder}/data`);
      await lab.unlisted("data");
    },
  );
}
