import type {
  FileActivity,
  Location,
  RepositoryStatus,
  ServerStatus,
} from "../../codec/native/directory-messages.ts";
import type { LookUpReply } from "../../codec/native/record-messages.ts";
import type { Clock } from "../../core/time.ts";
import { statusOf, sum } from "../status.ts";
import {
  type AwayTiming,
  DEFAULT_MEMBER_LIMITS,
  type MemberEvents,
  type MemberLimits,
  type Page,
  type Range,
  type Store,
  type StoredName,
} from "../store.ts";
import { MemoryMember } from "./memory-member.ts";
import { MemoryState } from "./memory-state.ts";
import type { Entry, Placement, Server } from "./records.ts";
import { merged } from "./sorted-names.ts";

function activityOf(entry: Entry): FileActivity {
  const { live } = entry;
  return {
    name: live[0]?.name ?? entry.key,
    slots: sum(live, (placement) => placement.maxClients),
    slotsInUse: sum(live, (placement) => placement.slotsInUse),
    queued: entry.queue?.length ?? 0,
    sharers: sum(entry.swarms?.values() ?? [], (swarm) => swarm.size),
  };
}

function statusOfServer({ facts, placements, manifests, tombstones, slotsInUse }: Server): ServerStatus {
  const { instance: _instance, returning: _returning, ...shown } = facts;
  return { ...shown, files: placements.length - manifests - tombstones, slotsInUse };
}

/** Returns undefined if the name's copies are only waiting to be swept away. */
function storedName(name: string, placements: readonly Placement[]): StoredName | undefined {
  const stored: { name: string; locations: Location[]; settling?: true; away?: Location[] } = {
    name,
    locations: [],
  };
  for (const placement of placements) {
    if (placement.name !== name) continue;
    if (placement.away) stored.away = [...(stored.away ?? []), placement.toLocation()];
    else if (placement.owner.departed) continue;
    else if (placement.settling) stored.settling = true;
    else stored.locations.push(placement.toLocation());
  }
  return stored.locations.length > 0 || stored.settling || stored.away ? stored : undefined;
}

export interface MemoryStoreOptions extends Partial<AwayTiming> {
  readonly clock: Clock;
  readonly limits?: MemberLimits;
}

/** The repository of one directory, in its own memory. */
export class MemoryStore implements Store {
  readonly #state: MemoryState;
  readonly #limits: MemberLimits;
  /** Tells this run's revisions from those before a restart. */
  readonly #run = Math.random().toString(36).slice(2);
  #joined = 0;

  constructor({ clock, limits = DEFAULT_MEMBER_LIMITS, ...timing }: MemoryStoreOptions) {
    this.#state = new MemoryState(clock, { awayMs: 0, graceMs: 0, firstStartMs: 0, ...timing });
    this.#limits = limits;
  }

  /** Names that are registered, waited for or shared. */
  get rememberedNames(): number {
    return this.#state.entryCount;
  }

  join(events: MemberEvents): MemoryMember {
    return new MemoryMember(this.#state, { id: `member-${++this.#joined}`, limits: this.#limits, events });
  }

  list(range: Range): Page {
    const { prefix, after } = range;
    // No name starts with half a character.
    if (!prefix.isWellFormed()) return { names: [], loading: false };
    const { names, noted } = this.#state;
    const files = names.from(prefix, after?.toWellFormed());
    return this.#page(
      range.notes && noted.size > 0 ? merged(files, noted.from(prefix, after?.toWellFormed())) : files,
      range,
    );
  }

  #page(ordered: Iterable<string>, { prefix, limit, notes: wantsNotes }: Range): Page {
    const { loading, servers } = this.#state;
    const names: StoredName[] = [];
    const page = {
      names,
      loading,
      away: servers.away(),
      unlisted: servers.away(({ unlisted, folders }) => unlisted && folders.mayHavePrefix(prefix)),
    };
    let seen = 0;
    let last: string | undefined;
    for (const name of ordered) {
      if (!name.startsWith(prefix)) break;
      if (seen++ === limit) return { ...page, next: last };
      last = name;
      const stored = storedName(name, this.#state.uncovered(this.#state.find(name)?.placements ?? []));
      const notes = wantsNotes ? this.#state.notesOf(name) : undefined;
      if (notes?.length) names.push({ name, locations: [], ...stored, notes });
      else if (stored) names.push(stored);
    }
    return page;
  }

  lookUp(names: readonly string[]): Omit<LookUpReply, "nowMs"> {
    const state = this.#state;
    return {
      found: names.map((name) => state.tracesOf(name)),
      loading: state.loading,
      starting: state.startUp.isOn,
    };
  }

  status(): RepositoryStatus {
    const { names, manifests, servers, active, startUp, revision } = this.#state;
    const status = statusOf({
      names: names.size - manifests,
      servers: Array.from(servers.live.values(), statusOfServer),
      active: Array.from(active, activityOf),
      away: servers.away(),
      starting: startUp.isOn,
    });
    return { ...status, revision: `${this.#run}.${revision}` };
  }

  forgetServer(id: string): void {
    this.#state.servers.forget(id);
  }

  fault(): undefined {
    return undefined;
  }

  close(): void {}
}
