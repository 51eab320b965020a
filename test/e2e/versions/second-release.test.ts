// All that the release 1c8839a stores, written by its own binaries and opened by this tree.
import assert from "node:assert/strict";
import fs from "node:fs";
import { stateOf } from "../../support/folders.ts";
import { assertExit, assertFile, bytesOf, KiB, Lab, MiB, sha256 } from "../../support/lab.ts";
import { findProgram, testWith } from "../../support/needs.ts";
import { eventually } from "../../support/process.ts";
import { NEW, SECOND, testWithRelease as test } from "../../support/release.ts";
import { at, bytesAt, keysIn, s3Client, s3EndpointOf, startS3 } from "../../support/s3.ts";
import { startCache, startWeb } from "../upstream/support.ts";

const WRITABLE = ["--writable"];
const withStrace = findProgram("strace") ? test : testWith("strace");
const bytesReadBy = ({ pid }) => Number(/rchar: (\d+)/.exec(fs.readFileSync(`/proc/${pid}/io`, "utf8"))[1]);

/** Stops the servers and the directory. All that starts from now on is of this tree. */
async function upgrade(lab, servers, directoryFlags = []) {
  for (const server of servers) await server.kill("SIGTERM");
  lab.runtime = NEW;
  await lab.restartDfr(directoryFlags);
}

test("dfr-records 1 and dfr-manifest 1: copies, expiry, removals, links, modes and the digest", async () => {
  await using lab = new Lab(SECOND);
  const [first, second] = [await lab.fs({}, WRITABLE), await lab.fs({}, WRITABLE)];
  lab.put(lab.out, "t/bin/tool", "tool", { mode: 0o550, mtime: 1_600_000_000 });
  fs.symlinkSync("bin/tool", `${lab.out}/t/run`);
  fs.mkdirSync(`${lab.out}/t/spool`, 0o700);
  const [{ digest }] = (await lab.ok(["push", "-a", "t", "--copies", 2, "--json"])).json;
  await lab.ok(["push", "-", "removed", "--copies", 2], { input: "removed" });
  await second.kill();
  await lab.status(({ away }) => away?.length === 1);
  await lab.ok(["rm", "removed"]);
  const [{ expiresMs }] = (await lab.ok(["push", "-", "day", "--expire", "1d", "--json"], { input: "day" }))
    .json;

  await upgrade(lab, [first]);
  for (const { folder } of [first, second]) await lab.fs({}, WRITABLE, { folder });
  await eventually(() => !fs.existsSync(`${second.folder}/removed`));
  assert.equal((await lab.listed("day")).expiresMs, expiresMs);
  assert.equal((await lab.listed("t/bin/tool")).copiesWanted, 2);
  for (const flags of [[], ["--sha256", digest]]) {
    const to = lab.folder();
    assert.equal((await lab.ok(["fetch", "-a", "t", "-o", to, "--json", ...flags])).json[0].digest, digest);
    assert.deepEqual(stateOf(to), stateOf(`${lab.out}/t`));
  }
  assert.equal((await lab.ok(["push", "-a", "t", "--json"])).json[0].digest, digest);
  await lab.ok(["rm", "-r", "t"]);
  for (const { folder } of [first, second]) assert.ok(!fs.existsSync(`${folder}/t`));
});

withStrace("dfr-journal 1: a publish that was cut off is finished", async () => {
  await using lab = new Lab(SECOND);
  const folder = lab.folder();
  for (const name of ["a", "b", "c", "extra"]) lab.put(folder, `t/${name}`, "old");
  for (const name of ["a", "b", "c"]) lab.put(lab.out, `t/${name}`, `new ${name}`);
  fs.symlinkSync("a", `${lab.out}/t/link`);
  const killing = ["-e", "trace=rename", "-e", "inject=rename:signal=KILL:when=3"];
  const old = await lab.fs({}, WRITABLE, {
    folder,
    prefix: ["strace", "-D", "-o", lab.path("trace"), ...killing],
  });
  assertExit(await lab.cl(["push", "-a", "t", "--delete", "--expire", "1d"]), 5);
  const [journal] = fs.globSync(`${folder}/t/.dfr-*/journal`);
  assert.match(fs.readFileSync(journal, "utf8"), /dfr-journal 1/);

  await upgrade(lab, [old]);
  await lab.fs({}, WRITABLE, { folder });
  await lab.ok(["fetch", "-a", "t", "-o", "got", "--wait"]);
  assert.deepEqual(stateOf(`${lab.out}/got`), stateOf(`${lab.out}/t`));
  for (const name of ["t/a", "t/c"]) assert.ok((await lab.listed(name)).expiresMs > Date.now());
});

test("dfr-hashes 1 and dfr-index 1: a large file is not read again, and gives a delta", async () => {
  await using lab = new Lab(SECOND);
  const bytes = bytesOf(32 * MiB);
  const old = await lab.fs({ data: bytes });
  await upgrade(lab, [old]);
  const server = await lab.fs({}, [], { folder: old.folder });
  assert.equal((await lab.listed("data")).sha256, sha256(bytes));
  await lab.indexed(server, "data");
  assert.ok(bytesReadBy(server) < bytes.length / 4);
  lab.put(lab.out, "data", Buffer.concat([Buffer.from("moved"), bytes]));
  const [{ wireBytes }] = (await lab.ok(["fetch", "data", "--json"])).json;
  assert.ok(wireBytes < MiB, `${wireBytes} bytes were sent`);
  lab.assertOut("data", bytes);
});

test("dfr-multipart 1, .s3-folder markers and dfr1. tokens", async () => {
  await using lab = new Lab(SECOND, { DFR_TOKEN: "secret" });
  const { s3, server, credentials } = await startS3(lab);
  const parts = [bytesOf(5 * MiB, 1), bytesOf(7, 2)];
  const upload = at("big", { UploadId: (await s3.createMultipartUpload(at("big"))).UploadId });
  const send = async (client, PartNumber) => ({
    PartNumber,
    ETag: (await client.uploadPart({ ...upload, PartNumber, Body: parts[PartNumber - 1] })).ETag,
  });
  const first = await send(s3, 1);
  await s3.putObject(at("empty/", { Body: "" }));
  await s3.putObject(at("typed", { Body: "{}", ContentType: "application/json" }));
  const token = (await lab.ok(["token", "--read", "data", "--expire", "1h"])).stdout.trim();

  await upgrade(lab, [server], ["--s3-port", 0]);
  await lab.fs({}, WRITABLE, { folder: server.folder });
  const next = s3Client(lab, await s3EndpointOf(lab.directory), credentials);
  await next.completeMultipartUpload({ ...upload, MultipartUpload: { Parts: [first, await send(next, 2)] } });
  assert.ok((await bytesAt(next, "big")).equals(Buffer.concat(parts)));
  assert.deepEqual(await keysIn(next), ["big", "empty/", "typed"]);
  assert.equal((await next.headObject(at("typed"))).ContentType, "application/json");
  const env = { DFR_TOKEN: token };
  assert.equal((await lab.ok(["fetch", "data/typed", "-o", "-"], { env })).stdout, "{}");
  assertExit(await lab.cl(["rm", "data/typed"], { env }), 7);
});

test("dfr-upstream 1: a cached file is not fetched again, and is still only a cached one", async () => {
  await using lab = new Lab(SECOND);
  const web = await startWeb(lab, { a: bytesOf(MiB) });
  const old = await startCache(lab, web.url);
  await lab.ok(["fetch", "up/a"]);
  await upgrade(lab, [old]);
  await startCache(lab, web.url, ["--upstream-ttl", "100ms"], { folder: old.folder });
  await lab.ok(["fetch", "up/a", "-o", "again"]);
  lab.assertOut("again", web.files.a);
  assert.equal(web.sentBytes, MiB);
  delete web.files.a;
  await eventually(async () => (await lab.cl(["fetch", "up/a"])).code === 3);
});

withStrace(
  "dfr-pushed 1 and dfr-checked 1: unchanged local files are not read again, and a changed one is",
  async () => {
    await using lab = new Lab(SECOND);
    const { folder } = await lab.fs({}, WRITABLE);
    for (let index = 0; index < 1000; index++) lab.put(lab.out, `t/${index}.bin`, bytesOf(KiB, index));
    const commands = [
      ["push", "-r", "t"],
      ["fetch", "-r", "t", "-o", "got"],
    ];
    const opens = async (args, runtime) => {
      await lab.ok(args, {
        runtime,
        prefix: ["strace", "-f", "-o", lab.path("trace"), "-e", "trace=openat,open"],
      });
      return fs.readFileSync(lab.path("trace"), "utf8").match(/\/\d+\.bin"/g)?.length ?? 0;
    };
    for (const args of commands) await lab.ok(args);
    // A file is remembered only once its change time is a little in the past.
    for (const args of commands) await eventually(async () => (await opens(args, SECOND)) === 0);
    for (const args of commands) assert.equal(await opens(args, NEW), 0, args[0]);

    fs.writeFileSync(`${lab.out}/t/7.bin`, bytesOf(KiB, "changed"));
    for (const args of commands) await lab.ok(args, { runtime: NEW });
    for (const file of [`${folder}/t/7.bin`, `${lab.out}/got/7.bin`])
      assertFile(file, bytesOf(KiB, "changed"));
  },
);

test("a link of an earlier push, which no manifest lists any more, stays a leaf", async () => {
  await using lab = new Lab(SECOND);
  const server = await lab.fs({}, WRITABLE);
  lab.put(lab.out, "t/v1/f", "kept");
  lab.put(lab.out, "more/g", "more");
  fs.symlinkSync("v1", `${lab.out}/t/cur`);
  await lab.ok(["push", "-a", "t"]);
  await lab.ok(["push", "-r", "more", "t"]);
  await upgrade(lab, [server]);
  await lab.fs({}, WRITABLE, { folder: server.folder });
  await lab.listed("t/cur/f");
  for (const args of [
    ["rm", "t/cur/f"],
    ["push", "more/g", "t/cur/f"],
  ])
    assert.match((await lab.cl(args)).stderr, /"t\/cur" is a link/);
  assertFile(`${server.folder}/t/v1/f`, "kept");
});

test("a link that only a released server was given replaces the one on a newer server", async () => {
  await using lab = new Lab(NEW);
  const newer = await lab.fs({}, WRITABLE);
  await lab.fs({}, WRITABLE, { runtime: SECOND });
  for (const name of ["v1", "v2"]) lab.put(lab.out, `t/${name}`, name);
  fs.symlinkSync("v1", `${lab.out}/t/cur`);
  await lab.ok(["push", "-a", "t", "--copies", 2]);
  await newer.kill();
  await lab.status(({ away }) => away?.length === 1);
  fs.rmSync(`${lab.out}/t/cur`);
  fs.symlinkSync("v2", `${lab.out}/t/cur`);
  await lab.ok(["push", "-a", "t", "--delete"]);
  await lab.fs({}, WRITABLE, { folder: newer.folder });
  await eventually(() => fs.readlinkSync(`${newer.folder}/t/cur`) === "v2", "the link is repaired");
  await lab.ok(["fetch", "-a", "t", "-o", "back"]);
  assert.equal(fs.readlinkSync(`${lab.out}/back/cur`), "v2");
});
