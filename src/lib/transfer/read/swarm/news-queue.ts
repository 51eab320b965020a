import type { Clock } from "../../../core/time.ts";

const GAP_MS_MIN = 2;
const GAP_MS_MAX = 20;

/**
 * Tells listeners of new blocks, one listener at a time. If all heard of a rare block at once, all would
 * ask for it, the uplink would be split among them, and none could pass it on until all had it. It also
 * keeps the notices to a few for each block, however many listen. It does no I/O.
 */
export class NewsQueue<Listener> {
  readonly #clock: Clock;
  readonly #send: (listener: Listener, gained: readonly number[]) => void;
  readonly #untold = new Map<Listener, number[]>();
  /** Those who have news waiting, longest first. */
  readonly #due = new Set<Listener>();
  #gapMs = GAP_MS_MIN;
  #gainedAtMs: number | undefined;
  #running = false;

  constructor(clock: Clock, send: (listener: Listener, gained: readonly number[]) => void) {
    this.#clock = clock;
    this.#send = send;
  }

  add(listener: Listener): void {
    this.#untold.set(listener, []);
  }

  remove(listener: Listener): void {
    this.#untold.delete(listener);
    this.#due.delete(listener);
  }

  gained(block: number): void {
    const nowMs = this.#clock.nowMs();
    const halfIntervalMs = Math.min(2 * GAP_MS_MAX, (nowMs - (this.#gainedAtMs ?? nowMs)) / 2);
    this.#gapMs = Math.max(GAP_MS_MIN, Math.min(GAP_MS_MAX, 0.8 * this.#gapMs + 0.2 * halfIntervalMs));
    this.#gainedAtMs = nowMs;
    for (const untold of this.#untold.values()) untold.push(block);
    this.changed();
  }

  /** Gives every listener a notice, even if no block has been gained. */
  changed(): void {
    for (const listener of this.#untold.keys()) this.#due.add(listener);
    if (this.#running) return;
    this.#running = true;
    this.#clock.after(0, () => this.#tellNext());
  }

  #tellNext(): void {
    const [listener] = this.#due;
    this.#running = listener !== undefined;
    if (listener === undefined) return;
    const gained = this.#untold.get(listener) ?? [];
    this.#due.delete(listener);
    this.#untold.set(listener, []);
    this.#clock.after(this.#gapMs, () => this.#tellNext());
    this.#send(listener, gained);
  }
}
