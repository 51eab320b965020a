import type { Roster } from "../../codec/native/away-messages.ts";
import type { Location } from "../../codec/native/directory-messages.ts";
import type { Address } from "../../core/address.ts";
import type { Content, Tombstone } from "../../model/entry.ts";
import type { Load, NamedCopy } from "../choice.ts";
import { FolderSummary } from "../folder-summary.ts";
import type { MemberEvents, ServerFacts } from "../store.ts";
import type { Swarm } from "../swarm.ts";
import type { Ticket, WaitQueue } from "../wait-queue.ts";

const NO_PLACEMENTS: readonly Placement[] = [];

/** Everything about one name, in both its Unicode forms. */
export class Entry {
  readonly key: string;
  /** Most names have one copy, and an array for each would be a tenth of the store's memory. */
  #placements: Placement | readonly Placement[] = NO_PLACEMENTS;
  queue: WaitQueue<Client> | undefined;
  /** By SHA-256. */
  swarms: Map<string, Swarm> | undefined;

  constructor(key: string) {
    this.key = key;
  }

  get live(): Placement[] {
    return this.placements.filter((placement) => !placement.owner.departed);
  }

  get placements(): readonly Placement[] {
    return this.#placements instanceof Placement ? [this.#placements] : this.#placements;
  }

  set placements(placements: readonly Placement[]) {
    this.#placements = (placements.length === 1 && placements[0]) || placements;
  }

  /** That connection's copy with exactly this spelling. */
  copyOf(owner: Server, name: string): Placement | undefined {
    return this.placements.find((placement) => placement.owner === owner && placement.name === name);
  }

  /** The live copies, and those on servers that are away. */
  get known(): Placement[] {
    return this.placements.filter(({ owner }) => !owner.departed || owner.absence);
  }
}

/** What is remembered of a server that is away. */
export interface Absence {
  readonly facts: Pick<ServerFacts, "id" | "host" | "port" | "writable">;
  readonly folders: FolderSummary;
  /** Its lost connections, with their copies. There are several if it was lost again while loading. */
  readonly connections: Server[];
  /** It is known from a roster, so its names are not. */
  readonly unlisted: boolean;
  readonly sinceMs: number;
  readonly cancelTimer: () => void;
  /** It has connected again, and is still loading. */
  returning: boolean;
}

/** One connection of a server. */
export class Server {
  facts: ServerFacts;
  /** As it was first announced. */
  readonly address: Address;
  /** In no order. A name is looked up in its entry, which saves a second map of every name. */
  readonly placements: Placement[] = [];
  /** How many of them are manifests, which are not counted as files. */
  manifests = 0;
  /** How many are tombstones, likewise. */
  tombstones = 0;
  slotsInUse = 0;
  /** Set at once when the connection ends. Its placements are swept away later. */
  departed = false;
  /** Set after it has departed, for as long as its placements are remembered. */
  absence: Absence | undefined;
  readonly folders = new FolderSummary();
  readonly sendRoster: ((change: Roster) => void) | undefined;
  review: MemberEvents["review"];

  constructor(facts: ServerFacts, sendRoster?: (change: Roster) => void) {
    this.facts = facts;
    this.address = { host: facts.host, port: facts.port };
    this.sendRoster = sendRoster;
  }
}

/** One server's copy of one name. */
export class Placement implements NamedCopy, Load {
  readonly entry: Entry;
  readonly owner: Server;
  readonly name: string;
  readonly address: Address;
  /** Its place in `owner.placements`. */
  index: number;
  maxClients = 0;
  content: Content | undefined;
  /** Set only on a placement that stands for a tombstone, so that the others stay small. */
  declare tombstone?: Tombstone;
  settling = false;
  busy = 0;
  holds: Set<Hold> | undefined;

  constructor(entry: Entry, owner: Server, name: string, { host, port }: Address) {
    this.entry = entry;
    this.owner = owner;
    this.name = name;
    // The base protocol allows an address for each name, but nearly all share that of their server.
    const { address } = owner;
    this.address = host === address.host && port === address.port ? address : { host, port };
    this.index = owner.placements.length;
  }

  get server(): string {
    return this.owner.facts.id;
  }

  get away(): NamedCopy["away"] {
    const { absence } = this.owner;
    return absence && (absence.returning ? "returning" : "away");
  }

  get slotsInUse(): number {
    return (this.holds?.size ?? 0) + this.busy;
  }

  toLocation(): Location {
    const { name, server, content } = this;
    const { host, port } = this.address;
    return {
      name,
      server,
      host,
      port,
      httpPort: this.owner.facts.httpPort,
      tls: this.owner.facts.tls,
      content,
    };
  }
}

/** A slot in use. It is void once its placement no longer lists it. */
export interface Hold {
  readonly placement: Placement;
}

export interface Offer {
  readonly hold: Hold;
  readonly cancelTimer: () => void;
}

export interface Client {
  readonly events: MemberEvents;
  /** These two are keyed by the name as the client spells it. */
  readonly tickets: Map<string, Ticket<Client>>;
  readonly offers: Map<string, Offer>;
}

export function isHeld(hold: Hold): boolean {
  return !hold.placement.owner.departed && hold.placement.holds?.has(hold) === true;
}
