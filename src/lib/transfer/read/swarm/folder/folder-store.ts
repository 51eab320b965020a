import fs from "node:fs";
import { BLOCK_BYTES } from "../../../../codec/native/pieces.ts";
import { bytesIn } from "../../../../codec/native/range-messages.ts";
import { required } from "../../../../core/assert.ts";
import { DfrError } from "../../../../core/errors.ts";
import { debugError } from "../../../../core/log.ts";
import {
  absolutePath,
  readAt,
  readAtSync,
  removeQuietly,
  writeAtSync,
  writeSparse,
} from "../../../../runtime/files.ts";
import type { KnownFile } from "../../destination.ts";
import { createWorkingFile, land, prepareFile, setAttributes, writeWhole } from "../../landing.ts";
import type { WorkingFiles } from "../../partial/stale-partials.ts";
import { briefWorkingFile, isOurs } from "../../partial/stale-partials.ts";
import type { BlockReader } from "../offer.ts";
import type { FileHashes } from "./file-hashes.ts";
import { type Extent, type FolderLayout, type HashedFile, isPacked } from "./layout.ts";

const { O_RDONLY, O_WRONLY, O_NOFOLLOW = 0, O_NONBLOCK = 0 } = fs.constants;

/**
 * A folder's files on this disk, read and written by the blocks of its layout. Blocks come in any order,
 * so thousands of files may be unfinished at once. A file is therefore open only during one read or write.
 */
export class FolderStore implements BlockReader {
  /** The blocks that an earlier run had written. */
  readonly resumed = new Set<Extent>();
  readonly #adopted = new Set<HashedFile>();
  readonly #layout: FolderLayout;
  /** Where the checked bytes of each file are. */
  readonly #paths = new Map<HashedFile, string>();
  /** The count of bytes that each working file still lacks. */
  readonly #unfinished = new Map<HashedFile, number>();

  constructor(layout: FolderLayout) {
    this.#layout = layout;
  }

  /** For a file that is on this disk already, and has been checked. */
  add(file: HashedFile, path: string): void {
    this.#paths.set(file, path);
  }

  /** Goes on with the first of these earlier working files, as far as its blocks pass their checks. The rest are removed. */
  async resume(
    file: HashedFile,
    target: KnownFile,
    stale: readonly WorkingFiles[],
    hashes: FileHashes,
  ): Promise<void> {
    const working = briefWorkingFile(absolutePath(target.path));
    for (const { data, state } of stale) {
      try {
        if (isPacked(file) || this.#adopted.has(file) || !isOurs(fs.lstatSync(data))) continue;
        // Renaming is the claim: of two fetches that try, one finds the file gone.
        fs.renameSync(data, working);
        const present = await passingBlocks(working, this.#layout.blocksOf(file), hashes);
        fs.truncateSync(working, file.content.size);
        for (const extent of present) this.resumed.add(extent);
        this.#adopted.add(file);
        this.#paths.set(file, working);
        this.#unfinished.set(file, file.content.size - bytesIn(present));
      } catch (error) {
        debugError(`go on with ${data}`, error);
        removeQuietly(working);
      } finally {
        removeQuietly(data);
        removeQuietly(state);
      }
    }
  }

  isWhole(file: HashedFile): boolean {
    return this.#paths.has(file) && !this.#unfinished.has(file);
  }

  /** Stores the checked bytes of an extent. With its last ones, the file takes its place as `target`. */
  write({ file, offset }: Extent, bytes: Uint8Array, target: KnownFile): void {
    const { path: destination, content, fresh } = target;
    const checked = { sha256: file.content.sha256, verified: "sha256" } as const;
    const [isFirst, adopted] = [!this.#paths.has(file), this.#adopted.has(file)];
    if (isFirst && !fresh) prepareFile(destination);
    if (isPacked(file)) {
      writeWhole(target, { ...content, ...checked }, [bytes]);
      this.#paths.set(file, destination);
      return;
    }
    const working = this.#paths.get(file) ?? briefWorkingFile(absolutePath(destination));
    const leftBytes = (this.#unfinished.get(file) ?? content.size) - bytes.length;
    this.#paths.set(file, working);
    this.#unfinished.set(file, leftBytes);
    const fd = isFirst
      ? createWorkingFile(working, target, content)
      : fs.openSync(working, O_WRONLY | O_NOFOLLOW | O_NONBLOCK);
    try {
      if (isFirst) fs.ftruncateSync(fd, content.size);
      if (adopted) writeAtSync(fd, [bytes], offset);
      else writeSparse(fd, bytes, offset);
      if (leftBytes > 0) return;
      setAttributes(fd, target, content, { adopted });
    } finally {
      fs.closeSync(fd);
    }
    land(working, target, checked);
    this.#paths.set(file, destination);
    this.#unfinished.delete(file);
  }

  /** Removes the working file, if there is one. */
  discard(file: HashedFile): void {
    if (!this.#unfinished.delete(file)) return;
    removeQuietly(required(this.#paths.get(file), "the path of a working file"));
    this.#paths.delete(file);
  }

  /** Reads no further than the end of one block. */
  async read(buffer: Uint8Array, position: number): Promise<Uint8Array> {
    const block = Math.floor(position / BLOCK_BYTES);
    const bytes = buffer.subarray(0, (block + 1) * BLOCK_BYTES - position).fill(0);
    for (const { file, offset, start, end } of this.#layout.extents(block)) {
      if (end <= position || start >= position + bytes.length) continue;
      const from = Math.max(start, position);
      const path = this.#paths.get(file);
      if (path === undefined) throw new DfrError("not-found", "This client no longer has that file.");
      // Something else may have taken the file's place, and must not be followed or waited for.
      const fd = fs.openSync(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
      try {
        readAtSync(fd, bytes.subarray(from - position, end - position), offset + from - start);
      } finally {
        fs.closeSync(fd);
      }
    }
    return bytes;
  }

  /** No file is kept open. */
  close(): void {}
}

/** Never the last block, so that the file still has one to land with. */
async function passingBlocks(
  file: string,
  extents: readonly Extent[],
  hashes: FileHashes,
): Promise<Extent[]> {
  const fd = fs.openSync(file, O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
  try {
    const buffer = Buffer.allocUnsafe(BLOCK_BYTES);
    const passing: Extent[] = [];
    for (const extent of extents.slice(0, -1))
      if (hashes.passes(extent, await readAt(fd, buffer, extent.offset))) passing.push(extent);
    return passing;
  } finally {
    fs.closeSync(fd);
  }
}
