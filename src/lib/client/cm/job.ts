import type { Event } from "../../codec/cm/events.ts";
import { DfrError, isKind, messageOf } from "../../core/errors.ts";
import { quoted } from "../../core/names.ts";
import { retry } from "../../core/time.ts";
import type { ProgressEvent, WaitOptions, WaitReason } from "../../transfer/types.ts";
import type { CmLogin } from "./address.ts";
import { CmSession, SILENCE_MS } from "./session.ts";

const RETRY_MS_MAX = 1000;
/** Enough for a server to notice that the last run has gone. */
const DUPLICATE_LOGIN_MS = 3000;

export interface CmOptions extends WaitOptions {
  readonly login: CmLogin;
  /** `true` also waits for a name that does not exist yet; `false` never waits for a slot. */
  readonly wait?: boolean;
  /** Go on from the bytes that are there, even if nothing can show that they are of the same file. */
  readonly resume?: boolean;
}

/** One file's transfer: its login, its timeout and its progress events. CM has no queue, so a wait is a series of requests. */
export class CmJob {
  readonly name: string;
  readonly options: CmOptions;
  readonly signal: AbortSignal;
  #movedAtMs = performance.now();

  constructor(name: string, options: CmOptions) {
    this.name = name;
    this.options = options;
    this.signal = options.signal ?? new AbortController().signal;
  }

  /** What is left of the timeout, which counts only time in which no bytes move. */
  get #timeLeftMs(): number {
    return (this.options.timeoutMs ?? Number.POSITIVE_INFINITY) - (performance.now() - this.#movedAtMs);
  }

  emit(event: ProgressEvent): void {
    this.options.onProgress?.(event);
  }

  notice(message: string): void {
    this.emit({ type: "notice", message });
  }

  progress(bytes: number, size: number): void {
    this.#movedAtMs = performance.now();
    this.emit({ type: "progress", name: this.name, bytes, size });
  }

  async withSession<T>(work: (session: CmSession) => Promise<T>): Promise<T> {
    const { login, wait } = this.options;
    const untilMs = performance.now() + DUPLICATE_LOGIN_MS;
    const session = await this.retrying(
      () => CmSession.open(login, this.signal),
      (error) => (isKind(error, "busy") && (wait ?? performance.now() < untilMs) ? "queued" : undefined),
    );
    try {
      return await work(session);
    } finally {
      await session.close();
    }
  }

  /** Tries again for as long as `reasonToWait` gives one, and the timeout allows. */
  async retrying<T>(
    attempt: () => Promise<T>,
    reasonToWait: (error: unknown) => WaitReason | undefined,
  ): Promise<T> {
    const pacing = { pauseMsMax: RETRY_MS_MAX, signal: this.signal, leftMs: () => this.#timeLeftMs };
    const { result } = await retry(pacing, async () => {
      try {
        return { result: await attempt() };
      } catch (error) {
        const reason = reasonToWait(error);
        if (!reason) throw error;
        if (this.#timeLeftMs <= 0) throw this.#timedOut(messageOf(error));
        this.emit({ type: "waiting", name: this.name, reason });
        return undefined;
      }
    });
    return result;
  }

  /** A stock server answers only when its application has decided, which may be never. */
  async permit<K extends "REPLY_PERMIT_PULL_FILE" | "REPLY_PERMIT_PUSH_FILE">(
    session: CmSession,
    kind: K,
  ): Promise<Event<K>> {
    const ms = this.options.timeoutMs === undefined ? SILENCE_MS : Math.max(RETRY_MS_MAX, this.#timeLeftMs);
    const reply = await session.next([kind], { ms, signal: this.signal });
    if (reply) return reply;
    throw new Unanswered(
      "busy",
      `${session.label} has neither permitted nor refused ${quoted(this.name)} in time.`,
    );
  }

  #timedOut(why: string): DfrError {
    return new DfrError("busy", `Gave up waiting for ${quoted(this.name)}. ${why}`);
  }
}

/** Asking again would only add a second request to the first. */
export class Unanswered extends DfrError {}
