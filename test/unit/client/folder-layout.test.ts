import { test } from "bun:test";
import assert from "node:assert/strict";
import fc from "fast-check";
import { BLOCK_BYTES } from "../../../src/lib/codec/native/pieces.ts";
import { FolderLayout, FolderPlan } from "../../../src/lib/transfer/read/swarm/folder/layout.ts";

const filesOf = (sizes) =>
  sizes.map((size, index) => ({ name: `f${index}`, content: { size, sha256: `${index}` } }));

test("a layout has every byte of every file once, and a plan only those of the wanted files", () => {
  const size = fc.oneof(fc.nat(3000), fc.nat(3 * BLOCK_BYTES), fc.constantFrom(BLOCK_BYTES, BLOCK_BYTES + 1));
  const property = fc.property(fc.array(size, { maxLength: 60 }), (sizes) => {
    const files = filesOf(sizes);
    const layout = new FolderLayout(files);
    const covered = new Map(files.map((file) => [file, 0]));
    for (let block = 0; block < layout.blocks; block++) {
      let position = block * BLOCK_BYTES;
      for (const { file, offset, start, end } of layout.extents(block)) {
        assert.deepEqual([start, offset], [position, covered.get(file)]);
        covered.set(file, offset + end - start);
        position = end;
      }
      assert.ok(position <= (block + 1) * BLOCK_BYTES);
    }
    assert.deepEqual([...covered.values()], sizes);
    const isWanted = ({ content }) => content.size % 2 === 1;
    const plan = new FolderPlan(layout, ({ file }) => isWanted(file));
    const parts = Array.from({ length: plan.parts }, (_, index) => plan.part(index));
    assert.equal(
      parts.reduce((sum, { bytes }) => sum + bytes, 0),
      files.filter(isWanted).reduce((sum, { content }) => sum + content.size, 0),
    );
  });
  fc.assert(property, { seed: 1, numRuns: 100 });
});

test("the same listing names the same swarm, and any other does not", () => {
  const idOf = (sizes) => new FolderLayout(filesOf(sizes)).sha256;
  assert.equal(idOf([5, 6]), idOf([5, 6]));
  assert.equal(new Set([[5, 6], [6, 5], [5], [5, 6, 7]].map(idOf)).size, 4);
});
