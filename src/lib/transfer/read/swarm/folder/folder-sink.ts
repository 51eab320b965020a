import { Buffer } from "node:buffer";
import { BLOCK_BYTES } from "../../../../codec/native/pieces.ts";
import { required } from "../../../../core/assert.ts";
import { DfrError } from "../../../../core/errors.ts";
import { debugError } from "../../../../core/log.ts";
import { quoted } from "../../../../core/names.ts";
import type { FetchResult } from "../../../types.ts";
import type { KnownFile } from "../../destination.ts";
import type { Part } from "../../parts/plan.ts";
import type { Sink } from "../../parts/sink.ts";
import type { FileHashes } from "./file-hashes.ts";
import type { FolderStore } from "./folder-store.ts";
import type { Extent, FolderLayout, FolderPlan, HashedFile } from "./layout.ts";

/** After this many blocks in a row that lost a file and brought nothing, the swarm is given up. */
const FAILED_BLOCKS_MAX = 4;

type Contribution = FetchResult["sources"][number];

export interface FolderSinkParts {
  readonly layout: FolderLayout;
  readonly plan: FolderPlan;
  readonly store: FolderStore;
  readonly hashes: FileHashes;
  /** Where each wanted file goes. */
  readonly targets: ReadonlyMap<HashedFile, KnownFile>;
  /** All of the block is on the disk, and may be offered. */
  onBlock(block: number): void;
  onFile(file: HashedFile, sources: Contribution[]): void;
}

/** Checks a block extent by extent, and writes those that pass. A file with one that fails is given up. */
export class FolderSink implements Sink {
  readonly held: ReadonlySet<number> = new Set();
  readonly frontier = Number.POSITIVE_INFINITY;
  readonly givenUp = new Set<HashedFile>();
  readonly #parts: FolderSinkParts;
  /** A block's bytes, between its check and `accept`. */
  readonly #buffers = new Map<number, Buffer>();
  /** The latest check. The transfer accepts a block right after the check that it has passed. */
  #verdict: { block: number; passed: Set<Extent>; sharer: string | undefined } | undefined;
  readonly #servers = new Map<Extent, string>();
  readonly #sources = new Map<HashedFile, Map<string, Contribution>>();
  #failedBlocks = 0;

  constructor(parts: FolderSinkParts) {
    this.#parts = parts;
  }

  noteServer(extent: Extent, address: string): void {
    this.#servers.set(extent, address);
  }

  /** `bytes` are those of the block's part. `sharer` is the address of the sharer that sent them, if one did. */
  verify(block: number, bytes: Uint8Array, sharer?: string): boolean {
    const extents = this.#parts.plan.extents(block);
    const passed = new Set<Extent>();
    let used = 0;
    for (const extent of extents) {
      const length = extent.end - extent.start;
      if (this.#parts.hashes.passes(extent, bytes.subarray(used, used + length))) passed.add(extent);
      used += length;
    }
    this.#verdict = { block, passed, sharer };
    return passed.size === extents.length;
  }

  write({ index }: Part, position: number, bytes: Uint8Array): void {
    this.#bufferOf(index).set(bytes, position % BLOCK_BYTES);
  }

  /** A new buffer is all zeros. */
  writeZeros(): void {}

  reject({ index }: Part): void {
    this.#buffers.delete(index);
  }

  accept({ index: block }: Part): void {
    const { layout, plan, store, onBlock } = this.#parts;
    const { passed, sharer } = required(
      this.#verdict?.block === block ? this.#verdict : undefined,
      "the check of the block",
    );
    const buffer = this.#bufferOf(block);
    const givenUpBefore = this.givenUp.size;
    const stored = new Set<Extent>();
    this.#buffers.delete(block);
    for (const extent of plan.extents(block)) {
      const address = sharer ?? this.#servers.get(extent);
      this.#servers.delete(extent);
      if (this.givenUp.has(extent.file)) continue;
      try {
        if (address === undefined || !passed.has(extent))
          throw new DfrError("other", "No server sent the listed bytes.");
        const bytes = buffer.subarray(extent.start - block * BLOCK_BYTES, extent.end - block * BLOCK_BYTES);
        store.write(
          extent,
          bytes,
          required(this.#parts.targets.get(extent.file), "the target of a wanted file"),
        );
      } catch (error) {
        debugError(`get ${quoted(extent.file.name)} from the folder's swarm`, error);
        this.givenUp.add(extent.file);
        continue;
      }
      stored.add(extent);
      this.#count(extent, { address, sharer: sharer !== undefined });
    }
    if (layout.extents(block).every((extent) => stored.has(extent) || store.isWhole(extent.file)))
      onBlock(block);
    if (stored.size > 0) this.#failedBlocks = 0;
    else if (this.givenUp.size > givenUpBefore && ++this.#failedBlocks >= FAILED_BLOCKS_MAX)
      throw new DfrError("other", `${FAILED_BLOCKS_MAX} blocks in a row could not be fetched or written.`);
  }

  /** The hash of a layout is known from the start. */
  learnHash(): void {}

  #count({ file, start, end }: Extent, from: Omit<Contribution, "bytes">): void {
    const sources = this.#sources.get(file) ?? new Map<string, Contribution>();
    sources.set(from.address, { ...from, bytes: (sources.get(from.address)?.bytes ?? 0) + end - start });
    this.#sources.set(file, sources);
    if (!this.#parts.store.isWhole(file)) return;
    this.#sources.delete(file);
    this.#parts.onFile(file, [...sources.values()]);
  }

  #bufferOf(block: number): Buffer {
    const buffer = this.#buffers.get(block) ?? Buffer.alloc(BLOCK_BYTES);
    this.#buffers.set(block, buffer);
    return buffer;
  }
}
