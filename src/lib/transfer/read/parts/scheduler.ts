import { required } from "../../../core/assert.ts";
import { RequestWindow } from "../../../net/request-window.ts";

/** Decides which source is asked for which part. It does no I/O; the caller tells it the time. */

/** Bounds on the requests under way at one source. Between them, its `RequestWindow` decides. */
export interface Depth {
  readonly least: number;
  readonly most: number;
}

const SERVER_DEPTH: Depth = { least: 2, most: 512 };
const SHARER_DEPTH: Depth = { least: 1, most: 4 };
const COPIES_UNDER_WAY_MAX = 3;
/** A part is asked for again when the idle source should need less than this share of the time. */
const OVERTAKE_SHARE = 0.7;
const UNMEASURED_PART_MS = 50;

interface Lane {
  readonly sharer: boolean;
  readonly depth: Depth;
  readonly window: RequestWindow;
  /** Oldest first. */
  readonly asked: { index: number; askedMs: number }[];
  /** When the source began on the first of them. */
  startedMs: number;
  partMs?: number;
}

/** Chooses among the parts that nobody has been asked for. */
export interface Picker {
  pick(source: string, context: PickContext): number | undefined;
  /** A part that was picked has not come, and is wanted again. */
  putBack(index: number): void;
  /** Whether `source` may be asked for a part that another is slow with. */
  mayRepeat(source: string, index: number, context: PickContext): boolean;
}

export interface PickContext {
  readonly nowMs: number;
  /** Only parts before this one can be taken in now. */
  readonly frontier: number;
  /** Since when sharers have had requests and finished none. */
  readonly sharersStuckSinceMs: number | undefined;
  isWanted(index: number): boolean;
}

/** From the start to the end, so that the bytes can be hashed or streamed as they come. */
export class InOrder implements Picker {
  readonly #parts: number;
  #cursor = 0;
  readonly #returned: number[] = [];

  constructor(parts: number) {
    this.#parts = parts;
  }

  pick(_source: string, { frontier, isWanted }: PickContext): number | undefined {
    if ((this.#returned[0] ?? frontier) < frontier) return this.#returned.shift();
    while (this.#cursor < this.#parts && !isWanted(this.#cursor)) this.#cursor++;
    return this.#cursor < Math.min(this.#parts, frontier) ? this.#cursor++ : undefined;
  }

  putBack(index: number): void {
    this.#returned.push(index);
    this.#returned.sort((a, b) => a - b);
  }

  mayRepeat(): boolean {
    return true;
  }
}

export interface SchedulerOptions {
  readonly parts: number;
  /** The size of an average part. */
  readonly partBytes: number;
  readonly held: Iterable<number>;
  readonly picker: Picker;
}

export class Scheduler {
  readonly #partBytes: number;
  #missing: number;
  readonly #picker: Picker;
  readonly #arrived: Uint8Array;
  /** How many sources are being asked for each part that is under way. */
  readonly #underWay = new Map<number, number>();
  readonly #lanes = new Map<string, Lane>();
  #sharerMovedMs = 0;

  constructor({ parts, partBytes, held, picker }: SchedulerOptions) {
    this.#partBytes = Math.max(1, partBytes);
    this.#picker = picker;
    this.#arrived = new Uint8Array(parts);
    this.#missing = parts;
    for (const index of held) this.#markArrived(index);
  }

  get done(): boolean {
    return this.#missing === 0;
  }

  add(source: string, options: { sharer: boolean; roundTripMs?: number; depth?: Depth }): void {
    const { sharer, roundTripMs = 0, depth = sharer ? SHARER_DEPTH : SERVER_DEPTH } = options;
    this.#lanes.set(source, {
      sharer,
      depth,
      window: new RequestWindow(roundTripMs),
      asked: [],
      startedMs: 0,
    });
  }

  /** What it was asked for goes to the others. */
  remove(source: string): void {
    for (const { index } of this.#lanes.get(source)?.asked ?? []) {
      if (this.#unask(index) === 0 && !this.#arrived[index]) this.#picker.putBack(index);
    }
    this.#lanes.delete(source);
  }

  /** How long the source takes for one part, as far as is known. */
  partMs(source: string, nowMs: number): number {
    const lane = this.#lane(source);
    return Math.max(lane.partMs ?? UNMEASURED_PART_MS, lane.asked.length > 0 ? nowMs - lane.startedMs : 0);
  }

  /** How many requests the source should have under way. A faster one gets more. */
  depth(source: string): number {
    const { depth, window } = this.#lane(source);
    return Math.max(depth.least, Math.min(depth.most, Math.ceil(window.bytes / this.#partBytes)));
  }

  /** The part to ask the source for now, if any. */
  next(source: string, nowMs: number, frontier = Number.POSITIVE_INFINITY): number | undefined {
    const lane = this.#lane(source);
    const idle = lane.asked.length === 0;
    if (!idle && lane.asked.length >= this.depth(source)) return undefined;
    const context = this.context(nowMs, frontier);
    const index = this.#picker.pick(source, context) ?? (idle ? this.#straggler(source, context) : undefined);
    if (index === undefined) return undefined;
    if (idle) lane.startedMs = nowMs;
    if (lane.sharer && context.sharersStuckSinceMs === undefined) this.#sharerMovedMs = nowMs;
    lane.asked.push({ index, askedMs: nowMs });
    this.#underWay.set(index, (this.#underWay.get(index) ?? 0) + 1);
    return index;
  }

  /** The source's oldest request has been answered. False if that part had come from another already. */
  finish(source: string, nowMs: number): boolean {
    const lane = this.#lane(source);
    const { index, askedMs } = required(lane.asked.shift(), "the request that was answered");
    lane.window.answered({ bytes: this.#partBytes, askedMs }, nowMs);
    const tookMs = nowMs - lane.startedMs;
    lane.partMs = lane.partMs === undefined ? tookMs : 0.7 * lane.partMs + 0.3 * tookMs;
    lane.startedMs = nowMs;
    if (lane.sharer) this.#sharerMovedMs = nowMs;
    this.#unask(index);
    return this.#markArrived(index);
  }

  context(nowMs: number, frontier = Number.POSITIVE_INFINITY): PickContext {
    const sharersBusy = this.#lanes.values().some((lane) => lane.sharer && lane.asked.length > 0);
    return {
      nowMs,
      frontier,
      sharersStuckSinceMs: sharersBusy ? this.#sharerMovedMs : undefined,
      isWanted: (index) => !this.#arrived[index] && !this.#underWay.has(index),
    };
  }

  /** The part that would come last, if `source` could bring it clearly sooner. */
  #straggler(source: string, context: PickContext): number | undefined {
    const dueInMs = new Map<number, number>();
    for (const [other, lane] of this.#lanes) {
      const partMs = this.partMs(other, context.nowMs);
      // One that is overdue is expected to take as long again.
      const firstMs = Math.max(partMs - (context.nowMs - lane.startedMs), partMs - (lane.partMs ?? 0));
      for (const [position, { index }] of lane.asked.entries()) {
        dueInMs.set(
          index,
          Math.min(dueInMs.get(index) ?? Number.POSITIVE_INFINITY, firstMs + position * partMs),
        );
      }
    }
    let straggler: number | undefined;
    let latestMs = this.partMs(source, context.nowMs) / OVERTAKE_SHARE;
    for (const [index, dueMs] of dueInMs) {
      const repeatable = !this.#arrived[index] && (this.#underWay.get(index) ?? 0) < COPIES_UNDER_WAY_MAX;
      if (dueMs <= latestMs || !repeatable || index >= context.frontier) continue;
      if (!this.#picker.mayRepeat(source, index, context)) continue;
      straggler = index;
      latestMs = dueMs;
    }
    return straggler;
  }

  #lane(source: string): Lane {
    return required(this.#lanes.get(source), "the lane of a source");
  }

  #unask(index: number): number {
    const left = required(this.#underWay.get(index), "a part under way") - 1;
    if (left === 0) this.#underWay.delete(index);
    else this.#underWay.set(index, left);
    return left;
  }

  #markArrived(index: number): boolean {
    if (this.#arrived[index]) return false;
    this.#arrived[index] = 1;
    this.#missing--;
    return true;
  }
}
