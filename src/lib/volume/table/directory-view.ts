import type * as v from "valibot";
import { Command } from "../../codec/native/codes.ts";
import {
  BATCH_NAMES_MAX,
  commandBatches,
  ListReply,
  RepositoryStatus,
} from "../../codec/native/directory-messages.ts";
import { LookUpReply } from "../../codec/native/record-messages.ts";
import { Condition } from "../../core/condition.ts";
import { DfrError } from "../../core/errors.ts";
import { debugError, type Log } from "../../core/log.ts";
import { childName, pathIn } from "../../core/names.ts";
import { within } from "../../core/time.ts";
import { RENEWING, renewersIn } from "../../model/change.ts";
import type { Traces } from "../../model/entry.ts";
import { isAlias, NO_TRACES, withNotes } from "../../model/entry.ts";
import type { Clocks } from "../../model/lifetimes.ts";
import { current } from "../../model/order.ts";
import type { Present } from "../../model/version.ts";
import type { Connection } from "../../net/native/connection.ts";

const ANSWER_WAIT_MS = 3000;
/** For a directory to restart, and hear from its servers again. */
const RECOVERY_MS = 4000;
/** Enough for a server to tell of some million ranks. */
const RENEWING_WAIT_MS = 60_000;
const RECOVERY_POLL_MS = 100;
const CLOCK_WARNING_MS = 5 * 60_000;

export interface Findings {
  /** One for each name. */
  readonly found: readonly Traces[];
  readonly loading: boolean;
  readonly starting: boolean;
}

/** How the volume asks the directory about names and the time. The announcer keeps it connected. */
export class DirectoryView {
  readonly changed = new Condition();
  /** `older` is a directory without the feature `records`. */
  state: "connecting" | "connected" | "older" | "lost" = "connecting";
  /** The directory has heard of all our files, and so has asked for every review that is due. */
  isRegistered = false;
  /** The id under which the directory knows this server. */
  self: string | undefined;
  readonly #log: Log;
  #connection: Connection | undefined;
  /** The directory's time of day, less our monotonic clock. */
  #offsetMs: number | undefined;
  #hasWarned = false;
  #recoveredByMs = 0;

  constructor(log: Log) {
    this.#log = log;
  }

  get clocks(): Clocks {
    const ownMs = Date.now();
    if (this.state === "older") return { ownMs, directoryMs: ownMs };
    return {
      ownMs,
      directoryMs: this.#offsetMs === undefined ? undefined : this.#offsetMs + performance.now(),
    };
  }

  get hasNotes(): boolean {
    return this.#connection?.supports("notes") === true;
  }

  connected(connection: Connection): void {
    this.#connection = connection.supports("records") ? connection : undefined;
    this.#enter(this.#connection ? "connected" : "older");
  }

  lost({ forGood = false } = {}): void {
    if (forGood) this.#recoveredByMs = 0;
    else if (this.#connection) this.#recoveredByMs = performance.now() + RECOVERY_MS;
    this.#connection = undefined;
    this.#enter("lost");
  }

  registered(): void {
    this.isRegistered = true;
    this.changed.notify();
  }

  #enter(state: DirectoryView["state"]): void {
    this.state = state;
    this.isRegistered = false;
    this.changed.notify();
  }

  /** Resolves to undefined if no directory can answer now. With no names, it only reads the directory's state. */
  async find(names: readonly string[]): Promise<Findings | undefined> {
    await this.changed.until(() => this.state !== "connecting", ANSWER_WAIT_MS);
    const found: Traces[] = [];
    let [loading, starting] = [false, false];
    for (let rest of names.length > 0 ? commandBatches(names) : [[]]) {
      do {
        const reply = await this.#ask(rest);
        if (!reply || reply.found.length > rest.length || (reply.found.length === 0 && rest.length > 0))
          return undefined;
        for (const traces of reply.found) found.push(traces ? withNotes(traces) : NO_TRACES);
        loading ||= reply.loading === true;
        starting ||= reply.starting === true;
        rest = rest.slice(reply.found.length);
      } while (rest.length > 0);
    }
    return { found, loading, starting };
  }

  /** As `find`, for folders' tombstones. It waits for those that are `RENEWING`, and leaves out any that stays so. */
  async findSettled(names: readonly string[], signal?: AbortSignal): Promise<Findings | undefined> {
    const untilMs = performance.now() + RENEWING_WAIT_MS;
    for (;;) {
      const findings = await this.find(names);
      const renewers = new Set(findings?.found.flatMap(renewersIn));
      if (!findings || renewers.size === 0) return findings;
      const { servers } = await this.#call(Command.status, {}, RepositoryStatus);
      // One that is away finishes its removal when it is back.
      if (performance.now() > untilMs || !servers.some(({ id }) => renewers.has(id))) {
        const found = findings.found.map((traces) => ({
          ...traces,
          tombstones: traces.tombstones.filter(({ tombstone }) => tombstone.claim !== RENEWING),
        }));
        return { ...findings, found };
      }
      await this.changed.wait(RECOVERY_POLL_MS, signal);
    }
  }

  /** For the questions that decide on a new name. They are asked again if the directory is lost meanwhile. */
  async consult<T>(ask: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    await this.untilRecovered(signal);
    const connection = this.#connection;
    const answer = await ask();
    if (connection === this.#connection) return answer;
    await this.untilRecovered(signal);
    return ask();
  }

  /** Waits a moment for a directory that has just been lost. Without it, a new name could clash with one on another server. */
  async untilRecovered(signal?: AbortSignal): Promise<void> {
    while (performance.now() < this.#recoveredByMs) {
      const findings = this.isRegistered ? await this.find([]) : undefined;
      if (this.state === "older" || (findings && !findings.starting && !findings.loading))
        this.#recoveredByMs = 0;
      else await this.changed.wait(RECOVERY_POLL_MS, signal);
    }
  }

  /** Whether the directory knows of any other server. False also if it cannot tell of their entries. */
  async hasOthers(): Promise<boolean> {
    const status = this.hasNotes ? await this.#call(Command.status, {}, RepositoryStatus) : undefined;
    return status !== undefined && status.servers.length + (status.away?.length ?? 0) > 1;
  }

  /** The current entries in a folder, in listing order. With `onlyOthers`, those that differ on some other server. */
  async *entriesIn(
    folder: string,
    { onlyOthers = false, limit = BATCH_NAMES_MAX } = {},
  ): AsyncGenerator<Present> {
    const shows = {
      settling: true,
      away: true,
      manifests: true,
      records: true,
      notes: true,
      locations: true,
    };
    const query = {
      ...shows,
      prefix: childName(folder, ""),
      limit,
      unlike: onlyOthers ? this.self : undefined,
    };
    for (let after: string | undefined; this.hasNotes; query.limit = BATCH_NAMES_MAX) {
      const page = await this.#call(Command.list, { ...query, after }, ListReply);
      for (const { name, entry, locations = [], awayCopies = [] } of page.files) {
        const files = [...locations, ...awayCopies].filter(({ content }) => !isAlias(content));
        if (entry ? entry.kind !== "skipped" : files.length > 0)
          yield { path: pathIn(folder, name), content: entry ?? current(files)?.content };
      }
      after = page.next;
      if (after === undefined) return;
    }
  }

  async #call<T>(code: number, request: object, schema: v.GenericSchema<unknown, T>): Promise<T> {
    const asking = this.#connection
      ?.call(code, request, schema)
      .catch((error) => debugError("ask the directory", error));
    const reply = asking && (await within(ANSWER_WAIT_MS, asking));
    if (reply) return reply;
    throw new DfrError(
      "unreachable",
      "The server has lost its directory, and cannot tell what other servers hold. Try again.",
    );
  }

  async #ask(names: readonly string[]): Promise<LookUpReply | undefined> {
    try {
      const asking = this.#connection?.call(Command.lookUp, { names }, LookUpReply);
      const reply = asking && (await within(ANSWER_WAIT_MS, asking));
      if (reply) this.#learnTime(reply.nowMs);
      return reply;
    } catch (error) {
      debugError("ask the directory about names", error);
      return undefined;
    }
  }

  #learnTime(directoryMs: number): void {
    this.#offsetMs = directoryMs - performance.now();
    const apartMs = Math.abs(directoryMs - Date.now());
    if (apartMs > CLOCK_WARNING_MS && !this.#hasWarned) {
      this.#log.warn(
        `This machine's clock and the directory's are ${Math.round(apartMs / 60_000)} minutes apart. ` +
          "Files expire by the slower one. Set the clocks.",
        { event: "clock" },
      );
    }
    this.#hasWarned = apartMs > CLOCK_WARNING_MS;
  }
}
