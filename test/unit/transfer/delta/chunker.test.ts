import { test } from "bun:test";
import assert from "node:assert/strict";
import { crc32 } from "node:zlib";
import fc from "fast-check";
import { CHUNKS_MAX } from "../../../../src/lib/codec/native/file-index.ts";
import { FILE_BYTES_MAX } from "../../../../src/lib/core/fields.ts";
import { ChunkList, ChunkTable } from "../../../../src/lib/transfer/delta/chunk-list.ts";
import { averageChunkBytes, Chunker, chunkLevelFor } from "../../../../src/lib/transfer/delta/chunker.ts";
import { bytesOf, KiB, MiB, sha256 } from "../../../support/lab.ts";

const DATA = bytesOf(MiB + 17);

function chunksOf(parts, level = 0) {
  const list = new ChunkList();
  const chunker = new Chunker(level, (...key) => list.add(...key));
  for (const part of parts) chunker.push(part);
  chunker.finish();
  return list;
}

test("chunks cover the file, keep to their sizes, and carry their bytes' CRC", () => {
  for (const bytes of [DATA, Buffer.alloc(100 * KiB + 1)]) {
    const list = chunksOf([bytes]);
    const offsets = list.offsets();
    assert.equal(offsets.at(-1), bytes.length);
    for (let chunk = 0; chunk < list.count; chunk++) {
      assert.ok(list.length(chunk) <= 16 * KiB && (list.length(chunk) > 2 * KiB || chunk === list.count - 1));
      assert.equal(list.crc(chunk), crc32(bytes.subarray(offsets[chunk], offsets[chunk + 1])));
    }
  }
});

test("the chunks of dfr-index 1 never change", () => {
  assert.deepEqual(
    [0, 1].map((level) => sha256(chunksOf([DATA], level).encode()).slice(0, 16)),
    ["8f86f9b89e0db1be", "a531d63af757029f"],
  );
});

test("how the bytes are cut on their way in makes no difference", () => {
  const whole = chunksOf([DATA]).encode();
  fc.assert(
    fc.property(fc.array(fc.nat(DATA.length), { maxLength: 300 }), (cuts) => {
      const ends = [0, ...cuts.toSorted((a, b) => a - b), DATA.length];
      assert.deepEqual(
        chunksOf(ends.slice(1).map((end, at) => DATA.subarray(ends[at], end))).encode(),
        whole,
      );
    }),
    { seed: 1, numRuns: 20 },
  );
});

test("an insertion or a removal costs only the chunks around it", () => {
  const table = new ChunkTable(ChunkList.decode(chunksOf([DATA]).encode()));
  fc.assert(
    fc.property(fc.nat(MiB), fc.nat(500), fc.nat(500), (at, removed, inserted) => {
      const edited = chunksOf([DATA.subarray(0, at), bytesOf(inserted, 9), DATA.subarray(at + removed)]);
      let newBytes = 0;
      for (let chunk = 0; chunk < edited.count; chunk++)
        if (table.findSame(edited, chunk) < 0) newBytes += edited.length(chunk);
      assert.ok(newBytes >= inserted && newBytes < 48 * KiB, `${newBytes} new bytes`);
    }),
    { seed: 1, numRuns: 30 },
  );
});

test("no file can have more chunks than an index may list", () => {
  for (let size = MiB; size <= FILE_BYTES_MAX; size *= 2) {
    assert.ok(size / (averageChunkBytes(chunkLevelFor(size)) / 2) < CHUNKS_MAX, `${size} bytes`);
  }
});
