import { Command } from "../../../codec/native/codes.ts";
import type { Sharer } from "../../../codec/native/directory-messages.ts";
import { Have } from "../../../codec/native/file-messages.ts";
import type { Frame } from "../../../codec/native/frame.ts";
import { fromRuns, pieceCount, type Runs } from "../../../codec/native/pieces.ts";
import { HaveBlocks } from "../../../codec/native/swarm-messages.ts";
import { formatAddress } from "../../../core/address.ts";
import { DfrError, isKind } from "../../../core/errors.ts";
import { debug, debugError } from "../../../core/log.ts";
import { quoted } from "../../../core/names.ts";
import { onAbort } from "../../../core/tasks.ts";
import type { Connection } from "../../../net/native/connection.ts";
import type { Job } from "../../job.ts";
import type { Transfer } from "../parts/transfer.ts";
import { NativeSource } from "../sources/source.ts";
import type { BlockHashes } from "./block-hashes.ts";
import { type BlockPicker, type News, RECHECK_MS } from "./block-picker.ts";
import { blocksOf } from "./block-set.ts";
import { NEIGHBOURS, NeighbourChoice } from "./neighbours.ts";

/** A sharer that is no longer chosen is kept until it has nothing more for us. */
const CONNECTIONS_MAX = 2 * NEIGHBOURS;
/** More than an honest client ever has on order at servers. */
const COMING_BLOCKS_MAX = 8192;

export interface NeighbourhoodParts {
  readonly job: Job;
  readonly transfer: Transfer;
  readonly picker: BlockPicker;
  readonly hashes: BlockHashes | undefined;
  verify(block: number, bytes: Uint8Array, sharer: string): boolean;
}

/** The connections on which one transfer takes blocks from sharers. */
export class Neighbourhood {
  readonly choice = new NeighbourChoice(Math.random);
  readonly #parts: NeighbourhoodParts;
  readonly #connected = new Set<string>();
  /** For each sharer that has nothing to do, the function that wakes it. */
  readonly #idle = new Map<string, () => void>();
  #checking = false;

  constructor(parts: NeighbourhoodParts) {
    this.#parts = parts;
  }

  /** Connects to those of the listed sharers that are chosen. `token` is the directory's key for sharers. */
  update(sharers: readonly Sharer[], token: string | undefined): void {
    if (!this.#checking) this.#keepChecking();
    this.#checking = true;
    const listed = new Map(sharers.map((sharer) => [`sharer ${sharer.id} ${sharer.port}`, sharer]));
    const chosen = this.choice.choose([...listed.keys()]);
    for (const id of this.#idle.keys()) if (!chosen.has(id)) this.#wake(id);
    for (const [id, sharer] of listed) {
      if (!chosen.has(id) || this.#connected.has(id) || this.#connected.size >= CONNECTIONS_MAX) continue;
      this.#connected.add(id);
      this.#takeFrom(id, sharer, token)
        .catch((error) => this.#failed(id, sharer, error))
        .finally(() => this.#connected.delete(id));
    }
  }

  /** One timer serves all sharers, because most are idle most of the time. */
  #keepChecking(): void {
    const { transfer, picker } = this.#parts;
    const timer = setInterval(() => picker.takeRecheck(performance.now()) && this.#wakeAll(), RECHECK_MS);
    onAbort(transfer.signal, () => {
      clearInterval(timer);
      this.#wakeAll();
    });
  }

  async #takeFrom(id: string, sharer: Sharer, token: string | undefined): Promise<void> {
    const { job, transfer, picker, hashes, verify } = this.#parts;
    const { name, facts, signal } = transfer;
    const tls = job.directories.tls && { ...job.directories.tls, fingerprint: sharer.fingerprint };
    // Never our own token: a sharer could pass its challenge on to a server.
    const connection = await job.pool.take(sharer, { token, tls, signal });
    const unwatch = onAbort(signal, () => connection.close());
    picker.addSharer(id, { nowMs: performance.now(), wholePieces: !connection.supports("blocks") });
    // A sharer that has blocks has their hashes too.
    let hasBlocks = false;
    connection.onEnd(() => this.#wake(id));
    connection.onNotice = (frame) => {
      const news = this.#decodeNews(connection, frame);
      if (!news || !picker.hear(id, news, transfer.scheduler.context(performance.now()))) return;
      hasBlocks = true;
      this.#wake(id);
    };
    try {
      const { compress } = job.options;
      const source = await NativeSource.open(connection, { name, sha256: facts.sha256 }, { compress });
      if (source.facts.size !== facts.size) throw new DfrError("other", "Its copy has another size.");
      debug(`Taking blocks of ${quoted(name)} from the sharer ${source.address}.`);
      await transfer.readFrom({
        id,
        source,
        sharer: true,
        depth: picker.depthOf(id),
        verify: (block, bytes) => verify(block, bytes, source.address),
        prepare: () => (hasBlocks ? hashes?.load(signal, connection) : undefined),
        onAsked: (block) => picker.asked(id, block, performance.now()),
        onPart: () => picker.answered(id, performance.now()),
        isFinished: () => !this.choice.has(id),
        idle: async () => {
          if (!connection.failure) await new Promise<void>((resolve) => this.#idle.set(id, resolve));
        },
        assertAlive: () => {
          if (connection.failure) throw connection.failure;
        },
      });
    } finally {
      unwatch();
      connection.close();
      picker.removeSource(id);
    }
  }

  #decodeNews(connection: Connection, frame: Frame): News | undefined {
    const { plan, facts } = this.#parts.transfer;
    if (frame.code === Command.haveBlocks) {
      const { blocks, coming } = connection.decode(frame, HaveBlocks);
      return {
        blocks: fromRuns(blocks, plan.parts),
        coming: fromRuns(coming, plan.parts).take(COMING_BLOCKS_MAX),
      };
    }
    if (frame.code !== Command.have) return undefined;
    const { pieces, coming } = connection.decode(frame, Have);
    const inBlocks = (runs: Runs): Generator<number> =>
      blocksOf(fromRuns(runs, pieceCount(facts.size)), plan.parts);
    return { blocks: inBlocks(pieces), coming: inBlocks(coming).take(COMING_BLOCKS_MAX) };
  }

  #wakeAll(): void {
    for (const id of this.#idle.keys()) this.#wake(id);
  }

  #wake(id: string): void {
    this.#idle.get(id)?.();
    this.#idle.delete(id);
  }

  #failed(id: string, sharer: Sharer, error: unknown): void {
    const { job, transfer } = this.#parts;
    if (isKind(error, "busy")) this.choice.passOver(id);
    else this.choice.ban(id);
    if (transfer.signal.aborted) return;
    debugError(`take blocks from the sharer ${formatAddress(sharer)}`, error);
    if (isKind(error, "corrupt"))
      job.notice(
        `The sharer ${formatAddress(sharer)} sent wrong bytes of ${quoted(transfer.name)}. Going on without it.`,
      );
  }
}
