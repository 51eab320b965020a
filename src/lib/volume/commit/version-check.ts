import { Buffer } from "node:buffer";
import fs from "node:fs";
import path from "node:path";
import type { Scope } from "../../auth/scope.ts";
import { statusOf } from "../../codec/native/codes.ts";
import type { Finding } from "../../codec/native/folder-messages.ts";
import { ClashError } from "../../codec/native/refusals.ts";
import { option } from "../../core/advice.ts";
import { DfrError } from "../../core/errors.ts";
import { nameFilter } from "../../core/name-filter.ts";
import { baseName, childName, isManifestName, NAME_BYTES_MAX, nameAt, parentName } from "../../core/names.ts";
import { Turns } from "../../core/time.ts";
import { isLeaf, modeOnServer } from "../../model/entry.ts";
import type { Manifest, ManifestEntry, ManifestFile, ManifestLink } from "../../model/manifest.ts";
import type { Effects } from "../../model/version.ts";
import { lstatIfThere } from "../../runtime/files.ts";
import type { VolumeCore } from "../core.ts";
import type { Paths } from "../paths.ts";
import { notServed, storeError } from "../paths.ts";
import { emptyTreeAt } from "../stage/empty-folders.ts";
import { existingFolders, type StagingArea } from "../stage/staging-area.ts";
import { type Extra, findExtras } from "./extras.ts";
import type { Removal } from "./journal.ts";
import { RealNames } from "./real-names.ts";

/** The usual limit of a disk. */
const BASE_BYTES_MAX = 255;

/** A folder that an entry needs: where it really is, or that it will be made. */
type Parent = { readonly path: string; isWritable?: boolean } | "new";

/**
 * Holds a version against the served folder, and changes nothing. It finds all that could make a
 * commit fail half way, since a commit cannot be undone.
 */
export class VersionCheck {
  readonly findings: Finding[] = [];
  /** False if anything is missing or refused. */
  isReady = true;
  changesSomething = false;

  readonly #core: VolumeCore;
  readonly #paths: Paths;
  readonly #realNames: RealNames;
  /** The real name of the folder. */
  readonly #folder: string;
  readonly #area: StagingArea;
  readonly #manifest: Manifest;
  /** Links below the folder are entries of their own, and not even one that was made by hand is followed. */
  readonly #strict: boolean;
  readonly #parents = new Map<string, Parent | DfrError>();
  readonly #obstacles = new Set<string>();
  #extras = new Map<string, Extra>();

  constructor(
    core: VolumeCore,
    area: StagingArea,
    manifest: Manifest,
    { folder, scope }: { folder: string; scope: Scope | undefined },
  ) {
    this.#core = core;
    this.#paths = core.paths;
    this.#realNames = new RealNames(core, scope);
    this.#folder = folder;
    this.#area = area;
    this.#manifest = manifest;
    this.#strict = Boolean(manifest.header.archive || manifest.header.mirror);
  }

  /** `elsewhere` has the numbers of the entries that this server need not have. `others` is what it does to those of other servers. */
  async run(elsewhere: ReadonlySet<number>, others: Effects): Promise<void> {
    const { header, entries } = this.#manifest;
    const top = this.#top();
    this.#parents.set("", top);
    if (header.mirror && top !== "new") {
      const place = { name: this.#folder, path: top.path };
      this.#extras = await findExtras(this.#core, place, entries, {
        filter: nameFilter(header.mirror),
        occupied: others.occupied,
      });
    }
    const turns = new Turns();
    for (const [index, entry] of entries.entries()) {
      try {
        if (entry.kind !== "file" || !elsewhere.has(index)) this.#check(entry);
      } catch (error) {
        this.#refuse(entry.path, error);
      }
      if (index % 64 === 0 && turns.isOver) await turns.next();
    }
    for (const { path: relative, isFolder } of others.obstacles)
      this.#refuse(relative, this.#blocked(relative, { isFolder }));
    for (const { path: relative, content } of others.removed) {
      if (!this.#extras.has(relative))
        this.#extras.set(relative, {
          isFolder: content?.kind === "folder",
          isListed: isLeaf(content) && !isManifestName(relative) && !!content?.record,
        });
    }
    for (const [relative, { isListed }] of this.#extras)
      if (isListed) this.findings.push(["removed", relative]);
    this.changesSomething ||= this.#extras.size > 0;
  }

  get removals(): Removal[] {
    const isInTheWay = (relative: string): boolean =>
      this.#obstacles.has(relative) || (relative !== "" && isInTheWay(parentName(relative)));
    return Array.from(this.#extras, ([relative, { isFolder }]) => ({
      path: relative,
      isFolder: isFolder || undefined,
      first: (this.#obstacles.size > 0 && isInTheWay(relative)) || undefined,
    }));
  }

  #refuse(relative: string, error: unknown): void {
    const { kind, message } = storeError(this.#nameOf(relative), error);
    this.findings.push(["refused", relative, statusOf(kind, { extended: true }), message]);
    this.isReady = false;
  }

  #nameOf(relative: string): string {
    return nameAt(this.#folder, relative);
  }

  #top(): Parent {
    const folder = this.#folder;
    const nearest = existingFolders(this.#paths, folder).find(
      ({ name, path: realPath }) => realPath === this.#paths.pathOf(name),
    );
    if (nearest?.name === folder) return { path: nearest.path };
    const below = folder.slice(nearest?.name ? nearest.name.length + 1 : 0).split("/");
    for (const base of below) assertFits(folder, base);
    const next = path.join(nearest?.path ?? "", below[0] ?? "");
    if (this.#paths.nameOf(next) === undefined) throw notServed(folder);
    const stats = lstatIfThere(next);
    if (!stats) return "new";
    const leaf = childName(nearest?.name ?? "", below[0] ?? "");
    if (below.length > 1) throw new ClashError(folder, { leaf, isLink: stats.isSymbolicLink() });
    if (!this.#manifest.header.mirror) throw this.#blocked("", { isLink: stats.isSymbolicLink() });
    this.#replace("", { isFolder: false, isListed: true });
    return "new";
  }

  #replace(relative: string, extra: Extra): void {
    this.#extras.set(relative, extra);
    this.#obstacles.add(relative);
  }

  #check(entry: ManifestEntry): void {
    if (entry.kind === "file") this.#checkFile(entry);
    else if (entry.kind === "link") this.#checkLink(entry);
    else {
      const folder = this.#parent(entry.path);
      const mode = folder === "new" ? undefined : fs.statSync(folder.path).mode & 0o1777;
      // The served folder's own mode is its owner's business.
      if (mode !== modeOnServer(entry) && this.#nameOf(entry.path) !== "") this.#change("folder", entry.path);
    }
  }

  #checkFile(entry: ManifestFile): void {
    const name = this.#nameOf(entry.path);
    const parent = this.#parent(parentName(entry.path));
    const current = this.#core.catalog.get(name);
    const isStaged = this.#area.ready.get(nameAt(this.#area.folder, entry.path)) === entry.sha256;
    const isSame = current?.sha256 === entry.sha256 && current.executable === entry.executable;
    if (
      !isStaged &&
      isSame &&
      parent !== "new" &&
      (current.target === undefined || this.#lstat(parent, entry.path)?.isFile())
    ) {
      if (entry.mode !== undefined && (current.mode & 0o777) !== modeOnServer({ mode: entry.mode }))
        this.#change("mode", entry.path);
      return;
    }
    this.#checkRoom(parent, entry.path);
    this.changesSomething = true;

    if (isStaged) return;
    this.findings.push(["missing", entry.path]);
    this.isReady = false;
  }

  #checkLink({ path: relative, target }: ManifestLink): void {
    const parent = this.#parent(parentName(relative));
    const isLink = parent !== "new" && this.#lstat(parent, relative)?.isSymbolicLink();
    if (isLink && fs.readlinkSync(path.join(parent.path, baseName(relative))) === target) return;
    this.#checkRoom(parent, relative);
    this.#change("link", relative);
  }

  #change(what: "link" | "folder" | "mode", relative: string): void {
    this.findings.push([what, relative]);
    this.changesSomething = true;
  }

  #lstat(parent: { path: string }, relative: string): fs.Stats | undefined {
    return fs.lstatSync(parent.path + path.sep + baseName(relative), { throwIfNoEntry: false });
  }

  /** Throws unless something new can be made at `relative`. */
  #checkName(parent: Parent, relative: string): void {
    const name = this.#nameOf(relative);
    const paths = this.#paths;
    assertFits(name, baseName(relative));
    if (!paths.isVisible(name)) throw notServed(name);
    if (paths.root.length + name.length * 3 > NAME_BYTES_MAX)
      assertFits(name, paths.pathOf(name), NAME_BYTES_MAX - 1);
    if (parent === "new") return;
    const target = parent.path + path.sep + baseName(relative);
    if (target !== paths.pathOf(name) && paths.nameOf(target) === undefined) throw notServed(name);
    if (parent.isWritable) return;
    paths.assertMounted(name, parent.path);
    fs.accessSync(parent.path, fs.constants.W_OK | fs.constants.X_OK);
    parent.isWritable = true;
  }

  /** Throws unless a file or a link can be renamed to `relative`. */
  #checkRoom(parent: Parent, relative: string): void {
    this.#checkName(parent, relative);
    if (parent === "new" || !this.#lstat(parent, relative)?.isDirectory()) return;
    if (this.#extras.has(relative)) return void this.#obstacles.add(relative);
    const target = path.join(parent.path, baseName(relative));
    const empty = this.#manifest.header.mirror
      ? undefined
      : emptyTreeAt(target, (each) => this.#paths.nameOf(each) !== undefined);
    if (!empty) throw this.#blocked(relative, { isFolder: true });
    for (const folder of empty.folders) {
      const below = folder.slice(target.length).replaceAll(path.sep, "/");
      this.#replace(relative + below, { isFolder: true, isListed: false });
    }
  }

  #parent(relative: string): Parent {
    let parent = this.#parents.get(relative);
    if (parent === undefined) {
      try {
        parent = this.#findParent(relative);
      } catch (error) {
        parent = storeError(this.#nameOf(relative), error);
      }
      this.#parents.set(relative, parent);
    }
    if (parent instanceof DfrError) throw parent;
    return parent;
  }

  #findParent(relative: string): Parent {
    const above = this.#parent(parentName(relative));
    const name = this.#nameOf(relative);
    const stats = above === "new" ? undefined : this.#lstat(above, relative);
    const isLink = stats?.isSymbolicLink() === true;
    const isLeafLink = isLink && this.#realNames.isLeafLink(this.#realNames.of(name));
    if (stats?.isDirectory() || (isLink && !isLeafLink && !this.#strict)) {
      const realPath = this.#paths.resolve(name);
      if (realPath === undefined) throw notServed(name);
      if (fs.statSync(realPath).isDirectory()) return { path: realPath };
    }
    this.#checkName(above, relative);
    if (!stats) return "new";
    const mayGo =
      this.#extras.has(relative) ||
      (isLink && (this.#manifest.header.archive || this.#core.records.entryAt(name)?.kind === "link"));
    if (!mayGo) throw this.#blocked(relative, { isLink });
    this.#replace(relative, { isFolder: false, isListed: this.#extras.has(relative) });
    return "new";
  }

  /** What is in the way is a folder, or else a file or a link. */
  #blocked(relative: string, { isFolder, isLink }: { isFolder?: boolean; isLink?: boolean }): DfrError {
    const name = this.#nameOf(relative);
    const remedy = this.#manifest.header.mirror
      ? "It is or holds something excluded"
      : `Remove it, or replace it with ${option("delete")}`;
    return new ClashError(name, { leaf: isFolder ? undefined : name, isLink, remedy });
  }
}

function assertFits(name: string, text: string, bytesMax: number = BASE_BYTES_MAX): void {
  if (text.length * 3 > bytesMax && Buffer.byteLength(text) > bytesMax)
    throw storeError(name, Object.assign(new Error("too long"), { code: "ENAMETOOLONG" }));
}
