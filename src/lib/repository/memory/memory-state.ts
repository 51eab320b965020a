import type { AwayServer } from "../../codec/native/away-messages.ts";
import type { Want } from "../../codec/native/directory-messages.ts";
import { required } from "../../core/assert.ts";
import { canonicalName, isManifestName } from "../../core/names.ts";
import type { Clock } from "../../core/time.ts";
import type { Content, Copy, Traces } from "../../model/entry.ts";
import { rankOfCopy } from "../../model/order.ts";
import { countingCopies, fittingCopies, leastLoaded, neededAway } from "../choice.ts";
import { type AwayTiming, OFFER_MS, type Refused, type Registration } from "../store.ts";
import { isTombstoneKey, nameOfKey, tombstoneKey } from "../tombstones.ts";
import type { WaitQueue } from "../wait-queue.ts";
import { type Absence, type Client, Entry, type Hold, Placement, type Server } from "./records.ts";
import { outranked, tracesOf, uncovered, uncoveredNotes } from "./removals.ts";
import { Servers } from "./servers.ts";
import { SortedNames } from "./sorted-names.ts";
import { SplitMap } from "./split-map.ts";
import { StartUp } from "./start-up.ts";

/** Locations of a departed server that are cleared in one go, before other clients get a turn. */
const SWEEP_NAMES = 2000;

/** A server repeats a file's content whenever its count of busy slots changes. */
function isUnchanged(before: Content | undefined, now: Content | undefined): boolean {
  return before === undefined ? now === undefined : JSON.stringify(before) === JSON.stringify(now);
}

function isInUse(placement: Placement): boolean {
  return placement.slotsInUse > 0 && !placement.owner.departed;
}

/**
 * The repository's state, and the steps that keep its one invariant: no slot is free while a
 * waiter could use it. So a newcomer may take any free slot without passing anybody.
 */
export class MemoryState {
  readonly names = new SortedNames();
  /** The names that have a link, a folder or a lost entry. */
  readonly noted = new SortedNames();
  readonly servers: Servers;
  readonly startUp: StartUp;
  /** Entries with a slot in use, a queue or a swarm. */
  readonly active = new Set<Entry>();
  /** How many of `names` are manifests. */
  manifests = 0;
  /** Counts the changes that a listing could show. */
  revision = 0;
  readonly #entries = new SplitMap<Entry>();
  readonly #clock: Clock;
  #tombstones = 0;

  constructor(clock: Clock, timing: AwayTiming) {
    this.#clock = clock;
    const changed = (): void => this.#refreshAll();
    this.servers = new Servers(clock, timing.awayMs, { changed, forget: (server) => this.#forget(server) });
    this.startUp = new StartUp(clock, timing, changed);
  }

  get loading(): boolean {
    return this.servers.loading || this.startUp.isOn;
  }

  get entryCount(): number {
    return this.#entries.size;
  }

  find(name: string): Entry | undefined {
    const key = canonicalName(name);
    return this.#entries.partOf(key).get(key);
  }

  findOrAdd(name: string): Entry {
    const key = canonicalName(name);
    const entries = this.#entries.partOf(key);
    let entry = entries.get(key);
    if (!entry) {
      entry = new Entry(key);
      entries.set(key, entry);
    }
    return entry;
  }

  /** Called at each announcement of a server that knows the extensions. */
  sawServer(server: Server): void {
    const wasOn = this.startUp.isOn;
    this.startUp.saw(server.facts);
    if (wasOn && !this.startUp.isOn) this.#refreshAll();
  }

  #refreshAll(): void {
    this.revision++;
    for (const entry of [...this.active]) this.refresh(entry);
  }

  #forget(server: Server): void {
    this.revision++;
    // An older copy elsewhere may now be the one to hand out, and its waiters must not wait for the sweep.
    const few = server.placements.length < this.active.size;
    for (const entry of few ? server.placements.map((each) => each.entry) : [...this.active])
      this.refresh(entry);
    const sweep = (): void => {
      for (let swept = 0; swept < SWEEP_NAMES; swept++) {
        const last = server.placements.at(-1);
        if (!last) return;
        this.unplace(last);
      }
      this.#clock.after(0, sweep);
    };
    sweep();
  }

  place(server: Server, registration: Registration): void {
    const entry = this.findOrAdd(registration.name);
    const placement =
      entry.copyOf(server, registration.name) ?? this.#addPlacement(entry, server, registration);
    const settling = registration.settling === true;
    if (placement.settling !== settling || !isUnchanged(placement.content, registration.content))
      this.revision++;
    server.slotsInUse += (registration.busy ?? 0) - placement.busy;
    placement.maxClients = registration.maxClients;
    placement.content = registration.content;
    placement.settling = settling;
    placement.busy = registration.busy ?? 0;
    if (registration.tombstone) {
      this.#indexingNotes(placement, () => {
        placement.tombstone = registration.tombstone;
      });
      this.revision++;
    }
    if (registration.tombstone || rankOfCopy(registration.content))
      this.#askForReviews(nameOfKey(placement.name));
    this.#refreshName(entry);
  }

  /** A tombstone changes what the waiters for its name may be offered. */
  #refreshName(entry: Entry): void {
    this.refresh(entry);
    const named = isTombstoneKey(entry.key) && this.find(nameOfKey(entry.key));
    if (named) this.refresh(named);
  }

  #marksOf(name: string): readonly Placement[] {
    return (this.#tombstones > 0 && this.find(tombstoneKey(name))?.known) || [];
  }

  #askForReviews(name: string): void {
    const entry = this.find(name);
    const marks = this.#marksOf(name);
    if ((entry?.placements.length ?? 0) + marks.length < 2) return;
    for (const { owner } of outranked(name, entry?.known ?? [], marks)) owner.review?.(name);
  }

  /** Keeps `noted` in step with a change to the tombstones of one name. */
  #indexingNotes({ entry, name }: Placement, change: () => void): void {
    const hasNote = (): boolean =>
      entry.placements.some((each) => each.name === name && each.tombstone?.entry);
    const had = hasNote();
    change();
    if (had !== hasNote()) this.noted[had ? "delete" : "add"](nameOfKey(name));
  }

  notesOf(name: string): Copy[] {
    return this.noted.size > 0 ? uncoveredNotes(name, this.#marksOf(name)) : [];
  }

  /** Those of one name's copies that no tombstone covers. */
  uncovered(copies: readonly Placement[]): readonly Placement[] {
    const marks = copies[0] && this.#tombstones > 0 ? this.#marksOf(copies[0].name) : undefined;
    return marks?.length ? uncovered(copies, marks) : copies;
  }

  tracesOf(name: string): Traces | null {
    const copies = this.find(name)?.known ?? [];
    const traces = tracesOf(name, copies, this.#marksOf(name));
    if (this.#unlistedHolders(name, copies).length > 0) return { ...traces, unsure: true };
    return traces.copies.length + traces.tombstones.length > 0 ? traces : null;
  }

  #addPlacement(entry: Entry, server: Server, registration: Registration): Placement {
    const { name } = registration;
    const { id, instance } = server.facts;
    const others = entry.placements;
    // The entry's string, where it is the same, so that the one from this request can be freed.
    const placement = new Placement(entry, server, name === entry.key ? entry.key : name, registration);
    entry.placements = [...others, placement];
    server.placements.push(placement);
    this.revision++;
    this.#count(placement, 1, { isOnly: !others.some((other) => other.name === name) });
    if (instance !== undefined && server.folders.add(nameOfKey(name))) this.servers.rosterChanged(id);
    // What a server says now replaces what it said before it was away.
    const earlier = others.find((other) => other.away && other.server === id && other.name === name);
    if (earlier) this.#remove(earlier);
    return placement;
  }

  /** `isOnly` means that no other placement has its name. */
  #count({ name, owner }: Placement, step: 1 | -1, { isOnly }: { isOnly: boolean }): void {
    if (isTombstoneKey(name)) {
      owner.tombstones += step;
      this.#tombstones += step;
      return;
    }
    const manifests = isManifestName(name) ? step : 0;
    owner.manifests += manifests;
    if (!isOnly) return;
    this.manifests += manifests;
    if (step > 0) this.names.add(name);
    else this.names.delete(name);
  }

  unplace(placement: Placement): void {
    this.#remove(placement);
    this.#refreshName(placement.entry);
  }

  #remove(placement: Placement): void {
    const { entry, owner, name } = placement;
    owner.slotsInUse -= placement.slotsInUse;
    const last = required(owner.placements.pop(), "a placement of its own server");
    if (last !== placement) {
      last.index = placement.index;
      owner.placements[last.index] = last;
    }
    placement.holds = undefined;
    this.#indexingNotes(placement, () => {
      entry.placements = entry.placements.filter((other) => other !== placement);
    });
    this.revision++;
    this.#count(placement, -1, { isOnly: !entry.placements.some((other) => other.name === name) });
  }

  fitting(want: Want): Placement[] | Refused {
    const copies = this.find(want.name)?.known ?? [];
    const fitting = fittingCopies(this.uncovered(copies), want);
    const isAbsent = fitting === "unknown" || fitting === "mismatch";
    const couldBeWrong = isAbsent || (typeof fitting === "object" && want.sha256 === undefined);
    if (couldBeWrong && want.tolerate !== "all") {
      if (this.startUp.isOn) return "settling";
      const unlisted = this.#unlistedHolders(want.name, copies);
      if (!want.tolerate && unlisted.some((absence) => !absence.returning)) return "away";
      if (unlisted.some((absence) => absence.returning)) return "settling";
    }
    return fitting === "unknown" && this.servers.loading ? "settling" : fitting;
  }

  /** The servers known only from a roster that may have this name, and have not told of it. */
  #unlistedHolders(name: string, copies: readonly Placement[]): Absence[] {
    const { absences } = this.servers;
    if (absences.size === 0) return [];
    return [...absences.values()].filter(
      ({ unlisted, folders, facts }) =>
        unlisted && folders.mayHave(name) && !copies.some((copy) => copy.server === facts.id),
    );
  }

  /** The servers because of which `fitting` says "away". */
  awaitedFor(want: Want): AwayServer[] {
    const copies = this.find(want.name)?.known ?? [];
    const { away = [], present = [] } = Object.groupBy(
      countingCopies(this.uncovered(copies), want),
      (copy) => (copy.away ? "away" : "present"),
    );
    const needed = new Set([
      ...neededAway(present, away, want.sha256).map((copy) => copy.owner.absence),
      ...this.#unlistedHolders(want.name, copies),
    ]);
    return this.servers.away((absence) => needed.has(absence));
  }

  freest(fitting: Placement[]): Placement | undefined {
    return leastLoaded(fitting, (placement) => placement.owner.slotsInUse);
  }

  occupy(placement: Placement): Hold {
    const hold = { placement };
    placement.holds ??= new Set();
    placement.holds.add(hold);
    placement.owner.slotsInUse++;
    this.active.add(placement.entry);
    return hold;
  }

  /** Call `refresh` afterwards. */
  vacate(hold: Hold): void {
    const { placement } = hold;
    if (!placement.holds?.delete(hold)) return;
    placement.owner.slotsInUse--;
    if (placement.holds.size === 0) placement.holds = undefined;
  }

  withdrawOffer(client: Client, name: string): Hold | undefined {
    const offer = client.offers.get(name);
    client.offers.delete(name);
    offer?.cancelTimer();
    return offer?.hold;
  }

  free(hold: Hold): void {
    if (!hold.placement.holds?.has(hold)) return;
    this.vacate(hold);
    this.refresh(hold.placement.entry);
  }

  /** After any change to an entry: hands free slots to waiters, and forgets what is no longer needed. */
  refresh(entry: Entry): void {
    while (entry.queue && this.#offerOne(entry.queue));
    if (entry.queue?.length === 0) entry.queue = undefined;
    if (entry.swarms?.size === 0) entry.swarms = undefined;
    if (entry.queue || entry.swarms || entry.placements.some(isInUse)) {
      this.active.add(entry);
      return;
    }
    this.active.delete(entry);
    if (entry.placements.length > 0) return;
    const entries = this.#entries.partOf(entry.key);
    if (entries.get(entry.key) === entry) entries.delete(entry.key);
  }

  #offerOne(queue: WaitQueue<Client>): boolean {
    for (const ticket of queue.heads()) {
      const { owner, want } = ticket;
      const fitting = this.fitting(want);
      const placement = typeof fitting === "string" ? undefined : this.freest(fitting);
      if (!placement) continue;
      queue.leave(ticket);
      owner.tickets.delete(want.name);
      const hold = this.occupy(placement);
      const cancelTimer = this.#clock.after(OFFER_MS, () => {
        this.withdrawOffer(owner, want.name);
        this.free(hold);
      });
      owner.offers.set(want.name, { hold, cancelTimer });
      owner.events.notify(want);
      return true;
    }
    return false;
  }
}
