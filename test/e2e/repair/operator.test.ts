import { describe, test } from "bun:test";
import assert from "node:assert/strict";
import { assertExit, bytesOf, MiB } from "../../support/lab.ts";
import { eventually } from "../../support/process.ts";
import { bytesOn, Cluster, gets, STORES } from "./support.ts";

describe.each(STORES)("with the $store store", ({ test, flagsFor }) => {
  test("cl check and the gateway show what is wrong, and retire --force has it restored", async () => {
    await using lab = new Cluster();
    const [north] = await lab.begin(["--http-port", 0, ...(await flagsFor(lab))], []);
    await lab.push("only", "1");
    const south = await lab.server();
    await lab.push("both", "2", { copies: 2 });
    assert.match((await lab.ok(["check"])).stderr, /Checked 2 names: no problems/);
    const [spare] = await Promise.all([lab.server(), lab.fs({ twin: "a" }), lab.fs({ twin: "b" })]);
    assertExit(await lab.cl(["retire", north.address, "--force"]), 1);
    await lab.takeAway(north);

    const run = await lab.cl(["check", "--json"]);
    assertExit(run, 1);
    const rows = run.json.findings.map((row) => [
      row.name,
      row.problems.join(),
      row.copies,
      row.wanted,
      row.awayCopies,
    ]);
    assert.deepEqual(rows, [
      ["both", "short", 1, 2, 1],
      ["only", "short,away", 0, 1, 1],
      ["twin", "conflict", 1, 1, 0],
    ]);
    assert.match((await lab.cl(["check", "bo"])).stdout, /^COPIES.*\n1\/2 +short \(1 away\) +both\n$/);
    const gateway = `http://127.0.0.1:${await lab.directory.portOf("http")}`;
    await eventually(async () => {
      const text = await (await fetch(`${gateway}/metrics`)).text();
      const counts = text.matchAll(/^dfr_problem_names\{problem="(\w+)"\} (\d+)$/gm);
      return (
        Array.from(counts, (match) => match[1] + match[2]).join() === "short2,damaged0,conflict1,away1,lost0"
      );
    }, "the metrics count the same");
    assert.deepEqual((await (await fetch(`${gateway}/api/check`)).json()).findings, run.json.findings);

    const refused = await lab.cl(["retire", north.address]);
    assertExit(refused, 5);
    assert.match(refused.stderr, /is away.*--force/);
    assert.equal((await lab.ok(["retire", north.address, "--force", "--json"])).json.status, "forgotten");
    await gets(spare, "both", "2");
    assert.equal(south.read("both"), "2");
    assertExit(await lab.cl(["retire", north.address, "--force"]), 3);
  });
});

test("cl retire hands over pushed files, folders, files put there by hand, and removals", async () => {
  await using lab = new Cluster();
  const [old, away] = await lab.begin([], [], []);
  await lab.push("removed", "x", { copies: 2 });
  await lab.takeAway(away);
  await lab.ok(["rm", "removed"]);
  const large = bytesOf(2 * MiB);
  await lab.push("large", large);
  await lab.ok(["push", "-r", lab.source({ a: "a", "b/c": "c" }), "site"]);
  old.put("by-hand", "mine");
  await lab.listed("by-hand");

  const refused = await lab.cl(["retire", old.address]);
  assertExit(refused, 1);
  assert.match(refused.stderr, /would be short of copies.*stays in service/);
  await lab.status(({ servers }) => servers[0].writable);
  await lab.push("after", "the refusal");

  const fresh = await lab.server();
  const run = await lab.ok(["retire", old.address, "--json"]);
  assert.deepEqual([run.json.status, run.json.names, run.json.safe], ["retired", 5, 5]);
  assert.ok(run.json.bytes >= large.length);
  assert.match(run.stderr, /of 5 names safe elsewhere.*may be switched off/s);
  assert.deepEqual(bytesOn(fresh, "large"), large);
  assert.deepEqual(["by-hand", "site/b/c", "after"].map(fresh.read), ["mine", "c", "the refusal"]);
  assert.equal((await old.http("new", { method: "PUT", body: "x" })).ok, false);
  assert.equal(old.read("by-hand"), "mine");

  await old.kill("SIGTERM");
  await lab.status((status) => status.servers.length === 1 && status.away.length === 1);
  await (await away.back()).loses("removed");
  await lab.healthy();
  assert.deepEqual(await lab.names(), ["after", "by-hand", "large", "site/a", "site/b/c"]);
});

test("an interrupted cl retire puts the server back in service", async () => {
  await using lab = new Cluster();
  const [old] = await lab.begin([], ["--repair-rate", "10K"]);
  await lab.push("large", bytesOf(MiB));
  await lab.server();
  const retiring = lab.start("cl", ["retire", old.address]);
  await lab.status(({ servers }) => servers.some(({ retiring, writable }) => retiring && !writable));
  assertExit(await lab.cl(["retire", old.address]), 4);
  await retiring.kill("SIGINT");
  await lab.status(({ servers }) => servers.every(({ retiring, writable }) => !retiring && writable));
});

test("a scoped token may check its own names, and retire nothing", async () => {
  await using lab = new Cluster(undefined, { DFR_TOKEN: "a-token-for-this-test" });
  const [north] = await lab.begin([], []);
  for (const name of ["mine/a", "other/b"]) await lab.push(name, "x");
  await lab.cl(["keep", ".", "--copies", 2]);
  const env = { DFR_TOKEN: (await lab.client.token({ read: ["mine"], expireMs: 60_000 })).token };
  const { findings } = (await lab.cl(["check", "--json"], { env })).json;
  assert.deepEqual(
    findings.map(({ name, copies }) => [name, copies]),
    [["mine/a", 1]],
  );
  assertExit(await lab.cl(["retire", north.address], { env }), 7);
});

test("both kinds of backup in the manual restore", async () => {
  await using lab = new Cluster();
  const [north] = await lab.begin([], []);
  await lab.ok(["push", "-r", lab.source({ a: "a", b: "b" }), "site", "--expire", "7d"]);
  const [names, server] = [lab.path("names"), lab.path("server")];
  await lab.ok(["fetch", "-a", ".", "-o", names, "--delete"]);
  assertExit(await lab.spawn(["cp", "-a", north.folder, server]).done, 0);
  await lab.server();
  await lab.takeAway(north);
  await lab.ok(["rm", "site/b"]);
  await lab.ok(["retire", north.address, "--force"]);

  const restored = await lab.server([], { folder: server });
  await restored.loses("site/b");
  assert.ok((await lab.listed("site/a", ({ expiresMs }) => expiresMs)).expiresMs > Date.now());
  await lab.ok(["push", "-a", names, ".", "--copies", 2]);
  assert.equal(await lab.fetched("site/b"), "b");
  await lab.healthy();
});
