import { required } from "../../../core/assert.ts";
import type { Depth, PickContext, Picker } from "../parts/scheduler.ts";
import { BLOCKS_PER_PIECE, BlockSet, blocksOf, pieceOf } from "./block-set.ts";

/** A block that no neighbour has or is getting is left at least this long to turn up. */
const ORPHAN_MS = 500;
/** Sharers that finish nothing for this long lose their preference over the server. */
const STUCK_MS = 3000;
/** A neighbour's word that it is getting a block is believed this long. */
const COMING_MS = 30_000;
/** A block is asked of a second source only after this long. A repeat takes uplink from the whole crowd. */
const OVERDUE_MS = 500;
/** On a slow link, each of the waits above grows to this many times the usual time for a block. */
const WAIT_IN_BLOCKS = 4;
const RARITY_SAMPLE = 8;
const SERVER_DEPTH: Depth = { least: 2, most: 512 };
const SHARER_DEPTH: Depth = { least: 1, most: 32 };
/** How often to ask `takeRecheck` and `needsServer`, because the waits above end by the clock. */
export const RECHECK_MS = 100;

export interface News {
  /** Gained since the last news. */
  readonly blocks: Iterable<number>;
  /** All that it is getting from a server. */
  readonly coming: Iterable<number>;
}

interface Neighbour {
  readonly has: BlockSet;
  /** Pieces in which it may have a block that we want. */
  readonly candidates: number[];
  readonly isCandidate: BlockSet;
  /** It sends only whole pieces, so all blocks of one are asked for together. */
  readonly wholePieces: boolean;
  lastPiece: number | undefined;
  coming: ReadonlySet<number>;
}

interface Request {
  readonly source: string;
  readonly block: number;
  readonly askedMs: number;
}

/**
 * Chooses blocks in a crowd. Sharers are asked for their rarest blocks. Servers are asked only for blocks
 * that the directory allotted to us, and for those that the crowd turns out not to provide. It does no I/O.
 */
export class BlockPicker implements Picker {
  readonly #blocks: number;
  readonly #random: () => number;
  readonly #neighbours = new Map<string, Neighbour>();
  /** How many neighbours have each block. */
  readonly #holders: Uint8Array;
  /** Differs between clients, so that they do not all turn to the server at once. */
  readonly #waitFactor: number;
  readonly #answers = new Map<string, number>();
  readonly #allotted: number[] = [];
  #allAllotted = false;
  #wasPutBack = false;
  #toSharers: Request[] = [];
  #toServers: Request[] = [];
  /** The usual time from asking a sharer for a block to having it. */
  #blockMs = 0;
  /** When a block last turned up that no neighbour had before. */
  #newsMs: number;
  #cursor: number;

  constructor({ blocks, nowMs, random }: { blocks: number; nowMs: number; random: () => number }) {
    this.#blocks = blocks;
    this.#random = random;
    this.#holders = new Uint8Array(blocks);
    this.#waitFactor = 1 + random();
    this.#newsMs = nowMs;
    // Each client starts somewhere else, so that they do not all ask for the same orphan.
    this.#cursor = Math.floor(random() * blocks);
  }

  /** Blocks that we are getting from servers, or will, so that others need not. */
  get coming(): number[] {
    return [...this.#toServers.map(({ block }) => block), ...this.#allotted];
  }

  get comingCount(): number {
    return this.#toServers.length + this.#allotted.length;
  }

  /** The directory has no more pieces to hand out. */
  get allAllotted(): boolean {
    return this.#allAllotted;
  }

  /** Takes `count` pieces from the directory. Returns how many of their blocks we have to fetch. */
  allot({ first, count }: { first: number; count: number }, context: PickContext): number {
    const pieces = Array.from({ length: count }, (_, offset) => first + offset);
    const blocks = [...blocksOf(pieces, this.#blocks)].filter((block) => this.#isUnprovided(block, context));
    this.#allotted.push(...blocks);
    if ((first + count) * BLOCKS_PER_PIECE >= this.#blocks) this.#allAllotted = true;
    return blocks.length;
  }

  addSharer(source: string, { nowMs, wholePieces }: { nowMs: number; wholePieces: boolean }): void {
    this.#neighbours.set(source, {
      has: new BlockSet(this.#blocks),
      candidates: [],
      isCandidate: new BlockSet(pieceOf(this.#blocks) + 1),
      wholePieces,
      lastPiece: undefined,
      coming: new Set(),
    });
    this.#newsMs = nowMs;
  }

  /**
   * Starts small and grows by one with each answer. A link is shared by many, and a deep first request
   * would tie many rare blocks to a source that may be slow.
   */
  depthOf(source: string): Depth {
    const neighbour = this.#neighbours.get(source);
    const bounds = neighbour ? SHARER_DEPTH : SERVER_DEPTH;
    const least = neighbour?.wholePieces ? BLOCKS_PER_PIECE : bounds.least;
    const answers = this.#answers;
    return {
      least,
      get most(): number {
        return Math.min(bounds.most, least + (answers.get(source) ?? 0));
      },
    };
  }

  /** For a sharer or a server. */
  removeSource(source: string): void {
    for (const block of this.#neighbours.get(source)?.has ?? [])
      this.#holders[block] = this.#heldBy(block) - 1;
    this.#neighbours.delete(source);
    this.#answers.delete(source);
    this.#toSharers = this.#toSharers.filter((request) => request.source !== source);
    this.#toServers = this.#toServers.filter((request) => request.source !== source);
  }

  /** Returns whether the sharer has gained a block that we want. */
  hear(source: string, news: News, context: PickContext): boolean {
    const neighbour = this.#neighbours.get(source);
    if (!neighbour) return false;
    neighbour.coming = new Set(news.coming);
    let useful = false;
    for (const block of news.blocks) {
      if (!neighbour.has.add(block)) continue;
      this.#holders[block] = this.#heldBy(block) + 1;
      if (!context.isWanted(block)) continue;
      useful = true;
      addCandidate(neighbour, block);
      if (this.#heldBy(block) === 1) this.#newsMs = context.nowMs;
    }
    return useful;
  }

  asked(source: string, block: number, nowMs: number): void {
    (this.#neighbours.has(source) ? this.#toSharers : this.#toServers).push({
      source,
      block,
      askedMs: nowMs,
    });
  }

  /** The oldest request to `source` has been answered. */
  answered(source: string, nowMs: number): void {
    const requests = this.#neighbours.has(source) ? this.#toSharers : this.#toServers;
    const at = requests.findIndex((request) => request.source === source);
    const tookMs = nowMs - required(requests[at], "the answered request").askedMs;
    requests.splice(at, 1);
    this.#answers.set(source, (this.#answers.get(source) ?? 0) + 1);
    if (requests === this.#toSharers) this.#blockMs = 0.9 * (this.#blockMs || tookMs) + 0.1 * tookMs;
  }

  pick(source: string, context: PickContext): number | undefined {
    const neighbour = this.#neighbours.get(source);
    if (neighbour) return this.#pickFromSharer(neighbour, context);
    for (let block = this.#allotted.shift(); block !== undefined; block = this.#allotted.shift()) {
      if (this.#isUnprovided(block, context)) return block;
    }
    return this.#orphan(context);
  }

  /** Whether a slot at a server would be of use now. */
  needsServer(context: PickContext): boolean {
    if (!this.#allAllotted || this.#allotted.length > 0 || this.#areStuck(context)) return true;
    return this.#orphan(context) !== undefined;
  }

  /** Whether an idle sharer may have work although it has sent no news. */
  takeRecheck(nowMs: number): boolean {
    const wasPutBack = this.#wasPutBack;
    this.#wasPutBack = false;
    return (
      wasPutBack ||
      [this.#toSharers[0], this.#toServers[0]].some((oldest) => oldest && this.#isOverdue(oldest, nowMs))
    );
  }

  putBack(block: number): void {
    this.#wasPutBack = true;
    for (const neighbour of this.#neighbours.values())
      if (neighbour.has.has(block)) addCandidate(neighbour, block);
  }

  mayRepeat(source: string, block: number, context: PickContext): boolean {
    const neighbour = this.#neighbours.get(source);
    if (!neighbour) return this.#heldBy(block) === 0 || this.#areStuck(context);
    if (!neighbour.has.has(block)) return false;
    const isRecent = (request: Request): boolean =>
      request.block === block && !this.#isOverdue(request, context.nowMs);
    return !this.#toSharers.some(isRecent) && !this.#toServers.some(isRecent);
  }

  #pickFromSharer(neighbour: Neighbour, context: PickContext): number | undefined {
    const { candidates, lastPiece } = neighbour;
    if (neighbour.wholePieces && lastPiece !== undefined) {
      const next = this.#rarestIn(lastPiece, neighbour, context);
      if (next !== undefined) return next;
    }
    let best = lastPiece === undefined ? undefined : this.#rarestIn(lastPiece, neighbour, context);
    for (let sampled = 0; sampled < Math.min(RARITY_SAMPLE, candidates.length * 2); ) {
      const at = Math.floor(this.#random() * candidates.length);
      const piece = required(candidates[at], "the sampled piece");
      const block = this.#rarestIn(piece, neighbour, context);
      if (block === undefined) {
        candidates.copyWithin(at, -1).pop();
        neighbour.isCandidate.delete(piece);
        continue;
      }
      sampled++;
      // In a tie the piece that is begun wins, because only whole pieces can be resumed.
      if (best === undefined || this.#heldBy(block) < this.#heldBy(best)) best = block;
    }
    if (best !== undefined) neighbour.lastPiece = pieceOf(best);
    return best;
  }

  #rarestIn(piece: number, { has }: Neighbour, { isWanted }: PickContext): number | undefined {
    let best: number | undefined;
    const turn = Math.floor(this.#random() * BLOCKS_PER_PIECE);
    for (let step = 0; step < BLOCKS_PER_PIECE; step++) {
      const block = piece * BLOCKS_PER_PIECE + ((turn + step) % BLOCKS_PER_PIECE);
      if (!has.has(block) || !isWanted(block)) continue;
      if (best === undefined || this.#heldBy(block) < this.#heldBy(best)) best = block;
    }
    return best;
  }

  /** A block for the server to send, because the crowd has been quiet or is stuck. */
  #orphan(context: PickContext): number | undefined {
    if (!this.#allAllotted) return undefined;
    const stuck = this.#areStuck(context);
    const quietMs = context.nowMs - this.#newsMs;
    if (!stuck && quietMs < this.#waitFactor * this.#scaled(ORPHAN_MS)) return undefined;
    const believed = quietMs < COMING_MS ? [...this.#neighbours.values()] : [];
    for (let step = 0; step < this.#blocks; step++) {
      const block = (this.#cursor + step) % this.#blocks;
      if (!context.isWanted(block)) continue;
      if (this.#heldBy(block) === 0 ? believed.some(({ coming }) => coming.has(block)) : !stuck) continue;
      this.#cursor = block;
      return block;
    }
    return undefined;
  }

  #isUnprovided(block: number, context: PickContext): boolean {
    return context.isWanted(block) && this.#heldBy(block) === 0;
  }

  #isOverdue({ askedMs }: Request, nowMs: number): boolean {
    return nowMs - askedMs > this.#scaled(OVERDUE_MS);
  }

  #areStuck({ nowMs, sharersStuckSinceMs }: PickContext): boolean {
    return sharersStuckSinceMs !== undefined && nowMs - sharersStuckSinceMs > this.#scaled(STUCK_MS);
  }

  #scaled(waitMs: number): number {
    return Math.max(waitMs, WAIT_IN_BLOCKS * this.#blockMs);
  }

  #heldBy(block: number): number {
    return this.#holders[block] ?? 0;
  }
}

function addCandidate({ candidates, isCandidate }: Neighbour, block: number): void {
  if (isCandidate.add(pieceOf(block))) candidates.push(pieceOf(block));
}
