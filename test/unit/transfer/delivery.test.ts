import { test } from "bun:test";
import assert from "node:assert/strict";
import fs from "node:fs";
import os from "node:os";
import { crc32 } from "node:zlib";
import fc from "fast-check";
import { PartialFile } from "../../../src/lib/transfer/read/partial/partial-file.ts";
import { Deliveries } from "../../../src/lib/transfer/read/parts/delivery.ts";
import { wholePieces } from "../../../src/lib/transfer/read/parts/plan.ts";
import { bytesOf, KiB } from "../../support/lab.ts";

const CHUNK = 32 * KiB;
const RIGHT = [bytesOf(CHUNK, 1), Buffer.alloc(CHUNK), bytesOf(CHUNK, 2), Buffer.alloc(CHUNK)];
const WRONG = bytesOf(CHUNK, "wrong");
const WHOLE = Buffer.concat(RIGHT);

/** Source 0 is honest. `turns` says which source moves next: it is asked, sends a chunk, or has its check. */
async function race(destination, honest, turns) {
  const facts = { size: WHOLE.length, version: "v", mtimeMs: 0, executable: false };
  const { signal } = new AbortController();
  const options = { facts, stalePartials: [], shared: false, hashWhole: false, signal };
  const partial = await PartialFile.open({ path: destination }, options);
  const part = wholePieces(facts.size).part(0);
  const deliveries = new Deliveries(partial, assert.fail);
  const sources = [true, ...honest].map((isHonest) => ({ isHonest, sent: 0, delivery: undefined }));
  let won = false;
  const everyone = sources.flatMap((_, index) => Array(RIGHT.length + 2).fill(index));
  for (const turn of [...turns, ...everyone]) {
    const source = sources[turn % sources.length];
    if (!source.delivery) {
      if (!won) source.delivery = deliveries.begin(part, { keepBack: false });
    } else if (source.sent < RIGHT.length) {
      const chunk = source.isHonest ? RIGHT[source.sent] : WRONG;
      if (source.isHonest && source.sent % 2 === 1) source.delivery.zeros(CHUNK);
      else source.delivery.bytes(chunk);
      source.sent++;
    } else if (!source.isHonest) {
      deliveries.cancel(source.delivery);
    } else if (!won) {
      won = true;
      deliveries.win(source.delivery);
      await partial.accept(part, crc32(WHOLE));
    }
  }
  partial.commit({ verified: "crc32" });
}

test("however answers for one part overlap, the file gets the bytes that passed, zeros included", async () => {
  const folder = fs.mkdtempSync(`${os.tmpdir()}/dfr-delivery-`);
  const others = fc.array(fc.boolean(), { minLength: 1, maxLength: 2 });
  const turns = fc.array(fc.nat(5), { minLength: 10, maxLength: 30 });
  try {
    const property = fc.asyncProperty(others, turns, async (honest, turns) => {
      await race(`${folder}/file`, honest, turns);
      assert.ok(fs.readFileSync(`${folder}/file`).equals(WHOLE));
    });
    await fc.assert(property, { seed: 5, numRuns: 150 });
  } finally {
    fs.rmSync(folder, { recursive: true });
  }
});
