import fs from "node:fs";
import { Command } from "../../../codec/native/codes.ts";
import type { Location } from "../../../codec/native/directory-messages.ts";
import { ENTRY_BYTES, needsIndex } from "../../../codec/native/file-index.ts";
import { FileFacts } from "../../../codec/native/file-messages.ts";
import { BLOCK_BYTES } from "../../../codec/native/pieces.ts";
import { required } from "../../../core/assert.ts";
import { debug, debugError } from "../../../core/log.ts";
import { quoted } from "../../../core/names.ts";
import { sleep } from "../../../core/time.ts";
import type { Connection } from "../../../net/native/connection.ts";
import { hashRange, readAt } from "../../../runtime/files.ts";
import { crc32 } from "../../../runtime/hash.ts";
import { sampleChunks, scanChunks } from "../../delta/local-chunks.ts";
import { type Copy, Matches } from "../../delta/matches.ts";
import { type ChunkIndex, readChunkIndex, readIndexPage } from "../../delta/remote-index.ts";
import { openSeed } from "../../delta/seed-files.ts";
import { Seeds } from "../../delta/seeds.ts";
import type { Task } from "../../task.ts";
import type { FetchResult } from "../../types.ts";
import type { Target } from "../destination.ts";
import type { Checked } from "../landing.ts";
import { keepFile, recall, unchangedResult } from "../landing.ts";
import type { PartialFile } from "../partial/partial-file.ts";
import { manyRanges, type Plan } from "../parts/plan.ts";
import type { Transfer } from "../parts/transfer.ts";
import { INDEX_WAIT_MS, isSlowEnoughForDelta, isWorthCopying, QUICK_INDEX_BYTES } from "./delta-policy.ts";
import { type Filled, fillFromSeeds, gapsBetween, hasChanged, type OpenSeed } from "./fill.ts";

/** Reading a local file of this size takes less time than finding out whether it is worth it. */
const SMALL_FILE_BYTES = 16 * 2 ** 20;
/** Before reading more than this, the slot is given back, so that others need not wait for our disk. */
const LONG_READ_BYTES = 256 * 2 ** 20;
const WATCH_MS = 500;

export type ServerCall = <T>(use: (server: Connection) => Promise<T>) => Promise<T>;

export interface DeltaOptions {
  readonly name: string;
  readonly target: Target;
  readonly facts: FileFacts;
  /** The server that gave the facts. */
  readonly location: Location;
  /** An open connection to it, for questions that are answered at once. */
  readonly call?: ServerCall;
  /** After this, `call` is not used again. */
  releaseSlot(): void;
}

/** What this machine already has of one version of a file. End it with `close`. */
export class Delta {
  /** The destination has the right bytes. */
  unchanged = false;
  wireBytes = 0;
  filled: Filled = { ranges: [], bytes: 0 };
  readonly #task: Task;
  readonly #options: DeltaOptions;
  #old: OpenSeed | undefined;
  #verified: Checked["verified"] = "sha256";
  readonly #seeds: OpenSeed[] = [];
  #call: ServerCall | undefined;
  #sha256: string | undefined;
  #copies: readonly Copy[] = [];
  /** The server had no hash or index yet, but may have later. */
  #undecided = false;
  #comparedOld = false;
  #looking: Promise<void> | undefined;

  constructor(task: Task, options: DeltaOptions) {
    this.#task = task;
    this.#options = options;
    this.#call = options.call;
    this.#sha256 = options.facts.sha256;
    this.#old = openSeed(options.target.path);
  }

  get sha256(): string | undefined {
    return this.#sha256;
  }

  get hasCopies(): boolean {
    return this.#copies.length > 0;
  }

  /** Finds out what can be reused. Unless `wait` is set, a server that is still indexing holds this up only briefly. */
  async prepare({ wait }: { wait: boolean }): Promise<void> {
    const { signal } = this.#task;
    await this.#look({ wait, signal });
    if (wait || !this.#undecided || this.#options.facts.size > QUICK_INDEX_BYTES) return;
    await this.#look({
      wait: true,
      signal,
      serverSignal: AbortSignal.any([signal, AbortSignal.timeout(INDEX_WAIT_MS)]),
    });
  }

  /**
   * Runs beside a download that began without an index. Resolves to true when that should stop, because
   * `unchanged` or `hasCopies` has come true.
   */
  async overtake(transfer: Transfer): Promise<boolean> {
    if (!this.#undecided) return false;
    const { signal, facts } = transfer;
    const [startedMs, before] = [performance.now(), transfer.doneBytes];
    for (let isSlow = false; !isSlow; ) {
      await sleep(WATCH_MS, signal);
      const { doneBytes } = transfer;
      isSlow = isSlowEnoughForDelta({
        size: facts.size,
        doneBytes,
        movedBytes: doneBytes - before,
        elapsedMs: performance.now() - startedMs,
      });
    }
    this.#call = undefined;
    this.#looking = this.#look({ wait: true, signal, inBackground: true });
    await this.#looking;
    this.#undecided = false;
    return this.unchanged || this.hasCopies;
  }

  /** Copies what was found into the partial file. Returns what is left to fetch. */
  async fill(partial: PartialFile): Promise<Plan> {
    const task = this.#task;
    const {
      name,
      facts: { size },
    } = this.#options;
    partial.requireHash(required(this.#sha256, "the hash of a delta"));
    const copies = this.#copies;
    this.#copies = [];
    this.filled = await fillFromSeeds(
      partial,
      { seeds: this.#seeds, copies },
      {
        signal: task.signal,
        onBytes: (bytes) => task.emit({ type: "progress", name, bytes: partial.resumedBytes + bytes, size }),
      },
    );
    task.bytesMoved();
    debug(() => `Reused ${this.filled.bytes} bytes of ${quoted(name)} from local files.`);
    return manyRanges(gapsBetween(this.filled.ranges, size));
  }

  /** For a destination that is `unchanged`: gives it the server's time and executable bit. */
  keepDestination(otherWireBytes: number): FetchResult {
    const { name, target, facts } = this.#options;
    keepFile(required(this.#old, "the destination"), target, facts);
    const result = unchangedResult(
      { name, path: target.path },
      { ...facts, sha256: this.#sha256 },
      this.#verified,
    );
    return { ...result, wireBytes: this.wireBytes + otherWireBytes };
  }

  /** Call it before the new file lands: Windows renames nothing over an open file. It may be called again. */
  async close(): Promise<void> {
    await Promise.allSettled([this.#looking]);
    for (const seed of new Set([this.#old, ...this.#seeds.splice(0)])) if (seed) fs.closeSync(seed.fd);
    this.#old = undefined;
  }

  /** A delta only saves work, so after any fault the file is fetched whole. */
  async #look(look: Look): Promise<void> {
    const { name, facts } = this.#options;
    try {
      this.#undecided = true;
      if (!(await this.#compareOld(look))) return;
      if (!this.unchanged && needsIndex(facts.size)) {
        const index = await this.#readIndex(look);
        if (!index) return;
        await this.#findCopies(index, look);
      }
      this.#undecided = false;
    } catch (error) {
      look.signal.throwIfAborted();
      this.#undecided = look.serverSignal?.aborted === true;
      debugError(`find local bytes of ${quoted(name)}`, error);
    } finally {
      this.#task.bytesMoved();
    }
  }

  /** Returns false if the server does not know enough yet. */
  async #compareOld(look: Look): Promise<boolean> {
    const { name, target, facts } = this.#options;
    const old = this.#old;
    if (this.#comparedOld || old?.size !== facts.size || fs.lstatSync(target.path).isSymbolicLink())
      return true;
    const sha256 = await this.#learnHash(look);
    if (!sha256) return false;
    const known = recall(target, old.stats);
    if (known) {
      this.#comparedOld = true;
      this.#verified = known.verified;
      this.unchanged = known.sha256 === sha256;
      return true;
    }
    // An earlier fetch of this version gave the file this time, so it is probably the same.
    if (facts.size > SMALL_FILE_BYTES && Math.floor(old.stats.mtimeMs) !== facts.mtimeMs) {
      const request = { name, sha256, section: "crcs", first: 0, wait: look.wait } as const;
      const { page, indexes } = await this.#ask(look, async (server) => ({
        page: await readIndexPage(server, request),
        indexes: server.supports("index"),
      }));
      if (!page && indexes && !look.wait) return false;
      this.#comparedOld = page !== undefined && !(await mayBeSame(old.fd, page.entries));
      if (this.#comparedOld) return true;
    }
    this.#beforeReading(old.size, look);
    const readAtMs = Date.now();
    const local = (await hashRange(old.fd, old.size, look)).digest("hex");
    target.table?.set(old.stats, { sha256: local, verified: "sha256" }, readAtMs);
    this.#comparedOld = true;
    this.unchanged = local === sha256 && !hasChanged(old) && fs.statSync(target.path).ino === old.stats.ino;
    return true;
  }

  async #learnHash(look: Look): Promise<string | undefined> {
    if (this.#sha256 || !look.wait) return this.#sha256;
    const { name, facts } = this.#options;
    const now = await this.#ask(look, (server) =>
      server.call(Command.getHash, { name, wait: true }, FileFacts),
    );
    if (now.version !== facts.version) throw new Error("the server has another version now");
    this.#sha256 = now.sha256;
    return this.#sha256;
  }

  async #readIndex(look: Look): Promise<ChunkIndex | undefined> {
    const sha256 = await this.#learnHash(look);
    if (!sha256) return undefined;
    const { name, facts } = this.#options;
    const index = await this.#ask(look, (server) => {
      if (!server.supports("index")) this.#undecided = false;
      return readChunkIndex(server, { name, sha256, wait: look.wait });
    });
    if (index && index.size !== facts.size) throw new Error("the index is of a file of another size");
    return index;
  }

  async #findCopies(index: ChunkIndex, look: Look): Promise<void> {
    const { signal } = look;
    const { level, list, size } = index;
    const matches = new Matches(list, level);
    const scan = async (seed: OpenSeed): Promise<void> => {
      const number = this.#seeds.push(seed) - 1;
      if (seed.size > SMALL_FILE_BYTES) {
        let promising = false;
        await sampleChunks(seed, {
          level,
          signal,
          onChunk(length, crc, tail) {
            promising ||= matches.lacking(length, crc, tail) >= 0;
          },
        });
        if (!promising) return;
      }
      this.#beforeReading(seed.size, look);
      await scanChunks(seed, {
        level,
        signal,
        onChunk(length, crc, tail, offset) {
          const chunk = matches.lacking(length, crc, tail);
          if (chunk >= 0) matches.offer(chunk, number, offset);
        },
      });
    };
    if (this.#old) await scan(this.#old);
    const { seed: own } = this.#options.target;
    for (const path of [...(own ? [own] : []), ...(await Seeds.of(this.#task).candidates(index))]) {
      const seed = openSeed(path);
      if (!seed) continue;
      await scan(seed).catch((error) => {
        signal.throwIfAborted();
        debugError(`read the seed ${path}`, error);
      });
    }
    const copies = matches.copies();
    if (isWorthCopying(copies, size)) this.#copies = copies;
  }

  #beforeReading(bytes: number, { inBackground }: Look): void {
    if (bytes < LONG_READ_BYTES || inBackground) return;
    this.#call = undefined;
    this.#options.releaseSlot();
  }

  /** A question that the server may take long over gets a connection of its own, so that it can be given up. */
  #ask<T>(
    { wait, signal, serverSignal = signal }: Look,
    ask: (server: Connection) => Promise<T>,
  ): Promise<T> {
    const counted = async (server: Connection): Promise<T> => {
      const before = server.receivedBytes;
      const answer = await ask(server);
      if (wait || !this.#call) this.wireBytes += server.receivedBytes - before;
      return answer;
    };
    return this.#call && !wait
      ? this.#call(counted)
      : this.#task.pool.with(this.#options.location, counted, serverSignal);
  }
}

interface Look {
  /** Has the server make the hash and the index, if it lacks them. */
  readonly wait: boolean;
  readonly signal: AbortSignal;
  /** Ends only the waits for the server. */
  readonly serverSignal?: AbortSignal;
  /** A download is running meanwhile, and needs its slot. */
  readonly inBackground?: boolean;
}

const BLOCKS_COMPARED = 16;

/** Compares a few blocks with the first page of a server's CRCs. False rules the file out without hashing it. */
async function mayBeSame(fd: number, crcs: Uint8Array): Promise<boolean> {
  const stored = new DataView(crcs.buffer, crcs.byteOffset, crcs.length);
  const last = crcs.length / ENTRY_BYTES.crcs - 1;
  const buffer = Buffer.allocUnsafe(BLOCK_BYTES);
  for (let step = 0; step < BLOCKS_COMPARED; step++) {
    const block = Math.round((step / (BLOCKS_COMPARED - 1)) * last);
    const bytes = await readAt(fd, buffer, block * BLOCK_BYTES);
    if (crc32(bytes) !== stored.getUint32(block * ENTRY_BYTES.crcs, true)) return false;
  }
  return true;
}
