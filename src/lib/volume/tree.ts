import fs from "node:fs";
import path from "node:path";
import { codeOf, DfrError, diskError } from "../core/errors.ts";
import { childName, isManifestName, isTemporaryName, nameAt, parentName, quoted } from "../core/names.ts";
import type { MaybePromise } from "../core/tasks.ts";
import { Turns } from "../core/time.ts";
import { contentOfTraits, traitsOf } from "../model/entry.ts";
import type { Requester } from "../net/transfer-log.ts";
import { isExecutable, lstatIfThere, setModified, syncFolder } from "../runtime/files.ts";
import { defaultMode, inheritPermissions, replacedFile } from "../runtime/permissions.ts";
import { walk } from "../runtime/walk.ts";
import type { Step } from "./commit/commit.ts";
import { RealNames } from "./commit/real-names.ts";
import { refuseManifest } from "./paths.ts";
import type { CatalogEntry } from "./table/catalog.ts";
import type { Volume } from "./volume.ts";

/** Long enough for a file that was written just now to settle. */
const SETTLING_WAIT_MS = 1500;
/** A sort cannot be interrupted, so a larger folder is listed in the disk's order. */
const SORTED_NAMES_MAX = 50_000;

/** A file or a folder. A link is what it leads to. */
export interface Item {
  readonly name: string;
  readonly isFolder: boolean;
  readonly size: number;
  readonly mtimeMs: number;
  readonly executable: boolean;
  /** The permission bits. A broken-off upload has none yet. */
  readonly mode?: number;
  readonly settling?: boolean;
}

export interface ListOptions {
  /** Other names are not looked at. */
  readonly shows?: (name: string) => boolean;
  /** Lists the files that are being written too, and does not wait for them. */
  readonly settling?: boolean;
}

/** An entry that a rename takes along. */
interface Move {
  readonly from: string;
  readonly to: string;
  readonly file: CatalogEntry | undefined;
}

/** The volume as folders and files, for a door whose clients browse and arrange it. */
export class Tree {
  readonly #volume: Volume;
  readonly #turns = new Turns();

  constructor(volume: Volume) {
    this.#volume = volume;
  }

  /** What is at `name` now, even if it is still settling. Returns undefined if it is missing or not served. */
  find(name: string): Item | CatalogEntry | undefined {
    const { paths, catalog } = this.#volume;
    const spelled = catalog.find(name)?.name ?? name;
    const found = paths.resolve(spelled) === undefined ? undefined : this.#look(spelled);
    // What cannot be read may well be there.
    if (!found) this.#volume.health.assertReadable(name);
    return found;
  }

  isFolder(name: string): boolean {
    const found = this.find(name);
    return found !== undefined && "isFolder" in found;
  }

  /** The file as it would be served, after a short wait if it is settling. Throws as `describe` does. */
  async file(name: string, signal: AbortSignal): Promise<Readonly<CatalogEntry>> {
    refuseManifest(name);
    if (this.isFolder(name)) throw new DfrError("denied", `${quoted(name)} is a folder.`);
    return this.#volume.describe(name, { direct: true, settlingMs: SETTLING_WAIT_MS, signal });
  }

  async item(name: string, signal: AbortSignal): Promise<Item> {
    const found = this.find(name);
    if (!found) throw missing(name);
    return "isFolder" in found ? found : itemOf(await this.file(name, signal));
  }

  /** Throws before it yields anything, or not at all unless `signal` aborts. */
  async list(
    folder: string,
    signal: AbortSignal,
    { shows = () => true, settling = false }: ListOptions = {},
  ): Promise<AsyncGenerator<Item>> {
    this.#volume.health.assertReadable(folder);
    const realPath = this.#folderPath(folder);
    const bases = await fs.promises.readdir(realPath).catch((error) => {
      throw diskError(`list ${quoted(folder)}`, error);
    });
    // A listing that left an entry out would make a mirror look whole.
    if (this.#volume.health.unreadable.summary().length > 0) {
      for (const name of bases.map((base) => childName(folder, base)))
        if (shows(name)) this.#volume.health.assertReadable(name);
    }
    return this.#items(folder, bases.length <= SORTED_NAMES_MAX ? bases.sort() : bases, {
      shows,
      settling,
      signal,
    });
  }

  /** Where `name` may be made or replaced: never over something that is there but is not served. */
  target(name: string): string {
    const target = this.#volume.paths.target(name);
    new RealNames(this.#volume).of(name);
    this.#folderPath(parentName(name));
    try {
      if (!fs.lstatSync(target, { throwIfNoEntry: false }) || this.find(name)) return target;
    } catch (error) {
      throw diskError(`use the name ${quoted(name)}`, error);
    }
    throw new DfrError("denied", `${quoted(name)} is taken by something that is not served.`);
  }

  makeFolder(name: string, requester: Requester): Promise<void> {
    return this.#change(`make ${quoted(name)}`, requester, () => {
      const check = (): void => {
        if (lstatIfThere(this.target(name))) throw Object.assign(new Error("it exists"), { code: "EEXIST" });
      };
      check();
      return [{ name, entry: contentOfTraits({ kind: "folder" }), check }];
    });
  }

  /** It must be empty but for broken-off uploads and a manifest, which a client cannot see. */
  removeFolder(name: string, requester: Requester): Promise<void> {
    return this.#change(`remove ${quoted(name)}`, requester, () => {
      this.#folderPath(name);
      return [{ name, removes: fs.lstatSync(this.target(name)).isSymbolicLink() ? "leaf" : "folder" }];
    });
  }

  /** Replaces a file at `to`. What was being served is served under its new name at once. What has no record in a folder gets none. */
  async rename(asked: string, askedTo: string, requester: Requester): Promise<void> {
    const { scanner, records, catalog, paths } = this.#volume;
    let moves: Move[] = [];
    let [from, to] = [asked, askedTo];
    const plan = async (): Promise<Step[]> => {
      const found = this.find(asked);
      if (!found) throw missing(asked);
      [from = "", to = ""] = [found.name, askedTo].map((name) => paths.nameOf(this.target(name)));
      const [isFolder, isOntoFolder] = [from, to].map((name) => catalog.otherAt(name)?.kind === "folder");
      if (isOntoFolder && !isFolder) throw Object.assign(new Error("a folder"), { code: "EISDIR" });
      const below = isFolder ? await this.#pathsToMove(from, to, requester.signal) : [];
      moves = ["", ...below].map((path) => ({
        from: nameAt(from, path),
        to: nameAt(to, path),
        file: catalog.fileAt(nameAt(from, path)),
      }));
      return moves.flatMap((move): Step[] => {
        const entry = from === to ? undefined : records.entryAt(move.from);
        if (!entry || (!entry.record && move.from !== from)) return [];
        const { expiresMs, attributes, copies } = entry.record ?? {};
        // Many clients upload under a temporary name, so the new name's own copies and expiry come first.
        const hasOwnExpiry = records.defaultsFor(move.to, 0, entry.kind === "folder").expiresMs !== undefined;
        const terms = { expiresMs: hasOwnExpiry ? undefined : expiresMs, attributes, defaultCopies: copies };
        const traits = { mode: undefined, ...records.store.entryOf(move.from)?.traits };
        return [
          { name: move.to, entry: { ...entry, ...traits, record: undefined }, terms },
          { name: move.from },
        ];
      });
    };
    await this.#change(`rename ${quoted(asked)} to ${quoted(askedTo)}`, requester, plan, async () => {
      const [source, target] = [this.target(from), this.target(to)];
      const [first] = moves;
      if (first?.file) this.#narrowLikeReplaced(first.file, { source, target });
      fs.renameSync(source, target);
      for (const move of moves) {
        if (!move.file || !this.#republish(move.to, move.file)) scanner.examine(move.to);
        await this.#yieldIfDue();
      }
      scanner.examine(from);
      for (const folder of new Set([source, target].map((each) => path.dirname(each))))
        await syncFolder(folder);
    });
  }

  setModified(name: string, mtimeMs: number, requester: Requester): Promise<void> {
    return this.#changeAttribute({ name, attribute: "time", requester }, (fd) => setModified(fd, mtimeMs));
  }

  /** It adds no bit that the umask forbids, and takes none that the server needs for itself. */
  setMode(name: string, mode: number, requester: Requester): Promise<void> {
    return this.#changeAttribute({ name, attribute: "mode", requester }, (fd) => {
      const stats = fs.fstatSync(fd);
      const allowed = mode & 0o777 & (defaultMode(true) | stats.mode);
      // A folder keeps its setgid and sticky bits, which decide the group and safety of what is put in it.
      fs.fchmodSync(fd, allowed | (stats.isDirectory() ? 0o700 | (stats.mode & 0o3000) : 0o400));
    });
  }

  /** The bytes stay as they are, so the file is served at once, with the hash that it had. */
  #changeAttribute(
    { name, attribute, requester }: { name: string; attribute: "time" | "mode"; requester: Requester },
    set: (fd: number) => void,
  ): Promise<void> {
    const { paths, catalog, records } = this.#volume;
    return this.#change(`set the ${attribute} of ${quoted(name)}`, requester, () => {
      const found = this.find(name);
      if (!found) throw missing(name);
      const real = new RealNames(this.#volume).folder(found.name, name);
      const [file, before] = [catalog.fileAt(real), records.entryAt(real)];
      const fd = file ? this.#volume.openVersion(file) : fs.openSync(paths.pathOf(real), "r");
      let stats: fs.Stats;
      try {
        set(fd);
        stats = fs.fstatSync(fd);
      } finally {
        fs.closeSync(fd);
      }
      const { record, kind, mode, timeMs } = before ?? {};
      const traits =
        attribute === "mode"
          ? { kind, timeMs, mode: stats.mode & 0o1777 }
          : { kind, mode, timeMs: kind && Math.floor(stats.mtimeMs) };
      if (file && !file.settling)
        this.#volume.publish(
          real,
          file.sha256,
          () => record && records.setEntry(real, record, traitsOf(traits)),
        );
      if (!before || !record) return [];
      const { copies, expiresMs = null, attributes } = record;
      const entry = { ...before, ...traits, executable: isExecutable(stats), record: undefined };
      return [{ name: real, entry, terms: { copies, expiresMs, attributes } }];
    });
  }

  async #change(
    action: string,
    requester: Requester,
    plan: () => MaybePromise<Step[]>,
    move?: () => Promise<void>,
  ): Promise<void> {
    this.#volume.assertWritable();
    try {
      await this.#volume.commit({ steps: await plan(), requester, keepFolders: true }, move);
    } catch (error) {
      const reason = CHANGE_FAULTS[codeOf(error) ?? ""];
      throw reason ? new DfrError("denied", `Cannot ${action}: ${reason}.`) : diskError(action, error);
    }
  }

  /** Many clients upload under another name and then rename, which must not open a private file to all. */
  #narrowLikeReplaced(entry: CatalogEntry, { source, target }: { source: string; target: string }): void {
    const old = replacedFile(target);
    const own = fs.lstatSync(source);
    if (!old || !own.isFile() || (old.gid === own.gid && (own.mode & ~old.mode & 0o066) === 0)) return;
    const fd = this.#volume.openVersion(entry);
    try {
      inheritPermissions(fd, { uid: old.uid, gid: old.gid, mode: old.mode & own.mode }, isExecutable(own));
    } finally {
      fs.closeSync(fd);
    }
  }

  /** Returns false unless it is still the file that had settled. */
  #republish(name: string, before: CatalogEntry): boolean {
    const stats = before.settling ? undefined : lstatIfThere(this.#volume.paths.pathOf(name));
    const isSame = stats?.size === before.size && Math.floor(stats.mtimeMs) === before.mtimeMs;
    if (isSame) this.#volume.publish(name, before.sha256);
    return isSame;
  }

  /** The entries and manifests below a folder. Throws if the move would carry or make a hidden one. */
  async #pathsToMove(from: string, to: string, signal: AbortSignal | undefined): Promise<string[]> {
    const { paths } = this.#volume;
    const found: string[] = [];
    await walk(paths.pathOf(from), {
      signal,
      visit(below) {
        if (isTemporaryName(below) && !isManifestName(below)) return false;
        if (
          !isManifestName(below) &&
          !(paths.resolve(childName(from, below)) && paths.isVisible(childName(to, below)))
        )
          throw new DfrError(
            "denied",
            `${quoted(from)} holds something that is not served, or would not be. Move its files one by one.`,
          );
        found.push(below);
        return true;
      },
    });
    return found;
  }

  #folderPath(name: string): string {
    const realPath = this.isFolder(name) ? this.#volume.paths.resolve(name) : undefined;
    if (realPath === undefined) throw new DfrError("not-found", `There is no folder ${quoted(name)}.`);
    return realPath;
  }

  /** Only the scanner decides what is served, so it is asked each time. */
  #look(name: string): Item | CatalogEntry | undefined {
    const { scanner, catalog, paths } = this.#volume;
    scanner.examine(name, "scanned");
    if (!scanner.hasFolder(name)) return catalog.get(name);
    const stats = fs.statSync(paths.pathOf(name), { throwIfNoEntry: false });
    if (!stats) return undefined;
    const mode = stats.mode & 0o777;
    return { name, isFolder: true, size: 0, mtimeMs: Math.floor(stats.mtimeMs), executable: true, mode };
  }

  async *#items(
    folder: string,
    bases: string[],
    options: Required<ListOptions> & { signal: AbortSignal },
  ): AsyncGenerator<Item> {
    const { signal, shows } = options;
    const settling: CatalogEntry[] = [];
    // Names that are not UTF-8 are read with U+FFFD in them, and could repeat a name that is.
    const doubtful = new Set<string>();
    for (const base of bases) {
      await this.#yieldIfDue(signal);
      if (doubtful.has(base)) continue;
      if (base.includes("\ufffd")) doubtful.add(base);
      const name = childName(folder, base);
      const found = isTemporaryName(base) || !shows(name) ? undefined : this.#look(name);
      if (!found) continue;
      if ("isFolder" in found) yield found;
      else if (found.settling && !options.settling) settling.push(found);
      else yield itemOf(found);
    }
    const deadlineMs = performance.now() + SETTLING_WAIT_MS;
    for (const entry of settling) {
      await this.#untilDecided(entry, deadlineMs - performance.now(), signal);
      const latest = this.#volume.catalog.get(entry.name);
      if (latest?.settling === false) yield itemOf(latest);
      await this.#yieldIfDue(signal);
    }
  }

  /** Ends early at a further write: such a file is far from whole. */
  async #untilDecided(entry: CatalogEntry, ms: number, signal: AbortSignal): Promise<void> {
    const { catalog } = this.#volume;
    await catalog.updated.until(() => !entry.settling || catalog.get(entry.name) !== entry, ms, signal);
  }

  /** Lets other clients be heard during a long job. */
  async #yieldIfDue(signal?: AbortSignal): Promise<void> {
    signal?.throwIfAborted();
    if (this.#turns.isOver) await this.#turns.next();
  }
}

const CHANGE_FAULTS: Record<string, string> = {
  ENOTEMPTY: "the folder is not empty",
  EINVAL: "a folder cannot move into itself",
  EXDEV: "the two are on different disks. Upload it again instead",
};

function itemOf({ name, size, mtimeMs, executable, mode, settling }: CatalogEntry): Item {
  return { name, isFolder: false, size, mtimeMs, executable, mode, settling };
}

export function missing(name: string): DfrError {
  return new DfrError("not-found", `There is no file or folder ${quoted(name)}.`);
}
