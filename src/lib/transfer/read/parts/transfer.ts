import type { FileFacts } from "../../../codec/native/file-messages.ts";
import { Condition } from "../../../core/condition.ts";
import { DfrError } from "../../../core/errors.ts";
import { onAbort } from "../../../core/tasks.ts";
import type { FetchResult, ProgressEvent } from "../../types.ts";
import type { Source } from "../sources/source.ts";
import { Deliveries, type Delivery } from "./delivery.ts";
import { type Part, type Plan, wholePieces } from "./plan.ts";
import { type Depth, InOrder, type Picker, Scheduler } from "./scheduler.ts";
import type { Sink } from "./sink.ts";

/** An idle source looks this often for a part that another has become slow with. */
const IDLE_MS = 20;
/** Progress is reported after each part, and this often within one. */
const REPORT_MS = 20;

/** A source, and how a transfer uses it. */
export interface Supplier {
  /** Unique among the sources that the transfer is reading from. */
  readonly id: string;
  readonly source: Source;
  readonly sharer: boolean;
  /** Bounds on the requests under way, in place of the scheduler's own. */
  readonly depth?: Depth;
  /** Called before parts are asked for. */
  prepare?(): Promise<void> | undefined;
  /** Asked when the source has nothing under way and nothing to do. */
  isFinished?(): boolean;
  /** A check of its own for each part. No byte reaches the sink before it. On false, `readFrom` throws `corrupt`. */
  verify?(index: number, bytes: Uint8Array): boolean;
  /** Called when it has been asked for a part, and when that has passed its checks. */
  onAsked?(index: number): void;
  onPart?(index: number): void;
  /** Awaited when it has nothing to do, in place of a short wait. It must end when the transfer does. */
  idle?(): Promise<void>;
  /** Called when it has had nothing to do for a while. Throws if the source has gone. */
  assertAlive?(): void;
}

/** All that a transfer needs from its caller. A `Job` is one. */
export interface TransferContext {
  readonly signal: AbortSignal;
  emit?(event: ProgressEvent): void;
  /** Called whenever bytes arrive. */
  bytesMoved?(): void;
}

export interface TransferOptions {
  readonly name: string;
  readonly facts: FileFacts;
  readonly sink: Sink;
  /** Default: the whole file, piece by piece. */
  readonly plan?: Plan;
  /** Default: from the first part to the last. */
  readonly picker?: Picker;
  /** Parts that need not be fetched, each listed once. Default: those in the pieces that the sink holds. */
  readonly held?: Iterable<number>;
}

interface Request {
  readonly delivery: Delivery;
  /** Resolves to the CRC-32 of the part once it has passed the source's check. */
  readonly crc: Promise<number>;
}

/** Moves one version of a file, or some of its bytes, from any number of sources into a sink. */
export class Transfer {
  readonly name: string;
  readonly plan: Plan;
  readonly scheduler: Scheduler;
  /** Notified when there may be something new to do. */
  readonly progress = new Condition();
  facts: FileFacts;
  /** False once a part has come from a source without checksums. */
  checked = true;
  readonly #context: TransferContext;
  readonly #sink: Sink;
  readonly #deliveries: Deliveries;
  readonly #abort = new AbortController();
  readonly #outcome = Promise.withResolvers<void>();
  readonly #accepts = new Set<Promise<void>>();
  /** For each source, the bytes of a part that is not whole yet, so that a slow transfer is seen to move. */
  readonly #arriving = new Map<Source, number>();
  readonly #contributions = new Map<string, { address: string; bytes: number; sharer: boolean }>();
  #doneBytes: number;
  #reportedMs = 0;
  #closedSourcesWireBytes = 0;

  constructor(context: TransferContext, options: TransferOptions) {
    const { facts, sink, plan = wholePieces(facts.size), picker = new InOrder(plan.parts) } = options;
    this.#context = context;
    this.name = options.name;
    this.facts = facts;
    this.plan = plan;
    this.#sink = sink;
    this.#deliveries = new Deliveries(sink, (error) => this.#fail(error));
    this.#doneBytes = facts.size - plan.bytes;
    const held = [...(options.held ?? partsInPieces(plan, sink.held))];
    for (const index of held) this.#doneBytes += plan.part(index).bytes;
    const partBytes = plan.bytes / Math.max(1, plan.parts);
    this.scheduler = new Scheduler({ parts: plan.parts, partBytes, held, picker });
  }

  /** Aborts when the transfer is over, whether it succeeded or not. */
  get signal(): AbortSignal {
    return this.#abort.signal;
  }

  /** Bytes outside the plan count as done. */
  get doneBytes(): number {
    return this.#doneBytes;
  }

  get contributions(): FetchResult["sources"] {
    return [...this.#contributions.values()];
  }

  /** Received from all sources so far, including what was sent twice or failed its check. */
  get wireBytes(): number {
    return this.#arriving
      .keys()
      .reduce((sum, source) => sum + source.wireBytes, this.#closedSourcesWireBytes);
  }

  /** `start` spawns the tasks that find sources. Afterwards, no source is left writing to the sink. */
  async run(start: () => void): Promise<void> {
    const { signal } = this.#context;
    let unwatch = (): void => {};
    try {
      signal.throwIfAborted();
      unwatch = onAbort(signal, () => this.#fail(signal.reason));
      this.#report();
      start();
      this.#finishIfWhole();
      await this.#outcome.promise;
    } finally {
      unwatch();
      this.#abort.abort(OVER);
      for (const source of this.#arriving.keys()) source.close();
      await Promise.allSettled(this.#accepts);
    }
  }

  /** A task that fails ends the transfer with its error, unless every part has arrived. */
  spawn(task: () => Promise<void>): void {
    task().catch((error) => this.scheduler.done || this.#outcome.reject(error));
  }

  learnHash(sha256: string): void {
    if (this.signal.aborted) return;
    this.facts = { ...this.facts, sha256 };
    this.#sink.learnHash(sha256);
  }

  /** Takes parts from one source until it is finished, fails or is closed. It is closed afterwards. */
  async readFrom(supplier: Supplier): Promise<void> {
    const { id, source, sharer, depth } = supplier;
    const { scheduler } = this;
    const requests: Request[] = [];
    this.#arriving.set(source, 0);
    scheduler.add(id, { sharer, depth, roundTripMs: source.roundTripMs });
    source.onBytes((count) => requests.length > 0 && this.#noteBytes(source, count));
    try {
      while (!scheduler.done && !this.signal.aborted) {
        if (supplier.prepare) await supplier.prepare();
        for (let index = this.#next(id); index !== undefined; index = this.#next(id))
          requests.push(this.#ask(supplier, this.plan.part(index)));
        const [oldest] = requests;
        if (oldest) {
          const crc = await oldest.crc;
          if (!this.signal.aborted) this.#receive(supplier, oldest.delivery, crc);
          requests.shift();
        } else if (supplier.isFinished?.()) {
          return;
        } else {
          await (supplier.idle?.() ?? this.progress.wait(IDLE_MS, this.signal));
          supplier.assertAlive?.();
        }
      }
    } finally {
      for (const { delivery } of requests) this.#deliveries.cancel(delivery);
      scheduler.remove(id);
      source.close();
      this.#arriving.delete(source);
      this.#closedSourcesWireBytes += source.wireBytes;
      this.progress.notify();
    }
  }

  #next(id: string): number | undefined {
    if (this.signal.aborted) return undefined;
    return this.scheduler.next(id, performance.now(), this.#sink.frontier);
  }

  #ask(supplier: Supplier, part: Part): Request {
    const delivery = this.#deliveries.begin(part, { keepBack: supplier.verify !== undefined });
    const crc = supplier.source.read(part, delivery);
    // Only the oldest request is awaited. Those behind it fail with it.
    crc.catch(() => {});
    supplier.onAsked?.(part.index);
    return { delivery, crc };
  }

  #noteBytes(source: Source, count: number): void {
    this.#context.bytesMoved?.();
    this.#arriving.set(source, (this.#arriving.get(source) ?? 0) + count);
    const { backlog } = this.#sink;
    if (backlog) source.pauseUntil(backlog);
    if (performance.now() - this.#reportedMs > REPORT_MS) this.#report();
  }

  #receive(supplier: Supplier, delivery: Delivery, crc: number): void {
    const { id, source, sharer } = supplier;
    const { part, kept } = delivery;
    this.#arriving.set(source, 0);
    if (kept && supplier.verify?.(part.index, kept) === false)
      throw new DfrError("corrupt", `It sent wrong bytes for piece ${part.piece}.`);
    supplier.onPart?.(part.index);
    if (!this.scheduler.finish(id, performance.now())) return;
    this.#deliveries.win(delivery);
    if (this.signal.aborted) return;
    const { address } = source;
    const contribution = this.#contributions.get(address) ?? { address, bytes: 0, sharer };
    this.#contributions.set(address, contribution);
    contribution.bytes += part.bytes;
    this.#doneBytes += part.bytes;
    this.checked &&= source.checked;
    this.#context.bytesMoved?.();
    const accept = this.#accept(part, crc).then(
      () => {
        this.#accepts.delete(accept);
        this.#report();
        this.#finishIfWhole();
        this.progress.notify();
      },
      (error) => this.#fail(error),
    );
    this.#accepts.add(accept);
  }

  async #accept(part: Part, crc: number): Promise<void> {
    await this.#sink.accept(part, crc);
  }

  #finishIfWhole(): void {
    if (this.scheduler.done && this.#accepts.size === 0) this.#outcome.resolve();
  }

  /** It aborts at once, so that no part is accepted after one of its writes has failed. */
  #fail(error: unknown): void {
    this.#outcome.reject(error);
    this.#abort.abort(OVER);
  }

  #report(): void {
    const { size } = this.facts;
    this.#reportedMs = performance.now();
    let bytes = this.#doneBytes;
    for (const arriving of this.#arriving.values()) bytes += arriving;
    try {
      this.#context.emit?.({ type: "progress", name: this.name, bytes: Math.min(size, bytes), size });
    } catch (error) {
      this.#fail(error);
    }
  }
}

function* partsInPieces(plan: Plan, pieces: ReadonlySet<number>): Generator<number> {
  for (let index = 0; index < plan.parts && pieces.size > 0; index++)
    if (pieces.has(plan.part(index).piece)) yield index;
}

const OVER = new Error("The transfer is over.");
