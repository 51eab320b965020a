import { describe } from "bun:test";
import assert from "node:assert/strict";
import fs from "node:fs";
import { stateOf } from "../../support/folders.ts";
import { startDoor, startGateway } from "../../support/http.ts";
import { assertExit, assertFile, bytesOf, KiB, Lab, MiB, sha256 } from "../../support/lab.ts";
import { mixOf, NEW, RELEASES, SECOND, testWithRelease as test } from "../../support/release.ts";

const DATA = bytesOf(5 * MiB + 1);
const TREE = {
  "tree/empty": "",
  "tree/small": bytesOf(4 * KiB),
  "tree/text": "It compresses well. ".repeat(100_000),
  "tree/deep/zeros": Buffer.alloc(2 * MiB),
  "tree/deep/한글": bytesOf(MiB + 1),
};

/** Every combination but all new, which the other tests cover. All old shows that these tests are fair. */
const MIXES = RELEASES.flatMap((old) =>
  [old, NEW]
    .flatMap((dfr) =>
      [old, NEW].flatMap((fs) => [old, NEW].map((cl) => ({ ...mixOf({ dfr, fs, cl }), old }))),
    )
    .slice(0, -1),
);

function assertTree(folder) {
  for (const [name, bytes] of Object.entries(TREE)) assertFile(`${folder}/${name}`, bytes);
}

const statusesOf = (run) => [...new Set(run.json.map(({ status }) => status))];

describe.each(MIXES)("$name", (mix) => {
  test("fetch, fetch -r, ls, status and a wait", async () => {
    await using lab = new Lab(mix);
    const server = await lab.fs({ data: DATA, ...TREE });
    const [fetched] = (await lab.ok(["fetch", "data", "--json"])).json;
    assert.deepEqual([fetched.status, fetched.sha256], ["fetched", sha256(DATA)]);
    lab.assertOut("data", DATA);
    assert.ok((await lab.ok(["fetch", "data", "-o", "-", "--sha256", sha256(DATA)])).bytes.equals(DATA));
    assertExit(await lab.cl(["fetch", "absent"]), 3);

    await lab.ok(["fetch", "-r", "tree"]);
    assertTree(lab.out);
    assert.deepEqual(statusesOf(await lab.ok(["fetch", "-r", "tree", "--json"])), ["unchanged"]);
    const listed = (await lab.ok(["ls", "--json"])).json.map(({ name }) => name);
    assert.deepEqual(listed, ["data", ...Object.keys(TREE)].sort());
    assert.equal((await lab.ok(["status", "--json"])).json.names, listed.length);

    const waiter = lab.start("cl", ["fetch", "--wait", "late"]);
    await lab.status(({ queued }) => queued === 1);
    server.put("late", "at last");
    assertExit(await waiter.done, 0);
    lab.assertOut("late", "at last");

    const changed = Buffer.concat([Buffer.from("inserted"), DATA]);
    server.put("data", changed);
    await lab.listed("data", (file) => file.sha256 === sha256(changed));
    await lab.ok(["fetch", "data"]);
    lab.assertOut("data", changed);
  });

  test("push, push -r and rm, with tokens", async () => {
    await using lab = new Lab(mix, {
      DFR_TOKEN: "a secret for writers",
      DFR_READ_TOKEN: "a secret for readers",
    });
    const { folder } = await lab.fs({}, ["--writable"]);
    for (const [name, bytes] of Object.entries(TREE)) lab.put(lab.out, name, bytes);
    for (const bytes of [DATA, Buffer.concat([DATA, Buffer.from("more")])]) {
      lab.put(lab.out, "data", bytes);
      await lab.ok(["push", "data"]);
      assertFile(`${folder}/data`, bytes);
    }
    await lab.ok(["push", "-r", "tree"]);
    assertTree(folder);
    assert.deepEqual(statusesOf(await lab.ok(["push", "-r", "tree", "--json"])), ["unchanged"]);

    const reader = { env: { DFR_TOKEN: lab.env.DFR_READ_TOKEN } };
    await lab.ok(["fetch", "-r", "tree", "-o", "copy/tree"], reader);
    assertTree(`${lab.out}/copy`);
    assertExit(await lab.cl(["push", "data", "other"], reader), 7);
    assertExit(await lab.cl(["rm", "data"], reader), 7);
    assertExit(await lab.cl(["fetch", "data"], { env: { DFR_TOKEN: "a secret that is wrong" } }), 7);

    await lab.ok(["rm", "data"]);
    assert.ok(!fs.existsSync(`${folder}/data`));
    assertExit(await lab.cl(["fetch", "data"]), 3);
  });

  test("a client shares with one of the other version", async () => {
    await using lab = new Lab(mix);
    const bytes = bytesOf(12 * MiB + 1);
    await lab.fs({ data: bytes }, ["--limit-rate", "4M", "--max-clients", 1]);
    const other = mix.name.endsWith("new cl") ? mix.old : NEW;
    const first = lab.start("cl", ["fetch", "data", "--share", "-o", "first"]);
    await lab.downloaded(2);
    const second = await lab.ok(["fetch", "data", "--share", "-o", "second", "--json"], { runtime: other });
    assertExit(await first.done, 0);
    for (const copy of ["first", "second"]) lab.assertOut(copy, bytes);
    assert.ok(
      second.json[0].sources.some(({ sharer, bytes }) => sharer && bytes > 0),
      second.stdout,
    );
  });
});

for (const mix of RELEASES.flatMap((old) => [mixOf({ dfr: old, fs: NEW }), mixOf({ dfr: NEW, fs: old })])) {
  test(`${mix.name}: the gateway relays, and redirects with a signed link`, async () => {
    await using lab = new Lab(mix, { DFR_TOKEN: "a secret for writers" });
    const gateway = await startGateway(lab);
    await lab.fs({ relayed: DATA });
    await startDoor(lab, { redirected: DATA });
    for (const name of ["relayed", "redirected"]) {
      const get = (headers) =>
        fetch(`${gateway.url}/files/${name}`, {
          headers: { Authorization: `Bearer ${lab.env.DFR_TOKEN}`, ...headers },
        });
      const whole = await get();
      assert.deepEqual([whole.status, whole.redirected], [200, name === "redirected"]);
      assert.ok(DATA.equals(await whole.bytes()));
      const part = await get({ Range: `bytes=${MiB - 5}-${2 * MiB + 4}` });
      assert.equal(part.status, 206);
      assert.ok(DATA.subarray(MiB - 5, 2 * MiB + 5).equals(await part.bytes()));
    }
  });
}

for (const mix of MIXES.filter(({ name }) => !name.includes("new fs"))) {
  test(`${mix.name}, and a new fs too: a push reaches both, and a fetch uses both`, async () => {
    await using lab = new Lab(mix);
    const flags = ["--writable", "--limit-rate", "4M"];
    const servers = [await lab.fs({}, flags), await lab.fs({}, flags, { runtime: NEW })];
    const bytes = bytesOf(12 * MiB + 1);
    await lab.ok(["push", "-", "data", "--copies", 2], { input: bytes });
    for (const { folder } of servers) assertFile(`${folder}/data`, bytes);
    const [{ sources }] = (await lab.ok(["fetch", "data", "--json"])).json;
    lab.assertOut("data", bytes);
    assert.equal(sources.filter((source) => source.bytes > 0).length, 2);
  });
}

for (const mix of MIXES.filter(({ old }) => old === SECOND)) {
  test(`${mix.name}, and a new fs too: an archive is pushed, kept, replaced and removed`, async () => {
    await using lab = new Lab(mix);
    const servers = [await lab.fs({}, ["--writable"]), await lab.fs({}, ["--writable"], { runtime: NEW })];
    lab.put(lab.out, "t/v1/app", "one", { mode: 0o750, mtime: 1_600_000_000 });
    lab.put(lab.out, "t/gone", "soon");
    fs.symlinkSync("v1", `${lab.out}/t/latest`);
    fs.mkdirSync(`${lab.out}/t/spool`, 0o700);
    const assertFetched = async (digest) => {
      for (const runtime of [SECOND, NEW]) {
        const to = lab.folder();
        const { json } = await lab.ok(["fetch", "-a", "t", "-o", to, "--json"], { runtime });
        assert.equal(json[0].digest, digest);
        assert.deepEqual(stateOf(to), stateOf(`${lab.out}/t`));
      }
    };
    const push = async () =>
      (await lab.ok(["push", "-a", "t", "--delete", "--copies", 2, "--json"])).json[0].digest;
    await assertFetched(await push());

    fs.rmSync(`${lab.out}/t/gone`);
    fs.rmSync(`${lab.out}/t/latest`);
    fs.symlinkSync("v1/app", `${lab.out}/t/latest`);
    await assertFetched(await push());
    await lab.ok(["keep", "t/v1", "--expire", "1d"]);
    assert.ok((await lab.listed("t/v1/app")).expiresMs > Date.now());

    await lab.ok(["rm", "-r", "t"]);
    assertExit(await lab.cl(["fetch", "-a", "t", "-o", lab.folder()]), 3);
    for (const { folder } of servers) assert.ok(!fs.existsSync(`${folder}/t`));
  });
}
