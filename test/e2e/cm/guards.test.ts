import { describe, test } from "bun:test";
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { encodeEvent } from "../../../src/lib/codec/cm/events.ts";
import { FIELD_WRITERS } from "../../../src/lib/codec/cm/fields.ts";
import { PeerPermits } from "../../../src/lib/doors/cm/peer-permits.ts";
import { CmClient, CmWire, cmServer, SCHEMES, sendLogin } from "../../support/cm.ts";
import { assertExit, assertFile, bytesOf, Lab } from "../../support/lab.ts";
import { onLinux } from "../../support/needs.ts";
import { RawPeer } from "../../support/raw.ts";

const SMALL = bytesOf(700);
const published = (server) =>
  fs
    .readdirSync(server.folder, { recursive: true })
    .filter((name) => !name.includes(".dfr-"))
    .sort();

describe("CM logins", () => {
  test("are checked against --user and --users, and a name logs in once", async () => {
    await using lab = new Lab();
    const users = lab.path("users");
    assertExit(
      await lab.start("fs", ["--users", users, "--add-user", "dörte:rw"], { input: "pass word\n" }).done,
      0,
    );
    const server = await cmServer(lab, 1, {}, ["--users", users, "--user", "SERVER:secret"]);
    const attempt = async (name, fields) =>
      (await sendLogin(await CmWire.connect(lab, server.cmPort), name, fields)).validUser;
    const dorte = await CmClient.logIn(lab, server, "dörte", { password: "pass word" });
    await dorte.push("a", SMALL);
    assertFile(path.join(server.folder, "dörte/a"), SMALL);
    const refusals = [
      attempt("dörte"),
      attempt("nobody"),
      attempt("SERVER"),
      attempt("bob", { sender: "alice" }),
    ];
    assert.deepEqual(await Promise.all(refusals), [0, 0, 0, 0]);
    await server.said(/A sign-in from 127.0.0.1 failed/);
    assert.equal(await attempt("dörte", { password: "pass word" }), -1);
    await dorte.ping();
  });

  test("a logout frees the name and the data channel, and the connection can log in again", async () => {
    await using lab = new Lab();
    const server = await cmServer(lab, 1);
    const [alice, bob] = [await CmClient.logIn(lab, server), await CmClient.logIn(lab, server, "bob")];
    const other = await CmWire.connect(lab, server.cmPort);
    assert.equal((await sendLogin(other, "alice")).validUser, -1);
    alice.events.send("LOGOUT", { userName: "alice" });
    assert.equal((await bob.next("SESSION_REMOVE_USER")).userName, "alice");
    await alice.channel.whenClosed();
    assert.equal((await sendLogin(other, "alice")).validUser, 1);
    assert.equal((await sendLogin(alice.events, "carol")).validUser, 1);
  });

  test("keep-alive is answered, and only a client that asked for it is dropped for silence", async () => {
    await using lab = new Lab();
    const server = await cmServer(lab, 0);
    const alice = await CmClient.logIn(lab, server);
    const startedMs = performance.now();
    const bob = await CmClient.logIn(lab, server, "bob", { keepAliveTime: 1 });
    await bob.events.whenClosed();
    assert.ok(performance.now() - startedMs >= 1500);
    const { sender, mqttByte } = await alice.ping();
    assert.deepEqual([sender, mqttByte], ["SERVER", 0xd0]);
  });

  test("a CM 3 client gets a log line that names the cause", async () => {
    await using lab = new Lab();
    const server = await cmServer(lab, 1);
    const { str, i32 } = FIELD_WRITERS;
    const header = ["alice", "", "SERVER", "", "", "", "", "", ""];
    const body = Buffer.concat([
      ...[302, 1].map(i32),
      ...[...header, "alice", "", "digest", "127.0.0.1"].map(str),
      i32(9000),
      i32(0),
    ]);
    const wire = await CmWire.connect(lab, server.cmPort);
    wire.socket.write(Buffer.concat([i32(body.length + 4), body]));
    await wire.whenClosed();
    await server.said(/CM 3 client.*Use CM 2\.x/);
  });

  test("garbage, silence and half an event cost only that connection", async () => {
    await using lab = new Lab();
    const server = await cmServer(lab, 0, { a: SMALL }, ["--sign-in-timeout", "2s", "--frame-timeout", "1s"]);
    const [alice, bob] = [await CmClient.logIn(lab, server), await CmClient.logIn(lab, server, "bob")];
    const [garbage, silent, early] = await Promise.all([1, 2, 3].map(() => alice.connect()));
    garbage.socket.write("GET / HTTP/1.1\r\n\r\n");
    early.send("REQUEST_PERMIT_PULL_FILE", { fileSender: "SERVER", fileReceiver: "alice", fileName: "a" });
    bob.events.socket.write(Buffer.from("00000040000001", "hex"));
    for (const wire of [garbage, silent, early, bob.events]) await wire.whenClosed();
    assert.equal(early.rawBytes, 0);
    for (const cause of [/not CM/, /No login came/, /before logging in/, /never came/])
      await server.said(cause);
    assert.deepEqual((await alice.pull("a")).bytes, SMALL);
  });

  test("an unfinished event counts against --max-buffer", async () => {
    await using lab = new Lab();
    const server = await cmServer(lab, 0, { a: SMALL }, ["--max-buffer", "4K"]);
    const [hoarder, other] = [await CmClient.logIn(lab, server, "bob"), await CmClient.logIn(lab, server)];
    hoarder.events.socket.write(encodeEvent("DUMMY", { dummyInfo: "x".repeat(7000) }).subarray(0, 6000));
    await hoarder.events.whenClosed();
    await server.said(/Dropped the CM client .*--max-buffer/);
    assert.deepEqual((await other.pull("a")).bytes, SMALL);
  });

  test("at most 1,024 users are logged in, and one who leaves makes room", async () => {
    await using lab = new Lab();
    const names = Array.from({ length: 1025 }, (_, index) => `u${index}`);
    const server = await cmServer(
      lab,
      0,
      {},
      names.flatMap((name) => ["--user", `${name}:secret`]),
    );
    const inside = [];
    for (const name of names.slice(1)) {
      const wire = await CmWire.connect(lab, server.cmPort);
      assert.equal((await sendLogin(wire, name, { udpPort: -1 })).validUser, 1);
      // Each is told of every other, which is a million events that nobody here needs.
      wire.socket.removeAllListeners("data").resume();
      inside.push(wire);
    }
    await assert.rejects(sendLogin(await CmWire.connect(lab, server.cmPort), "u0"), /never came/);
    await server.said(/At most 1024 users/);
    inside[0].socket.end();
    await inside[0].whenClosed();
    await CmClient.logIn(lab, server, "u0");
  });

  test("a permit between clients serves once, and past 2,048 the oldest lapses", () => {
    const permits = new PeerPermits();
    for (let index = 0; index <= 2048; index++) permits.grant("file", "bob", `f${index}`);
    const redeemed = ["f0", "f1", "f1", "f2048"].map((name) => permits.redeem("file", "bob", name));
    assert.deepEqual(redeemed, [false, true, false, true]);
  });

  test("connections count against the server's limit", async () => {
    await using lab = new Lab();
    const args = ["--cm-port", 0, "--max-connections", 1];
    const server = await lab.fs({}, args);
    const port = await server.portOf("cm");
    await server.said(/Nobody can log in/);
    assert.equal((await sendLogin(await CmWire.connect(lab, port), "alice")).validUser, 0);
    await (await CmWire.connect(lab, port)).whenClosed();
    await server.said(/limit of 1 connections/);
  });
});

onLinux("an append waits for the file that it adds to, even under a short --settle", async () => {
  await using lab = new Lab();
  const server = await cmServer(lab, 0, { "alice/other": "" });
  const client = await CmClient.logIn(lab, server);
  const file = path.join(server.folder, "alice/log");
  const writer = fs.openSync(file, "w");
  fs.writeSync(writer, SMALL.subarray(0, 250));
  const pushing = client.push("log", SMALL, { appendFlag: 1 });
  // Each refusal takes 100 ms, so together they outlast --settle several times over.
  const peer = await RawPeer.connect(lab, server.port);
  for (let asked = 0; asked < 3; asked++) assert.equal(await peer.status(7, { name: "alice/log" }), 14);
  fs.closeSync(writer);
  assert.equal(await pushing, 250);
  assertFile(file, SMALL);
});

describe("the CM door does not trust", () => {
  test("a push from a reader, or to a server that is not --writable", async () => {
    await using lab = new Lab();
    for (const [user, writable, cause] of [
      ["bob", true, /may only read/],
      ["alice", false, /--writable/],
    ]) {
      const server = await cmServer(lab, 1, {}, [], { writable });
      const client = await CmClient.logIn(lab, server, user);
      assert.equal((await client.askPush("./a", 1)).returnCode, 0);
      await server.said(cause);
      assert.deepEqual(published(server), []);
    }
  });

  test("a name that leaves the folder", async () => {
    await using lab = new Lab();
    const server = await cmServer(lab, 1, { "x.key": "hidden" }, ["--exclude", "*.none"]);
    const secret = lab.put(lab.root, "secret", "secret");
    fs.symlinkSync(secret, path.join(server.folder, "link"));
    const alice = await CmClient.logIn(lab, server);
    for (const name of ["../secret", secret, "link", "", ".", "a\0b", "x".repeat(5000)]) {
      assert.equal(await alice.askPull(name), -1, name);
    }
    for (const name of ["..", "a/..", "a\\..", "a/", "./a\0b", "./a.none"]) {
      assert.equal((await alice.askPush(name, 1)).returnCode, 0, name);
    }
    for (const size of [-1, 2 ** 50]) assert.equal((await alice.askPush("./a", size)).returnCode, 0);
    for (const [fileName, sent, echoed = sent] of [
      ["a", "../../a"],
      ["b", "C:\\out\\b"],
      ["c", "c", "./c"],
    ]) {
      assert.equal((await alice.askPush(sent, 0)).filePath, echoed);
      alice.asSender(alice.steps.start, { fileName, fileSize: 0 });
      assert.equal((await alice.endPush({ fileName, fileSize: 0 })).returnCode, 1);
    }
    assert.deepEqual(published(server), ["alice", "alice/a", "alice/b", "alice/c", "link", "x.key"]);
  });

  test("a name other than the user's own", async () => {
    await using lab = new Lab();
    const server = await cmServer(lab, 0, { a: SMALL });
    const alice = await CmClient.logIn(lab, server);
    const forgeries = [
      (bob) =>
        bob.asSender("REQUEST_PERMIT_PUSH_FILE", { fileSender: "alice", filePath: "./a", fileSize: 0 }),
      (bob) => bob.asReceiver("REQUEST_PERMIT_PULL_FILE", { fileReceiver: "alice", fileName: "a" }),
      (bob) => bob.events.send("LOGOUT", { userName: "alice" }),
      (bob) =>
        bob.events.send("DUMMY", {
          sender: "SERVER",
          distributionSession: "CM_ONE_USER",
          distributionGroup: "alice",
        }),
    ];
    for (const forge of forgeries) {
      const bob = await CmClient.logIn(lab, server, "bob");
      forge(bob);
      await bob.events.whenClosed();
      await alice.next("SESSION_REMOVE_USER");
    }
    assert.deepEqual([...new Set(alice.events.unread.map(({ kind }) => kind))], ["SESSION_ADD_USER"]);
    assert.deepEqual(published(server), ["a"]);
  });

  test.if(process.platform === "linux")(
    "a data channel from another address, or for another name",
    async () => {
      await using lab = new Lab();
      const server = await cmServer(lab, 1, { a: SMALL });
      const alice = await CmClient.logIn(lab, server);
      const claims = [
        ["127.0.0.2", { channelName: "alice" }],
        ["127.0.0.1", { channelName: "bob" }],
        ["127.0.0.1", { channelName: "alice", sender: "bob" }],
      ];
      for (const [localAddress, names] of claims) {
        const wire = await CmWire.connect(lab, server.cmPort, { localAddress });
        wire.send("ADD_BLOCK_SOCKET_CHANNEL", names);
        await wire.whenClosed();
      }
      assert.deepEqual((await alice.pull("a")).bytes, SMALL);
    },
  );

  for (const scheme of SCHEMES) {
    test(`a transfer without a permit, in scheme ${scheme}`, async () => {
      await using lab = new Lab();
      const server = await cmServer(lab, scheme, { a: SMALL });
      const alice = await CmClient.logIn(lab, server);
      alice.asReceiver(alice.steps.startAck, { fileName: "a", receivedFileSize: 0 });
      await alice.askPush("./other", SMALL.length);
      const file = { fileName: "x", fileSize: SMALL.length };
      alice.asSender(alice.steps.start, file);
      assert.equal((await alice.next(alice.steps.startAck, alice.steps.endAck)).returnCode, 0);
      alice.sendBytes(file, SMALL);
      assert.equal((await alice.endPush(file)).returnCode, 0);
      assert.deepEqual(published(server), ["a"]);
      assert.deepEqual(
        alice.events.unread.filter((event) => "fileSender" in event),
        [],
      );
      assert.equal(alice.channel?.rawBytes ?? 0, 0);
      if (scheme === 0) return;
      // The stray bytes must not become the start of the file that has a permit.
      alice.asSender(alice.steps.start, { ...file, fileName: "other" });
      assert.equal(
        (await alice.next(alice.steps.startAck, "CANCEL_FILE_RECV_CHAN")).kind,
        "CANCEL_FILE_RECV_CHAN",
      );
    });

    test(`a size, in scheme ${scheme}`, async () => {
      await using lab = new Lab();
      const server = await cmServer(lab, scheme, { "alice/a": "old" }, ["--frame-timeout", "1s"]);
      for (const [index, [sent, endSize]] of [
        [499, 500],
        [501, 500],
        [500, 499],
      ].entries()) {
        const alice = await CmClient.logIn(lab, server);
        const file = await alice.startPush("a", 500);
        alice.sendBytes(file, SMALL.subarray(0, sent));
        assert.equal((await alice.endPush({ ...file, fileSize: endSize })).returnCode, 0, `case ${index}`);
        assertFile(path.join(server.folder, "alice/a"), "old");
        await alice.askPush("./b", 5);
        alice.asSender(alice.steps.start, { fileName: "b", fileSize: 6 });
        assert.equal((await alice.next(alice.steps.startAck, alice.steps.endAck)).returnCode, 0);
        alice.events.socket.end();
        await alice.events.whenClosed();
      }
    });
  }

  test("a client to ask for a sensible number of files at once", async () => {
    await using lab = new Lab();
    const server = await cmServer(lab, 0, { a: SMALL }, ["--max-clients", 2000]);
    const alice = await CmClient.logIn(lab, server);
    for (let contentID = 1; contentID < 1024; contentID++)
      alice.asReceiver("REQUEST_PERMIT_PULL_FILE", { fileName: "a", contentID });
    await alice.ping();
    alice.events.unread = [];
    assert.deepEqual(
      [await alice.askPull("a", { contentID: 1024 }), await alice.askPull("a", { contentID: 1025 })],
      [1, 0],
    );
  });
});
