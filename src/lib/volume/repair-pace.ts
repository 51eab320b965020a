import { debugError } from "../core/log.ts";
import { sleep } from "../core/time.ts";
import type { Direction, TransferLog } from "../net/transfer-log.ts";

/** Clients count as active for this long after their last byte. */
const ACTIVE_MS = 250;
/** While they are, background work rests this many times as long as it has worked, within these bounds. */
const REST_FACTOR = 9;
const REST_MS_MIN = 40;
const REST_MS_MAX = 2000;
/** Time that may be made up for after a late timer. */
const BURST_MS = 50;
/** Receiving this much counts as one step. */
const STEP_BYTES = 1024 * 1024;

/** Keeps repair within its rate, and behind the clients. */
export class RepairPace {
  readonly #transfers: TransferLog;
  readonly #bytesPerSecond: number;
  readonly #freeAtMs: Record<Direction, number> = { sent: 0, received: 0 };
  #restedAtMs = 0;
  #receivedBytes = 0;
  #clientBytes = 0;
  #activeUntilMs = 0;

  constructor(transfers: TransferLog, bytesPerSecond = Number.POSITIVE_INFINITY) {
    this.#transfers = transfers;
    this.#bytesPerSecond = bytesPerSecond;
  }

  /** Resolves when the rate allows these bytes. All repairs share it, in each direction. */
  async admit(direction: Direction, bytes: number, signal: AbortSignal): Promise<void> {
    if (!Number.isFinite(this.#bytesPerSecond)) return;
    const nowMs = performance.now();
    const fromMs = Math.max(this.#freeAtMs[direction], nowMs - BURST_MS);
    this.#freeAtMs[direction] = fromMs + (bytes * 1000) / this.#bytesPerSecond;
    await sleep(this.#freeAtMs[direction] - nowMs, signal);
  }

  /** For bytes that have just arrived. Returns a promise, which never rejects, if no more should be taken for now. */
  afterReceiving(bytes: number, signal: AbortSignal): Promise<void> | undefined {
    this.#receivedBytes += bytes;
    const rests = this.#receivedBytes >= STEP_BYTES && this.#areClientsActive(performance.now());
    if (this.#receivedBytes >= STEP_BYTES) this.#receivedBytes = 0;
    if (!rests && !Number.isFinite(this.#bytesPerSecond)) return undefined;
    const admitted = this.admit("received", bytes, signal);
    return (rests ? admitted.then(() => this.step(() => {}, signal)) : admitted).catch((error) =>
      debugError("pace a repair", error),
    );
  }

  /** Runs one short step of background work, and then rests if clients are moving bytes. */
  async step<T>(work: () => T | Promise<T>, signal: AbortSignal): Promise<T> {
    const startedMs = performance.now();
    const result = await work();
    const nowMs = performance.now();
    if (!this.#areClientsActive(nowMs)) return result;
    const restMs = Math.min(REST_MS_MAX, Math.max(REST_MS_MIN, REST_FACTOR * (nowMs - startedMs)));
    // Rests follow one another, so several repairs at once take no more than one would.
    this.#restedAtMs = Math.max(this.#restedAtMs, nowMs) + restMs;
    const untilMs = this.#restedAtMs;
    while (performance.now() < untilMs && this.#areClientsActive(performance.now()))
      await sleep(Math.min(ACTIVE_MS, untilMs - performance.now()), signal);
    return result;
  }

  #areClientsActive(nowMs: number): boolean {
    let bytes = 0;
    for (const [door, { sent, received }] of this.#transfers.totals)
      if (door !== "repair") bytes += sent.bytes + received.bytes;
    if (bytes !== this.#clientBytes) this.#activeUntilMs = nowMs + ACTIVE_MS;
    this.#clientBytes = bytes;
    const isActive = nowMs < this.#activeUntilMs;
    if (!isActive) this.#restedAtMs = 0;
    return isActive;
  }
}
