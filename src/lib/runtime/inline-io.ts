import { Turns } from "../core/time.ts";
import { isBun } from "./platform.ts";

/** A call that moves less than this in a millisecond has waited for a disk, or for the processor. */
const FAST_BYTES_PER_MS = 250_000;
const CALL_OVERHEAD_MS = 0.2;
/** Slow calls count this much against each fast one: the processor is lost now and then, a slow disk always. */
const SLOW_WEIGHT = 4;
const SUSPICION_MAX = 24;
const STALL_MS = 250;
const THREADED_MS = 2000;

let suspicion = 0;
let threadedUntilMs = 0;
const turns = new Turns();

/**
 * While files are in memory, a thread costs more than it saves: the bytes leave the processor's
 * cache on the way. So a call is made at once, until calls turn out slow. Then threads take over for
 * a while, and a slow disk holds up nobody else.
 */
export async function inlineWhileFast<T>(
  bytes: number,
  inline: () => T,
  threaded: () => Promise<T>,
): Promise<T> {
  const startedMs = performance.now();
  if (startedMs < threadedUntilMs) return threaded();
  // Asking costs a system call, so it is done only after a slow call.
  const before = suspicion > 0 && isBun ? process.resourceUsage() : undefined;
  const result = inline();
  const endedMs = performance.now();
  const tookMs = endedMs - startedMs;
  const slow =
    tookMs > CALL_OVERHEAD_MS + bytes / FAST_BYTES_PER_MS && !(before && lostOnlyTheProcessor(before));
  suspicion = Math.max(0, suspicion + (slow ? SLOW_WEIGHT : -1));
  if (suspicion > SUSPICION_MAX || (slow && tookMs > STALL_MS)) {
    suspicion = 0;
    threadedUntilMs = endedMs + Math.max(THREADED_MS, 100 * tookMs);
  }
  // A loop of calls that never wait would starve every socket and timer.
  if (turns.isOver) await turns.next();
  return result;
}

/** Whether other programs took the processor since then, and no call slept. A thread would be slower still. */
function lostOnlyTheProcessor(before: NodeJS.ResourceUsage): boolean {
  const now = process.resourceUsage();
  return (
    now.involuntaryContextSwitches > before.involuntaryContextSwitches &&
    now.voluntaryContextSwitches === before.voluntaryContextSwitches
  );
}
