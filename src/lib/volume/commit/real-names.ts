import type { Scope } from "../../auth/scope.ts";
import { ClashError } from "../../codec/native/refusals.ts";
import { baseName, childName, manifestNamesOver, parentName } from "../../core/names.ts";
import { lstatIfThere } from "../../runtime/files.ts";
import { readLinkText } from "../../runtime/links.ts";
import type { VolumeCore } from "../core.ts";
import { notServed } from "../paths.ts";
/**
 * Finds the name under which a write is recorded. A link that came through DFR is a leaf. One that
 * was made by hand may be written through, except with a scoped token, whose holder could point it anywhere.
 * Below a manifest every link is a leaf: a released server has kept no word of those that earlier pushes made.
 */
export class RealNames {
  readonly #core: Pick<VolumeCore, "paths" | "records" | "catalog">;
  readonly #scope: Scope | undefined;
  readonly #folders = new Map<string, string>([["", ""]]);

  /** It remembers what it has seen, so use it for one moment only. */
  constructor(core: Pick<VolumeCore, "paths" | "records" | "catalog">, scope?: Scope) {
    this.#core = core;
    this.#scope = scope;
  }

  /** Throws `denied` for a name below a link that may not be followed. The name itself may be a link. */
  of(name: string): string {
    const parent = parentName(name);
    const real = this.folder(parent, name);
    return real === parent ? name : childName(real, baseName(name));
  }

  /** `name` is what is to be written there. */
  folder(folder: string, name: string): string {
    let real = this.#folders.get(folder);
    if (real === undefined) {
      real = this.#follow(childName(this.folder(parentName(folder), name), baseName(folder)), name);
      this.#folders.set(folder, real);
    }
    return real;
  }

  /** Whether the name is a link that a write may not pass. */
  isLeafLink(name: string): boolean {
    const text = this.#textOf(name);
    const { records, catalog } = this.#core;
    return (
      text !== null &&
      (this.#scope !== undefined ||
        records.isPushedLink(name, text) ||
        manifestNamesOver(parentName(name)).some((manifest) => catalog.get(manifest)))
    );
  }

  /** Null for what is no link. */
  #textOf(name: string): string | undefined | null {
    const linkPath = this.#core.paths.pathOf(name);
    return lstatIfThere(linkPath)?.isSymbolicLink() ? readLinkText(linkPath) : null;
  }

  #follow(folder: string, name: string): string {
    const { paths } = this.#core;
    if (!paths.isVisible(folder)) throw notServed(name);
    if (this.#textOf(folder) === null) return folder;
    if (this.isLeafLink(folder)) throw new ClashError(name, { leaf: folder, isLink: true });
    const realPath = paths.resolve(folder);
    const real = realPath && paths.nameOf(realPath);
    if (real === undefined) throw notServed(name);
    return real;
  }
}
