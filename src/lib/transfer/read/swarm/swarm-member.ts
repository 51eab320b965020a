import { Command } from "../../../codec/native/codes.ts";
import type { Want } from "../../../codec/native/directory-messages.ts";
import { ClaimPiecesReply, type Peek } from "../../../codec/native/directory-messages.ts";
import type { FileFacts } from "../../../codec/native/file-messages.ts";
import { pieceCount } from "../../../codec/native/pieces.ts";
import { debug, debugError } from "../../../core/log.ts";
import { ignoreFailure } from "../../../core/tasks.ts";
import { sleep, within } from "../../../core/time.ts";
import type { Connection } from "../../../net/native/connection.ts";
import type { Job } from "../../job.ts";
import { peek } from "../../locate/slot-queue.ts";
import type { SwarmHooks } from "../alone/server-supply.ts";
import type { Plan } from "../parts/plan.ts";
import type { PickContext } from "../parts/scheduler.ts";
import type { Sink } from "../parts/sink.ts";
import { Transfer, type TransferContext } from "../parts/transfer.ts";
import type { BlockHashes } from "./block-hashes.ts";
import { BlockPicker, RECHECK_MS } from "./block-picker.ts";
import { Neighbourhood } from "./neighbourhood.ts";
import { type BlockReader, Offer } from "./offer.ts";
import type { PieceServer } from "./piece-server.ts";
import { ServerTurn } from "./server-turn.ts";

const CLAIM_MS_MAX = 1000;

/** What a swarm shares: a run of bytes, cut into blocks. It may be one file or many. */
export interface SwarmContent {
  readonly name: string;
  readonly facts: FileFacts;
  /** It has one part for each block. */
  readonly plan: Plan;
  /** Blocks that are not to be fetched. */
  readonly unwanted: Iterable<number>;
  readonly sink: Sink;
  /** Reads the blocks that are offered. */
  readonly reader: BlockReader;
  /** If `verify` needs them, they are loaded before the first block is asked for. */
  readonly hashes?: BlockHashes;
  /** Checks the bytes of a part. `sharer` is an address, or undefined for a server. */
  verify(block: number, bytes: Uint8Array, sharer?: string): boolean;
  /** Default: the job. */
  readonly context?: TransferContext;
}

/** One download's part in a swarm: it offers its blocks, takes those of others, and does its share at servers. */
export class SwarmMember implements SwarmHooks {
  readonly transfer: Transfer;
  readonly #job: Job;
  readonly #server: PieceServer;
  readonly #content: SwarmContent;
  readonly #offer: Offer;
  readonly #picker: BlockPicker;
  readonly #neighbourhood: Neighbourhood;
  #othersWait = false;
  #joining: Promise<void> | undefined;

  constructor(job: Job, server: PieceServer, content: SwarmContent) {
    const { name, facts, plan, sink, reader, hashes, verify, context = job } = content;
    const picker = new BlockPicker({ blocks: plan.parts, nowMs: performance.now(), random: Math.random });
    const transfer = new Transfer(context, { name, facts, sink, plan, picker, held: content.unwanted });
    const coming = (): number[] => (transfer.signal.aborted ? [] : picker.coming);
    this.transfer = transfer;
    this.#job = job;
    this.#server = server;
    this.#content = content;
    this.#picker = picker;
    this.#neighbourhood = new Neighbourhood({ job, transfer, picker, hashes, verify });
    this.#offer = new Offer({ name, facts, reader, hashes, coming });
    server.add(this.#offer);
  }

  /** Once it is, the reader is closed. */
  get isWithdrawn(): boolean {
    return this.#offer.closed;
  }

  /** For a block that has been checked, and that the reader can read. */
  offer(block: number): void {
    this.#offer.add(block);
  }

  /** For a download that failed: its blocks may be wrong, and its store is going away. */
  withdraw(): void {
    this.#server.withdraw(this.#offer);
  }

  get isProviding(): boolean {
    return this.#context.sharersStuckSinceMs !== undefined;
  }

  get lookMs(): number {
    return this.#neighbourhood.choice.lookMs;
  }

  async untilServerNeeded(): Promise<void> {
    while (!this.#picker.needsServer(this.#context)) await sleep(RECHECK_MS, this.transfer.signal);
  }

  async look(want: Want): Promise<Peek> {
    // The directory may be a new one.
    const directory = await this.#job.directory.connection();
    await this.#join(directory);
    const seen = await peek(directory, want);
    if (!this.transfer.signal.aborted) this.#saw(seen, directory);
    return seen;
  }

  #join(directory: Connection): Promise<void> {
    const offer = this.#offer;
    if (offer.listedAt !== directory || !this.#joining) {
      offer.listedAt = directory;
      const fingerprint = directory.supports("fingerprints") ? this.#server.fingerprint : undefined;
      const request = { name: offer.name, sha256: offer.facts.sha256, port: this.#server.port, fingerprint };
      this.#joining = directory.request(Command.share, request).then(() => {});
    }
    return this.#joining;
  }

  #saw({ sharers = [], queued, position }: Peek, directory: Connection): void {
    this.#othersWait = sharers.length > 0 && queued > (position === undefined ? 0 : 1);
    this.#server.hasCompany ||= sharers.length > 0;
    this.#neighbourhood.update(sharers, directory.shareKey);
  }

  steer(id: string): ReturnType<SwarmHooks["steer"]> {
    const { scheduler, progress, signal } = this.transfer;
    const picker = this.#picker;
    const turn = new ServerTurn(picker, { nowMs: performance.now(), othersWait: () => this.#othersWait });
    const claim = async (count: number): Promise<void> => {
      turn.endClaim({ first: await this.#claim(count), count }, this.#context);
      this.#offer.comingChanged();
      progress.notify();
    };
    return {
      depth: picker.depthOf(id),
      // A failed check is no fault of the server's connection. The content decides what becomes of the bytes.
      verify: (block, bytes) => {
        if (!this.#content.verify(block, bytes)) debug(`Block ${block} from a server failed its check.`);
        return true;
      },
      prepare: () => {
        // Not awaited, so that blocks go on arriving meanwhile.
        const count = turn.beginClaim(scheduler.depth(id), performance.now());
        if (count > 0) ignoreFailure(claim(count));
        return this.#content.hashes?.load(signal);
      },
      isFinished: () => turn.isFinished(this.#context),
      onAsked: (block) => {
        picker.asked(id, block, performance.now());
        // Allotted blocks were announced with their claim.
        if (picker.allAllotted) this.#offer.comingChanged();
      },
      onPart: () => picker.answered(id, performance.now()),
      onEnd: () => {
        picker.removeSource(id);
        this.#offer.comingChanged();
      },
    };
  }

  get #context(): PickContext {
    return this.transfer.scheduler.context(performance.now());
  }

  /** Returns the first of `count` pieces that no other sharer has been given. */
  async #claim(count: number): Promise<number> {
    const { name, facts } = this.transfer;
    const claiming = this.#job.directory.connection().then(async (directory) => {
      await this.#join(directory);
      return directory.call(Command.claimPieces, { name, count }, ClaimPiecesReply);
    });
    const claim = await within(CLAIM_MS_MAX, claiming).catch((error) => debugError("claim pieces", error));
    // With no directory to share out the work, we fetch whatever no sharer provides.
    return claim?.first ?? pieceCount(facts.size);
  }
}
