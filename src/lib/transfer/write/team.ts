import type { AwayServer } from "../../codec/native/away-messages.ts";
import type { ServerStatus } from "../../codec/native/directory-messages.ts";
import { describeAway } from "../../codec/native/refusals.ts";
import { formatAddress } from "../../core/address.ts";
import { REMEDIES } from "../../core/advice.ts";
import type { ErrorKind } from "../../core/errors.ts";
import { asDfrError, DfrError, isKind } from "../../core/errors.ts";
import { debug, debugError } from "../../core/log.ts";
import { quoted } from "../../core/names.ts";
import { plural } from "../../core/plural.ts";
import { backoffMs, sleep, within } from "../../core/time.ts";
import type { Placement } from "../../model/placement.ts";
import { describeFault } from "../locate/server-health.ts";
import type { WriteContext } from "./context.ts";

const TRIES_PER_SERVER = 3;
/** A smaller write is sent again faster than it is found. */
const RESUMED_BYTES_MIN = 8 * 1024 * 1024;
const ASKED_SERVERS_MAX = 16;
const ASK_MS_MAX = 2000;

/** A fault of the source, which no other server and no retry would mend. */
export class LocalFault extends DfrError {}

/** Too few servers have taken a write. */
export class Shortfall extends DfrError {
  /** What the first server that failed has thrown. Undefined if there were too few from the start. */
  readonly first: unknown;

  constructor(kind: ErrorKind, message: string, first?: unknown) {
    super(kind, message);
    this.first = first;
  }
}

export interface TeamPlan {
  readonly name: string;
  readonly placement: Placement<ServerStatus>;
  /** The write fails with fewer servers than this. */
  readonly required: number;
  /** It takes this many where they are there. */
  readonly wanted: number;
  /** The writable servers that are away. */
  readonly away: readonly AwayServer[];
}

/** The servers that one write goes to. One that fails is tried again, and then gives way to a spare. */
export class Team {
  members: ServerStatus[];
  /** False once bytes have gone by that cannot be sent again. */
  canRepeat = true;
  readonly #context: Pick<WriteContext, "signal" | "notice">;
  readonly #plan: TeamPlan;
  readonly #faults: DfrError[] = [];
  readonly #tries = new Map<ServerStatus, number>();
  #spares: ServerStatus[];
  #hasCommitted = false;

  /** Throws at once if there are too few servers. */
  constructor(context: Pick<WriteContext, "signal" | "notice">, plan: TeamPlan) {
    this.#context = context;
    this.#plan = plan;
    this.members = [...plan.placement.holders];
    this.#spares = [...plan.placement.spares];
    this.#fill();
    this.demandEnough();
  }

  /** Takes the servers that have part of a broken-off write before the other spares. `has` asks one. */
  async preferResuming(bytes: number, has: (server: ServerStatus) => Promise<boolean>): Promise<void> {
    const { holders, spares } = this.#plan.placement;
    if (bytes < RESUMED_BYTES_MIN || this.#spares.length === 0 || this.members.length === holders.length)
      return;
    const ask = (server: ServerStatus): Promise<unknown> =>
      within(ASK_MS_MAX, has(server)).catch((error) => debugError(`ask ${formatAddress(server)}`, error));
    const answers = await Promise.all(spares.slice(0, ASKED_SERVERS_MAX).map(ask));
    this.members = [...holders];
    this.#spares = [
      ...spares.filter((_, index) => answers[index]),
      ...spares.filter((_, index) => !answers[index]),
    ];
    this.#fill();
  }

  /** Runs `step` on these members at once. Resolves to false if it failed on any, which may have changed the members. */
  async each(
    step: (server: ServerStatus) => Promise<unknown>,
    servers: readonly ServerStatus[] = this.members,
  ): Promise<boolean> {
    const outcomes = await Promise.allSettled(servers.map(step));
    this.#context.signal.throwIfAborted();
    const failures = servers.flatMap((server, index) =>
      outcomes[index]?.status === "rejected" ? { server, error: outcomes[index].reason } : [],
    );
    await Promise.all(failures.map(({ server, error }) => this.#recover(server, error)));
    return failures.length === 0;
  }

  /** Runs `step` until it has worked on every member, those that join meanwhile too. Resolves to its results. */
  async all<Result>(step: (server: ServerStatus) => Promise<Result>): Promise<Map<ServerStatus, Result>> {
    const results = new Map<ServerStatus, Result>();
    const left = (): ServerStatus[] => this.members.filter((server) => !results.has(server));
    while (left().length > 0)
      await this.each(async (server) => results.set(server, await step(server)), left());
    return results;
  }

  /** For a server that cannot take the write, but is not at fault. Returns false if there is no spare for it. */
  replace(server: ServerStatus): boolean {
    if (this.#spares.length === 0 || this.#plan.placement.holders.includes(server)) return false;
    this.members = this.members.filter((each) => each !== server);
    this.#fill();
    return true;
  }

  /** Call it when every member has committed. Throws if they are too few, and otherwise tells what went wrong. */
  conclude(): void {
    const { name, wanted } = this.#plan;
    this.#hasCommitted = true;
    this.demandEnough();
    for (const { message } of this.#faults) this.#context.notice(`Trouble with ${quoted(name)}: ${message}`);
    if (this.lacking > 0)
      this.#context.notice(
        `${quoted(name)} is on ${this.members.length} of the ${wanted} servers that should have it. The rest follows when there is one to take it.`,
      );
  }

  get lacking(): number {
    return Math.max(0, this.#plan.wanted - this.members.length);
  }

  demandEnough(): void {
    const { name, required, placement, away } = this.#plan;
    if (this.members.length >= required) return;
    const faults = [
      ...placement.full.map(
        (server) => new DfrError("other", `${formatAddress(server)} has no room for it.`),
      ),
      ...this.#faults,
    ];
    const reached = this.#hasCommitted ? this.members.map(formatAddress) : [];
    const count = `${quoted(name)} reached ${reached.length} of ${plural(required, "server")}${reached.length > 0 ? ` (${reached.join(", ")})` : ""}`;
    if (faults.length === 0 && away.length > 0)
      throw new DfrError("unreachable", `${count}: ${describeAway(away)}.`);
    const [kind, ...otherKinds] = new Set(faults.map((fault) => fault.kind));
    const isTelling =
      reached.length === 0 &&
      otherKinds.length === 0 &&
      (kind === "denied" || kind === "unreachable" || kind === "corrupt");
    const why =
      faults.map(({ message }) => message).join(" ") ||
      `Only ${this.members.length} can take it: start more with ${REMEDIES.writableServer}.`;
    throw new Shortfall(isTelling ? kind : "other", `${count}. ${why}`, this.#faults[0]?.cause);
  }

  #fill(): void {
    this.members = [...this.members, ...this.#spares.splice(0, this.canRepeat ? this.lacking : 0)];
  }

  async #recover(server: ServerStatus, cause: unknown): Promise<void> {
    if (cause instanceof LocalFault) throw cause;
    const tries = (this.#tries.get(server) ?? 0) + 1;
    this.#tries.set(server, tries);
    if (this.canRepeat && isKind(cause, "unreachable") && tries < TRIES_PER_SERVER) {
      debug(() => `Trying ${formatAddress(server)} again: ${cause.message}`);
      return sleep(backoffMs(tries + 1, 1000), this.#context.signal);
    }
    const error = asDfrError(cause);
    this.#faults.push(new DfrError(error.kind, describeFault(formatAddress(server), error), cause));
    this.members = this.members.filter((each) => each !== server);
    this.#fill();
  }
}
