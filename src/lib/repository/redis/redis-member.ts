import * as v from "valibot";
import {
  Availability,
  type Grant,
  Location,
  Peek,
  Sharer,
  type Slot,
  type Want,
} from "../../codec/native/directory-messages.ts";
import { isKind } from "../../core/errors.ts";
import { Count } from "../../core/fields.ts";
import { canonicalName } from "../../core/names.ts";
import {
  changedIdError,
  limitError,
  type Member,
  type MemberEvents,
  type MemberLimits,
  notSharedError,
  OFFER_MS,
  type Refused,
  type Registration,
  type ServerFacts,
} from "../store.ts";
import { peerIndexes } from "../swarm.ts";
import { laneKey, tooManyLanes } from "../wait-queue.ts";
import { Registrations } from "./registrations.ts";
import type { Claim, Op } from "./shard.ts";
import type { Shards } from "./shards.ts";

interface Hold {
  readonly id: string;
  readonly server: string;
}

interface Wait {
  readonly id: string;
  /** Set once a slot is held for it. */
  cancelOffer?: () => void;
}

interface Share {
  readonly id: string;
  readonly swarm: string;
  /** The count of pieces shared out, as last seen. */
  claimed: number;
}

/** `full`: there was a slot, but the member may hold no more. */
const Taken = v.union([
  v.tuple([v.string(), Location, Count, v.boolean()]),
  v.picklist([...Availability.options.filter((state) => state !== "free"), "full"]),
]);
const Joined = v.union([v.number(), v.literal("full")]);
const Peeked = v.object({ ...Peek.entries, swarm: v.optional(v.tuple([Count, Count])) });
const Sharers = v.array(Sharer);

function holdClaim(id: string, key: string, copy: string): Claim {
  return { restore: () => ({ op: "hold", id, key, copy }) };
}

export class RedisMember implements Member {
  readonly #shards: Shards;
  readonly #limits: MemberLimits;
  readonly #events: MemberEvents;
  readonly #id: string;
  /** These three are keyed by the name as the client spells it. */
  readonly #holds = new Map<string, Hold[]>();
  readonly #waits = new Map<string, Wait>();
  readonly #shares = new Map<string, Share>();
  /** With those that are being asked for. */
  #holdCount = 0;
  #pruning: Promise<unknown> | undefined;
  #server: Registrations | undefined;
  #leaving = false;

  constructor(shards: Shards, { limits, events }: { limits: MemberLimits; events: MemberEvents }) {
    this.#shards = shards;
    this.#limits = limits;
    this.#events = events;
    this.#id = `member-${shards.newGlobalId()}`;
  }

  async announce(facts: ServerFacts): Promise<void> {
    if (this.#server && this.#server.facts.id !== facts.id) throw changedIdError();
    const onReplaced = (): void => this.#events.replaced?.();
    this.#server ??= new Registrations(facts, {
      shards: this.#shards,
      limits: this.#limits,
      onReplaced,
      onReview: this.#events.review,
    });
    try {
      await this.#server.announce(facts);
    } catch (error) {
      if (isKind(error, "busy")) {
        // The id is taken. The server may try another on this connection.
        await this.#server.depart({ forGood: true });
        this.#server = undefined;
      }
      throw error;
    }
  }

  leave(): void {
    this.#leaving = true;
  }

  async add(registration: Registration): Promise<void> {
    if (!this.#server?.has(registration.name)) await this.update([registration], []);
  }

  async update(registrations: Registration[], gone: string[]): Promise<void> {
    const [first] = registrations;
    if (first && !this.#server?.isAnnounced)
      await this.announce(this.#server?.facts ?? { id: this.#id, host: first.host, port: first.port });
    await this.#server?.update(registrations, gone);
  }

  async remove(name: string): Promise<boolean> {
    // With Redis down it is removed all the same: the rebuild leaves it out.
    return this.#server?.has(name) ? this.#server.update([], [name]).catch(() => true) : false;
  }

  obtain(want: Want): Promise<Grant | Refused> {
    return this.#take(want, { offered: false });
  }

  accept(want: Want): Promise<Grant | Refused> {
    return this.#take(want, { offered: true });
  }

  async #take(want: Want, { offered }: { offered: boolean }): Promise<Grant | Refused> {
    if (this.#holdCount >= this.#limits.slots) await this.#dropVoidHolds();
    const { name } = want;
    const shard = this.#shards.of(name);
    const [id, key] = [this.#shards.newId(), canonicalName(name)];
    const offer = offered && this.#waits.get(name)?.cancelOffer ? this.#endWait(name) : undefined;
    if (offer) shard.claims.delete(offer);
    const full = this.#holdCount++ >= this.#limits.slots || undefined;
    let taken: v.InferOutput<typeof Taken>;
    try {
      taken = await shard.ask({ op: "take", id, key, want, offer, full }, Taken);
    } finally {
      this.#holdCount--;
    }
    if (taken === "full") throw limitError("slots", this.#limits);
    if (typeof taken === "string") return taken;
    const [copy, location, copies, conflict] = taken;
    shard.claims.set(id, holdClaim(id, key, copy));
    const holds = this.#holds.get(name) ?? [];
    holds.push({ id, server: location.server });
    this.#holds.set(name, holds);
    this.#holdCount++;
    return { ...location, copies, ...(conflict && { conflict }) };
  }

  #dropVoidHolds(): Promise<unknown> {
    const check = async (name: string, hold: Hold): Promise<void> => {
      const held = await this.#shards.of(name).ask({ op: "holds", id: hold.id }, v.boolean());
      if (!held) await this.#dropHold(name, hold);
    };
    this.#pruning ??= Promise.all(
      [...this.#holds].flatMap(([name, holds]) => holds.map((hold) => check(name, hold))),
    ).finally(() => {
      this.#pruning = undefined;
    });
    return this.#pruning;
  }

  #dropHold(name: string, hold: Hold): Promise<boolean> {
    const holds = this.#holds.get(name) ?? [];
    const index = holds.indexOf(hold);
    if (index >= 0) this.#holdCount -= holds.splice(index, 1).length;
    if (holds.length === 0) this.#holds.delete(name);
    return this.#shards.of(name).drop(hold.id);
  }

  async release({ name, server }: Slot): Promise<boolean> {
    for (;;) {
      const hold = this.#holds.get(name)?.find((each) => server === undefined || each.server === server);
      if (!hold) return false;
      if (await this.#dropHold(name, hold)) return true;
    }
  }

  async wait(want: Want): Promise<void> {
    const { name } = want;
    if (this.#waits.has(name)) return;
    if (this.#waits.size >= this.#limits.waits) throw limitError("waits", this.#limits);
    const shard = this.#shards.of(name);
    const [id, key] = [this.#shards.newId(), canonicalName(name)];
    const wait: Wait = { id };
    let stamp: number | undefined;
    const restore = (): Op => ({ op: "wait", id, key, want, lane: laneKey(want), stamp });
    const onMail = (copy: string): void => {
      shard.claims.set(id, holdClaim(id, key, copy));
      wait.cancelOffer = this.#shards.options.clock.after(OFFER_MS, () => void this.cancelWait(name));
      this.#events.notify(want);
    };
    this.#waits.set(name, wait);
    shard.claims.set(id, { restore, onMail });
    try {
      const joined = await shard.ask(restore(), Joined);
      if (joined === "full") throw tooManyLanes();
      stamp = joined;
    } catch (error) {
      this.#endWait(name);
      shard.claims.delete(id);
      throw error;
    }
  }

  /** Returns the id of its claim. */
  #endWait(name: string): string | undefined {
    const wait = this.#waits.get(name);
    this.#waits.delete(name);
    wait?.cancelOffer?.();
    return wait?.id;
  }

  async decline(name: string): Promise<void> {
    if (this.#waits.get(name)?.cancelOffer) await this.cancelWait(name);
  }

  async cancelWait(name: string): Promise<void> {
    const id = this.#endWait(name);
    if (id) await this.#shards.of(name).drop(id);
  }

  async peek(want: Want): Promise<Peek> {
    const { name } = want;
    const shard = this.#shards.of(name);
    const share = this.#shares.get(name);
    const own = { ticket: this.#waits.get(name)?.id, share: share?.id };
    const { swarm, ...seen } = await shard.ask(
      { op: "peek", key: canonicalName(name), want, ...own },
      Peeked,
    );
    if (!swarm || !share) return seen;
    const indexes = peerIndexes(...swarm);
    const sharers = await shard.ask({ op: "sharers", swarm: share.swarm, indexes }, Sharers);
    return { ...seen, sharers: sharers.filter((sharer) => sharer.id !== this.#id) };
  }

  async share(name: string, sha256: string, place: Omit<Sharer, "id">): Promise<void> {
    await this.unshare(name);
    if (this.#shares.size >= this.#limits.slots) throw limitError("slots", this.#limits);
    const shard = this.#shards.of(name);
    const [id, key] = [this.#shards.newId(), canonicalName(name)];
    const share = { id, swarm: sha256 + key, claimed: 0 };
    const sharer = JSON.stringify({ id: this.#id, ...place });
    const restore = (): Op => ({ op: "share", id, key, sha256, sharer, claimed: share.claimed });
    await shard.ask(restore(), v.null());
    shard.claims.set(id, { restore });
    this.#shares.set(name, share);
  }

  async unshare(name: string): Promise<void> {
    const share = this.#shares.get(name);
    this.#shares.delete(name);
    if (share) await this.#shards.of(name).drop(share.id);
  }

  async claimPieces(name: string, count: number): Promise<number> {
    const share = this.#shares.get(name);
    if (!share) throw notSharedError();
    const first = await this.#shards.of(name).ask({ op: "claim", swarm: share.swarm, count }, Count);
    share.claimed = first + count;
    return first;
  }

  async close(): Promise<void> {
    // Queues first, or a slot freed below could be offered to this very member.
    await Promise.all([
      ...[...this.#waits.keys()].map((name) => this.cancelWait(name)),
      ...[...this.#shares.keys()].map((name) => this.unshare(name)),
      this.#server?.depart({ forGood: this.#leaving }),
      ...[...this.#holds].flatMap(([name, holds]) => [...holds].map((hold) => this.#dropHold(name, hold))),
    ]);
  }
}
