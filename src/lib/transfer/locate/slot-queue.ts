import type { AwayServer } from "../../codec/native/away-messages.ts";
import { Command } from "../../codec/native/codes.ts";
import {
  AVOIDED_SERVERS_MAX,
  Grant,
  NEWS_MS,
  Peek,
  RepositoryStatus,
  TakeSlotsReply,
  type Want,
} from "../../codec/native/directory-messages.ts";
import type { Frame } from "../../codec/native/frame.ts";
import { describeAway, refusal } from "../../codec/native/refusals.ts";
import { errorOf, type UpstreamFault } from "../../codec/native/upstream-messages.ts";
import { formatAddress } from "../../core/address.ts";
import { REMEDIES } from "../../core/advice.ts";
import { required } from "../../core/assert.ts";
import { DfrError, isKind } from "../../core/errors.ts";
import { debug, debugError } from "../../core/log.ts";
import { canonicalName, quoted } from "../../core/names.ts";
import { ignoreFailure } from "../../core/tasks.ts";
import { sleep, within } from "../../core/time.ts";
import type { Connection } from "../../net/native/connection.ts";
import { timeoutError } from "../task.ts";
import type { WaitReason } from "../types.ts";
import { awayError, describeUnreadable, incompleteError } from "./away.ts";
import type { DirectoryTask } from "./directory-session.ts";
import { asSeenFrom, type DirectorySession } from "./directory-session.ts";
import type { Locator, NoSlot, Slot, Slots, WaitLimit } from "./locator.ts";
import { queueForSlot, type SlotDirectory, STARTING_POLL_MS } from "./slot-directory.ts";

/** After a directory or a server restarts, its files are back within this time. */
export const RETURN_MS = 5000;
const POLL_MS = 500;
const FAR_POLL_MS = 3000;
const NEAR_POSITION = 50;
const FREE_LOOKS_MAX = 2;

const WAITS: Record<Peek["state"], [WaitReason, string]> = {
  free: ["queued", "every slot is taken"],
  busy: ["queued", "every slot is taken"],
  settling: ["settling", "it is still being written"],
  unknown: ["unknown", "no server has it"],
  avoided: ["unknown", "no other server has it"],
  mismatch: ["unknown", "no copy has that SHA-256"],
  away: ["away", "its server is away"],
};

async function slotFrom(
  directory: Connection,
  { name }: Want,
  answer: Promise<Frame>,
): Promise<Slot | undefined> {
  let grant: Grant;
  try {
    grant = asSeenFrom(directory, directory.decode(await answer, Grant));
  } catch (error) {
    if (isKind(error, "busy", "not-found", "settling", "corrupt", "no-notification")) return undefined;
    throw error;
  }
  if (canonicalName(grant.name) !== canonicalName(name)) {
    throw new DfrError("unreachable", `${directory.label} answered with another file than ${quoted(name)}.`);
  }
  debug(() => `${directory.label} granted ${quoted(name)} at ${formatAddress(grant)}.`);
  let held = true;
  return {
    grant,
    get lost() {
      return directory.failure !== undefined;
    },
    release() {
      if (held) ignoreFailure(directory.request(Command.endFileTransfer, { name, server: grant.server }));
      held = false;
    },
  };
}

/** A slot if one is free now. */
function trySlot(directory: Connection, want: Want): Promise<Slot | undefined> {
  return slotFrom(directory, want, directory.request(Command.startFileTransfer, want));
}

export async function peek(directory: Connection, want: Want): Promise<Peek> {
  const seen = await directory.call(Command.peek, want, Peek);
  const location =
    seen.location && canonicalName(seen.location.name) === canonicalName(want.name) && seen.location;
  return {
    ...seen,
    location: location ? asSeenFrom(directory, location) : undefined,
    sharers: seen.sharers?.map((sharer) => asSeenFrom(directory, sharer)),
    away: seen.away?.map((server) => asSeenFrom(directory, server)),
  };
}

function slotsOver(directory: Connection, session: DirectorySession): SlotDirectory<Slot> {
  return {
    trySlot: (want) => trySlot(directory, want),
    peek: (want) => peek(directory, want),
    enqueue(want, wake) {
      let answer: Promise<Frame> | undefined;
      let accepted = false;
      const stopAccepting = session.acceptNotify(want.name, (reply) => {
        answer = reply;
        wake();
      });
      const stopWatching = directory.onEnd(wake);
      return {
        joined: directory.request(Command.regNotification, want),
        get isOffered() {
          return answer !== undefined;
        },
        accept() {
          accepted = true;
          return slotFrom(directory, want, required(answer, "the offered slot"));
        },
        leave() {
          stopAccepting();
          stopWatching();
          if (!answer) ignoreFailure(directory.request(Command.cancelWait, { name: want.name }));
          else if (!accepted)
            ignoreFailure(slotFrom(directory, want, answer).then((slot) => slot?.release()));
        },
      };
    },
  };
}

/**
 * Takes a slot, queueing as the job's options say. Throws `busy` when it may wait no longer, and
 * `unreachable` if it needs a server that is away.
 */
async function awaitSlot(job: DirectoryTask, want: Want, limit: WaitLimit): Promise<Slot | NoSlot> {
  const waiter = new Waiter(job, want, limit);
  job.directory.sendEarly((directory) => waiter.askEarly(directory));
  const outcome = await job.awaitDirectory(
    want.name,
    (directory) => waiter.takeSlot(directory),
    limit.signal,
  );
  if (outcome === "unknown" && waiter.upstreamFault) throw errorOf(waiter.upstreamFault);
  if (typeof outcome === "object" && outcome.grant.notice) job.noticeOnce(outcome.grant.notice);
  // Thrown only here: inside, `unreachable` would mean that the directory is lost.
  if (outcome === "away" || (outcome === "unknown" && waiter.away)) throw awayError(want.name, waiter.away);
  return outcome;
}

/** Asks the directory. */
export class DirectoryLocator implements Locator {
  readonly #job: DirectoryTask;

  constructor(job: DirectoryTask) {
    this.#job = job;
  }

  async awaitSlot(want: Want, limit: WaitLimit): Promise<Slot | NoSlot> {
    const outcome = await awaitSlot(this.#job, want, limit);
    if (outcome !== "unknown") return outcome;
    // A name that no server has told of may be in a folder that a server cannot read.
    const servers = await this.#job.awaitDirectory(want.name, async (directory) =>
      (await directory.call(Command.status, {}, RepositoryStatus)).servers.map((server) =>
        asSeenFrom(directory, server),
      ),
    );
    const unreadable = describeUnreadable(servers, `${want.name}/`);
    if (unreadable) throw incompleteError(want.name, unreadable);
    return outcome;
  }

  async trySlot(want: Want): Promise<Slot | undefined> {
    return trySlot(await this.#job.directory.connection(), want);
  }

  takeSlots(names: readonly string[], avoid: readonly string[]): Promise<Slots[]> {
    const job = this.#job;
    return job.awaitDirectory(required(names[0], "a name to take a slot for"), async (directory) => {
      const tolerate = job.options.allowPartial && directory.supports("away") ? "away" : undefined;
      const request = { names, avoid: avoid.slice(0, AVOIDED_SERVERS_MAX), tolerate };
      const { servers } = await directory.call(Command.takeSlots, request, TakeSlotsReply);
      return servers.map(({ grant, indexes }) => ({
        grant: asSeenFrom(directory, grant),
        indexes,
        roundTripMs: directory.roundTripMs,
        release() {
          const slots = indexes.map((index) => ({ name: names[index], server: grant.server }));
          ignoreFailure(directory.request(Command.releaseSlots, { slots }));
        },
      }));
    });
  }

  async peek(want: Want, signal?: AbortSignal): Promise<Peek> {
    if (!signal) return peek(await this.#job.directory.connection(), want);
    return this.#job.awaitDirectory(want.name, (directory) => peek(directory, want), signal);
  }
}

/** Sleeps for `ms`, or until the directory says that one of these can be had. It keeps no slot. */
export async function sleepUntilAvailable(
  job: DirectoryTask,
  wants: readonly Want[],
  ms: number,
): Promise<void> {
  const woken = Promise.withResolvers<void>();
  const directory = await job.directory
    .connection()
    .catch((error) => debugError("watch the directory", error));
  const slots = directory && slotsOver(directory, job.directory);
  const tickets = slots ? wants.map((want) => slots.enqueue(want, woken.resolve)) : [];
  try {
    for (const { joined } of tickets) ignoreFailure(joined);
    await within(Math.max(0, ms), woken.promise, job.signal);
  } finally {
    for (const ticket of tickets) ticket.leave();
  }
}

/** What to do after a look at the directory. "again": the want has changed, so ask anew. */
type Verdict = NoSlot | "away" | "again" | { pauseMs: number };

class Waiter {
  /** The away servers that the name was last seen to need. */
  away: readonly AwayServer[] | undefined;
  /** Why the name's upstream did not give it at the last look. */
  upstreamFault: UpstreamFault | undefined;
  readonly #job: DirectoryTask;
  #want: Want;
  readonly #limit: WaitLimit;
  #unknownUntilMs: number | undefined;
  #freeLooks = 0;
  #early: { directory: Connection; slot: Promise<Slot | undefined> } | undefined;

  constructor(job: DirectoryTask, want: Want, limit: WaitLimit) {
    this.#job = job;
    this.#want = want;
    this.#limit = limit;
  }

  /** Makes the first try before the directory has answered the hello, which saves a round trip. */
  askEarly(directory: Connection): void {
    this.#early = { directory, slot: trySlot(directory, this.#want) };
    ignoreFailure(this.#early.slot);
  }

  async takeSlot(directory: Connection): Promise<Slot | NoSlot | "away"> {
    for (;;) {
      const early = this.#early?.directory === directory ? this.#early.slot : undefined;
      this.#early = undefined;
      const outcome = (await (early ?? trySlot(directory, this.#want))) ?? (await this.#queue(directory));
      if (this.#limit.signal.aborted && typeof outcome === "object") outcome.release();
      this.#limit.signal.throwIfAborted();
      if (outcome) return outcome;
    }
  }

  /** Resolves to undefined if the slot that came up was gone again. */
  async #queue(directory: Connection): Promise<Slot | NoSlot | "away" | undefined> {
    const want = this.#want;
    if (this.#job.options.wait === false) return this.#withoutQueueing(directory);

    const outcome = await queueForSlot(slotsOver(directory, this.#job.directory), want, {
      signal: this.#limit.signal,
      look: () => this.#look(directory),
      judge: (seen) => this.#judge(seen),
    });
    return outcome === "again" ? undefined : outcome;
  }

  async #look(directory: Connection): Promise<Peek> {
    const want = this.#want;
    const seen = await peek(directory, want);
    if (!want.tolerate) this.away = seen.away;
    this.upstreamFault = seen.upstreamFault;
    if (seen.location) this.#limit.onCopy?.(seen.location);
    if (seen.state !== "away") return seen;
    this.#limit.onAway?.(seen.away ?? []);
    if (!this.#limit.hashMustExist) return seen;
    // Only an away server has the version that was begun. If that is outdated, there is no use in waiting.
    const { location } = await peek(directory, { name: want.name });
    const current = location?.content?.sha256;
    return current !== undefined && current !== want.sha256 ? { ...seen, state: "mismatch" } : seen;
  }

  /** Returns whether the job goes on without the away servers from now on. */
  #toleratesAway(): boolean {
    if (!this.#job.options.allowPartial || this.#want.tolerate) return false;
    const { name } = this.#want;
    this.#job.notice(`Taking what there is of ${quoted(name)}, though ${describeAway(this.away ?? [])}.`);
    this.#want = { ...this.#want, tolerate: "away" };
    return true;
  }

  async #withoutQueueing(directory: Connection): Promise<NoSlot | "away" | undefined> {
    const { state, starting, upstreamPending } = await this.#look(directory);
    if (state === "away") return this.#toleratesAway() ? undefined : state;
    // This is no queue: the directory will know the answer in a moment.
    if ((starting || upstreamPending) && state === "settling" && this.#job.waitLeftMs > 0) {
      await sleep(STARTING_POLL_MS, this.#limit.signal);
      return undefined;
    }
    // The answer may have changed since we were refused.
    if (state === "free" && this.#freeLooks++ < FREE_LOOKS_MAX) return undefined;
    if (state === "unknown" || state === "mismatch" || state === "avoided") return state;
    const { message } = refusal(state === "free" ? "busy" : state, this.#want.name);
    throw new DfrError("busy", `${message} ${REMEDIES.allowWaiting}`);
  }

  #judge({ state, position, starting, upstreamFault, upstreamPending }: Peek): Verdict {
    const job = this.#job;
    const { name } = this.#want;
    const nowMs = performance.now();
    const waitsForName = job.options.wait === true && (state === "away" || !this.#limit.listed);
    this.#unknownUntilMs ??= this.#limit.unknownUntilMs ?? nowMs + NEWS_MS;
    if (state === "busy") this.#unknownUntilMs = nowMs + RETURN_MS;
    if (state === "avoided" || (state === "mismatch" && this.#limit.hashMustExist)) return state;
    if (state === "away" && this.#toleratesAway()) return "again";
    if (starting && state === "settling" && job.waitLeftMs > 0) return { pauseMs: STARTING_POLL_MS };

    // Waiting helps only with a name that the upstream lacks, or an upstream that is down.
    if (upstreamFault && !["not-found", "unreachable"].includes(upstreamFault.kind)) return "unknown";
    if (upstreamFault?.kind === "unreachable" && waitsForName) job.noticeOnce(upstreamFault.message);

    const absent = state === "unknown" || state === "mismatch" || state === "away";
    const graceMs = Math.max(this.#unknownUntilMs, job.directory.reconnectedAtMs + RETURN_MS) - nowMs;
    if (absent && !waitsForName && (graceMs <= 0 || job.waitLeftMs <= 0)) return state;
    const [reason, what] = WAITS[state];
    if (job.waitLeftMs <= 0 && state === "away") return state;
    if (job.waitLeftMs <= 0 && starting) throw timeoutError(job, name, "the directory has just started");
    if (job.waitLeftMs <= 0)
      throw timeoutError(job, name, upstreamPending ? "its upstream has not given it yet" : what);
    if (!absent || waitsForName || Math.round(graceMs) > NEWS_MS) {
      const servers = state === "away" ? this.away?.map(formatAddress) : undefined;
      job.emit({
        type: "waiting",
        name,
        reason,
        position: reason === "queued" ? position : undefined,
        servers,
      });
    }
    const far = (absent && waitsForName) || (position ?? 0) > NEAR_POSITION;
    const pauseMs = Math.min(far ? FAR_POLL_MS : POLL_MS, job.waitLeftMs);
    return { pauseMs: absent && !waitsForName ? Math.min(pauseMs, graceMs) : pauseMs };
  }
}
