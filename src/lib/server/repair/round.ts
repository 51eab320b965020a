import { Command } from "../../codec/native/codes.ts";
import type { ServerStatus } from "../../codec/native/directory-messages.ts";
import { commandBatches } from "../../codec/native/directory-messages.ts";
import { type RestoreFiles, RestoreFilesReply } from "../../codec/native/repair-messages.ts";
import { errorOf } from "../../codec/native/staging-messages.ts";
import { formatAddress } from "../../core/address.ts";
import { required } from "../../core/assert.ts";
import { asDfrError, type DfrError, isKind, messageOf } from "../../core/errors.ts";
import { debug, debugError } from "../../core/log.ts";
import { isManifestName, quoted } from "../../core/names.ts";
import { plural } from "../../core/plural.ts";
import { appendTo } from "../../core/tasks.ts";
import { planRepair, type View } from "../../model/repair.ts";
import { type RepairContext, type Sighting, sight, withPool } from "./context.ts";
import type { Restorer } from "./restorer.ts";
import { dropSurplus } from "./surplus.ts";

export interface RoundOptions {
  readonly cause: Exclude<View["cause"], "loss">;
  readonly restorer: Restorer;
  readonly signal: AbortSignal;
  /** For a name that should be looked at again soon. */
  later(name: string): void;
  /** For a name that lacks copies which no server can take. `refusal` is the last one, if any was asked. */
  short?(name: string, refusal: string | undefined): void;
  /** For a name that needs nothing more. */
  fine?(name: string): void;
  /** Asked between the less urgent batches. True ends the round. */
  isOvertaken?(): boolean;
}

/** What has been tried for one name. */
interface Tries {
  readonly passedOver: Set<string>;
  refusal?: string;
}

/** Sends `restore_files`, and waits until the other server is done. */
export function askServer(
  context: RepairContext,
  server: ServerStatus,
  request: Partial<RestoreFiles>,
  signal: AbortSignal,
): Promise<RestoreFilesReply> {
  return withPool(context, signal, (pool) =>
    pool.with(server, (connection) => connection.call(Command.restoreFiles, request, RestoreFilesReply)),
  );
}

/** Carries out the repair policy for some names, once. */
export class Round {
  readonly #context: RepairContext;
  readonly #options: RoundOptions;
  /** Names that have to wait for more urgent ones, by how many copies they have. */
  readonly #deferred = new Map<number, string[]>();
  readonly #homesDone = new Set<string>();
  /** Servers that did not answer. They are not asked again in this round. */
  readonly #silent = new Map<string, DfrError>();
  /** The first refusal of each server that was meant for good, by its address. */
  readonly refusals = new Map<string, string>();

  constructor(context: RepairContext, options: RoundOptions) {
    this.#context = context;
    this.#options = options;
  }

  /** Names with one copy are repaired as they are met, and the others afterwards, the fewest first. */
  async run(names: Iterable<string>): Promise<void> {
    for (const batch of commandBatches(names)) await this.#work(batch, 1);
    while (this.#deferred.size > 0) {
      const copies = Math.min(...this.#deferred.keys());
      const waiting = this.#deferred.get(copies) ?? [];
      this.#deferred.delete(copies);
      for (const batch of commandBatches(waiting)) {
        if (this.#options.isOvertaken?.()) return;
        await this.#work(batch, copies);
      }
    }
  }

  #causeFor(name: string, cause: View["cause"]): View["cause"] {
    const { catalog, records } = this.#context.volume;
    const isGone = !catalog.get(name) && !catalog.otherAt(name);
    const hasLost =
      records.store.entryOf(name) !== undefined && (isGone || catalog.get(name)?.damaged !== undefined);
    return hasLost && cause !== "retire" ? "loss" : cause;
  }

  /** Plans and acts until nothing more can be done. Each pass passes a server over, so it ends. */
  async #work(batch: string[], copiesMax: number, cause = this.#options.cause): Promise<void> {
    const context = this.#context;
    const { signal, later, short, fine } = this.#options;
    const tries = new Map<string, Tries>();
    for (let names = batch; names.length > 0; ) {
      signal.throwIfAborted();
      const retiring = cause === "retire" ? context.link()?.id : undefined;
      const asked = names;
      const sighting = await context.volume.traffic.repairPace.step(
        () => sight(context, asked, retiring),
        signal,
      );
      const copies = new Map<string, string[]>();
      const drops = new Map<string, string[]>();
      const homes = new Set<string>();
      const open: string[] = [];
      for (const subject of sighting.subjects) {
        const { name, home } = subject;
        const { passedOver, refusal } = tries.get(name) ?? {};
        const plan = planRepair(subject, { ...sighting, cause: this.#causeFor(name, cause), passedOver });
        if (plan.again) later(name);
        if (plan.action === "short") short?.(name, refusal);
        if (plan.action === "none" || plan.action === "drop") fine?.(name);
        if (plan.action === "drop") for (const id of plan.servers) appendTo(drops, id, name);
        if (plan.action !== "copy") continue;
        if (plan.copies > copiesMax) appendTo(this.#deferred, plan.copies, name);
        else {
          open.push(name);
          if (home && !this.#homesDone.has(home.name)) homes.add(home.name);
          if (isManifestName(name)) this.#homesDone.add(name);
          for (const id of plan.targets) appendTo(copies, id, name);
        }
      }
      await this.#drop(drops, sighting);
      names = open;
      // A folder goes as a whole where it can. What is still short afterwards goes file by file.
      for (const home of homes) this.#homesDone.add(home);
      for (const some of commandBatches(homes))
        await this.#work(some, Number.POSITIVE_INFINITY, cause === "survey" ? "change" : cause);
      if (homes.size > 0) continue;
      const busy = new Set<string>();
      await Promise.all(
        Array.from(copies, ([id, some]) => this.#copy(id, some, { sighting, retiring, tries, busy })),
      );
      for (const name of busy) later(name);
      names = open.filter((name) => !busy.has(name));
    }
  }

  async #copy(
    id: string,
    names: string[],
    pass: { sighting: Sighting; retiring?: string; tries: Map<string, Tries>; busy: Set<string> },
  ): Promise<void> {
    const { restorer, signal } = this.#options;
    const { sighting, retiring, tries, busy } = pass;
    const server = required(sighting.fleet.get(id), "the chosen server");
    const address = formatAddress(server);
    debug(
      () => `Asking ${address} to restore ${plural(names.length, "name")}, from ${quoted(names[0] ?? "")}.`,
    );
    const request = { names, retiring, surplus: [], tombstones: [] };
    let errorAt: (index: number) => DfrError | undefined;
    try {
      if (this.#silent.has(id)) throw this.#silent.get(id);
      const { failed } = await (id === sighting.self
        ? restorer.restore(request, signal)
        : askServer(this.#context, server, request, signal));
      const errors = new Map(failed.map((failure) => [failure.id, errorOf(failure)]));
      errorAt = (index) => errors.get(index);
    } catch (error) {
      signal.throwIfAborted();
      if (isKind(error, "unreachable")) this.#silent.set(id, error);
      errorAt = () => asDfrError(error);
    }
    for (const [index, name] of names.entries()) {
      const error = errorAt(index);
      const tried = tries.get(name) ?? { passedOver: new Set() };
      tries.set(name, tried);
      tried.passedOver.add(id);
      if (!error) continue;
      if (isKind(error, "busy", "settling", "changed")) busy.add(name);
      else {
        tried.refusal = `${address}: ${messageOf(error)}`;
        if (!this.refusals.has(address)) this.refusals.set(address, messageOf(error));
      }
    }
  }

  /** Each server decides about its own copies, so the others are only told to look. */
  async #drop(drops: ReadonlyMap<string, string[]>, { self, fleet }: Sighting): Promise<void> {
    const { signal, later } = this.#options;
    for (const [id, surplus] of drops) {
      if (id === self) for (const name of await dropSurplus(this.#context, surplus, signal)) later(name);
      else {
        await askServer(this.#context, required(fleet.get(id), "the holder"), { surplus }, signal).catch(
          (error) => debugError("point out surplus copies", error),
        );
      }
    }
  }
}
