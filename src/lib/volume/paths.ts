import fs from "node:fs";
import path from "node:path";
import { codeOf, DfrError, diskError } from "../core/errors.ts";
import { globMatcher, type NameMatcher } from "../core/globs.ts";
import { debugError } from "../core/log.ts";
import {
  isManifestName,
  isSystemLeftover,
  isTemporaryName,
  nameFault,
  parentName,
  quoted,
} from "../core/names.ts";
import { absolutePath, identityOf } from "../runtime/files.ts";
import { unstorableName } from "../runtime/local-names.ts";
import { isWindows } from "../runtime/platform.ts";
import { MountGuard } from "./mount-guard.ts";

const ROOT_FAULTS: Record<string, string> = {
  ENOENT: "there is no such folder",
  ENOTDIR: "it is not a folder. Name the folder that holds the file",
  EACCES: "permission denied",
};

/** The one place that turns names into paths, and decides what lies inside the served folder. */
export class Paths {
  readonly mounts = new MountGuard();
  /** The folder was named through a link, which may later be pointed elsewhere. */
  readonly isLinked: boolean;
  readonly #asNamed: string;
  #root = "";
  #prefix = "";
  #identity: string | undefined;
  readonly #excludes: NameMatcher;

  constructor(folder: string, excludes: readonly string[]) {
    this.#asNamed = absolutePath(folder);
    try {
      this.#setRoot(fs.realpathSync(folder));
      fs.opendirSync(this.root).closeSync();
    } catch (error) {
      const code = codeOf(error) ?? "";
      throw new DfrError("invalid", `Cannot serve ${folder}: ${ROOT_FAULTS[code] ?? code}.`, error);
    }
    this.#identity = identityOf(this.root);
    this.isLinked = path.resolve(folder) !== this.root;
    this.#excludes = globMatcher(excludes);
  }

  /** The served folder, with every link resolved. */
  get root(): string {
    return this.#root;
  }

  /** Finds the served folder again. Returns true if it is now another folder, or has gone or come back. */
  followRoot(): boolean {
    const before = { root: this.#root, identity: this.#identity };
    try {
      const root = this.isLinked ? fs.realpathSync(this.#asNamed) : this.#root;
      if (root !== this.#root) this.#setRoot(root);
    } catch (error) {
      // A link is missing for a moment when it is removed and made again.
      debugError(`follow ${this.#asNamed}`, error);
    }
    this.#identity = identityOf(this.#root);
    return this.#root !== before.root || this.#identity !== before.identity;
  }

  #setRoot(root: string): void {
    this.#root = root;
    this.#prefix = root.endsWith(path.sep) ? root : root + path.sep;
    this.mounts.learn(root);
  }

  /** False for what is malformed, excluded, or one of our working files. "" is the top folder. */
  isVisible(name: string): boolean {
    if (name === "") return true;
    return !(
      nameFault(name) ||
      unstorableName(name) ||
      isTemporaryName(name) ||
      isSystemLeftover(name) ||
      this.#isExcluded(name)
    );
  }

  /** Also true for the manifest of a visible folder, which only the native protocol may read. */
  isServed(name: string): boolean {
    return (
      this.isVisible(name) || (isManifestName(name) && !nameFault(name) && this.isVisible(parentName(name)))
    );
  }

  /** Whether a path without links in it may be read under `name`. */
  mayServeAs(realPath: string, name: string): boolean {
    if (!isManifestName(name)) return this.nameOf(realPath) !== undefined;
    return isManifestName(path.basename(realPath)) && this.nameOf(path.dirname(realPath)) !== undefined;
  }

  #isExcluded(name: string): boolean {
    if (!this.#excludes(name)) return false;
    if (this.#excludes(name, true)) return true;
    try {
      return !fs.statSync(this.pathOf(name)).isDirectory();
    } catch (error) {
      debugError(`look at ${quoted(name)}`, error);
      return true;
    }
  }

  /** The path as spelled, links unresolved. Only for names that `isVisible`, or that a scan found. */
  pathOf(name: string): string {
    if (name === "") return this.root;
    return this.#prefix + (isWindows ? name.replaceAll("/", path.sep) : name);
  }

  /** The name of a path without links in it, if that is inside the folder and visible. */
  nameOf(realPath: string): string | undefined {
    if (realPath === this.root) return "";
    if (!realPath.startsWith(this.#prefix)) return undefined;
    const relative = realPath.slice(this.#prefix.length);
    const name = isWindows ? relative.replaceAll(path.sep, "/") : relative;
    return this.isVisible(name) ? name : undefined;
  }

  /** Where an existing file or folder really is. Returns undefined if it is missing, hidden or outside. */
  resolve(name: string): string | undefined {
    if (!this.isVisible(name)) return undefined;
    try {
      const realPath = fs.realpathSync(this.pathOf(name));
      return this.nameOf(realPath) === undefined ? undefined : realPath;
    } catch (error) {
      if (codeOf(error) !== "ENOENT") debugError(`resolve ${quoted(name)}`, error);
      return undefined;
    }
  }

  /** Throws `denied` for a name that may not be written. A `manifest` passes only if it is asked for. */
  assertStorable(name: string, { manifest = false } = {}): void {
    const fault = nameFault(name) ?? unstorableName(name);
    if (fault) throw new DfrError("denied", `Cannot use the name ${quoted(name)}: ${fault}.`);
    if (!(manifest ? this.isServed(name) : this.isVisible(name))) throw notServed(name);
  }

  /** Throws `disk` if `folder`, which `name` is to be written in, has lost its disk. */
  assertMounted(name: string, folder: string): void {
    if (this.mounts.unmountedAt(folder) !== undefined) {
      throw new DfrError(
        "disk",
        `The server's disk for ${quoted(name)} is no longer mounted. ` +
          "Mount it again, or restart fs to use the folder beneath it.",
      );
    }
  }

  /**
   * The path at which to create, replace or remove `name`. A link there is itself the target; its
   * folder is resolved. Throws `denied` for a name that may not be written, and `disk` if its disk is gone.
   */
  target(name: string): string {
    this.assertStorable(name);
    const parent = parentName(name);
    const folder = this.resolve(parent);
    this.assertMounted(name, folder ?? this.pathOf(parent));
    if (folder === undefined && parent === "")
      throw new DfrError("disk", "The served folder is missing on the server.");
    if (folder === undefined) throw new DfrError("not-found", `There is no folder ${quoted(parent)}.`);
    const target = path.join(folder, name.slice(parent === "" ? 0 : parent.length + 1));
    if (this.nameOf(target) === undefined) throw notServed(name);
    return target;
  }
}

export function notHere(name: string): DfrError {
  return new DfrError("not-found", `This server has no file ${quoted(name)}.`);
}

/** For every door but the native one. */
export function refuseManifest(name: string): void {
  if (isManifestName(name)) throw notHere(name);
}

export function notServed(name: string): DfrError {
  return new DfrError("denied", `${quoted(name)} is excluded, reserved or outside the served folder.`);
}

export function storeError(name: string, error: unknown): DfrError {
  return diskError(`store ${quoted(name)} on the server`, error);
}
