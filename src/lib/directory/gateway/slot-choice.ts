import {
  AVOIDED_SERVERS_MAX,
  type Grant,
  type Location,
  NEWS_MS,
  type Peek,
  type Want,
} from "../../codec/native/directory-messages.ts";
import { describeAway, refusal } from "../../codec/native/refusals.ts";
import { errorOf } from "../../codec/native/upstream-messages.ts";
import { DfrError } from "../../core/errors.ts";
import { quoted } from "../../core/names.ts";
import type { Refused } from "../../repository/store.ts";
import { queueForSlot, STARTING_POLL_MS } from "../../transfer/locate/slot-directory.ts";
import type { MemberSlots } from "./member-slots.ts";

/** How often a waiter makes sure that the store still knows of it. */
const POLL_MS = 3000;

/** Until when, by `performance.now()`, a request goes on waiting for that reason. */
export type WaitDeadline = (why: Refused) => number;

/** `what` reads like "the server 10.0.0.7:7000 (for 12 s) is away". */
export function unavailableError(name: string, what: string): DfrError {
  return new DfrError("unreachable", `Cannot give the newest ${quoted(name)} now: ${what}. Try again later.`);
}

/** Takes a slot in the same queue as `cl`. Throws the reason why there is none once the deadline has passed. */
export async function takeSlot(
  slots: MemberSlots,
  want: Want,
  { deadline, signal }: { deadline: WaitDeadline; signal: AbortSignal },
): Promise<Grant> {
  const judge = ({
    state,
    position,
    away = [],
    starting,
    upstreamFault,
    upstreamPending,
  }: Peek): { pauseMs: number } => {
    if (upstreamPending) return { pauseMs: NEWS_MS };
    // We queued for a real file, and the name has turned out to be an upstream's. The queue is joined anew.
    if (state === "free" && position === undefined) return { pauseMs: STARTING_POLL_MS };
    const why = state === "free" ? "busy" : state;
    const leftMs = why === "avoided" ? 0 : deadline(why) - performance.now();
    if (leftMs > 0) return { pauseMs: Math.min(leftMs, starting ? STARTING_POLL_MS : POLL_MS) };
    if (upstreamFault) throw errorOf(upstreamFault);
    throw why === "away" ? unavailableError(want.name, describeAway(away)) : refusal(why, want.name);
  };
  for (;;) {
    const grant =
      (await slots.trySlot(want)) ?? (await queueForSlot<Grant, never>(slots, want, { signal, judge }));
    signal.throwIfAborted();
    if (grant) return grant;
  }
}

/** Swaps `held` for a slot that is free now on a server that `suits`, if there is one. */
export async function preferSlot(
  slots: MemberSlots,
  { name, avoid = [] }: Want,
  { held, suits }: { held: Grant; suits(location: Location): Promise<boolean> },
): Promise<Grant> {
  if (held.copies < 2 || (await suits(held))) return held;
  for (const passed = [...avoid, held.server]; passed.length < AVOIDED_SERVERS_MAX; ) {
    const other = await slots.trySlot({ name, avoid: [...passed] });
    if (!other) break;
    const isBetter = await suits(other);
    await slots.release(name, isBetter ? held : other);
    if (isBetter) return other;
    passed.push(other.server);
  }
  return held;
}
