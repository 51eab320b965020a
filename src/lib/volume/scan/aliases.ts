import { required } from "../../core/assert.ts";
import { baseName, childName, parentName } from "../../core/names.ts";

/** Links between folders can multiply a small tree without forming a loop. These bounds keep aliases in step with the real names. */
const ALIASES_MIN = 100_000;
const ALIASES_PER_NAME = 10;
/** Below each link, only so many links are followed that lie behind two or more others. */
const DEEP_LINKS_MAX = 8;

export const TOO_MANY_LINKS = "links between folders lead to too many names";

/** How a folder is reached. */
export interface Route {
  /** The first link in its name. */
  readonly link: string;
  /** How many links its name has. */
  readonly hops: number;
  /** Shared by all that lies below `link`. */
  readonly deepLinks: { count: number };
}

export function routeTo(name: string, isLink: boolean, above: Route | undefined): Route | undefined {
  if (!isLink) return above;
  return above ? { ...above, hops: above.hops + 1 } : { link: name, hops: 1, deepLinks: { count: 0 } };
}

/** Whether one more link may be followed from a folder that is reached this way. A yes is counted. */
export function mayFollow({ hops, deepLinks }: Route): boolean {
  return hops < 2 || deepLinks.count++ < DEEP_LINKS_MAX;
}

/** Knows which aliases change when a name does. No I/O. */
export class Aliases {
  readonly #linksTo = new Map<string, Set<string>>();
  /** For each real folder, the names under which links show it. */
  readonly #viewsOf = new Map<string, Set<string>>();
  readonly #views = new Map<string, { real: string; names: number }>();
  readonly #stale = new Set<string>();
  #names = 0;

  get isEmpty(): boolean {
    return this.#linksTo.size + this.#views.size === 0;
  }

  linksTo(name: string): Iterable<string> {
    return this.#linksTo.get(name) ?? [];
  }

  addLink(name: string, target: string): void {
    this.#linksTo.set(target, (this.#linksTo.get(target) ?? new Set<string>()).add(name));
  }

  /** For a rescan, which adds those that are left. */
  forgetLinks(): void {
    this.#linksTo.clear();
  }

  addFolder(name: string, real: string): void {
    this.#views.set(name, { real, names: 0 });
    this.#viewsOf.set(real, (this.#viewsOf.get(real) ?? new Set<string>()).add(name));
  }

  deleteFolder(name: string): void {
    const { real, names } = required(this.#views.get(name), "a linked folder");
    this.#views.delete(name);
    this.#names -= names;
    const views = this.#viewsOf.get(real);
    if (views?.delete(name) && views.size === 0) this.#viewsOf.delete(real);
  }

  /** Whether a linked folder may show that many names. Links behind links get only half the room, which leaves some for the others. */
  admits(name: string, { hops }: Route, names: number, catalogSize: number): boolean {
    const view = required(this.#views.get(name), "a linked folder");
    const room = ALIASES_MIN + ALIASES_PER_NAME * Math.max(names, catalogSize - this.#names);
    this.#names -= view.names;
    const fits = this.#names + names <= (hops > 1 ? room / 2 : room);
    view.names = fits ? names : 0;
    this.#names += view.names;
    return fits;
  }

  changed(name: string): void {
    if (this.isEmpty) return;
    for (const link of this.linksTo(name)) this.#stale.add(link);
    for (const view of this.#viewsOf.get(parentName(name)) ?? [])
      if (name !== "") this.#stale.add(childName(view, baseName(name)));
  }

  /** The aliases to look at again, also those that become stale meanwhile. */
  *takeStale(): Generator<string> {
    for (const name of this.#stale) {
      this.#stale.delete(name);
      yield name;
    }
  }
}
