import { test } from "bun:test";
import assert from "node:assert/strict";
import fs from "node:fs";
import { RECORDS_BASE } from "../../../src/lib/volume/table/record-log.ts";
import { assertExit, KiB, namesIn } from "../../support/lab.ts";
import { testWith } from "../../support/needs.ts";
import { OLD, testWithRelease } from "../../support/release.ts";
import { Repository } from "./support.ts";

const WEEK_MS = 7 * 86_400_000;

test("a folder that is restored from a copy keeps its records, and lost records cost no file", async () => {
  await using lab = new Repository();
  const server = await lab.server();
  await lab.push("a", "1", { expireMs: WEEK_MS, attributes: { type: "text/plain" } });
  await server.kill();
  const folder = lab.folder();
  assertExit(await lab.spawn(["cp", "-a", `${server.folder}/.`, folder]).done, 0);
  await lab.restartDfr();
  const restored = await lab.server([], { folder });
  const listed = await lab.listed("a");
  assert.deepEqual([listed.attributes, listed.expiresMs > 0], [{ type: "text/plain" }, true]);

  await restored.kill();
  fs.writeFileSync(`${folder}/${RECORDS_BASE}`, `${"\0".repeat(KiB)}\n`);
  const damaged = await restored.back();
  await damaged.logged({ event: "records-damaged" });
  assert.equal((await lab.listed("a")).copiesWanted, undefined);
  assert.equal(await lab.fetched("a"), "1");
  await lab.push("b", "2");
  assert.match(fs.readFileSync(`${folder}/${RECORDS_BASE}`, "utf8"), /^dfr-records 2\n[^\n]+"b"[^\n]+\n$/);
});

testWith("curl")(
  "FTP's upload under a temporary name, rename, time and removal are all recorded",
  async () => {
    await using lab = new Repository();
    const north = await lab.server(["--ftp-port", 0, "--user", "ada:pw:rw", "--expire", "*.log=7d"]);
    const south = await lab.server();
    for (const name of ["a.log", "b"]) await lab.push(name, "old", { copies: 2 });
    await lab.takeAway(south);
    const url = `ftp://ada:pw@127.0.0.1:${await north.portOf("ftp")}/a.tmp`;
    const after = ["RNFR a.tmp", "RNTO a.log", "MFMT 20100101000000 a.log", "DELE b"].flatMap((line) => [
      "-Q",
      `-${line}`,
    ]);
    assertExit(
      await lab.spawn(["curl", "-sS", "-T", lab.put(lab.root, "new", "new"), url, ...after]).done,
      0,
    );

    await north.kill();
    await north.back();
    const back = await south.back();
    await back.loses("b");
    const listed = await lab.listed("a.log", (file) => !file.conflict && file.sha256);
    assert.deepEqual([listed.copiesWanted, listed.expiresMs > 0], [2, true]);
    assert.equal(await lab.fetched("a.log"), "new");
    assert.deepEqual(await lab.names(), ["a.log"]);
  },
);

testWithRelease("released programs hide the records, and refuse by name what they cannot do", async () => {
  await using lab = new Repository();
  await lab.dfr([], { runtime: OLD });
  const server = await lab.server();
  await lab.push("kept", "1");
  await lab.push("moment", "1", { expireMs: 1 });
  await server.loses("moment");
  await assert.rejects(lab.push("new", "1", { ifAbsent: true }), /directory lacks the feature "records"/);
  await server.kill();

  await server.back({ runtime: OLD });
  await lab.listed("kept");
  assert.deepEqual([await lab.names(), namesIn(server.folder)], [["kept"], ["kept"]]);
  const refused = await lab.cl(["push", `${server.folder}/kept`, "other", "--expire", "7d"]);
  assertExit(refused, 7);
  assert.match(refused.stderr, /too old for --expire/);
});
