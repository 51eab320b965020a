import { Condition } from "../../core/condition.ts";
import { isWithin } from "../../core/names.ts";
/** Keeps a commit of a whole folder apart from every other commit in it. Commits of single entries may overlap. */
export class Locks {
  readonly #folders = new Set<string>();
  readonly #batches = new Set<readonly string[]>();
  readonly #changed = new Condition();

  /** Resolves to a function that ends the turn. */
  async folder(folder: string, signal?: AbortSignal): Promise<() => void> {
    await this.#changed.until(() => !this.#isLocked(folder), undefined, signal);
    // Woken waiters run one after another, so an earlier one may have taken it.
    if (this.#isLocked(folder)) return this.folder(folder, signal);
    const unlock = this.#enter(this.#folders, folder);
    const isClear = (): boolean =>
      !this.#batches.values().some((names) => names.some((name) => overlap(folder, name)));
    await this.#changed.until(isClear, undefined, signal).catch((error) => {
      unlock();
      throw error;
    });
    return unlock;
  }

  async names(names: readonly string[], signal?: AbortSignal): Promise<() => void> {
    while (this.#folders.size > 0 && names.some((name) => this.#isLocked(name)))
      await this.#changed.wait(undefined, signal);
    return this.#enter(this.#batches, [...names]);
  }

  #isLocked(name: string): boolean {
    return this.#folders.values().some((folder) => overlap(folder, name));
  }

  #enter<Key>(holders: Set<Key>, key: Key): () => void {
    holders.add(key);
    return () => {
      holders.delete(key);
      this.#changed.notify();
    };
  }
}

export function overlap(a: string, b: string): boolean {
  return isWithin(a, b) || isWithin(b, a);
}
