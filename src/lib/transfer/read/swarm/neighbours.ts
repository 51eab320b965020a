/** Which sharers a client takes blocks from. It does no I/O. */

/** More would split each uplink more thinly, and each costs a notice for every few blocks. */
export const NEIGHBOURS = 8;
/** A sharer turns away more than this for one content. The first of a crowd are on everybody's list for a while. */
export const TAKERS_MAX = 2 * NEIGHBOURS;
const BANNED_MAX = 4096;
const LOOK_MS = 250;
const CALM_LOOK_MS = 4000;

/**
 * A random few of the sharers that the directory lists. Each keeps its rank while it is listed, so the
 * choice changes little as the crowd grows, and those who came first do not know only each other.
 */
export class NeighbourChoice {
  readonly #random: () => number;
  /** A sharer that has failed is not tried again. There is always the server. */
  readonly #banned = new Set<string>();
  #ranks = new Map<string, number>();
  #chosen = new Set<string>();
  #lookMs = LOOK_MS;

  constructor(random: () => number) {
    this.#random = random;
  }

  /** When to ask the directory again. A list is 2 kB, so a crowd that asked often would fill a slow link. */
  get lookMs(): number {
    return this.#chosen.size < NEIGHBOURS ? LOOK_MS : this.#lookMs;
  }

  has(id: string): boolean {
    return this.#chosen.has(id);
  }

  choose(listed: readonly string[]): ReadonlySet<string> {
    const usable = listed.filter((id) => !this.#banned.has(id));
    this.#ranks = new Map(usable.map((id) => [id, this.#ranks.get(id) ?? this.#random()]));
    const best = [...this.#ranks].sort(([, a], [, b]) => a - b).slice(0, NEIGHBOURS);
    this.#lookMs = this.#chosen.size < NEIGHBOURS ? LOOK_MS : Math.min(CALM_LOOK_MS, 2 * this.#lookMs);
    this.#chosen = new Set(best.map(([id]) => id));
    return this.#chosen;
  }

  /** For a sharer that has too many takers now. It gets a new rank, so it may be chosen again. */
  passOver(id: string): void {
    this.#ranks.delete(id);
    this.#chosen.delete(id);
  }

  ban(id: string): void {
    if (this.#banned.size >= BANNED_MAX) this.#banned.clear();
    this.#banned.add(id);
    this.#chosen.delete(id);
  }
}
