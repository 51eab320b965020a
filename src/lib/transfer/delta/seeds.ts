import fs from "node:fs";
import { codeOf, messageOf } from "../../core/errors.ts";
import { debugError } from "../../core/log.ts";
import type { DownloadOptions } from "../types.ts";
import { ChunkList, ChunkTable } from "./chunk-list.ts";
import { averageChunkBytes } from "./chunker.ts";
import { sampleChunks } from "./local-chunks.ts";
import { isZeroChunk } from "./matches.ts";
import type { ChunkIndex } from "./remote-index.ts";
import { listSeedFiles, openSeed, type SeedFile } from "./seed-files.ts";

/** About 24 MiB. Larger seeds are sampled first, so it is the small ones that are left out. */
const SAMPLED_CHUNKS_MAX = 2 ** 19;
/** For one wanted file. Each is held open while it is copied from. */
const CANDIDATES_MAX = 64;

interface Samples {
  readonly table: ChunkTable;
  /** The file that each sampled chunk is from. */
  readonly files: readonly SeedFile[];
}

/** A `Task` is one. */
interface SeedsHost {
  readonly options: Pick<DownloadOptions, "seeds">;
  readonly signal: AbortSignal;
  seeds: Seeds | undefined;
  notice(message: string): void;
}

/** The seeds of one job. Each is sampled once, so many wanted files cost no more reading than one. */
export class Seeds {
  /** The largest first. */
  readonly files: Promise<readonly SeedFile[]>;
  readonly #signal: AbortSignal;
  readonly #samples = new Map<number, Promise<Samples>>();

  private constructor(task: SeedsHost) {
    const { signal } = task;
    const onMissing = (root: string, error: unknown): void =>
      task.notice(
        `Going on without the seed ${root}: ${codeOf(error) === "ENOENT" ? "it does not exist" : (codeOf(error) ?? messageOf(error))}.`,
      );
    this.#signal = signal;
    this.files = listSeedFiles(task.options.seeds ?? [], { signal, onMissing }).then((files) =>
      files.sort((a, b) => b.size - a.size),
    );
  }

  static of(task: SeedsHost): Seeds {
    task.seeds ??= new Seeds(task);
    return task.seeds;
  }

  /** The paths of the seeds that have something in common with the wanted file, the most promising first. */
  async candidates({ list, level }: Pick<ChunkIndex, "list" | "level">): Promise<string[]> {
    const sampling = this.#samples.get(level) ?? this.#sample(level);
    this.#samples.set(level, sampling);
    const { table, files } = await sampling;
    const hits = new Map<SeedFile, number>();
    for (let chunk = 0; chunk < list.count; chunk++) {
      const file = files[table.findSame(list, chunk)];
      if (file) hits.set(file, (hits.get(file) ?? 0) + 1);
    }
    return [...hits]
      .sort(([, a], [, b]) => b - a)
      .slice(0, CANDIDATES_MAX)
      .map(([file]) => file.path);
  }

  async #sample(level: number): Promise<Samples> {
    const signal = this.#signal;
    const list = new ChunkList();
    const files: SeedFile[] = [];
    for (const file of await this.files) {
      if (list.count >= SAMPLED_CHUNKS_MAX || file.size < 2 * averageChunkBytes(level)) break;
      const opened = openSeed(file.path);
      if (!opened) continue;
      const onChunk = (length: number, crc: number, tail: number): void => {
        if (isZeroChunk(level, length, crc)) return;
        list.add(length, crc, tail);
        files.push(file);
      };
      try {
        await sampleChunks(opened, { level, signal, onChunk });
      } catch (error) {
        signal.throwIfAborted();
        debugError(`read the seed ${file.path}`, error);
      } finally {
        fs.closeSync(opened.fd);
      }
    }
    return { table: new ChunkTable(list), files };
  }
}
