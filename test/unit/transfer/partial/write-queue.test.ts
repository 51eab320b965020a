import { test } from "bun:test";
import assert from "node:assert/strict";
import fs from "node:fs";
import os from "node:os";
import { WriteQueue } from "../../../../src/lib/transfer/read/partial/write-queue.ts";
import { MiB } from "../../../support/lab.ts";

/** Every write counts as a stall, so all after the first go to another thread. */
function stalledQueue(flags = "r+") {
  const folder = fs.mkdtempSync(`${os.tmpdir()}/dfr-queue-`);
  const file = `${folder}/file`;
  fs.writeFileSync(file, "");
  const queue = new WriteQueue(fs.openSync(file, flags), { stallMs: 0 });
  queue.write(0, Buffer.alloc(0));
  const remove = () => {
    queue.close();
    fs.rmSync(folder, { recursive: true });
  };
  return { queue, file, [Symbol.dispose]: remove };
}

test("on a slow disk, writes keep their order and their bytes, and too many make a backlog", async () => {
  using disk = stalledQueue();
  const { queue, file } = disk;
  const buffer = Buffer.alloc(MiB);
  for (let round = 1; round <= 8; round++) queue.write(0, buffer.fill(round));
  assert.equal(queue.backlog, undefined);
  queue.write(0, buffer.fill(9));
  assert.ok(queue.backlog);
  queue.clear(100, 50);
  buffer.fill(0xff);
  await queue.flush();
  assert.equal(queue.backlog, undefined);
  assert.ok(fs.readFileSync(file).equals(Buffer.alloc(MiB, 9).fill(0, 100, 150)));
});

test("a write that fails on the other thread fails the flush, and all that follows", async () => {
  using disk = stalledQueue("r");
  disk.queue.write(0, Buffer.alloc(MiB));
  await assert.rejects(disk.queue.flush(), { code: "EBADF" });
  assert.throws(() => disk.queue.write(0, Buffer.alloc(1)));
});
