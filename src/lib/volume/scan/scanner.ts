import fs, { type Stats } from "node:fs";
import path from "node:path";
import { required } from "../../core/assert.ts";
import { Condition } from "../../core/condition.ts";
import { codeOf, messageOf } from "../../core/errors.ts";
import { FILE_BYTES_MAX } from "../../core/fields.ts";
import type { Log } from "../../core/log.ts";
import {
  baseName,
  childName,
  isManifestName,
  isTemporaryName,
  nameFault,
  parentName,
  quoted,
  skippedNameOf,
  unnamedNameOf,
} from "../../core/names.ts";
import { Turns } from "../../core/time.ts";
import type { Traits } from "../../model/entry.ts";
import { readLinkText } from "../../runtime/links.ts";
import { isSpelledAsOnDisk } from "../../runtime/local-names.ts";
import { watchFolder } from "../../runtime/watch.ts";
import type { Paths } from "../paths.ts";
import type { Catalog } from "../table/catalog.ts";
import { entryOf } from "../table/catalog.ts";
import { stampOf } from "../table/stamp.ts";
import type { Route } from "./aliases.ts";
import { Aliases, mayFollow, routeTo, TOO_MANY_LINKS } from "./aliases.ts";
import { EventQueue } from "./event-queue.ts";
import { listFolder } from "./list-folder.ts";
import type { Settler, Sighting } from "./settler.ts";
import { hidesContent, type Unreadable } from "./unreadable.ts";

/** A rescan of a huge tree waits this many times as long as the last one took. */
const RESCAN_REST_FACTOR = 10;
const RETRY_UNREADABLE_MS = 1000;
const DENIED = "the server's user may not read it";
const RESCAN_SOON_MS = 2000;

const FOLDER: Traits = { kind: "folder" };

interface Folder {
  /** The same folder for as long as this stays the same. */
  readonly identity: string;
  readonly realPath: string;
  /** Set if it is reached through a link. */
  readonly route?: Route;
  readonly children: Set<string>;
  /** Entries that were warned of, so that each is warned of once. */
  skipped?: Set<string>;
  unwatch?: () => void;
}

export interface ScannerOptions {
  readonly paths: Paths;
  readonly catalog: Catalog;
  readonly settler: Settler;
  readonly unreadable: Unreadable;
  readonly log: Log;
  readonly watch: boolean;
  readonly rescanMs: number;
  foundTemporary(path: string): void;
}

/** Keeps the catalog in step with the folder: by watching, and by reading it all again now and then. */
export class Scanner {
  readonly #options: ScannerOptions;
  readonly #folders = new Map<string, Folder>();
  readonly #aliases = new Aliases();
  /** Folders that links have just begun to lead to. */
  readonly #newlyLinked = new Set<string>();
  /** Names that are left alone for now, and by how many callers. */
  readonly #held = new Map<string, number>();
  readonly #unread = new Set<string>();
  /** Folders that were listed without an error while some were unreadable. */
  readonly #recovered = new Map<string, Folder>();
  readonly #work = new Condition();

  #rescanAtMs = 0;
  #retryAtMs = 0;
  #restMs = 0;
  #watchFailing = false;
  #failure: { error: unknown } | undefined;
  readonly #turns = new Turns();
  readonly #events = new EventQueue({
    turns: this.#turns,
    examine: (name, sighting) => {
      if (this.#folders.has(parentName(name))) this.examine(name, sighting);
    },
    failed: (error) => {
      this.#failure = { error };
      this.#work.notify();
    },
  });

  constructor(options: ScannerOptions) {
    this.#options = options;
  }

  /** Ends, by throwing, when `signal` aborts. `onScanned` is called after each whole reading. */
  async run(signal: AbortSignal, onScanned: () => Promise<void>): Promise<never> {
    try {
      for (;;) {
        if (this.#failure) throw this.#failure.error;
        const startedMs = performance.now();
        if (startedMs >= this.#retryAtMs) this.#retryUnreadable();
        const rescan = startedMs >= this.#rescanAtMs;
        if (rescan) {
          this.#rescanAtMs = Number.POSITIVE_INFINITY;
          this.#aliases.forgetLinks();
          this.examine("");
          this.#options.paths.mounts.learn(this.#options.paths.root);
          for (const name of this.#folders.keys()) this.#unread.add(name);
        }
        for (const name of this.#unread) {
          this.#unread.delete(name);
          await this.#read(name);
          signal.throwIfAborted();
        }
        // Only now have the folders below them been read too.
        for (const [name, folder] of this.#recovered) {
          if (this.#folders.get(name) === folder) this.#options.unreadable.delete(name);
        }
        this.#recovered.clear();
        // A restart during this reading makes it worthless.
        if (rescan && this.#rescanAtMs !== 0) {
          this.#restMs = (performance.now() - startedMs) * RESCAN_REST_FACTOR;
          this.#rescanWithin(this.#options.rescanMs);
          await onScanned();
        }
        const retryAtMs = this.#options.unreadable.size > 0 ? this.#retryAtMs : Number.POSITIVE_INFINITY;
        const idleMs = Math.min(this.#rescanAtMs, retryAtMs) - performance.now();
        if (this.#unread.size === 0 && !this.#failure) await this.#work.wait(idleMs, signal);
      }
    } finally {
      for (const folder of this.#folders.values()) folder.unwatch?.();
    }
  }

  /** Reads everything again at once, because the served folder is now another. */
  restart(): void {
    this.examine("", "appeared");
    this.#rescanAtMs = 0;
    this.#work.notify();
  }

  /** Leaves the catalog's entry for `name` to the caller. The returned function ends that, and looks at the name. */
  hold(name: string): () => void {
    this.#held.set(name, (this.#held.get(name) ?? 0) + 1);
    return () => {
      const left = required(this.#held.get(name), "the hold") - 1;
      if (left > 0) this.#held.set(name, left);
      else this.#held.delete(name);
      this.examine(name);
      // Without a folder, the name was not looked at.
      if (left === 0 && !this.#folders.has(parentName(name))) this.#forget(name);
    };
  }

  /** The served links that lead to `name`. */
  linksTo(name: string): Iterable<string> {
    return this.#aliases.linksTo(name);
  }

  /** Resolves when the names below every new link are in the catalog. */
  async followLinks(): Promise<void> {
    for (const name of this.#newlyLinked) {
      this.#unread.delete(name);
      await this.#read(name);
    }
  }

  /** False for a folder that is skipped or excluded, or not yet seen. */
  hasFolder(name: string): boolean {
    return this.#folders.has(name);
  }

  hasChildren(name: string): boolean {
    return Iterator.from(this.#folders.get(name)?.children ?? []).some((base) =>
      this.#options.paths.isVisible(childName(name, base)),
    );
  }

  /** Looks at one name now. Its folders are looked at first, if they are new to us. `own` is a fresh `lstat` of it. */
  examine(name: string, sighting: Sighting = "written", own?: Stats): void {
    if (name !== "" && !this.#folders.has(parentName(name))) this.examine(parentName(name));
    this.#examineOne(name, sighting, own);
    this.#aliases.changed(name);
    this.#examineAliases(sighting);
  }

  #examineAliases(sighting: Sighting): void {
    for (const name of this.#aliases.takeStale()) this.#examineOne(name, sighting);
  }

  #examineOne(name: string, sighting: Sighting, own?: Stats): void {
    const state = (): unknown => this.#options.catalog.get(name) ?? this.#folders.get(name)?.identity;
    const before = this.#aliases.isEmpty ? undefined : state();
    this.#look(name, sighting, own);
    if (!this.#aliases.isEmpty && state() !== before) this.#aliases.changed(name);
  }

  #look(name: string, sighting: Sighting, own?: Stats): void {
    const parent = name === "" ? undefined : this.#folders.get(parentName(name));
    if ((name !== "" && !parent) || this.#held.has(name)) return;
    const { paths, unreadable } = this.#options;
    let fault: string | undefined;
    let link: Traits | undefined;
    try {
      if (!paths.isServed(name)) {
        if (isTemporaryName(name) && sighting === "scanned") this.#options.foundTemporary(paths.pathOf(name));
        fault = nameFault(name);
      } else {
        const stats = own ?? fs.lstatSync(paths.pathOf(name), { throwIfNoEntry: false });
        if (stats && isSpelledAsOnDisk(paths.pathOf(name))) {
          parent?.children.add(baseName(name));
          if (stats.isSymbolicLink() && !parent?.route)
            link = { kind: "link", text: readLinkText(paths.pathOf(name)) };
          if (!stats.isDirectory() || parent?.route) this.#options.catalog.setOther(name, link);
          fault = this.#take(name, stats, { parent, sighting });
          if (!fault) {
            if (parent?.skipped) this.#unskip(name);
            // A folder is readable only once it has been listed.
            if (!this.#folders.has(name)) unreadable.delete(name);
            return;
          }
        }
      }
    } catch (error) {
      // Only for an entry that was listed: a client can ask for any name.
      if (!parent || (hidesContent(error) && parent.children.has(baseName(name)))) {
        this.#cannotRead(name, error);
        this.#forget(name);
        return;
      }
      if (hidesContent(error)) this.#rescanWithin(RESCAN_SOON_MS);
      fault = describeFault(error);
    }
    if (!parent) this.#cannotRead(name, new Error(fault ?? "it is missing"));
    // A link that leads nowhere is still an entry.
    this.#forget(name, link);
    if (!parent) return;
    unreadable.delete(name);
    if (fault) this.#skip(name, fault);
    else if (parent.children.delete(baseName(name))) this.#unskip(name);
  }

  /** Adds an entry to the catalog or the folders. Returns the reason if it cannot be served. */
  #take(
    name: string,
    own: Stats,
    { parent, sighting }: { parent?: Folder; sighting: Sighting },
  ): string | undefined {
    const { paths, catalog } = this.#options;
    const isLink = own.isSymbolicLink();
    if (isManifestName(name) && !own.isFile()) return "it is not a regular file";
    if (!parent && !own.isDirectory()) return "it is not a folder";
    let stats = own;
    let realPath: string | undefined;
    if (isLink && parent) {
      this.#noteLink(name, path.resolve(parent.realPath, fs.readlinkSync(paths.pathOf(name))));
      if (!fs.statSync(paths.pathOf(name), { throwIfNoEntry: false })) return "it is a link to nothing";
      realPath = fs.realpathSync(paths.pathOf(name));
      if (paths.nameOf(realPath) === undefined) return "it is a link that leads out of the served files";
      this.#noteLink(name, realPath);
      stats = fs.statSync(realPath);
    }
    if (stats.isDirectory()) {
      realPath ??= parent ? path.join(parent.realPath, baseName(name)) : paths.root;
      if (paths.nameOf(realPath) === undefined) return "it leads to an excluded folder";
      catalog.delete(name);
      return this.#takeFolder(name, { stats, realPath, isLink, parent, sighting });
    }
    if (!stats.isFile()) return "it is not a regular file";
    if (stats.size > FILE_BYTES_MAX) return "it is larger than 16 TiB";
    const leadsTo = realPath ?? (parent?.route ? fs.realpathSync(paths.pathOf(name)) : undefined);
    if (leadsTo !== undefined && !paths.mayServeAs(leadsTo, name)) return "it leads to an excluded file";
    this.#forgetFolder(name);
    if (catalog.get(name)?.version !== stampOf(stats)) fs.accessSync(paths.pathOf(name), fs.constants.R_OK);
    const target = leadsTo && path.relative(paths.root, leadsTo).replaceAll(path.sep, "/");
    this.#takeFile(name, stats, { sighting, isLink, target, link: target && (parent?.route?.link ?? name) });
    return undefined;
  }

  #takeFile(
    name: string,
    stats: Stats,
    found: { sighting: Sighting; isLink: boolean; target?: string; link?: string },
  ): void {
    const { catalog, settler } = this.#options;
    const { sighting, isLink, target, link } = found;
    const [known, real] = [catalog.get(name), target === undefined ? undefined : catalog.get(target)];
    if (real?.settling === false && real.version === stampOf(stats) && !real.damaged) {
      const isKnown = known?.version === real.version && known.target === target && !known.settling;
      if (!isKnown) settler.publish({ ...entryOf(name, stats), sha256: real.sha256, target, link });
      return;
    }
    // A new link proves nothing about the file it leads to, which may be half written.
    settler.observe(name, stats, isLink && sighting !== "scanned" ? "written" : sighting);
    const entry = catalog.get(name);
    if (!entry || entry.target === target) return;
    Object.assign(entry, { target, link });
    if (!entry.settling) catalog.changed(name);
  }

  #takeFolder(
    name: string,
    found: { stats: Stats; realPath: string; isLink: boolean; parent?: Folder; sighting: Sighting },
  ): string | undefined {
    const { stats, realPath, isLink, parent, sighting } = found;
    const { paths, catalog } = this.#options;
    const identity = `${stats.dev}:${stats.ino}:${stats.birthtimeMs}:${realPath}`;
    const known = this.#folders.get(name);
    if (known?.identity !== identity && this.#options.paths.mounts.unmountedAt(realPath) !== undefined) {
      throw new Error("its disk is no longer mounted");
    }
    fs.accessSync(realPath, fs.constants.R_OK | fs.constants.X_OK);
    // A folder that is removed and made again at once can get the same identity, but not the same watch.
    if (known?.identity === identity && sighting !== "appeared") return undefined;
    for (let above = name; above !== ""; ) {
      above = parentName(above);
      if (this.#folders.get(above)?.realPath === realPath) return "it is a link that loops";
    }
    if (isLink && parent?.route && !known && !mayFollow(parent.route)) {
      this.#followNoFurther(parent.route.link);
      return undefined;
    }
    // The old children stay until the new folder is read, so names that both have never look absent.
    if (known) this.#close(name, known);
    const route = routeTo(name, isLink, parent?.route);
    this.#folders.set(name, { identity, realPath, route, children: known?.children ?? new Set() });
    if (route) {
      this.#aliases.addFolder(name, required(paths.nameOf(realPath), "a link's target"));
      this.#newlyLinked.add(name);
    } else if (name !== "") catalog.setOther(name, FOLDER);
    this.#unread.add(name);
    this.#work.notify();
    return undefined;
  }

  #noteLink(name: string, targetPath: string): void {
    const target = this.#options.paths.nameOf(targetPath);
    if (target !== undefined) this.#aliases.addLink(name, target);
  }

  async #read(name: string): Promise<void> {
    const folder = this.#folders.get(name);
    if (!folder) return void this.#newlyLinked.delete(name);
    try {
      if (!folder.route) this.#watch(name, folder);
      const { catalog } = this.#options;
      const listed = await listFolder(folder.realPath);
      if (this.#folders.get(name) !== folder) return;
      const { malformed } = listed;
      const fits =
        !folder.route || this.#aliases.admits(name, folder.route, listed.bases.length, catalog.size);
      const bases = fits ? listed.bases : [];
      if (!fits) this.#followNoFurther(folder.route?.link ?? name);
      else if (!folder.route)
        this.#note(
          unnamedNameOf(name),
          malformed[0] &&
            `${quoted(malformed[0])}${malformed.length > 1 ? ` and ${malformed.length - 1} more` : ""}: the name is not UTF-8`,
        );
      for (const base of malformed) this.#skip(childName(name, base), "its name is not UTF-8");
      const vanished = new Set(folder.children);
      for (const base of bases) {
        vanished.delete(base);
        folder.children.add(base);
        this.#examineOne(childName(name, base), "scanned");
        if (this.#turns.isOver) await this.#turns.next();
      }
      for (const base of vanished) {
        if (fits) this.#examineOne(childName(name, base), "scanned");
        else this.#forget(childName(name, base));
        if (this.#turns.isOver) await this.#turns.next();
      }
      if (this.#options.unreadable.size > 0) this.#recovered.set(name, folder);
    } catch (error) {
      this.#examineOne(name, "scanned");
      if (this.#folders.get(name) !== folder) return;
      if (name === "" || hidesContent(error)) this.#cannotRead(name, error);
      else this.#skip(name, describeFault(error) ?? "it has gone");
    } finally {
      if (this.#folders.get(name) === folder) this.#newlyLinked.delete(name);
      this.#examineAliases("scanned");
    }
  }

  #followNoFurther(link: string): void {
    if (!this.#options.catalog.otherAt(skippedNameOf(link)))
      this.#options.log.warn(`Skipping some names below ${quoted(link)}: ${TOO_MANY_LINKS}.`, { name: link });
    this.#note(skippedNameOf(link), TOO_MANY_LINKS);
  }

  /** Tells readers what they do not get. Without `why`, they get all. */
  #note(name: string, why?: string): void {
    if (!why || !nameFault(name))
      this.#options.catalog.setOther(name, why ? { kind: "skipped", text: why } : undefined);
  }

  #cannotRead(name: string, error: unknown): void {
    const { unreadable } = this.#options;
    this.#recovered.delete(name);
    if (unreadable.size === 0) this.#retryAtMs = performance.now() + RETRY_UNREADABLE_MS;
    unreadable.add(name, codeOf(error) ?? messageOf(error));
    this.#work.notify();
  }

  #retryUnreadable(): void {
    const { unreadable } = this.#options;
    for (const name of unreadable.names()) {
      // Its folder has gone, or is itself unreadable.
      if (name !== "" && !this.#folders.has(parentName(name))) unreadable.delete(name);
      else this.examine(name, "scanned");
      if (this.#folders.has(name)) this.#unread.add(name);
    }
    this.#retryAtMs = performance.now() + RETRY_UNREADABLE_MS;
  }

  #watch(name: string, folder: Folder): void {
    if (!this.#options.watch || folder.unwatch) return;
    const failed = (error: unknown): void => {
      folder.unwatch?.();
      folder.unwatch = undefined;
      this.#rescanWithin(RESCAN_SOON_MS);
      if (error === undefined || this.#watchFailing || codeOf(error) === "ENOENT") return;
      this.#watchFailing = true;
      this.#options.log.warn(
        `Cannot watch every folder (${codeOf(error) ?? messageOf(error)}), so changes are found by rescans, ` +
          "a few seconds late. On Linux, raise fs.inotify.max_user_watches.",
      );
    };
    try {
      folder.unwatch = watchFolder(folder.realPath, {
        entry: (base, how) => {
          if (base.includes("\ufffd")) this.#rescanWithin(RESCAN_SOON_MS);
          this.#events.add(childName(name, base), how);
        },
        failed,
      });
    } catch (error) {
      failed(error);
    }
  }

  #rescanWithin(ms: number): void {
    this.#rescanAtMs = Math.min(this.#rescanAtMs, performance.now() + Math.max(ms, this.#restMs));
    this.#work.notify();
  }

  #forget(name: string, link?: Traits): void {
    const { catalog } = this.#options;
    if (catalog.get(name) || this.#folders.has(name)) this.#aliases.changed(name);
    catalog.setOther(name, link);
    if (!this.#held.has(name)) catalog.delete(name);
    this.#forgetFolder(name);
  }

  #forgetFolder(name: string): void {
    const folder = this.#folders.get(name);
    if (!folder) return;
    this.#folders.delete(name);
    this.#close(name, folder);
    for (const base of folder.children) this.#forget(childName(name, base));
  }

  #close(name: string, { unwatch, route, skipped = new Set() }: Folder): void {
    unwatch?.();
    this.#note(unnamedNameOf(name));
    this.#note(skippedNameOf(name));
    for (const base of skipped) this.#note(skippedNameOf(childName(name, base)));
    if (route) this.#aliases.deleteFolder(name);
  }

  #skip(name: string, reason: string): void {
    const parent = this.#folders.get(parentName(name));
    // It is there, so a mirror must not take it for removed.
    this.#note(
      skippedNameOf(name),
      reason === DENIED && parent?.children.has(baseName(name)) ? reason : undefined,
    );
    if (parent?.skipped?.has(baseName(name))) return;
    if (parent) parent.skipped = (parent.skipped ?? new Set<string>()).add(baseName(name));
    this.#options.log.warn(`Skipping ${quoted(name)}: ${reason}.`, { name });
  }

  #unskip(name: string): void {
    if (this.#folders.get(parentName(name))?.skipped?.delete(baseName(name))) this.#note(skippedNameOf(name));
  }
}

function describeFault(error: unknown): string | undefined {
  const code = codeOf(error);
  if (code === "ENOENT" || code === "ENOTDIR") return undefined;
  if (code === "ELOOP") return "it is a link that loops";
  return code === "EACCES" || code === "EPERM" ? DENIED : `it cannot be read (${code ?? messageOf(error)})`;
}
