import * as v from "valibot";
import { formatAddress } from "../../core/address.ts";
import { DfrError } from "../../core/errors.ts";
import { rankOf, rankOfCopy, rankOfTombstone } from "../../model/order.ts";
import {
  idTakenError,
  limitError,
  type MemberEvents,
  type MemberLimits,
  type Registration,
  type ServerFacts,
} from "../store.ts";
import { STEP } from "./script.ts";
import { type Claim, type Op, type Shard, STORE_DOWN } from "./shard.ts";
import { type Shards, type Spelled, spelled } from "./shards.ts";

/** `id` names this copy for as long as it stays registered. */
type Placed = Registration & { readonly id: string };

interface Change {
  readonly files: object[];
  readonly gone: Spelled[];
}

const Stamp = v.union([v.number(), v.literal(false), v.literal("taken")]);

/** The members of an object as JSON, for the script to splice into its replies unread. */
function members(object: object): string {
  return JSON.stringify(object).slice(1, -1);
}

function textsOf(facts: ServerFacts): { door: string; facts: string } {
  const { id, httpPort, tls } = facts;
  return { door: members({ server: id, httpPort, tls }), facts: members(facts) };
}

/** Takes the next few as the script wants them. Returns none at the end. */
function nextFiles(names: Iterator<Placed> | undefined): object[] {
  const files: object[] = [];
  for (let next = names?.next(); next && !next.done; next = names?.next()) {
    if (files.push(fileOf(next.value)) === STEP) break;
  }
  return files;
}

function fileOf({
  id,
  name,
  host,
  port,
  maxClients,
  content,
  settling,
  busy = 0,
  tombstone,
}: Placed): object {
  if (tombstone)
    return {
      ...spelled(name),
      id,
      max: 0,
      busy,
      rank: rankOfTombstone(tombstone),
      note: tombstone.entry && (rankOfCopy(tombstone.entry) ?? ""),
      json: members({ tombstone }),
    };
  const { sha256, size, damaged, executable } = content ?? {};
  const json = members({ host, port, content });
  return {
    ...spelled(name),
    id,
    max: maxClients,
    busy,
    settling,
    rankMs: content && rankOf(content),
    executable,
    sha256,
    size,
    damaged,
    json,
    rank: rankOfCopy(content),
  };
}

/** What one connection has registered. It is kept here too, because Redis may lose it. */
export class Registrations implements Claim {
  facts: ServerFacts;
  readonly #shards: Shards;
  readonly #limits: MemberLimits;
  readonly #onReplaced: () => void;
  readonly onReview: MemberEvents["review"];
  readonly #id: string;
  readonly #placed = new Map<Shard, Map<string, Placed>>();
  #count = 0;
  /** Orders the connections of one server. Absent until Redis has heard of this one. */
  #stamp: number | undefined;
  #departed = false;
  /** A server that was told "try again" hangs up, and is soon back. */
  #toldToRetry = false;

  constructor(
    facts: ServerFacts,
    options: { shards: Shards; limits: MemberLimits; onReplaced(): void; onReview?(name: string): void },
  ) {
    this.onReview = options.onReview;
    this.facts = facts;
    this.#shards = options.shards;
    this.#limits = options.limits;
    this.#onReplaced = options.onReplaced;
    this.#id = options.shards.newId();
    for (const shard of options.shards.all) shard.claims.set(this.#id, this);
  }

  get isAnnounced(): boolean {
    return this.#stamp !== undefined;
  }

  has(name: string): boolean {
    return this.#placed.get(this.#shards.of(name))?.has(name) === true;
  }

  async announce(facts: ServerFacts): Promise<void> {
    if (this.#departed) return;
    const { first, all } = this.#shards;
    const before = this.facts;
    this.facts = facts;
    if (this.#stamp === undefined) {
      await this.#announceTo([first]);
      this.#shards.forgetAway.get(facts.id)?.();
      await this.#announceTo(all.slice(1));
    } else {
      const same = (["loading", "httpPort", "tls"] as const).every((fact) => facts[fact] === before[fact]);
      await this.#announceTo(same ? [first] : all);
    }
  }

  async #announceTo(shards: readonly Shard[]): Promise<void> {
    if (this.#departed) return;
    const op = this.#announcement();
    for (const stamp of await this.#answers(shards.map((shard) => shard.ask(op, Stamp)))) {
      if (stamp === "taken") throw idTakenError();
      if (stamp === false) this.onMail();
      else this.#stamp = stamp;
    }
  }

  #announcement(): Op {
    const { id, loading, instance, returning } = this.facts;
    const texts = textsOf(this.facts);
    const process = { instance, returning, address: formatAddress(this.facts) };
    return { op: "announce", id: this.#id, server: id, stamp: this.#stamp, loading, ...process, ...texts };
  }

  async #answers<T>(asked: Promise<T>[]): Promise<T[]> {
    this.#toldToRetry = true;
    const answers = await Promise.all(asked);
    this.#toldToRetry = false;
    return answers;
  }

  /** Resolves to whether this connection still speaks for the server. */
  async update(registrations: readonly Registration[], gone: readonly string[]): Promise<boolean> {
    if (this.#departed) return false;
    const changes = new Map<Shard, Change>();
    const changeAt = (shard: Shard): Change => {
      if (!changes.has(shard)) changes.set(shard, { files: [], gone: [] });
      return changes.get(shard) as Change;
    };
    for (const name of gone) {
      const shard = this.#shards.of(name);
      if (!this.#placed.get(shard)?.delete(name)) continue;
      this.#count--;
      changeAt(shard).gone.push(spelled(name));
    }
    let refusal: DfrError | undefined;
    for (const registration of registrations) {
      const shard = this.#shards.of(registration.name);
      const placed = shard.fault ? new DfrError("unreachable", STORE_DOWN) : this.#place(shard, registration);
      if (placed instanceof DfrError) {
        refusal = placed;
        break;
      }
      changeAt(shard).files.push(fileOf(placed));
    }
    const answers = await this.#answers(Array.from(changes, ([shard, change]) => this.#tell(shard, change)));
    this.#toldToRetry = refusal?.kind === "unreachable";
    if (refusal) throw refusal;
    return !answers.includes(false);
  }

  #place(shard: Shard, registration: Registration): Placed | DfrError {
    const names = this.#placed.get(shard) ?? new Map<string, Placed>();
    this.#placed.set(shard, names);
    const old = names.get(registration.name);
    if (!old && this.#count >= this.#limits.names) return limitError("names", this.#limits);
    if (!old) this.#count++;
    const { name, maxClients, content, settling, busy, tombstone } = registration;
    const { host, port } = old ?? registration;
    const id = old?.id ?? this.#shards.newGlobalId();
    const placed = { id, name, host, port, maxClients, content, settling, busy, tombstone };
    names.set(name, placed);
    return placed;
  }

  #tell(shard: Shard, change: Change): Promise<boolean> {
    const op = { op: "update", id: this.#id, server: this.facts.id, ...change };
    return shard.ask(op, v.boolean(), change.files.length + change.gone.length);
  }

  restore(): Op | undefined {
    return this.isAnnounced ? this.#announcement() : undefined;
  }

  async restoreNames(shard: Shard): Promise<void> {
    const names = this.#placed.get(shard)?.values();
    while (names && !this.#departed) {
      // Each batch is read as it is sent, so it cannot undo a change that came meanwhile.
      const files = nextFiles(names);
      if (files.length === 0) return;
      await this.#tell(shard, { files, gone: [] });
    }
  }

  /** Redis may lose the copies of a server that is away, and then only this directory can put them back. */
  #keepWhileAway(): void {
    const { all, options, forgetAway } = this.#shards;
    const { clock, awayMs } = options;
    const [id, server, sinceMs] = [this.#shards.newId(), this.facts.id, clock.nowMs()];
    const texts = textsOf(this.facts);
    const placed = new Map(this.#placed);
    const restoreNames = async (shard: Shard): Promise<void> => {
      const names = placed.get(shard)?.values();
      for (let files = nextFiles(names); files.length > 0 && shard.claims.has(id); files = nextFiles(names)) {
        const op = { op: "recall", id, server, agoMs: Math.round(clock.nowMs() - sinceMs), files, ...texts };
        if (!(await shard.ask(op, v.boolean(), files.length))) return;
      }
    };
    const forget = (): void => {
      cancelTimer();
      forgetAway.delete(server);
      for (const shard of all) shard.claims.delete(id);
    };
    const cancelTimer = clock.after(awayMs, forget);
    forgetAway.get(server)?.();
    forgetAway.set(server, forget);
    for (const shard of all) shard.claims.set(id, { restore: () => undefined, restoreNames });
  }

  /** A newer connection has this server's id. */
  onMail(): void {
    if (this.#departed) return;
    this.#placed.clear();
    void this.depart({ forGood: false });
    this.#onReplaced();
  }

  async depart({ forGood }: { forGood: boolean }): Promise<void> {
    if (this.#departed) return;
    this.#departed = true;
    if (!forGood && this.facts.instance !== undefined && this.#placed.size > 0) this.#keepWhileAway();
    this.#placed.clear();
    const backWithinMs = this.#toldToRetry ? this.#shards.options.graceMs : undefined;
    const op = { op: "depart", id: this.#id, server: this.facts.id, backWithinMs, forGood };
    await Promise.allSettled(
      this.#shards.all.map((shard) => {
        shard.claims.delete(this.#id);
        return shard.ask(op, v.null());
      }),
    );
  }
}
