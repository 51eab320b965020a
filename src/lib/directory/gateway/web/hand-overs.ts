import { type Grant, NEWS_MS } from "../../../codec/native/directory-messages.ts";
import { canonicalName } from "../../../core/names.ts";
import type { WaitDeadline } from "../slot-choice.ts";

const HOLD_MS_MIN = 100;
const HOLD_MS_MAX = 1000;
/** A gigabit link. A slot is not kept much longer than the download itself would take. */
const HOLD_BYTES_PER_MS = 125_000;
/** What a request waits at most, without `?wait=`, for a hand-over or for a file to settle. */
const UNASKED_WAIT_MS_MAX = 10_000;

/**
 * Slots on their way from the gateway to an HTTP door. The directory does not know of a redirected
 * client until the door reports it, so its slot is kept meanwhile. Otherwise a whole queue would
 * be sent to one free slot. A client that is later than that waits at the door.
 */
export class HandOvers {
  /** For each name, until when its count of slots may be too high. */
  readonly #untilMs = new Map<string, number>();

  keep(grant: Grant, release: () => void): void {
    const key = canonicalName(grant.name);
    const downloadMs = (grant.content?.size ?? 0) / HOLD_BYTES_PER_MS;
    const holdMs = Math.min(HOLD_MS_MAX, Math.max(HOLD_MS_MIN, downloadMs));
    const untilMs = Math.max(this.#untilMs.get(key) ?? 0, performance.now() + holdMs + NEWS_MS);
    this.#untilMs.set(key, untilMs);
    setTimeout(release, holdMs);
    setTimeout(
      () => this.#untilMs.get(key) === untilMs && this.#untilMs.delete(key),
      untilMs - performance.now(),
    );
  }

  /** For a request that starts now. It waits longer while we keep a slot, which may be free in a moment. */
  deadline(name: string, waitMs: number): WaitDeadline {
    const startedMs = performance.now();
    const askedMs = startedMs + Math.max(waitMs, NEWS_MS);
    const unaskedMs = startedMs + UNASKED_WAIT_MS_MAX;
    return (why) => {
      if (why === "settling") return Math.max(askedMs, unaskedMs);
      const handOverMs = why === "busy" ? (this.#untilMs.get(canonicalName(name)) ?? 0) : 0;
      return Math.max(askedMs, Math.min(handOverMs, unaskedMs));
    };
  }
}
