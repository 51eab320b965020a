import fs from "node:fs";
import type { Scope } from "../../auth/scope.ts";
import type { CheckFolder, CheckFolderReply, Finding } from "../../codec/native/folder-messages.ts";
import { fromRuns } from "../../codec/native/pieces.ts";
import { NameExistsError } from "../../codec/native/refusals.ts";
import { codeOf, DfrError } from "../../core/errors.ts";
import { sortByName } from "../../core/name-order.ts";
import {
  addFolders,
  childName,
  isManifestName,
  isWithin,
  manifestNameOf,
  manifestNamesOver,
  nameAt,
  parentName,
  pathIn,
  quoted,
} from "../../core/names.ts";
import { Turns } from "../../core/time.ts";
import type { Terms } from "../../model/change.ts";
import { highestIn, leafIn } from "../../model/change.ts";
import { isLeaf, NO_TRACES } from "../../model/entry.ts";
import type { Manifest } from "../../model/manifest.ts";
import { MANIFEST_BYTES_MAX } from "../../model/manifest.ts";
import { currentIn, nextRank } from "../../model/order.ts";
import type { Present } from "../../model/version.ts";
import { effectsOf } from "../../model/version.ts";
import type { Requester } from "../../net/transfer-log.ts";
import { freeBytes, removeQuietly, setModifiedIfAllowed } from "../../runtime/files.ts";
import { syncAndClose } from "../../runtime/group-sync.ts";
import type { VolumeCore } from "../core.ts";
import { demandAnnounced } from "../core.ts";
import { storeError } from "../paths.ts";
import { isLeftOver } from "../serve/entries.ts";
import type { StagingArea } from "../stage/staging-area.ts";
import { Commit, lowestNameOf, termsFor } from "./commit.ts";
import { Edit } from "./edit.ts";
import { type FolderVersions, NO_VERSION } from "./folder-versions.ts";
import { JOURNAL_BASE, type Journal, loadManifest, writeJournal } from "./journal.ts";
import { RealNames } from "./real-names.ts";
import { VersionCheck } from "./version-check.ts";
import type { Version } from "./version-commit.ts";
import { LINK_KEY, realFolderOf, VersionCommit } from "./version-commit.ts";

/** A client commits as soon as its other servers are ready too. */
const RESERVED_MS_MAX = 5 * 60_000;

const JOURNAL_BYTES_MIN = 16 * 1024;
/** What the records need for one entry, but for its name. */
const RECORD_BYTES = 200;

/** A version that has passed its check, and holds the folder's lock. */
interface Reservation {
  readonly version: Version;
  readonly commit: VersionCommit;
  readonly highestMs: number;
  /** Only ranks change, so no reader can see half of it. */
  readonly isRenewal: boolean;
  /** Not even that, since the token may only add. */
  readonly isNeedless: boolean;
  end(): void;
}

/** One client's push, or removal, of one folder. */
export class FolderPush {
  readonly area: StagingArea;
  readonly #core: VolumeCore;
  readonly #versions: FolderVersions;
  readonly #manifestName: string;
  readonly #terms: Terms;
  readonly #scope: Scope | undefined;
  /** The token may only add, and the client has not asked for the folder to be absent. */
  readonly #isAdding: boolean;
  #reservation: Reservation | undefined;
  /** A client checks the present version while it reads its folder, and then again to commit. */
  #peeked: { key: string; manifest: Manifest; check: VersionCheck } | undefined;

  constructor(versions: FolderVersions, area: StagingArea, terms: Terms | undefined, requester: Requester) {
    this.#terms = termsFor(area.folder, terms, requester);
    this.#isAdding = this.#terms.ifAbsent !== terms?.ifAbsent;
    this.#scope = requester.scope;
    this.#core = versions.core;
    this.#versions = versions;
    this.area = area;
    this.#manifestName = manifestNameOf(area.folder);
  }

  get presentDigest(): string | undefined {
    return this.#core.catalog.get(this.#manifestName)?.sha256;
  }

  /** Unless `peek` is set, a version that is ready reserves the folder, and its readers wait from then on. */
  async check(
    request: CheckFolder,
    signal: AbortSignal,
  ): Promise<CheckFolderReply & { findings: Finding[] }> {
    const core = this.#core;
    const { area } = this;
    const { digest, peek } = request;
    this.endReservation();
    this.#scope?.demand(digest === undefined ? "write" : "add", area.folder);
    const folder = realFolderOf(area.folder, new RealNames(core, this.#scope));
    const endings = [await core.locks.folder(folder, signal)];
    try {
      const { manifest, check, others } = await this.#examine(folder, request);
      const present = core.catalog.get(this.#manifestName);
      const isSame =
        !check.changesSomething && check.isReady && digest !== undefined && present?.sha256 === digest;
      const reply = {
        findings: check.findings,
        newestMs: 0,
        unchangedSinceMs: isSame ? present.mtimeMs : undefined,
      };
      if (peek || !check.isReady) return reply;

      const isNeedless = isSame && this.#isAdding;
      const { copies, expiresMs, ifAbsent, writer } = this.#terms;
      const mayOnlyAdd = this.#scope?.allows("write", area.folder) === false;
      const untouched = mayOnlyAdd ? this.#existingFolders(folder, manifest, others) : undefined;
      const journal = {
        folder: area.folder,
        digest,
        removals: check.removals,
        untouched,
        terms: { copies, expiresMs, ifAbsent, writer },
      };
      await this.#stageLinks(manifest, check.findings);
      const staged = (name: string, key: string): string | undefined =>
        area.ready.get(name) === key ? area.pathOf(name, key) : undefined;
      const version = { journal, manifest, staged };
      const commit = new VersionCommit(core, version, new Commit(core));
      endings.push(() => commit.commit.end());
      const { highestMs = 0, isChanged = false } = isNeedless
        ? {}
        : await this.#admit(commit, journal, others);
      const isRenewal = isSame && !commit.top?.from && !isChanged;
      if (!isRenewal && !isNeedless) endings.push(core.hold(manifestNameOf(folder)));
      await core.announced();
      const timer = setTimeout(() => this.endReservation(), RESERVED_MS_MAX);
      const ends = [() => clearTimeout(timer), ...endings.splice(0).reverse()];
      const end = (): void => {
        for (const each of ends) each();
      };
      this.#reservation = { version, commit, highestMs, isRenewal, isNeedless, end };
      // A released client commits nothing if it is told that nothing changes.
      return {
        ...reply,
        newestMs: highestMs,
        unchangedSinceMs: request.commits || isNeedless ? reply.unchangedSinceMs : undefined,
        needless: isNeedless || undefined,
      };
    } catch (error) {
      throw storeError(area.folder, error);
    } finally {
      for (const each of endings.reverse()) each();
    }
  }

  /** Resolves to the version's rank, once the directory has heard of all of it. */
  async commit(askedMs: number): Promise<number> {
    const reservation = this.#reservation;
    if (!reservation)
      throw new DfrError("changed", "No version is ready to commit. Send check_folder first.");
    this.#reservation = undefined;
    const { area } = this;
    const { version, commit, highestMs, isRenewal, isNeedless } = reservation;
    const rankMs = nextRank(askedMs, highestMs);
    try {
      if (isRenewal && !isNeedless) await commit.run(rankMs);
      else if (!isNeedless) {
        await this.#writeJournal({ ...version.journal, mtimeMs: rankMs });
        await this.#versions.carryOut(area.place.path, commit, rankMs);
      }
    } catch (error) {
      throw storeError(area.folder, error);
    } finally {
      reservation.end();
    }
    demandAnnounced(await this.#core.announced());
    return rankMs;
  }

  end(): Promise<void> {
    this.endReservation();
    return this.#versions.closeArea(this.area);
  }

  endReservation(): void {
    this.#reservation?.end();
    this.#reservation = undefined;
  }

  /** Holds the version against this disk, and against what other servers have in the folder. */
  async #examine(
    folder: string,
    request: CheckFolder,
  ): Promise<{ manifest: Manifest; check: VersionCheck; others: Present[] }> {
    const { records, catalog } = this.#core;
    const { digest, elsewhere, keeper } = request;
    const { directory } = records;
    const { traces = NO_TRACES, others } = await directory.consult(async () => ({
      traces: folder === "" ? undefined : (await directory.find([folder]))?.found[0],
      others: (await directory.hasOthers())
        ? await Array.fromAsync(directory.entriesIn(folder, { onlyOthers: true }))
        : [],
    }));
    for (const name of records.lost) {
      const content = isWithin(name, folder) ? records.tombstoneOf(name)?.entry : undefined;
      if (content && (name !== folder || (digest === undefined && content.kind === "folder")))
        others.push({ path: pathIn(folder, name), content });
    }
    const top = leafIn(traces) ?? currentIn(traces);
    if (top && (digest !== undefined || !isLeaf(top))) others.push({ path: "", content: top });
    sortByName(others, ({ path }) => path);
    if (digest === undefined)
      this.#assertRemovable(folder, { keeper: keeper || others.some(({ content }) => content?.lost) });

    const key = JSON.stringify([digest, elsewhere, catalog.revision, this.area.ready.size]);
    const peeked = this.#peeked?.key === key ? this.#peeked : undefined;
    const manifest = peeked?.manifest ?? (digest === undefined ? NO_VERSION : await this.#load(digest));
    await this.#core.reviewer.clearWay(
      manifest.entries.values().map(({ path, kind }) => lowestNameOf(nameAt(folder, path), kind)),
    );
    const effects = effectsOf(manifest, others);
    if (peeked && effects.removed.length + effects.obstacles.length + effects.occupied.size === 0)
      return { ...peeked, others };
    const check = new VersionCheck(this.#core, this.area, manifest, { folder, scope: this.#scope });
    await check.run(new Set(fromRuns(elsewhere, manifest.entries.length)), effects);
    this.#peeked = request.peek && !check.changesSomething ? { key, manifest, check } : undefined;
    return { manifest, check, others };
  }

  /** Throws unless the version may be committed. Resolves to the rank that it must pass, and whether an entry changes. */
  async #admit(
    version: VersionCommit,
    { removals, terms }: Journal,
    others: readonly Present[],
  ): Promise<{ highestMs: number; isChanged: boolean }> {
    const { catalog, records, paths } = this.#core;
    const { commit, folder, top, puts } = version;
    if (terms?.ifAbsent) {
      const hasLeaves = others.some(
        ({ path, content }) => isLeaf(content) && !content?.lost && !isManifestName(path),
      );
      if (removals.length > 0 || (hasLeaves && !this.#isAdding)) throw new NameExistsError(this.area.folder);
      // The manifest is claimed first, so that of two pushes one gets all the names.
      const refusal = await commit.claim(top ? [top] : []);
      if (refusal) throw refusal instanceof NameExistsError ? new NameExistsError(this.area.folder) : refusal;
      await commit.claim(puts);
      for (const step of puts) if (step.entry?.kind !== "folder") commit.admit(step);
    }
    const changed: string[] = [];
    for (const { name, entry, from } of puts)
      if (from || !entry || !version.isUnchanged(name, entry)) changed.push(name);
    const removed = removals.map(({ path }) => nameAt(folder, path));
    const names = [
      manifestNameOf(folder),
      ...changed,
      ...removed,
      ...others.map(({ path }) => nameAt(folder, path)),
    ];
    await commit.lookUp(names, [folder]);
    if (top) commit.refuseLeafAbove(folder);
    const room = top
      ? (puts.length + removals.length) * RECORD_BYTES + names.reduce((sum, name) => sum + 3 * name.length, 0)
      : 0;
    if (room > 0 && room + JOURNAL_BYTES_MIN > freeBytes(paths.root))
      throw Object.assign(new Error("no room"), { code: "ENOSPC" });

    let highestMs = commit.floorOf(manifestNameOf(folder));
    for (const name of names)
      if (name !== "") highestMs = Math.max(highestMs, highestIn(commit.tracesOf(name)));
    for (const { name } of puts)
      highestMs = Math.max(highestMs, records.store.entryOf(name)?.record.versionMs ?? 0);
    for (const name of manifestNamesOver(folder))
      highestMs = Math.max(highestMs, catalog.get(name)?.mtimeMs ?? 0);
    return { highestMs, isChanged: changed.length > 0 };
  }

  /** The paths of the version's folders that are there already, on any server. */
  #existingFolders(folder: string, { entries }: Manifest, others: readonly Present[]): string[] {
    const elsewhere = new Set<string>();
    for (const { path, content } of others)
      addFolders(elsewhere, content?.kind === "folder" ? path : parentName(path));
    return entries.flatMap(({ kind, path }) =>
      kind === "folder" && (elsewhere.has(path) || this.#core.catalog.otherAt(nameAt(folder, path)))
        ? path
        : [],
    );
  }

  /** A `keeper` remembers the removal for other servers, even if it has nothing to remove. */
  #assertRemovable(folder: string, { keeper }: { keeper?: boolean }): void {
    if (folder === "") throw new DfrError("denied", "The top folder cannot be removed.");
    const stats = new Edit(this.#core).statOf(new RealNames(this.#core).of(this.area.folder));
    const isThere =
      stats?.isDirectory() &&
      !(this.#core.records.wasRemoved(folder, stats) && !this.#core.scanner.hasChildren(folder)) &&
      !isLeftOver(this.#core, folder);
    if (!isThere && (!keeper || (stats && !stats.isDirectory())))
      throw new DfrError("not-found", `This server has no folder ${quoted(this.area.folder)}.`);
  }

  /** A removal goes ahead without one on a full disk, since that is how room is made. */
  async #writeJournal(journal: Journal & { mtimeMs: number }): Promise<void> {
    const { area } = this;
    try {
      area.make();
      await this.#giveTime(journal.mtimeMs);
      await area.dropUnchecked(JOURNAL_BASE);
      await writeJournal(area.place.path, journal);
    } catch (error) {
      if (journal.digest !== undefined || !["ENOSPC", "EDQUOT"].includes(codeOf(error) ?? "")) throw error;
    }
  }

  /** The staged manifest, or else the present one. */
  async #load(digest: string): Promise<Manifest> {
    const { area } = this;
    const name = this.#manifestName;
    const isStaged = area.ready.get(name) === digest;
    if (!isStaged && this.presentDigest !== digest)
      throw new DfrError("changed", `The server has no such manifest of ${quoted(area.folder)}.`);
    const fd = fs.openSync(isStaged ? area.pathOf(name, digest) : this.#core.paths.pathOf(name), "r");
    if (fs.fstatSync(fd).size <= MANIFEST_BYTES_MAX) return loadManifest(fd, digest);
    fs.closeSync(fd);
    throw new DfrError("other", `A manifest may have at most ${MANIFEST_BYTES_MAX} bytes.`);
  }

  /** They are made now, so that a disk without links fails the push before anything has changed. */
  async #stageLinks({ entries }: Manifest, findings: readonly Finding[]): Promise<void> {
    const { area } = this;
    const changed = new Set(findings.flatMap(([what, relative]) => (what === "link" ? [relative] : [])));
    const turns = new Turns();
    for (const entry of changed.size > 0 ? entries : []) {
      if (entry.kind !== "link" || !changed.has(entry.path)) continue;
      const name = childName(area.folder, entry.path);
      area.admit(name);
      removeQuietly(area.pathOf(name, LINK_KEY));
      fs.symlinkSync(entry.target, area.pathOf(name, LINK_KEY));
      area.ready.set(name, LINK_KEY);
      if (turns.isOver) await turns.next();
    }
  }

  /** The files were staged with the time of the push's start. Another push may have come since. */
  async #giveTime(mtimeMs: number): Promise<void> {
    const { area } = this;
    if (area.times.size === 1 && area.times.has(mtimeMs)) return;
    const turns = new Turns();
    for (const [name, key] of area.ready) {
      if (key === LINK_KEY) continue;
      const fd = fs.openSync(area.pathOf(name, key), "r");
      try {
        setModifiedIfAllowed(fd, mtimeMs);
      } finally {
        // The journal's own syncs carry the other times to the disk.
        if (name === this.#manifestName) await syncAndClose(fd, area.place);
        else fs.closeSync(fd);
      }
      if (turns.isOver) await turns.next();
    }
  }
}
