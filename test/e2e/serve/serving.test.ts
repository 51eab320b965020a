import { describe, test } from "bun:test";
import assert from "node:assert/strict";
import { execFileSync, spawnSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { assertExit, bytesOf, COMPILED, freePort, Lab, MiB, RUNTIMES, sha256 } from "../../support/lab.ts";
import { onLinux, testUnless, testWith, WITHOUT_PRIVILEGE } from "../../support/needs.ts";
import { eventually } from "../../support/process.ts";
import { startProxy } from "../../support/proxy.ts";
import { RawPeer } from "../../support/raw.ts";

/** The limit is set in a namespace of the server's own, so nothing else on the machine is affected. */
const WITH_TWO_WATCHES = [
  "unshare",
  "-Ur",
  "sh",
  "-c",
  'echo 2 > /proc/sys/user/max_inotify_watches && exec "$@"',
  "sh",
];
const canLimitWatches = spawnSync(WITH_TWO_WATCHES[0], [...WITH_TWO_WATCHES.slice(1), "true"]).status === 0;

describe.each(RUNTIMES)("fs, $name", (runtime) => {
  for (const [how, flags] of [
    ["the watcher", []],
    ["rescans alone", ["--no-watch", "--rescan", "0.1"]],
  ]) {
    test(`files and folders that come, change and go are followed by ${how}`, async () => {
      await using lab = new Lab(runtime);
      const { folder } = await lab.fs({ "a/old": "old" }, ["--rescan", "1h", ...flags]);
      const becomes = (...names) =>
        eventually(async () => String(await lab.names()) === String(names), `the names are ${names}`);
      fs.mkdirSync(`${folder}/b/c`, { recursive: true });
      fs.writeFileSync(`${folder}/b/c/new`, "one");
      await becomes("a/old", "b/c/new");
      fs.writeFileSync(`${folder}/b/c/new`, "two");
      await lab.listed("b/c/new", (file) => file.sha256 === sha256("two"));
      fs.renameSync(`${folder}/b`, `${folder}/moved`);
      await becomes("a/old", "moved/c/new");
      fs.writeFileSync(`${folder}/moved/c/later`, "");
      await becomes("a/old", "moved/c/later", "moved/c/new");
      fs.rmSync(`${folder}/a`, { recursive: true });
      fs.writeFileSync(`${folder}/a`, "now a file");
      fs.rmSync(`${folder}/moved`, { recursive: true });
      fs.mkdirSync(`${folder}/moved`);
      await becomes("a");
      fs.writeFileSync(`${folder}/moved/again`, "");
      await becomes("a", "moved/again");
    });
  }

  testUnless(!canLimitWatches && "user namespaces")(
    "running out of watches gives a warning, and rescans take over",
    async () => {
      await using lab = new Lab(runtime);
      const server = await lab.fs({ "a/x": "", "b/x": "", "c/x": "" }, ["--rescan", "1h"], {
        prefix: WITH_TWO_WATCHES,
      });
      await server.said(/Cannot watch every folder/);
      for (const folder of ["a", "b", "c"]) server.put(`${folder}/new`, "new");
      for (const folder of ["a", "b", "c"]) await lab.listed(`${folder}/new`);
      assert.equal(server.logs.filter((line) => line.level === "warn").length, 1);
    },
  );

  onLinux("a file being written is waited for, and one renamed into place is not", async () => {
    await using lab = new Lab(runtime);
    const server = await lab.fs({}, ["--settle", "1h", "--rescan", "1h"]);
    fs.writeFileSync(`${server.folder}/slow`, "half");
    const client = lab.start("cl", ["fetch", "slow"]);
    await client.said(/to be ready/);
    assert.deepEqual(await lab.names(), []);
    assert.equal(await (await RawPeer.connect(lab, server.port)).status(7, { name: "slow" }), 14);
    assertExit(await lab.cl(["fetch", "slow", "--no-wait"]), 4);
    server.put("slow", "whole");
    assertExit(await client.done, 0);
    lab.assertOut("slow", "whole");
  });

  test("writing a file and fetching it straight away works", async () => {
    await using lab = new Lab(runtime);
    const { folder } = await lab.fs({}, ["--settle", "0.3"]);
    for (const content of ["first", "again"]) {
      fs.writeFileSync(`${folder}/fresh`, content);
      const chunks = [];
      await lab.client.fetch("fresh", { to: (bytes) => void chunks.push(bytes) });
      assert.equal(Buffer.concat(chunks).toString(), content);
    }
  });

  onLinux("a writer that pauses with the file open is waited for", async () => {
    await using lab = new Lab(runtime);
    const { folder } = await lab.fs();
    const fd = fs.openSync(`${folder}/paused`, "w");
    fs.writeSync(fd, "half");
    assertExit(await lab.cl(["fetch", "paused", "--timeout", 1]), 4);
    fs.writeSync(fd, " and half");
    fs.closeSync(fd);
    assert.equal((await lab.ok(["fetch", "paused", "-o", "-"])).stdout, "half and half");
  });

  testWith(...WITHOUT_PRIVILEGE.slice(0, 1))(
    "what cannot be served is skipped with one warning each",
    async () => {
      await using lab = new Lab(runtime);
      const folder = lab.folder();
      lab.put(lab.root, "outside/secret", "secret");
      lab.put(folder, "real/file", "inside");
      lab.put(folder, "unreadable", "x", { mode: 0 });
      lab.put(folder, "hidden.key", "excluded");
      const links = {
        in: "real/file",
        inFolder: "real",
        absolute: `${folder}/real/file`,
        out: "../outside/secret",
        outFolder: "../outside",
        dangling: "nothing",
        self: "self",
        "real/up": "..",
        toHidden: "hidden.key",
      };
      for (const [name, target] of Object.entries(links)) fs.symlinkSync(target, `${folder}/${name}`);
      execFileSync("mkfifo", [`${folder}/fifo`]);
      const server = await lab.fs({}, ["--rescan", "0.1", "--exclude", "*.key"], {
        folder,
        prefix: WITHOUT_PRIVILEGE,
      });
      fs.writeFileSync(Buffer.concat([Buffer.from(`${folder}/bad`), Buffer.of(0xff)]), "x");
      await server.said(/not UTF-8/);
      fs.writeFileSync(`${folder}/zlast`, "");
      const served = ["absolute", "in", "inFolder/file", "real/file", "zlast"];
      // Files of one age settle in any order.
      for (const name of served) await lab.listed(name);
      assert.deepEqual(await lab.names(), served);
      assert.equal((await lab.ok(["fetch", "-o", "-", "in", "inFolder/file"])).stdout, "insideinside");

      for (const name of [
        "out",
        "outFolder/secret",
        "../outside/secret",
        `${lab.root}/outside/secret`,
        "fifo",
        "toHidden",
        "hidden.key",
        "real",
      ]) {
        const status = await (await RawPeer.connect(lab, server.port)).status(7, { name });
        assert.ok(status === 14 || status === 17, `${name} gave ${status}`);
      }
      const warned = server.logs
        .filter((line) => line.level === "warn")
        .map((line) => line.name.replace(/%.*/, "%"));
      assert.deepEqual(warned.sort(), [
        "bad%",
        "dangling",
        "fifo",
        "inFolder/up",
        "out",
        "outFolder",
        "real/up",
        "self",
        "toHidden",
        "unreadable",
      ]);
    },
  );

  test("a folder swapped for a link to the outside is not followed, even before fs notices", async () => {
    await using lab = new Lab(runtime);
    const server = await lab.fs({ "a/file": "moved out", b: "b" }, ["--no-watch", "--rescan", "1h"]);
    fs.renameSync(`${server.folder}/a`, lab.path("outside"));
    fs.symlinkSync(lab.path("outside"), `${server.folder}/a`);
    fs.rmSync(`${server.folder}/b`);
    execFileSync("mkfifo", [`${server.folder}/b`]);
    const raw = await RawPeer.connect(lab, server.port);
    for (const name of ["a/file", "a/file", "b"]) assert.equal(await raw.status(7, { name }), 14);
  });

  test("a link follows its target's changes, and can be pointed elsewhere", async () => {
    await using lab = new Lab(runtime);
    const server = await lab.fs({ "v1/app": "one", "v2/app": "two" }, ["--rescan", "1h"]);
    fs.symlinkSync("v1", `${server.folder}/latest`);
    fs.symlinkSync("v1/app", `${server.folder}/app`);
    for (const name of ["latest/app", "app"]) await lab.listed(name);
    server.put("v1/app", "one, mended");
    for (const name of ["latest/app", "app"])
      await lab.listed(name, (file) => file.sha256 === sha256("one, mended"));
    fs.symlinkSync("v2", lab.path("next"));
    fs.renameSync(lab.path("next"), `${server.folder}/latest`);
    await lab.listed("latest/app", (file) => file.sha256 === sha256("two"));
  });

  test("--exclude and --max-clients take globs; dot files are served and working files are not", async () => {
    await using lab = new Lab(runtime);
    const folder = lab.folder();
    for (const name of [".git/config", "a/b.tmp", "a/.c\n.tmp", "top/x", ".dfr-0123456789abcdef-1-a.part"])
      lab.put(folder, name, "no");
    const files = { ".hidden": "", "a/top/x": "", "a/disk.iso": "", "models/big": "" };
    const limits = ["*.iso=1", "models/**=2", "3"].flatMap((rule) => ["--max-clients", rule]);
    await lab.fs(files, limits, { folder, env: { DFR_EXCLUDE: ".git, *.{tmp,bak},/top" } });
    assert.deepEqual(await lab.names(), Object.keys(files).sort());
    const client = await RawPeer.connect(lab, lab.directory.port);
    for (const [name, limit] of [
      ["a/disk.iso", 1],
      ["models/big", 2],
      [".hidden", 3],
    ]) {
      for (let taken = 0; taken <= limit; taken++)
        assert.equal(await client.status(3, { name }), taken < limit ? 11 : 13);
    }
  });

  test("it registers with a directory that starts late, and again when that restarts", async () => {
    await using lab = new Lab(runtime);
    const port = await freePort();
    const server = await lab.fs(
      { data: "x" },
      ["--dfr", `127.0.0.1:${port}`, "--advertise", "files.example:1234"],
      { ready: false },
    );
    await server.said(/refused the connection/);
    await lab.dfr(["--port", port]);
    await lab.listed("data");
    await lab.restartDfr();
    await lab.listed("data");
    assert.deepEqual((await (await RawPeer.connect(lab, port)).ask(3, { name: "data" })).json, {
      host: "files.example",
      port: 1234,
    });
  });

  test("the end of an old connection does not remove the new one's registrations", async () => {
    await using lab = new Lab(runtime);
    const directory = await lab.dfr();
    const [old, fresh] = [
      await RawPeer.connect(lab, directory.port),
      await RawPeer.connect(lab, directory.port),
    ];
    for (const peer of [old, fresh]) {
      await peer.ask(23, { id: "north", port: 1 });
      await peer.ask(24, {
        files: [{ name: "data", maxClients: 1, content: { size: 1, mtimeMs: 1 } }],
        gone: [],
      });
    }
    await old.ask(5, { name: "marker" });
    assert.equal((await lab.listed("data", Boolean)).copies, 1);
    await old.close();
    await lab.status(({ queued }) => queued === 0);
    assert.deepEqual(await lab.names(), ["data"]);
  });

  test("it notices a directory that has gone silent, and connects again", async () => {
    await using lab = new Lab(runtime);
    const directory = await lab.dfr(["--peer-timeout", 1]);
    const proxy = await startProxy(lab, { target: directory.port });
    const server = await lab.fs({ data: "x" }, ["--dfr", proxy.address]);
    proxy.down = (_chunk, _offset, connection) => (connection === 1 ? "silence" : undefined);
    await server.logged({ event: "registered" }, 2);
    assert.equal((await lab.listed("data")).copies, 1);
  });

  test("SIGTERM unregisters, lets a transfer finish, and exits 0", async () => {
    await using lab = new Lab(runtime);
    const bytes = bytesOf(6 * MiB);
    const server = await lab.fs({ data: bytes }, ["--limit-rate", "4M"]);
    const client = lab.start("cl", ["fetch", "data"]);
    await lab.downloaded(1);
    server.signal("SIGTERM");
    await server.logged({ event: "draining" });
    await lab.unlisted("data");
    assertExit(await client.done, 0);
    assertExit(await server.done, 0);
    lab.assertOut("data", bytes);
    assertExit(await lab.directory.kill("SIGTERM"), 0);
  });

  test("the wait at SIGTERM is bounded", async () => {
    await using lab = new Lab(runtime);
    const server = await lab.fs({ data: bytesOf(MiB) }, ["--limit-rate", "1K", "--drain-timeout", "0.2"]);
    const raw = await RawPeer.connect(lab, server.port);
    raw.send(7, { name: "data" });
    await new Promise((resolve) => raw.socket.once("data", resolve));
    assertExit(await server.kill("SIGTERM"), 0);
    assert.match(server.stderr, /Cut off 1 transfer/);
  });

  test("--limit-rate is shared by all clients", async () => {
    await using lab = new Lab(runtime);
    await lab.fs({ data: bytesOf(MiB) }, ["--limit-rate", "2M"]);
    const startedMs = performance.now();
    await Promise.all([1, 2, 3].map((copy) => lab.client.fetch("data", { to: `${lab.out}/${copy}` })));
    assert.ok(performance.now() - startedMs >= 1400, "3 MiB cannot pass in less");
  });

  test("a file is served before it is hashed", async () => {
    await using lab = new Lab(runtime);
    const folder = lab.folder();
    fs.writeFileSync(`${folder}/huge`, "start");
    fs.truncateSync(`${folder}/huge`, 2 ** 40);
    const server = await lab.fs({ small: "small" }, [], { folder });
    assert.equal((await lab.listed("huge", Boolean)).sha256, undefined);
    assert.equal(
      (await (await RawPeer.connect(lab, server.port)).ask(7, { name: "huge", length: 5 })).bytes.toString(),
      "start",
    );
  });
});

describe("the hash cache", () => {
  const bytesRead = (server) =>
    Number(/rchar: (\d+)/.exec(fs.readFileSync(`/proc/${server.pid}/io`, "utf8"))[1]);
  const cacheFile = (lab) => path.join(lab.path("cache/dfr"), fs.readdirSync(lab.path("cache/dfr"))[0]);

  onLinux("spares a restart from reading an unchanged file, and is not fooled by a changed one", async () => {
    await using lab = new Lab(COMPILED);
    const first = await lab.fs({ big: bytesOf(32 * MiB), small: "old" });
    assert.ok(bytesRead(first) > 32 * MiB);
    await first.kill("SIGTERM");
    const { mtime } = fs.statSync(`${first.folder}/small`);
    fs.writeFileSync(`${first.folder}/small`, "new");
    fs.utimesSync(`${first.folder}/small`, mtime, mtime);
    const second = await lab.fs({}, [], { folder: first.folder });
    assert.equal((await lab.listed("big")).sha256, sha256(bytesOf(32 * MiB)));
    assert.equal((await lab.listed("small")).sha256, sha256("new"));
    assert.ok(bytesRead(second) < 8 * MiB);
    assert.deepEqual(fs.readdirSync(first.folder).sort(), ["big", "small"]);
  });

  test("is not believed when damaged, and not needed when it cannot be written", async () => {
    await using lab = new Lab(COMPILED);
    const { folder, ...first } = await lab.fs({ data: "right" });
    first.child.kill("SIGTERM");
    await first.done;
    const text = fs.readFileSync(cacheFile(lab), "utf8");
    assert.match(text, /^dfr-hashes 1\n/);
    fs.writeFileSync(cacheFile(lab), text.replace(sha256("right"), sha256("wrong")));
    for (const flags of [[], ["--cache-dir", `${folder}/data/impossible`]]) {
      const server = await lab.fs({}, flags, { folder });
      assert.equal((await lab.listed("data")).sha256, sha256("right"));
      if (flags.length > 0) await server.said(/hashed again at each start/);
      await server.kill();
      await lab.unlisted("data");
    }
  });
});
