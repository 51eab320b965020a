import { describe, test } from "bun:test";
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { encodeClaims, signClaims } from "../../../src/lib/auth/scoped-token.ts";
import { Command } from "../../../src/lib/codec/native/codes.ts";
import { Connection } from "../../../src/lib/net/native/connection.ts";
import { assertExit, assertFile, bytesOf, COMPILED, Lab, MiB, sha256 } from "../../support/lab.ts";
import { OLD, testWithRelease } from "../../support/release.ts";

const FULL = "the-full-token";
const SECRET = bytesOf(MiB, "secret");
const FILES = {
  "pr-1/a": "a",
  "pr-1/deep/b": "b",
  "pr-10/c": "c",
  "release/app": SECRET,
  "release/note": "note",
};

async function start(files = FILES) {
  const lab = new Lab(COMPILED, { DFR_TOKEN: FULL });
  const directory = await lab.dfr(["--http-port", 0]);
  const server = await lab.fs(files, ["--writable", "--http-port", 0]);
  const holder = async (...flags) => {
    const token = (await lab.ok(["token", ...flags, "--expire", "1h"])).stdout.trim();
    const options = { env: { DFR_TOKEN: token } };
    return {
      token,
      cl: (...args) => lab.cl(args, options),
      ok: (...args) => lab.ok(args, options),
      start: (...args) => lab.start("cl", args, options),
      http: async (at, target, init) =>
        fetch(`http://127.0.0.1:${await at.portOf("http")}${target}`, {
          ...init,
          headers: { authorization: `Bearer ${token}` },
        }),
      async connect({ port }) {
        const connection = await Connection.open({ host: "127.0.0.1", port }, { token });
        lab.defer(() => connection.close());
        return connection;
      },
    };
  };
  return Object.assign(lab, { gateway: directory, server, holder });
}

const denied = (promise, what) => assert.rejects(promise, { kind: "denied" }, what);

describe("a scoped token", () => {
  test("with --read fetches, lists and waits within its prefix, and sees nothing else", async () => {
    await using lab = await start();
    const job = await lab.holder("--read", "pr-1/", "--read", "release/note");
    await job.ok("fetch", "pr-1/a", "release/note");
    await job.ok("fetch", "-r", "-a", "pr-1");
    lab.assertOut("pr-1/deep/b", "b");
    assert.equal((await job.ok("ls", "--names")).stdout, "pr-1/a\npr-1/deep/b\nrelease/note\n");
    assert.equal((await job.ok("ls", "--names", "pr-1")).stdout, "pr-1/a\npr-1/deep/b\n");
    for (const args of [
      ["fetch", "pr-10/c"],
      ["fetch", "release/none"],
      ["fetch", "-r", "pr-10"],
      ["ls", "pr-10/"],
      ["push", "a", "pr-1/new"],
      ["rm", "pr-1/a"],
      ["token", "--read", "pr-1", "--expire", "1h"],
    ]) {
      assertExit(await job.cl(...args), 7);
    }
    const near = await job.cl("fetch", "pr-1/c");
    assertExit(near, 3);
    assert.doesNotMatch(near.stderr, /pr-10/);

    const other = lab.start("cl", ["fetch", "--wait", "release/next"]);
    const own = job.start("fetch", "--wait", "pr-1/next");
    await Promise.all([other.said(/Waiting/), own.said(/Waiting/)]);
    const status = (await job.ok("status", "--json")).json;
    assert.deepEqual(
      [status.names, status.queued, status.servers[0].files, status.active.map(({ name }) => name)],
      [0, 1, 0, ["pr-1/next"]],
    );
    lab.server.put("pr-1/next", "next");
    assertExit(await own.done, 0);
  });

  test("is enforced by each server itself, for every command", async () => {
    await using lab = await start();
    const job = await lab.holder("--write", "pr-1");
    const name = "release/app";
    const server = await job.connect(lab.server);
    for (const [command, payload] of Object.entries({
      getFile: { name },
      openFile: { name },
      getHash: { name },
      getIndex: { name, section: "hashes" },
      getIndexDigest: { name, sha256: sha256(SECRET) },
      listEntries: { folder: "release" },
      beginUpload: { name, size: 1, sha256: sha256("x") },
      removeFile: { name },
      keepFiles: { expireMs: 1000, files: [{ name, sha256: sha256(SECRET) }] },
      beginFolder: { folder: "" },
    })) {
      await denied(server.request(Command[command], payload), command);
    }
    const directory = await job.connect(lab.gateway);
    for (const [command, payload] of Object.entries({
      registerFile: { name: "pr-1/x", port: 1, maxClients: 1 },
      announceServer: { id: "x", port: 1 },
      startFileTransfer: { name },
      regNotification: { name },
      peek: { name },
      share: { name, sha256: sha256(SECRET), port: 1 },
    })) {
      await denied(directory.request(Command[command], payload), command);
    }
    const taken = await directory.request(Command.takeSlots, { names: [name] });
    assert.deepEqual(JSON.parse(Buffer.concat(taken.parts)), { servers: [] });
    assertExit(await lab.start("fs", ["--port", 0, lab.folder()], { env: { DFR_TOKEN: job.token } }).done, 7);
    assertFile(path.join(lab.server.folder, name), SECRET);
  });

  test("works over HTTP, on the gateway and the door", async () => {
    await using lab = await start();
    const job = await lab.holder("--add", "pr-1");
    for (const at of [lab.gateway, lab.server]) {
      assert.equal(await (await job.http(at, "/files/pr-1/a")).text(), "a");
      for (const target of ["/files/pr-10/c", "/files/release/none", "/metrics"]) {
        for (const method of ["GET", "HEAD"])
          assert.equal((await job.http(at, target, { method })).status, 403, target);
      }
    }
    const { files } = await (await job.http(lab.gateway, "/api/files")).json();
    assert.deepEqual(
      files.map(({ name }) => name),
      ["pr-1/a", "pr-1/deep/b"],
    );
    const put = async (name) =>
      (await job.http(lab.server, `/files/${name}`, { method: "PUT", body: "new" })).status;
    assert.deepEqual([await put("pr-1/new"), await put("pr-1/a"), await put("pr-10/new")], [201, 403, 403]);
  });

  test("with --add creates only names that no server has; with --write it also replaces and removes", async () => {
    await using lab = await start();
    await lab.fs({ "pr-1/elsewhere": "on a read-only server" });
    const [adder, writer] = [await lab.holder("--add", "pr-1"), await lab.holder("--write", "pr-1")];
    lab.put(lab.out, "x", "x");
    lab.put(lab.out, "tree/b", "other");
    await adder.ok("push", "x", "pr-1/x");
    await adder.ok("push", "-r", "tree", "pr-1/tree");
    fs.mkdirSync(lab.path("links"));
    fs.symlinkSync("nowhere", lab.path("links/a"));
    for (const args of [
      ["push", "x", "pr-1/a"],
      ["push", "x", "pr-1/elsewhere"],
      ["push", "-r", "tree", "pr-1/deep"],
      ["push", "-r", "-a", lab.path("links"), "pr-1"],
      ["rm", "pr-1/x"],
      ["rm", "-r", "pr-1/tree"],
      ["push", "x", "pr-10/x"],
    ]) {
      assertExit(await adder.cl(...args), 7);
    }
    for (const name of ["pr-1/a", "pr-1/deep/b"]) assertFile(path.join(lab.server.folder, name), FILES[name]);

    await writer.ok("push", "x", "pr-1/a");
    await writer.ok("push", "-r", "--delete", "tree", "pr-1/deep");
    await writer.ok("rm", "pr-1/x");
    await writer.ok("rm", "-r", "pr-1/tree");
    assert.deepEqual(await lab.names("pr-1/"), ["pr-1/a", "pr-1/deep/b", "pr-1/elsewhere"]);
    assertFile(path.join(lab.server.folder, "pr-1/deep/b"), "other");
  });

  test("neither reads nor writes through a link that it has pushed", async () => {
    await using lab = await start();
    const job = await lab.holder("--write", "pr-1");
    lab.put(lab.out, "links/own", "own");
    for (const [link, target] of [
      ["file", "../../release/app"],
      ["folder", "../../release"],
      ["inside", "own"],
    ]) {
      fs.symlinkSync(target, path.join(lab.out, "links", link));
    }
    await job.ok("push", "-r", "-a", "links", "pr-1/links");
    for (const name of ["file", "folder/app", "inside"]) await lab.listed(`pr-1/links/${name}`);

    assert.equal((await job.ok("ls", "--names", "pr-1/links")).stdout, "pr-1/links/inside\npr-1/links/own\n");
    await job.ok("fetch", "pr-1/links/inside");
    const server = await job.connect(lab.server);
    for (const name of ["pr-1/links/file", "pr-1/links/folder/app"]) {
      assertExit(await job.cl("fetch", name), 7);
      await denied(server.request(Command.openFile, { name }));
      assert.equal((await job.http(lab.gateway, `/files/${name}`)).status, 403);
    }
    await denied(server.request(Command.listEntries, { folder: "pr-1/links/folder" }));
    lab.put(lab.out, "evil/folder/app", "evil");
    for (const args of [
      ["push", "inside", "pr-1/links/folder/app"],
      ["push", "-r", "evil/folder", "pr-1/links/folder"],

      ["rm", "pr-1/links/folder/app"],
    ]) {
      assert.notEqual((await job.cl(...args)).code, 0, args.join(" "));
    }
    // A folder takes the place of the link.
    await job.ok("push", "-r", "evil", "pr-1/links");
    assert.ok(fs.lstatSync(path.join(lab.server.folder, "pr-1/links/folder")).isDirectory());
    assertFile(path.join(lab.server.folder, "release/app"), SECRET);
  });

  test("gets no bytes from outside by naming their hash", async () => {
    await using lab = await start();
    lab.put(lab.out, "copy", SECRET);
    const pushed = async (holder, name) => (await holder.ok("push", "--json", "copy", name)).json[0];
    const [outsider, reader] = [
      await lab.holder("--write", "pr-1"),
      await lab.holder("--write", "pr-10", "--read", "release"),
    ];
    assert.equal((await pushed(reader, "pr-10/copy")).reusedBytes, SECRET.length);
    assert.equal((await pushed(outsider, "pr-1/copy")).reusedBytes, 0);
  });

  test("shares with holders of the same scope, and cannot sign in to other sharers", async () => {
    await using lab = await start({});
    const data = bytesOf(6 * MiB);
    await lab.fs({ "pr-1/data": data }, ["--limit-rate", "4M"]);
    const job = await lab.holder("--read", "pr-1");
    const runs = await Promise.all(
      ["x", "y"].map((name) => job.ok("fetch", "--share", "--json", "pr-1/data", "-o", name)),
    );
    for (const name of ["x", "y"]) lab.assertOut(name, data);
    assert.ok(runs.some(({ json }) => json[0].sources.some(({ sharer }) => sharer)));
    const full = await Connection.open({ host: "127.0.0.1", port: lab.gateway.port }, { token: FULL });
    lab.defer(() => full.close());
    const others = [full, await (await lab.holder("--read", "pr-10")).connect(lab.gateway)];
    const { shareKey } = await job.connect(lab.gateway);
    assert.ok(others.every((other) => other.shareKey !== shareKey));
  });

  test("is refused once it has expired or been altered, also on an open connection", async () => {
    await using lab = await start();
    const as = (token) => lab.cl(["fetch", "pr-1/a"], { env: { DFR_TOKEN: token } });
    const expired = await as(signClaims(FULL, encodeClaims({ read: ["pr-1"] }, Date.now() - 1)));
    assertExit(expired, 7);
    assert.match(expired.stderr, /expired/);
    const { token } = await lab.holder("--read", "pr-10");
    assertExit(await as(`${encodeClaims({ read: [""] }, Date.now() + 60_000)}.${token.split(".")[2]}`), 7);

    const expiresAtMs = Date.now() + 2000;
    const brief = signClaims(FULL, encodeClaims({ read: ["pr-1"] }, expiresAtMs));
    const connection = await Connection.open({ host: "127.0.0.1", port: lab.server.port }, { token: brief });
    lab.defer(() => connection.close());
    await Bun.sleep(expiresAtMs + 1 - Date.now());
    await denied(connection.request(Command.openFile, { name: "pr-1/a" }));
  });

  test("is made only by the full token, for prefixes that are names", async () => {
    await using lab = new Lab(COMPILED, { DFR_TOKEN: FULL, DFR_READ_TOKEN: "read" });
    await lab.dfr();
    const { json } = await lab.ok(["token", "--read", ".", "--expire", "30d", "--json"]);
    assert.ok(json.token.startsWith(`${json.accessKeyId}.`) && json.secretAccessKey === json.token);
    for (const flags of [
      ["--read", "a"],
      ["--expire", "1h"],
      ["--read", "../a", "--expire", "1h"],
      ["--read", "/", "--expire", "1h"],
    ]) {
      assertExit(await lab.cl(["token", ...flags]), 2);
    }
    assertExit(await lab.cl(["token", "--read", "a", "--expire", "1h"], { env: { DFR_TOKEN: "read" } }), 7);
  });

  testWithRelease("is refused by a released server", async () => {
    await using lab = await start({});
    await lab.fs({ "pr-1/old": "old" }, [], { runtime: OLD });
    const run = await (await lab.holder("--read", "pr-1")).cl("fetch", "pr-1/old");
    assertExit(run, 7);
    assert.match(run.stderr, /too old/);
  });
});

test("servers halfway through a change of token accept both, and each other", async () => {
  await using lab = new Lab(COMPILED, { DFR_TOKEN: "old", DFR_SECOND_TOKEN: "new" });
  const gateway = await lab.dfr(["--http-port", 0], { env: { DFR_TOKEN: "new", DFR_SECOND_TOKEN: "old" } });
  await lab.fs({ a: "a" }, ["--http-port", 0]);
  for (const full of ["old", "new"]) {
    const scoped = (
      await lab.ok(["token", "--read", "a", "--expire", "1h"], { env: { DFR_TOKEN: full } })
    ).stdout.trim();
    for (const token of [full, scoped]) {
      assert.equal((await lab.ok(["fetch", "a", "-o", "-"], { env: { DFR_TOKEN: token } })).stdout, "a");
      const response = await fetch(`http://127.0.0.1:${await gateway.portOf("http")}/files/a`, {
        headers: { authorization: `Bearer ${token}` },
      });
      assert.equal(await response.text(), "a");
    }
  }
});
