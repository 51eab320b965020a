import { describe, test } from "bun:test";
import assert from "node:assert/strict";
import { execFileSync, spawnSync } from "node:child_process";
import fs from "node:fs";
import { assertExit, assertFile, bytesOf, Lab, MiB, PROJECT, RUNTIMES } from "../../support/lab.ts";
import { testUnless, testWith, WITHOUT_PRIVILEGE } from "../../support/needs.ts";
import { startProxy } from "../../support/proxy.ts";
import { OLD, testWithRelease } from "../../support/release.ts";

const WITH_UMASK = ["sh", "-c", 'umask 077; exec "$@"', "sh"];
const hasVenv = spawnSync("python3", ["-c", "import venv"]).status === 0;

function assertMirror(source, copy) {
  const changes = execFileSync("rsync", ["-anic", "--delete", `${source}/`, `${copy}/`], {
    encoding: "utf8",
  });
  assert.equal(changes, "");
}

/** Has every kind of entry, and no two times alike. */
function makeTree(lab, top) {
  const files = {
    plain: 0o644,
    secret: 0o600,
    "bin/tool": 0o755,
    "bin/shared": 0o664,
    "locked/text": 0o444,
    "private/own": 0o700,
  };
  for (const [name, mode] of Object.entries(files)) lab.put(top, name, name, { mode });
  lab.put(top, "big", bytesOf(3 * MiB), { mode: 0o640 });
  fs.mkdirSync(`${top}/empty/below`, { recursive: true });
  const links = {
    toFile: "bin/tool",
    toFolder: "bin",
    "locked/up": "..",
    dangling: "no/such",
    absolute: lab.put(lab.root, "outside", "outside"),
  };
  for (const [name, target] of Object.entries(links)) fs.symlinkSync(target, `${top}/${name}`);
  const names = execFileSync("find", [top], { encoding: "utf8" }).trim().split("\n");
  for (const [index, name] of names.entries()) fs.lutimesSync(name, 0, 1_500_000_000 + 10 * index);
  fs.chmodSync(`${top}/locked`, 0o555);
  fs.chmodSync(`${top}/private`, 0o700);
  lab.defer(() => execFileSync("chmod", ["-R", "u+rwX", lab.root]));
  return top;
}

async function serveTree(lab, args = []) {
  const folder = lab.folder();
  const source = makeTree(lab, `${folder}/t`);
  const server = await lab.fs({}, args, { folder });
  await atRest(lab);
  return { source, server };
}

function atRest(lab, last = "t/toFolder/tool") {
  return lab.listed(last);
}

describe.each(RUNTIMES)("fetch -a, $name", (runtime) => {
  testWith("rsync")("mirrors a folder that is served in place, whatever the umask", async () => {
    await using lab = new Lab(runtime);
    const { source } = await serveTree(lab);
    const { json } = await lab.ok(["fetch", "-a", "t", "--json"], { prefix: WITH_UMASK });
    assertMirror(source, `${lab.out}/t`);
    const link = json.find(({ name }) => name === "t/dangling");
    assert.deepEqual([link.kind, link.target, link.status], ["link", "no/such", "fetched"]);
    const again = await lab.ok(["fetch", "-a", "t", "--json"]);
    assert.deepEqual([...new Set(again.json.map(({ status }) => status))], ["unchanged"]);
    assertMirror(source, `${lab.out}/t`);
  });
});

testWith("rsync", ...WITHOUT_PRIVILEGE.slice(0, 1))(
  "follows changes of kind and mode, also in read-only folders",
  async () => {
    await using lab = new Lab();
    const { source, server } = await serveTree(lab);
    await lab.ok(["fetch", "-a", "t"], { prefix: WITHOUT_PRIVILEGE });

    fs.chmodSync(`${source}/locked`, 0o755);
    const shell =
      "rm absolute toFolder dangling plain locked/up; rm -r private; mkdir toFolder; chmod 644 secret; ln -s big plain; ln -s bin private; ln -s other dangling";
    execFileSync("sh", ["-ec", shell], { cwd: source });
    // The same bytes as where the old link leads, so following that link would find nothing to do.
    server.put("t/absolute", "outside", { mode: 0o600, mtime: 1000 });
    for (const name of ["locked/new", "toFolder/new"]) server.put(`t/${name}`, "new");
    fs.chmodSync(`${source}/locked`, 0o555);
    for (const name of ["t/toFolder/new", "t/private/tool", "t/absolute", "t/locked/new"])
      await atRest(lab, name);

    const outside = fs.statSync(lab.path("outside"));
    const before = execFileSync("find", [lab.out, "-printf", "%p %y %m %T@ %l\n"], { encoding: "utf8" });
    const dry = await lab.ok(["fetch", "-a", "--delete", "--dry-run", "t", "--json"]);
    assert.equal(dry.json.find(({ name }) => name === "t/dangling").status, "fetched");
    assert.equal(
      execFileSync("find", [lab.out, "-printf", "%p %y %m %T@ %l\n"], { encoding: "utf8" }),
      before,
    );
    await lab.ok(["fetch", "-a", "--delete", "t"], { prefix: WITHOUT_PRIVILEGE });
    assertMirror(source, `${lab.out}/t`);
    assert.equal(fs.statSync(lab.path("outside")).ctimeMs, outside.ctimeMs);
  },
);

test("without -a all stays as it was, and a notice says what -a would keep", async () => {
  await using lab = new Lab();
  const { server } = await serveTree(lab);
  server.put("usual/a", "a");
  await lab.listed("usual/a");
  assert.match((await lab.ok(["fetch", "-r", "t"])).stderr, /were not kept.*Add -a/);
  assert.ok(fs.lstatSync(`${lab.out}/t/toFile`).isFile());
  assert.ok(!fs.existsSync(`${lab.out}/t/empty`));
  assert.equal(fs.statSync(`${lab.out}/t/secret`).mode & 0o777, 0o644);
  assert.doesNotMatch((await lab.ok(["fetch", "-r", "usual"])).stderr, /-a/);
});

test("filters apply to links and folders, and a server's excluded names stay hidden", async () => {
  await using lab = new Lab();
  await serveTree(lab, ["--exclude", "absolute", "--exclude", "private"]);
  await lab.ok(["fetch", "-a", "t", "--exclude", "to*", "--exclude", "empty", "--exclude", "locked"]);
  assert.deepEqual(fs.readdirSync(`${lab.out}/t`).sort(), ["big", "bin", "dangling", "plain", "secret"]);
  await lab.ok(["fetch", "-a", "t", "--include", "toFolder", "-o", "only"]);
  assert.deepEqual(fs.readdirSync(`${lab.out}/only`), ["toFolder"]);
});

test("a folder with no file is fetched, and so are entries on a server that has none of its files", async () => {
  await using lab = new Lab();
  const folder = lab.folder();
  fs.mkdirSync(`${folder}/t/empty`, { recursive: true });
  fs.symlinkSync("a", `${folder}/t/link`);
  await lab.fs({}, [], { folder });
  await lab.ok(["fetch", "-a", "t", "-o", "first"]);
  assert.deepEqual(fs.readdirSync(`${lab.out}/first`).sort(), ["empty", "link"]);
  await lab.fs({ "t/a": "a" });
  await lab.ok(["fetch", "-a", "t"]);
  assertFile(`${lab.out}/t/link`, "a");
  assertExit(await lab.cl(["fetch", "-a", "none"]), 3);
});

test("a private file is private from its first byte, and setuid is dropped", async () => {
  await using lab = new Lab();
  const folder = lab.folder();
  lab.put(folder, "t/secret", bytesOf(4 * MiB), { mode: 0o600 });
  lab.put(folder, "t/tool", "", { mode: 0o6750 });
  await lab.fs({}, ["--limit-rate", "4M"], { folder });
  await lab.listed("t/secret");
  const client = lab.start("cl", ["fetch", "-a", "t", "-o", lab.out]);
  await lab.downloaded(1);
  const part = fs.readdirSync(lab.out).find((name) => name.endsWith(".part"));
  assert.equal(fs.statSync(`${lab.out}/${part}`).mode & 0o777, 0o600);
  assertExit(await client.done, 0);
  assert.equal(fs.statSync(`${lab.out}/tool`).mode & 0o7777, 0o750);
});

test("one destination inside another is refused, since a link of one could lead the other outside", async () => {
  await using lab = new Lab();
  await lab.fs({ "t/a": "a" });
  assertExit(await lab.cl(["fetch", "-a", ".", "t", "-o", "both"]), 2);
});

testWithRelease("a released server that has files of the folder is refused by name", async () => {
  await using lab = new Lab();
  const old = await lab.fs({ "old/a": "a" }, [], { runtime: OLD });
  await lab.fs({ "new/a": "a" });
  await lab.ok(["fetch", "-a", "new"]);
  const run = await lab.cl(["fetch", "-a", "old"]);
  assertExit(run, 5);
  assert.match(run.stderr, new RegExp(`${old.port}.*too old.*leave out -a`));
});

const REAL_TREES = {
  "a Python virtual environment": {
    needs: !hasVenv && "python3 with venv",
    make: (top) => execFileSync("python3", ["-m", "venv", "--without-pip", top]),
  },
  "a node_modules": {
    make(top) {
      fs.mkdirSync(top);
      const parts = [".bin", "ioredis", "valibot", "fast-check", "basic-ftp"];
      execFileSync("cp", ["-a", ...parts.map((part) => `${PROJECT}/node_modules/${part}`), top]);
    },
  },
};

for (const [what, { needs, make }] of Object.entries(REAL_TREES)) {
  (needs ? testUnless(needs) : testWith("rsync"))(
    `rsync finds no difference in ${what}, served in place or pushed`,
    async () => {
      await using lab = new Lab();
      const folder = lab.folder();
      make(`${folder}/t`);
      await lab.fs({}, ["--writable"], { folder });
      await lab.ok(["fetch", "-a", "t"]);
      assertMirror(`${folder}/t`, `${lab.out}/t`);
      await lab.ok(["push", "-a", "t", "pushed"]);
      await lab.ok(["fetch", "-a", "pushed"]);
      assertMirror(`${folder}/t`, `${lab.out}/pushed`);
    },
  );
}

testWith("rsync")("a pushed folder comes back as it was: whole, in part, and by its digest", async () => {
  await using lab = new Lab();
  const server = await lab.fs({}, ["--writable"]);
  const source = makeTree(lab, lab.path("source"));
  const { json } = await lab.ok(["push", "-a", source, "t", "--json"]);
  const { digest } = json.find((row) => row.digest);
  await lab.ok(["fetch", "-a", "t"]);
  assertMirror(source, `${lab.out}/t`);
  await lab.ok(["fetch", "-a", "t/locked"]);
  assertMirror(`${source}/locked`, `${lab.out}/locked`);
  const stamps = () =>
    execFileSync("find", [`${lab.out}/t`, "!", "-type", "d", "-printf", "%p %C@\n"], { encoding: "utf8" });
  const before = stamps();
  await lab.ok(["fetch", "-a", "t"]);
  assert.equal(stamps(), before, "a second fetch touches no file or link");

  fs.symlinkSync("plain", `${server.folder}/t/later`);
  await lab.listed("t/later");
  await lab.ok(["fetch", "-a", "t", "--sha256", digest, "-o", "pinned"]);
  assertMirror(source, `${lab.out}/pinned`);
  await lab.ok(["fetch", "-a", "t"]);
  assert.equal(fs.readlinkSync(`${lab.out}/t/later`), "plain");
});

testWith("rsync")("a server that missed a push does not bring its old links back", async () => {
  await using lab = new Lab();
  await lab.dfr(["--away-timeout", 0]);
  const [behind] = [await lab.fs({}, ["--writable"]), await lab.fs({}, ["--writable"])];
  const source = makeTree(lab, lab.path("source"));
  await lab.ok(["push", "-a", source, "t", "--copies", 2]);
  await behind.kill();
  await lab.status(({ servers }) => servers.length === 1);
  execFileSync(
    "sh",
    ["-ec", "rm -r toFile toFolder empty; mkdir toFolder; echo a > toFolder/a; ln -sfn new dangling"],
    { cwd: source },
  );
  await lab.ok(["push", "-a", "--delete", source, "t"]);
  await lab.fs({}, [], { folder: behind.folder });
  await lab.ok(["fetch", "-a", "t"]);
  assertMirror(source, `${lab.out}/t`);
});

test("a server that does not answer may have links, so the fetch fails and deletes nothing", async () => {
  await using lab = new Lab();
  await lab.fs({ "t/a": "a" });
  const proxy = await startProxy(lab, { up: () => "cut" });
  const silent = await lab.fs({}, ["--advertise", proxy.address]);
  proxy.target = silent.port;
  const run = await lab.cl(["fetch", "-a", "t"]);
  assertExit(run, 5);
  assert.match(run.stderr, new RegExp(`${proxy.port} has not listed`));
  fs.symlinkSync("a", `${lab.folder("out/t")}/link`);
  assert.match(
    (await lab.ok(["fetch", "-a", "--delete", "--allow-partial", "t"])).stderr,
    /Removing nothing/,
  );
  assertFile(`${lab.out}/t/link`, "a");
});

test("a wait does not end at an empty folder", async () => {
  await using lab = new Lab();
  const server = await lab.fs();
  fs.mkdirSync(`${server.folder}/t`);
  const client = lab.start("cl", ["fetch", "-a", "--wait", "t"]);
  await client.said(/Waiting/);
  server.put("t/a", "a");
  assertExit(await client.done, 0);
  lab.assertOut("t/a", "a");
});
