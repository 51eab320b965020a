import { test } from "bun:test";
import assert from "node:assert/strict";
import { isManifestName, isTemporaryName, manifestNameOf } from "../../../src/lib/core/names.ts";
import {
  encodeManifestEntry,
  encodeManifestHeader,
  ManifestDecoder,
} from "../../../src/lib/model/manifest.ts";

const file = (path) => ({
  kind: "file",
  path,
  size: 1,
  sha256: "a".repeat(64),
  executable: false,
  mode: 0o600,
  mtimeMs: 5,
});
const link = (path) => ({ kind: "link", path, target: "/etc", mtimeMs: 7 });
const encode = (entries) =>
  Buffer.from(encodeManifestHeader({ archive: true }) + entries.map(encodeManifestEntry).join(""));

function decode(...chunks) {
  const decoder = new ManifestDecoder();
  const entries = chunks.flatMap((chunk) => decoder.push(chunk));
  return { header: decoder.finish(), entries };
}

test("a manifest reads the same wherever it is cut", () => {
  const entries = [
    { kind: "folder", path: "", mode: 0o700, mtimeMs: 1 },
    link("a"),
    file("a.b/c\n"),
    file("\uff5e"),
    file("😀"),
  ];
  const bytes = encode(entries);
  for (let cut = 0; cut <= bytes.length; cut++)
    assert.deepEqual(decode(bytes.subarray(0, cut), bytes.subarray(cut)), {
      header: { archive: true },
      entries,
    });
});

test("a manifest that could lead a writer astray is refused", () => {
  for (const [bytes, why] of [
    [encode([link("a"), file("a.b"), file("a/passwd")]), /below a file or a link/],
    [encode([file("b"), file("a")]), /out of order/],
    [encode([file("a"), link("a")]), /out of order/],
    [encode([file("../a")]), /bad path/],
    [encode([link("")]), /bad path/],
    [encode([file(manifestNameOf("a"))]), /bad path/],
    [encode([{ ...file("a"), mode: 0o4755 }]), /malformed/],
    [encode([file("a")]).subarray(0, -1), /cut short/],
    [Buffer.from("dfr-manifest 2\n{}\n"), /another format/],
  ])
    assert.throws(() => decode(bytes), why);
});

test("a manifest's name is hidden as a working file's is", () => {
  for (const name of ["", "a/b"].map(manifestNameOf))
    assert.ok(isManifestName(name) && isTemporaryName(name));
  for (const name of [`x${manifestNameOf("")}`, manifestNameOf(manifestNameOf(""))])
    assert.ok(!isManifestName(name));
});
