import { Buffer } from "node:buffer";
import { required } from "../../../core/assert.ts";
import { compareNames } from "../../../core/name-order.ts";
import { Turns } from "../../../core/time.ts";
import {
  encodeManifestEntry,
  encodeManifestHeader,
  type ManifestEntry,
  type ManifestHeader,
} from "../../../model/manifest.ts";
import { createSha256 } from "../../../runtime/hash.ts";
import type { LocalFolder } from "./local-folder.ts";

const PART_LENGTH = 64 * 1024;

/** The version that a local folder makes, without the names in `leftOut`. */
export interface LocalVersion {
  readonly folder: LocalFolder;
  readonly header: ManifestHeader;
  readonly leftOut: Pick<ReadonlySet<string>, "has" | "size">;
}

/** In the manifest's order. `file` is a file's number in the folder's list. */
export function* entriesOf({
  folder,
  header,
  leftOut,
}: LocalVersion): Generator<{ entry: ManifestEntry; file?: number }> {
  const others = folder.others.filter(({ path }) => !leftOut.has(folder.nameOf(path)));
  let next = 0;
  for (const [file, { name, size, sha256, mode, mtimeMs }] of folder.files.entries()) {
    if (leftOut.size > 0 && leftOut.has(name)) continue;
    const path = folder.relativeOf(name);
    for (let other = others[next]; other && compareNames(other.path, path) < 0; other = others[++next])
      yield { entry: other };
    const executable = (mode & 0o100) !== 0;
    const entry = {
      kind: "file",
      path,
      size,
      sha256: required(sha256, "a file's hash"),
      executable,
    } as const;
    yield { entry: header.archive ? { ...entry, mode, mtimeMs: Math.floor(mtimeMs) } : entry, file };
  }
  for (const entry of others.slice(next)) yield { entry };
}

/** Resolves to the version's digest. `write` gets the manifest's bytes, in parts. */
export async function writeManifest(
  version: LocalVersion,
  write?: (bytes: Uint8Array) => void,
): Promise<string> {
  const hasher = createSha256();
  const turns = new Turns();
  let text = encodeManifestHeader(version.header);
  const flush = (): void => {
    const bytes = Buffer.from(text);
    text = "";
    hasher.update(bytes);
    write?.(bytes);
  };
  for (const { entry } of entriesOf(version)) {
    text += encodeManifestEntry(entry);
    if (text.length < PART_LENGTH) continue;
    flush();
    if (turns.isOver) await turns.next();
  }
  flush();
  return hasher.digest("hex");
}
