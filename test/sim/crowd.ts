/**
 * A crowd that fetches one file, on a virtual clock. Every decision is made by the product's own code: the
 * directory's `Swarm`, and each host's scheduler, picker, neighbour choice, news queue and server turn.
 * Only uplinks and round trips are modelled. Downlinks, disks, processors and the directory have no limit,
 * no packet is lost, and only blocks and their hashes take bandwidth.
 */
import { ENTRY_BYTES } from "../../src/lib/codec/native/file-index.ts";
import { BLOCK_BYTES } from "../../src/lib/codec/native/pieces.ts";
import { Swarm } from "../../src/lib/repository/swarm.ts";
import { Scheduler } from "../../src/lib/transfer/read/parts/scheduler.ts";
import { BlockPicker, RECHECK_MS } from "../../src/lib/transfer/read/swarm/block-picker.ts";
import { BlockSet } from "../../src/lib/transfer/read/swarm/block-set.ts";
import { NeighbourChoice, TAKERS_MAX } from "../../src/lib/transfer/read/swarm/neighbours.ts";
import { NewsQueue } from "../../src/lib/transfer/read/swarm/news-queue.ts";
import { ServerTurn } from "../../src/lib/transfer/read/swarm/server-turn.ts";
import { seededRandom } from "../support/random.ts";
import { type Flow, newFlow, Uplink } from "./uplink.ts";
import { VirtualClock } from "./virtual-clock.ts";

const MiB = 1024 * 1024;
/** TCP, hello and open_file. */
const OPENING_ROUND_TRIPS = 3;
const LINGER_MS = 15_000;
const SERVER = "server";

export interface Scenario {
  readonly hosts: number;
  readonly seed?: number;
  readonly fileBytes?: number;
  /** Bytes a second, for the server and for every host that `uplinkOf` does not name. */
  readonly uplink?: number;
  readonly roundTripMs?: number;
  readonly slots?: number;
  /** The hosts start at random times within this. */
  readonly spreadMs?: number;
  uplinkOf?(host: number): number | undefined;
  diesAtMs?(host: number): number | undefined;
  /** Whether a host sends wrong bytes to others. */
  lies?(host: number): boolean;
  /** Whether the hosts have this block at the start, from an old version. */
  had?(block: number): boolean;
}

export interface Outcome {
  /** When the last host had the file, in units of the time that one copy takes over the server's uplink. */
  readonly last: number;
  readonly serverCopies: number;
  /** Blocks that arrived twice or were wrong, as a share of those that were needed. */
  readonly waste: number;
}

/** A connection on which `taker` asks for blocks. `giver` is undefined for the server. */
interface Link {
  readonly id: string;
  readonly taker: Host;
  readonly giver: Host | undefined;
  readonly uplink: Uplink;
  readonly flow: Flow;
  asked: number;
  closed: boolean;
}

class World {
  readonly clock = new VirtualClock();
  readonly swarm = new Swarm();
  readonly hosts: Host[] = [];
  readonly slotQueue: Host[] = [];
  readonly scenario: Scenario;
  readonly random: () => number;
  readonly blocks: number;
  readonly roundTripMs: number;
  readonly bytesPerSecond: number;
  readonly server: Uplink;
  freeSlots: number;
  unfinished: number;
  wastedBlocks = 0;

  constructor(scenario: Scenario) {
    this.scenario = scenario;
    this.random = fastRandom(scenario.seed ?? 1);
    this.blocks = Math.ceil((scenario.fileBytes ?? 48 * MiB) / BLOCK_BYTES);
    this.roundTripMs = scenario.roundTripMs ?? 10;
    this.bytesPerSecond = scenario.uplink ?? 2 * MiB;
    this.server = new Uplink(this.clock, this.bytesPerSecond);
    this.freeSlots = scenario.slots ?? 16;
    this.unfinished = scenario.hosts;
  }

  afterTrips(count: number, run: () => void): void {
    this.clock.after(count * this.roundTripMs, run);
  }

  grantSlots(): void {
    while (this.freeSlots > 0 && this.slotQueue.length > 0) {
      const host = this.slotQueue.shift() as Host;
      if (!host.fetching) continue;
      this.freeSlots--;
      this.afterTrips(1 + OPENING_ROUND_TRIPS, () => host.useSlot());
    }
  }

  releaseSlot(): void {
    this.freeSlots++;
    this.grantSlots();
  }
}

/** Does for the policies what `SwarmMember`, `Offer` and `Transfer` do in the product. */
class Host {
  fetching = true;
  gone = false;
  readonly number: number;
  readonly world: World;
  readonly uplink: Uplink;
  readonly held: BlockSet;
  readonly picker: BlockPicker;
  readonly scheduler: Scheduler;
  readonly choice: NeighbourChoice;
  readonly news: NewsQueue<Link>;
  readonly sources = new Map<string, Link>();
  readonly dialling = new Set<string>();
  readonly takers = new Set<Link>();
  turn: ServerTurn | undefined;
  hashes: "missing" | "loading" | "loaded" = "missing";
  wantsSlot = false;
  othersWait = false;

  constructor(world: World, number: number) {
    const { blocks, clock, random, scenario } = world;
    this.world = world;
    this.number = number;
    this.uplink = new Uplink(clock, scenario.uplinkOf?.(number) ?? world.bytesPerSecond);
    this.held = new BlockSet(blocks);
    for (let block = 0; block < blocks; block++) if (scenario.had?.(block)) this.held.add(block);
    this.picker = new BlockPicker({ blocks, nowMs: clock.nowMs(), random });
    this.scheduler = new Scheduler({
      parts: blocks,
      partBytes: BLOCK_BYTES,
      held: this.held,
      picker: this.picker,
    });
    this.choice = new NeighbourChoice(random);
    this.news = new NewsQueue(clock, (link, gained) => this.tell(link, gained));
  }

  get nowMs(): number {
    return this.world.clock.nowMs();
  }

  get context() {
    return this.scheduler.context(this.nowMs);
  }

  start(): void {
    const { world } = this;
    world.hosts[this.number] = this;
    world.swarm.join({ id: `${this.number}`, host: "", port: 0 });
    const diesAtMs = world.scenario.diesAtMs?.(this.number);
    if (diesAtMs !== undefined) world.clock.after(Math.max(0, diesAtMs - this.nowMs), () => this.leave());
    this.look();
    this.recheck();
  }

  look(): void {
    const { world } = this;
    if (!this.fetching) return;
    const listed = world.swarm.peers(`${this.number}`).map(({ id }) => id);
    this.othersWait = listed.length > 0 && world.slotQueue.some((host) => host !== this);
    for (const id of this.choice.choose(listed)) {
      if (this.sources.has(id) || this.dialling.has(id)) continue;
      this.dialling.add(id);
      world.afterTrips(1 + OPENING_ROUND_TRIPS, () => this.connect(id));
    }
    world.clock.after(this.choice.lookMs + world.roundTripMs, () => this.look());
  }

  recheck(): void {
    if (!this.fetching) return;
    const all = this.picker.takeRecheck(this.nowMs);
    for (const link of this.sources.values())
      if (all || !link.giver || !this.choice.has(link.id)) this.ask(link);
    if (!this.wantsSlot && this.picker.needsServer(this.context)) {
      this.wantsSlot = true;
      this.world.slotQueue.push(this);
      this.world.grantSlots();
    }
    this.world.clock.after(RECHECK_MS, () => this.recheck());
  }

  connect(id: string): void {
    const giver = this.world.hosts[Number(id)];
    this.dialling.delete(id);
    if (giver.gone) this.choice.ban(id);
    const isBusy = giver.takers.size >= TAKERS_MAX;
    if (isBusy) this.choice.passOver(id);
    if (giver.gone || isBusy || !this.fetching) return;
    this.picker.addSharer(id, { nowMs: this.nowMs, wholePieces: false });
    const link = this.open(id, giver);
    giver.takers.add(link);
    giver.news.add(link);
    giver.tell(link, [...giver.held]);
  }

  useSlot(): void {
    if (!this.fetching) {
      this.world.releaseSlot();
      return;
    }
    this.turn = new ServerTurn(this.picker, { nowMs: this.nowMs, othersWait: () => this.othersWait });
    this.ask(this.open(SERVER, undefined));
  }

  open(id: string, giver: Host | undefined): Link {
    const { server, roundTripMs } = this.world;
    const link = {
      id,
      taker: this,
      giver,
      uplink: giver?.uplink ?? server,
      flow: newFlow(),
      asked: 0,
      closed: false,
    };
    this.sources.set(id, link);
    this.scheduler.add(id, { sharer: giver !== undefined, roundTripMs, depth: this.picker.depthOf(id) });
    return link;
  }

  tell(link: Link, blocks: readonly number[]): void {
    const news = { blocks, coming: this.picker.coming };
    const { taker } = link;
    const deliver = (): void =>
      this.world.afterTrips(0.5, () => {
        if (!link.closed && taker.picker.hear(link.id, news, taker.context)) taker.ask(link);
      });
    // A notice waits behind the blocks on its connection.
    if (link.flow.queue.length > 0) this.uplink.send(link.flow, 0, deliver);
    else deliver();
  }

  ask(link: Link): void {
    const { world, scheduler, picker } = this;
    if (link.closed) return;
    if (!link.giver) this.claim(link);
    if (!this.hasHashes(link)) return;
    for (;;) {
      const block = scheduler.next(link.id, this.nowMs);
      if (block === undefined) break;
      link.asked++;
      picker.asked(link.id, block, this.nowMs);
      if (!link.giver && picker.allAllotted) this.news.changed();
      const sent = (): void => world.afterTrips(0.5, () => this.receive(link, block));
      world.afterTrips(0.5, () => link.closed || link.uplink.send(link.flow, BLOCK_BYTES, sent));
    }
    if (link.asked > 0) return;
    if (link.giver ? !this.choice.has(link.id) : this.turn?.isFinished(this.context)) this.close(link);
  }

  /** The list of block hashes comes from the first source that could be asked for a block. */
  hasHashes(link: Link): boolean {
    if (this.hashes === "missing" && (link.giver?.held.size ?? 1) > 0) {
      const { world } = this;
      this.hashes = "loading";
      const loaded = (): void => {
        this.hashes = "loaded";
        for (const each of this.sources.values()) this.ask(each);
      };
      link.uplink.send(newFlow(), world.blocks * ENTRY_BYTES.hashes, () => world.afterTrips(1, loaded));
    }
    return this.hashes === "loaded";
  }

  claim(link: Link): void {
    const turn = this.turn as ServerTurn;
    const count = turn.beginClaim(this.scheduler.depth(SERVER), this.nowMs);
    if (count === 0) return;
    const first = this.world.swarm.claim(count);
    this.world.afterTrips(1, () => {
      turn.endClaim({ first, count }, this.context);
      this.news.changed();
      this.ask(link);
    });
  }

  receive(link: Link, block: number): void {
    if (link.closed) return;
    const { world } = this;
    if (link.giver && world.scenario.lies?.(link.giver.number)) {
      world.wastedBlocks++;
      this.drop(link);
      return;
    }
    link.asked--;
    this.picker.answered(link.id, this.nowMs);
    if (this.scheduler.finish(link.id, this.nowMs)) {
      this.held.add(block);
      this.news.gained(block);
    } else {
      world.wastedBlocks++;
    }
    if (this.scheduler.done) {
      this.stopFetching();
      world.clock.after(LINGER_MS, () => this.leave());
      if (this.takers.size === 0) this.leave();
      return;
    }
    this.ask(link);
  }

  drop(link: Link): void {
    this.choice.ban(link.id);
    this.close(link);
  }

  close(link: Link): void {
    const { giver } = link;
    link.closed = true;
    link.uplink.cut(link.flow);
    this.sources.delete(link.id);
    this.scheduler.remove(link.id);
    this.picker.removeSource(link.id);
    if (!giver) {
      this.wantsSlot = false;
      this.world.releaseSlot();
      return;
    }
    giver.takers.delete(link);
    giver.news.remove(link);
    if (!giver.fetching && giver.takers.size === 0) giver.leave();
  }

  stopFetching(): void {
    if (!this.fetching) return;
    this.fetching = false;
    this.world.unfinished--;
    for (const link of this.sources.values()) this.close(link);
  }

  leave(): void {
    if (this.gone) return;
    this.gone = true;
    this.stopFetching();
    this.world.swarm.leave(`${this.number}`);
    for (const link of this.takers) link.taker.drop(link);
  }
}

/** Xorshift. `seededRandom` hashes, which is too slow for the many millions of draws of a big crowd. */
function fastRandom(seed: number): () => number {
  let state = Math.floor(seededRandom(seed)() * 2 ** 32) | 1;
  return () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) / 2 ** 32;
  };
}

/** Throws if some host has not finished after the time of 20 copies. */
export function simulateCrowd(scenario: Scenario): Outcome {
  const world = new World(scenario);
  const { clock, blocks } = world;
  const copyMs = (1000 * blocks * BLOCK_BYTES) / world.bytesPerSecond;
  for (let number = 0; number < scenario.hosts; number++)
    clock.after(world.random() * (scenario.spreadMs ?? 1000), () => new Host(world, number).start());
  clock.runUntil(() => world.unfinished === 0, 20 * copyMs + 60_000);
  if (world.unfinished > 0) throw new Error(`${world.unfinished} hosts never finished.`);
  return {
    last: clock.nowMs() / copyMs,
    serverCopies: world.server.sentBytes / (blocks * BLOCK_BYTES),
    waste: world.wastedBlocks / (blocks * scenario.hosts),
  };
}
