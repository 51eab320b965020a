import type { PickContext } from "../parts/scheduler.ts";
import type { BlockPicker } from "./block-picker.ts";
import { BLOCKS_PER_PIECE } from "./block-set.ts";

/** With others queued, a slot is passed on after this long, so that all get blocks to trade. */
const TURN_MS = 150;
const CLAIM_PIECES_MAX = 256;

/** One stay in a server's slot: when to claim more pieces from the directory, and when to leave. It does no I/O. */
export class ServerTurn {
  readonly #picker: BlockPicker;
  readonly #startedMs: number;
  readonly #othersWait: () => boolean;
  #claiming = false;
  #hasWorked = false;
  /** Doubles while claims bring nothing to fetch, as when most of the file came from an old version. */
  #piecesMin = 1;

  constructor(picker: BlockPicker, { nowMs, othersWait }: { nowMs: number; othersWait: () => boolean }) {
    this.#picker = picker;
    this.#startedMs = nowMs;
    this.#othersWait = othersWait;
  }

  /** Returns how many pieces to claim now, or 0. `depth` is the count of requests that keeps the server busy. */
  beginClaim(depth: number, nowMs: number): number {
    if (this.#claiming || this.#picker.allAllotted || this.#isOver(nowMs)) return 0;
    // One more than the depth, so that the claim is answered before the requests run out.
    const room = depth + 1 - this.#picker.comingCount;
    if (room <= 0) return 0;
    this.#claiming = true;
    const pieces = Math.ceil(Math.max(room, depth / 2) / BLOCKS_PER_PIECE);
    return Math.min(CLAIM_PIECES_MAX, Math.max(this.#piecesMin, pieces));
  }

  endClaim(claim: { first: number; count: number }, context: PickContext): void {
    const isWork = this.#picker.allot(claim, context) > 0;
    this.#claiming = false;
    this.#hasWorked ||= isWork;
    this.#piecesMin = isWork ? 1 : Math.min(CLAIM_PIECES_MAX, 2 * this.#piecesMin);
  }

  /** Asked when the server has nothing under way. */
  isFinished(context: PickContext): boolean {
    return !this.#claiming && (this.#isOver(context.nowMs) || !this.#picker.needsServer(context));
  }

  #isOver(nowMs: number): boolean {
    return this.#hasWorked && this.#othersWait() && nowMs - this.#startedMs > TURN_MS;
  }
}
