import { describe, test } from "bun:test";
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import { MANIFEST_BASE } from "../../../src/lib/core/names.ts";
import { RECORDS_BASE } from "../../../src/lib/volume/table/record-log.ts";
import {
  assertExit,
  assertFile,
  bytesOf,
  KiB,
  Lab,
  MiB,
  namesIn,
  RUNTIMES,
  sha256,
} from "../../support/lab.ts";
import { testWith } from "../../support/needs.ts";
import { eventually } from "../../support/process.ts";
import { OLD, testWithRelease } from "../../support/release.ts";
import { smallDisk } from "../../support/small-disk.ts";

const WRITABLE = ["--writable"];

function write(lab, folder, files) {
  fs.rmSync(`${lab.out}/${folder}`, { recursive: true, force: true });
  for (const [name, content] of Object.entries(files)) lab.put(lab.out, `${folder}/${name}`, content);
}

/** Everything below a folder but manifests and records: a file's text, `-> target` for a link, and "" for an empty folder. */
function contents(folder, start = "") {
  const found = {};
  for (const entry of fs.readdirSync(folder, { withFileTypes: true })) {
    const [path, name] = [`${folder}/${entry.name}`, start + entry.name];
    if (entry.isSymbolicLink()) found[name] = `-> ${fs.readlinkSync(path)}`;
    else if (!entry.isDirectory()) {
      if (entry.name !== MANIFEST_BASE && entry.name !== RECORDS_BASE)
        found[name] = fs.readFileSync(path, "latin1");
    } else if (fs.readdirSync(path).length === 0) found[`${name}/`] = "";
    else Object.assign(found, contents(path, `${name}/`));
  }
  return found;
}

const visible = (folder) =>
  Object.fromEntries(Object.entries(contents(folder)).filter(([name]) => !name.includes(".dfr-")));
const digestOn = (server, folder) => sha256(fs.readFileSync(`${server.folder}/${folder}/${MANIFEST_BASE}`));
const statusesOf = ({ json }) => Object.fromEntries(json.map(({ name, status }) => [name, status]));
const versionOf = (text, count) =>
  Object.fromEntries(Array.from({ length: count }, (_, file) => [`${file % 5}/${file}`, `${text}${file}`]));

describe.each(RUNTIMES)("a pushed folder, $name", (runtime) => {
  test("-a --delete mirrors links, modes and empty folders, and turns files into folders and back", async () => {
    await using lab = new Lab(runtime);
    const server = await lab.fs({}, [...WRITABLE, "--exclude", "*.key"]);
    server.put("t/secret.key", "hidden");
    const outside = lab.folder();
    write(lab, "t", { x: "file", "y/in/deep": "deep", gone: "1", "logs/kept": "2", same: "3" });
    fs.symlinkSync(outside, `${lab.out}/t/out`);
    fs.symlinkSync("nowhere", `${lab.out}/t/dangling`);
    fs.mkdirSync(`${lab.out}/t/empty`, 0o750);
    await lab.ok(["push", "-a", "t"]);
    assert.deepEqual(contents(`${server.folder}/t`), { ...contents(`${lab.out}/t`), "secret.key": "hidden" });
    assert.equal(fs.statSync(`${server.folder}/t/empty`).mode & 0o777, 0o750);

    write(lab, "t", { "x/now": "folder", y: "file", "out/through": "inside", same: "3" });
    fs.chmodSync(`${lab.out}/t/same`, 0o600);
    const args = ["push", "-a", "t", "--delete", "--exclude", "logs"];
    const before = contents(server.folder);
    const listed = (await lab.ok([...args, "--dry-run"])).stdout.trim().split("\n");
    assert.deepEqual(contents(server.folder), before);
    for (const line of [
      "push t/x/now",
      "push t/same",
      "remove t/gone",
      "remove t/y/in/deep",
      "remove t/empty",
    ])
      assert.ok(listed.includes(line), line);
    const run = await lab.ok([...args, "--json"]);
    assert.deepEqual(
      run.json.map(({ name, status }) => `${status === "pushed" ? "push" : "remove"} ${name}`).sort(),
      listed.sort(),
    );
    assert.deepEqual(contents(`${server.folder}/t`), {
      ...contents(`${lab.out}/t`),
      "secret.key": "hidden",
      "logs/kept": "2",
    });
    assert.equal(fs.statSync(`${server.folder}/t/same`).mode & 0o777, 0o600);
    assert.deepEqual(fs.readdirSync(outside), []);
    assert.deepEqual(await lab.names(), ["t/logs/kept", "t/out/through", "t/same", "t/x/now", "t/y"]);
  });
});

test("the digest names the manifest, stays for the same files, and a change that keeps size and time is noticed", async () => {
  await using lab = new Lab();
  const server = await lab.fs({}, WRITABLE);
  write(lab, "t", { a: "one", "b/c": "two" });
  fs.utimesSync(`${lab.out}/t/a`, 1000, 1000);
  await eventually(() => Date.now() - fs.statSync(`${lab.out}/t/a`).ctimeMs > 100);
  const { digest } = (await lab.ok(["push", "-r", "t", "--json"])).json[0];
  assert.equal(digest, digestOn(server, "t"));
  const { ino } = fs.statSync(`${server.folder}/t/${MANIFEST_BASE}`);
  const again = await lab.ok(["push", "-r", "t", "--json"]);
  assert.deepEqual(statusesOf(again), { "t/a": "unchanged", "t/b/c": "unchanged" });
  assert.ok(again.stderr.includes(digest));
  assert.equal(fs.statSync(`${server.folder}/t/${MANIFEST_BASE}`).ino, ino);
  assert.equal((await lab.ok(["push", "-r", "t", "copy", "--json"])).json[0].digest, digest);

  await lab.ok(["push", "-", "t/b/c"], { input: "edited" });
  assert.deepEqual(statusesOf(await lab.ok(["push", "-r", "t", "--json"])), {
    "t/a": "unchanged",
    "t/b/c": "pushed",
  });
  fs.writeFileSync(`${lab.out}/t/a`, "ONE");
  fs.utimesSync(`${lab.out}/t/a`, 1000, 1000);
  assert.deepEqual(statusesOf(await lab.ok(["push", "-r", "t", "--json"])), {
    "t/a": "pushed",
    "t/b/c": "unchanged",
  });
  assert.deepEqual(contents(`${server.folder}/t`), { a: "ONE", "b/c": "two" });
});

test("--delete removes nothing after a failure, nor what was skipped; without it a file stays in the way", async () => {
  await using lab = new Lab();
  const server = await lab.fs({ "t/extra": "1", "t/[link] *": "2", "t/x": "3" }, [
    ...WRITABLE,
    "--exclude",
    "*.key",
  ]);
  write(lab, "t", { a: "a", "refused.key": "k", "x/y": "y" });
  fs.symlinkSync("nowhere", `${lab.out}/t/[link] *`);
  const run = await lab.cl(["push", "-r", "t", "--delete", "--allow-partial"]);
  assertExit(run, 7);
  assert.match(run.stderr, /"t\/x" is a file, where a folder is needed.*Nothing was removed/s);
  assert.deepEqual(contents(`${server.folder}/t`), { a: "a", extra: "1", "[link] *": "2", x: "3" });
  assert.match(
    (await lab.ok(["push", "-r", "t", "--delete", "--exclude", "*.key"])).stderr,
    /with --archive: 1 link/,
  );
  assert.deepEqual(contents(`${server.folder}/t`), { a: "a", "[link] *": "2", "x/y": "y" });
});

test("a killed push shows nothing of the new version, and resumes", async () => {
  await using lab = new Lab();
  const server = await lab.fs({ "t/0": "old" }, [...WRITABLE, "--limit-upload-rate", "2M"]);
  const files = Object.fromEntries(
    Array.from({ length: 40 }, (_, file) => [file, bytesOf((file % 2 ? 50 : 150) * KiB, file)]),
  );
  write(lab, "t", files);
  const client = lab.start("cl", ["push", "-r", "t"]);
  const staged = () => Object.values(contents(server.folder)).reduce((sum, bytes) => sum + bytes.length, 0);
  await eventually(() => staged() > 2.2 * MiB);
  await client.kill();
  assert.deepEqual(visible(server.folder), { "t/0": "old" });
  assert.deepEqual(await lab.names(), ["t/0"]);
  await server.logged({ event: "transfer", completed: false });
  const { json } = await lab.ok(["push", "-r", "t", "--json"]);
  assert.ok(json.reduce((sum, { wireBytes }) => sum + wireBytes, 0) < 1.9 * MiB);
  assert.deepEqual(contents(`${server.folder}/t`), contents(`${lab.out}/t`));
});

// The first rename is the journal's, and the last the manifest's. The last unlink is the journal's.
for (const [call, nth] of [
  ["rename", 1],
  ["rename", 2],
  ["rename", 7],
  ["rename", 13],
  ["unlink", 1],
  ["unlink", 2],
  ["unlink", 3],
]) {
  testWith("strace")(
    `a server killed at its ${call} number ${nth} of a push comes back with one whole version`,
    async () => {
      await using lab = new Lab();
      const older = { ...versionOf("old", 10), extra: "x", "swap/a": "a" };
      const newer = { ...versionOf("new", 10), swap: "file" };
      const folder = lab.folder();
      for (const [name, content] of Object.entries(older)) lab.put(folder, `t/${name}`, content);
      const prefix = [
        "strace",
        "-D",
        "-o",
        lab.path("trace"),
        "-e",
        `trace=${call}`,
        "-e",
        `inject=${call}:signal=KILL:when=${nth}`,
      ];
      const server = await lab.fs({}, WRITABLE, { folder, prefix });
      write(lab, "t", newer);
      assertExit(await lab.cl(["push", "-r", "t", "--delete"]), 5);
      await server.done;
      const isJournaled = call !== "rename" || nth > 1;
      await lab.fs({}, WRITABLE, { folder });
      await lab.ok(["fetch", "-r", "t", "-o", "got", "--wait"]);
      assert.deepEqual(contents(`${lab.out}/got`), isJournaled ? newer : older);
      if (!isJournaled) await lab.ok(["push", "-r", "t", "--delete"]);
      await eventually(() => fs.readdirSync(`${folder}/t`).every((base) => !base.endsWith(".upload")));
      assert.deepEqual(contents(`${folder}/t`), newer);
    },
  );
}

test("of several pushes at once, the same one wins whole on every server", async () => {
  await using lab = new Lab();
  const servers = [await lab.fs({}, WRITABLE), await lab.fs({}, WRITABLE)];
  const versions = ["a", "b", "c"].map((text) => ({ ...versionOf(text, 60), [`only-${text}`]: text }));
  for (const [index, files] of versions.entries()) write(lab, `v${index}`, files);
  const runs = await Promise.all(
    versions.map((_, index) => lab.ok(["push", "-r", `v${index}`, "t", "--delete", "--copies", 2, "--json"])),
  );
  const winner = runs.findIndex(({ json }) => json[0].digest === digestOn(servers[0], "t"));
  for (const server of servers)
    assert.deepEqual(contents(server.folder), contents(`${lab.out}/v${winner}`, "t/"));
  assert.equal(digestOn(servers[1], "t"), digestOn(servers[0], "t"));
});

test("an unchanged file is sent again to outrank a read-only copy, and --delete names what it cannot remove", async () => {
  await using lab = new Lab();
  const [writable, readOnly] = [await lab.fs({}, WRITABLE), await lab.fs()];
  write(lab, "t", { a: "ours" });
  await lab.ok(["push", "-r", "t"]);
  for (const name of ["t/a", "t/b"]) readOnly.put(name, "theirs", { mtime: new Date(Date.now() + 60_000) });
  await eventually(
    async () =>
      (await lab.ok(["ls", "--json"])).json.filter(({ size, sha256 }) => size === 6 && sha256).length === 2,
  );
  const run = await lab.cl(["push", "-r", "t", "--delete", "--json"]);
  assertExit(run, 7);
  assert.deepEqual(statusesOf(run), { "t/a": "pushed", "t/b": "failed" });
  assert.deepEqual(run.json[0].outdated, [readOnly.address]);
  assert.equal((await lab.ok(["fetch", "t/a", "-o", "-"])).stdout, "ours");
  assertFile(`${writable.folder}/t/a`, "ours");
});

test("a folder that fits on no one server is spread over several, as one version", async () => {
  await using lab = new Lab();
  const disks = [smallDisk(lab, 3), smallDisk(lab, 3)];
  const servers = [await lab.fs({}, WRITABLE, disks[0]), await lab.fs({}, WRITABLE, disks[1])];
  write(lab, "t", Object.fromEntries([1, 2, 3, 4].map((file) => [file, bytesOf(MiB, file)])));
  const { json } = await lab.ok(["push", "-r", "t", "--json"]);
  // Without the right to mount, the disks only limit each file's size.
  if (disks[0].prefix.length === 0)
    assert.deepEqual(
      new Set(json.map(({ servers }) => servers.join())),
      new Set(servers.map(({ address }) => address)),
    );
  await lab.ok(["fetch", "-r", "t", "-o", "got", "--sha256", json[0].digest]);
  execFileSync("diff", ["-r", `${lab.out}/t`, `${lab.out}/got`]);
});

test("rm -r removes a folder everywhere, but nothing through a link; --dry-run only lists", async () => {
  await using lab = new Lab();
  const servers = [await lab.fs({ "keep/me": "1" }, WRITABLE), await lab.fs({}, WRITABLE)];
  write(lab, "t", { a: "a", "b/c": "c" });
  fs.symlinkSync("../../keep", `${lab.out}/t/link`);
  await lab.ok(["push", "-a", "t", "up/t", "--copies", 2]);
  await lab.ok(["push", "-r", "t/b", "up/t/b"]);
  const withoutFlag = await lab.cl(["rm", "up/t"]);
  assertExit(withoutFlag, 3);
  assert.match(withoutFlag.stderr, /It is a folder: add -r/);
  assertExit(await lab.cl(["rm", "-r", "."]), 2);
  assert.equal(
    (await lab.ok(["rm", "-r", "up/t/", "--dry-run"])).stdout,
    "remove up/t/a\nremove up/t/b/c\nremove up/t/link\n",
  );
  assert.equal((await lab.ok(["rm", "up/t/a", "--dry-run"])).stdout, "remove up/t/a\n");
  assertFile(`${servers[1].folder}/up/t/a`, "a");
  assert.equal((await lab.ok(["rm", "-r", "up/t", "--json"])).json[0].removedFrom.length, 2);
  assert.deepEqual(
    servers.map(({ folder }) => namesIn(folder)),
    [["keep"], []],
  );
  assert.deepEqual(await lab.names(), ["keep/me"]);
  assertExit(await lab.cl(["rm", "-r", "up/t"]), 3);
  await lab.ok(["rm", "-r", "keep/me"]);
  assert.deepEqual(await lab.names(), []);
});

testWithRelease(
  "a released server gets the files one by one, refuses --delete by name, and loses them to rm -r",
  async () => {
    await using lab = new Lab();
    const server = await lab.fs({}, WRITABLE, { runtime: OLD });
    write(lab, "t", { a: "a", "b/c": "c" });
    assert.match((await lab.ok(["push", "-r", "t"])).stderr, /appear one by one/);
    const run = await lab.cl(["push", "-r", "t", "--delete"]);
    assertExit(run, 1);
    assert.ok(run.stderr.includes(`${server.address} is too old for --delete`));
    await lab.ok(["rm", "-r", "t"]);
    assert.deepEqual(await lab.names(), []);
  },
);
