import fs from "node:fs";
import { ClashError, NameExistsError, OtherVersionError } from "../../codec/native/refusals.ts";
import { required } from "../../core/assert.ts";
import { codeOf, DfrError, diskError } from "../../core/errors.ts";
import { debugError } from "../../core/log.ts";
import {
  addFolders,
  clearedNameOf,
  foldersAbove,
  isManifestName,
  manifestNameOf,
  nameAt,
  nameFault,
  parentName,
  quoted,
} from "../../core/names.ts";
import { appendTo, forEachConcurrently } from "../../core/tasks.ts";
import type { Terms } from "../../model/change.ts";
import {
  clearedNamesOver,
  highestIn,
  isNewest,
  leafIn,
  mayRestore,
  rankOfWrite,
  recordOfKeep,
  recordOfWrite,
  tombstoneOfRemoval,
} from "../../model/change.ts";
import type { Content, FileRecord, Traces } from "../../model/entry.ts";
import { isLeaf, NO_TRACES, WRITER_CHARACTERS_MAX } from "../../model/entry.ts";
import { startMs } from "../../model/lifetimes.ts";
import {
  isCovered,
  isSameEntry,
  liveCopies,
  nextRank,
  recordedAmong,
  tombstoneIn,
} from "../../model/order.ts";
import type { Present } from "../../model/version.ts";
import type { Requester } from "../../net/transfer-log.ts";
import { removeQuietly, setModifiedIfAllowed } from "../../runtime/files.ts";
import { randomHex } from "../../runtime/hash.ts";
import type { Announced, VolumeCore } from "../core.ts";
import { notHere, storeError } from "../paths.ts";
import { emptyTreeAt } from "../stage/empty-folders.ts";
import type { CatalogEntry } from "../table/catalog.ts";
import { entryOf } from "../table/catalog.ts";
import type { Claimant } from "../table/claims.ts";
import { stampOf } from "../table/stamp.ts";
import { Edit, withOpen } from "./edit.ts";
import { RealNames } from "./real-names.ts";

const QUESTIONS_AT_ONCE = 64;
/** Enough to show, nearly always, that a folder holds a file. */
const FIRST_NAMES_BELOW = 8;

/** What is to become of one name. */
export interface Step {
  readonly name: string;
  /** Without it, the name is removed. With a `record`, it is a copy for repair, which never replaces what has none. */
  readonly entry?: Content;
  /** A staged file or link. Without it, a file must be there already. */
  readonly from?: string;
  readonly terms?: Terms;
  /** The time that the client has given every server. Without it, the server's clock decides. */
  readonly askedMs?: number;
  /** For a removal: what must be there. `nothing` only leaves a tombstone, for the servers that are away. */
  readonly removes?: "leaf" | "folder" | "nothing";
  /** A door's own condition. It is called in the same turn as the change, and throws if that may not be made. */
  check?(present: CatalogEntry | undefined): void;
}

export interface Change {
  readonly steps: readonly Step[];
  /** Who asks. */
  readonly requester?: Pick<Requester, "scope" | "user" | "peer" | "signal">;
  /** For a door whose clients make and remove folders themselves. */
  readonly keepFolders?: boolean;
}

/** Where the token may only add, the write stands only if no server has the name. */
export function termsFor(name: string, terms: Terms | undefined, requester: Change["requester"]): Terms {
  const { scope, user, peer = "" } = requester ?? {};
  const writer = `${user ? `${user}@` : ""}${peer.replace(/:\d+$/, "")}`.slice(0, WRITER_CHARACTERS_MAX);
  if (!scope || scope.allows("write", name)) return { writer, ...terms };
  return { writer, ...terms, ifAbsent: terms?.ifAbsent ?? terms?.uploadId ?? randomHex(16) };
}

/**
 * Where every write ends, whichever way it came in. It asks what other servers hold, decides on
 * scopes, conditions and clashes, gives each entry its rank, and has an `Edit` make the change.
 * The caller holds the lock, and calls `end` whatever happens.
 */
export class Commit {
  readonly edit: Edit;
  readonly #core: VolumeCore;
  readonly #found = new Map<string, Traces>();
  /** For a name that is to be a file or a link: what other servers have below it. */
  readonly #below = new Map<string, Present[]>();
  readonly #claims = new Map<Step, Claimant>();
  readonly #refusals = new Map<Claimant, DfrError>();
  #isUnsure = false;

  constructor(core: VolumeCore) {
    this.#core = core;
    this.edit = new Edit(core);
  }

  /** Claims the names that must be absent. Resolves to the first refusal. */
  async claim(steps: readonly Step[]): Promise<DfrError | undefined> {
    const claimants: Claimant[] = [];
    for (const step of steps) {
      const { name, entry, terms } = step;
      if (!terms?.ifAbsent || !entry || entry.kind === "folder") continue;
      const claimant = { name, sha256: entry.sha256, claim: terms.ifAbsent, mayBeAlone: terms.mayBeAlone };
      this.#claims.set(step, claimant);
      claimants.push(claimant);
    }
    const refusals = await this.#core.records.claims.take(claimants);
    for (const [claimant, refusal] of refusals) this.#refusals.set(claimant, refusal);
    return refusals.values().next().value;
  }

  /** Asks the directory about these names, and about `folders` and those above them. */
  async lookUp(names: readonly string[], folders: Iterable<string>): Promise<void> {
    const { directory } = this.#core.records;
    const above = new Set<string>();
    for (const folder of folders) addFolders(above, folder);
    const marks = Array.from(above, clearedNameOf);
    const asked = [...names, ...above, ...marks].filter((name) => !nameFault(name));
    const findings = await directory.find(asked);
    this.#isUnsure = directory.state !== "older" && (!findings || findings.starting);
    for (const [index, name] of asked.entries()) this.#found.set(name, findings?.found[index] ?? NO_TRACES);
  }

  /** For names that are to be files or links. It stops at the first file or link below each. */
  async lookBelow(names: readonly string[]): Promise<void> {
    const { directory } = this.#core.records;
    await forEachConcurrently(
      directory.hasNotes ? names : [],
      Math.min(names.length, QUESTIONS_AT_ONCE),
      async (name) => {
        try {
          for await (const each of directory.entriesIn(name, { limit: FIRST_NAMES_BELOW })) {
            appendTo(this.#below, name, each);
            if (isLeaf(each.content) && !isManifestName(each.path)) return;
          }
        } catch (error) {
          debugError(`look below ${quoted(name)}`, error);
        }
      },
    );
  }

  hasLookedUp(name: string): boolean {
    return this.#found.has(name);
  }

  /** With this server's own part as it is now. */
  tracesOf(name: string): Traces {
    const traces = this.#core.records.withOwn(name, this.#found.get(name) ?? NO_TRACES);
    return this.#isUnsure ? { ...traces, unsure: true } : traces;
  }

  /** What a write of the name must pass. Our record tells of the last write even if its entry has been replaced by hand. */
  floorOf(name: string): number {
    let floorMs = this.#core.records.store.entryOf(name)?.record.versionMs ?? 0;
    for (const mark of clearedNamesOver(name)) floorMs = Math.max(floorMs, highestIn(this.tracesOf(mark)));
    return floorMs;
  }

  /** The record that counts for the name. A write takes its number of copies from that. */
  recordBefore(name: string): FileRecord | undefined {
    const known = this.#found.has(name) ? recordedAmong(liveCopies(this.tracesOf(name)))?.record : undefined;
    return known ?? this.#core.records.store.entryOf(name)?.record;
  }

  /** Throws if a file or a link, on any server, has the name of a folder above this one. */
  refuseLeafAbove(name: string): void {
    for (const above of foldersAbove(name)) {
      const leaf = leafIn(this.tracesOf(above));
      if (leaf) throw new ClashError(name, { leaf: above, isLink: leaf.kind === "link" });
    }
  }

  /** Throws unless the step may be taken now. */
  admit(step: Step): void {
    const { catalog, records } = this.#core;
    const { name, entry, terms = {}, removes } = step;
    const stats = this.edit.statOf(name);
    step.check?.(catalog.get(name));
    if (!entry) {
      if (removes === "nothing" && stats && !stats.isDirectory())
        throw new DfrError("changed", `This server has ${quoted(name)}.`);
      if (removes === "leaf" && stats?.isDirectory())
        throw new DfrError("denied", `${quoted(name)} is a folder.`);
      if (removes === "leaf" && !stats && !(records.lost.has(name) && leafIn(this.tracesOf(name))))
        throw notHere(name);
      return;
    }
    const traces = this.tracesOf(name);
    const claimant = this.#claims.get(step);
    const refusal = claimant && this.#refusals.get(claimant);
    if (refusal) throw refusal;
    if (claimant && stats && !stats.isDirectory()) {
      const own = records.entryAt(name);
      if (own?.record?.claim !== claimant.claim && !isCovered(own, tombstoneIn(traces)))
        throw new NameExistsError(name);
    }
    if (terms.ifSha256 && !isNewest(terms.ifSha256, traces)) throw new OtherVersionError(name);
    if (terms.keptAtMs !== undefined) return;
    if (entry.record) {
      const isOurs =
        stats?.isDirectory() ||
        (entry.kind === "link" && catalog.otherAt(name)?.text === entry.text) ||
        (records.isProven(name) && (!stats?.isFile() || stampOf(stats) === catalog.get(name)?.version));
      if (stats && !isOurs)
        throw new DfrError("denied", `${quoted(name)} was put there by hand, so it is not replaced.`);
      if (!mayRestore({ ...entry, record: entry.record }, traces)) throw new OtherVersionError(name);
    } else this.refuseLeafAbove(name);
    if (this.#below.get(name)?.some(({ path, content }) => isLeaf(content) && !isManifestName(path)))
      throw new ClashError(name);
  }

  /** Takes a step that `admit` has allowed, in the same turn. Returns the file that the name then has. */
  take(step: Step): CatalogEntry | undefined {
    const { catalog, records } = this.#core;
    const { name, entry, from, askedMs, terms = {} } = step;
    const traces = this.tracesOf(name);
    const { clocks } = records.directory;
    if (!entry) {
      const versionMs = Math.max(
        tombstoneOfRemoval(traces, clocks).versionMs,
        records.store.entryOf(name)?.record.versionMs ?? 0,
      );
      if (step.removes === "folder" && !this.edit.removeFolder(name))
        throw new DfrError("denied", `Cannot remove ${quoted(name)}: the folder is not empty.`);
      if (step.removes === "nothing") records.setTombstone(name, { versionMs });
      else this.edit.remove(name, { versionMs });
      return undefined;
    }
    let record = entry.record && { ...entry.record, source: "repair" as FileRecord["source"] };
    const { keptAtMs } = terms;
    if (keptAtMs !== undefined)
      record = {
        ...recordOfKeep(entry, { ...terms, keptAtMs }, traces, this.floorOf(name)),
        writer: entry.record?.writer ?? terms.writer,
      };
    if (!record) {
      const own = catalog.fileAt(name);
      const rankMs = rankOfWrite(entry, askedMs, traces, clocks);
      // A push that was overtaken counts as made and then replaced. Renaming now would undo the later one.
      if (from !== undefined && askedMs !== undefined && own && !own.settling && own.mtimeMs > rankMs) {
        const overtaken = { ...entryOf(name, fs.statSync(from)), sha256: entry.sha256 };
        removeQuietly(from);
        return overtaken;
      }
      const floorMs = this.floorOf(name);
      const isSameWrite = floorMs === rankMs && isSameEntry(records.entryAt(name), entry);
      const defaults = records.defaultsFor(name, startMs(clocks), entry.kind === "folder");
      const copies = this.recordBefore(name)?.copies ?? terms.defaultCopies ?? defaults.copies;
      record = recordOfWrite(terms, isSameWrite ? rankMs : nextRank(rankMs, floorMs), {
        ...defaults,
        copies,
      });
      const { versionMs } = record;
      if (from !== undefined && askedMs === undefined && versionMs > entry.mtimeMs)
        withOpen(from, (fd) => setModifiedIfAllowed(fd, versionMs));
    }
    if (entry.kind !== "folder") this.#clearFolderAt(name, record.versionMs - 1);
    this.edit.put(name, { ...entry, record }, { from });
    return catalog.fileAt(name);
  }

  end(): void {
    for (const claimant of this.#claims.values()) this.#core.records.claims.release(claimant);
  }

  /** A file or a link takes the place of a folder that holds only folders. */
  #clearFolderAt(name: string, versionMs: number): void {
    const { paths, records } = this.#core;
    const isFolder = this.edit.statOf(name)?.isDirectory();
    const empty = isFolder
      ? emptyTreeAt(paths.pathOf(name), (each) => paths.nameOf(each) !== undefined)
      : { folders: [] };
    if (!empty) throw new ClashError(name);
    for (const folder of empty.folders.map((each) => required(paths.nameOf(each), "a served folder"))) {
      if (!this.edit.removeFolder(folder)) throw new ClashError(name);
      if (records.store.entryOf(folder)) records.setTombstone(folder, { versionMs });
    }
    for (const { path, content } of this.#below.get(name) ?? [])
      records.setTombstone(nameAt(name, path), {
        versionMs: Math.max(versionMs, content?.record?.versionMs ?? 0),
      });
  }
}

/** The file that the name has afterwards, if it has one, or why the step was not taken. */
export type Outcome = CatalogEntry | DfrError | undefined;

/**
 * Takes each step by itself, so that one that fails does not stop the rest. With `move`, all are
 * admitted first, then that is run, and a refusal of one is thrown for all.
 * It resolves when the changes are durable and the directory has been told.
 */
export async function commitSteps(
  core: VolumeCore,
  change: Change,
  move?: () => Promise<void>,
): Promise<{ outcomes: Outcome[]; announced: Announced }> {
  const { requester, keepFolders } = change;
  const writesLeaf = ({ entry }: Step): boolean =>
    entry !== undefined && !entry.record && entry.kind !== "folder";
  const isNew = (step: Step): boolean => writesLeaf(step) && !core.catalog.get(step.name);
  await core.records.loaded;
  if (change.steps.some(isNew)) await core.records.directory.untilRecovered(requester?.signal);
  await core.reviewer.clearWay(
    change.steps
      .values()
      .filter(({ entry }) => entry !== undefined)
      .map(({ name, entry }) => lowestNameOf(name, entry?.kind)),
  );
  const unlock = await core.locks.names(
    change.steps.map(({ name }) => name),
    requester?.signal,
  );
  const commit = new Commit(core);
  const outcomes: Outcome[] = [];
  const attempt = <T>(index: number, act: () => T): T | undefined => {
    try {
      return outcomes[index] instanceof DfrError ? undefined : act();
    } catch (error) {
      // A door's own refusal, or our bug.
      if (!(error instanceof DfrError) && codeOf(error) === undefined) throw error;
      const { name, entry } = required(change.steps[index], "the step");
      outcomes[index] = entry
        ? storeError(name, error)
        : diskError(`remove ${quoted(name)} on the server`, error);
      if (move) throw outcomes[index];
      return undefined;
    }
  };
  try {
    const realNames = new RealNames(core, requester?.scope);
    const steps = change.steps.map((step, index) =>
      attempt(index, () => placed(core, step, realNames, requester)),
    );
    const valid = steps.filter((step) => step !== undefined);
    await commit.claim(valid);
    const newNames = valid.filter(isNew).map(({ name }) => name);
    const look = (): Promise<unknown> =>
      Promise.all([
        commit.lookUp(
          valid.map(({ name }) => name),
          valid.flatMap(({ name, entry }) => (entry ? parentName(name) : [])),
        ),
        commit.lookBelow(newNames),
      ]);
    await (newNames.length > 0 ? core.records.directory.consult(look, requester?.signal) : look());
    // Our file may have given way to a folder on another server, a moment ago.
    const outdated = valid.filter(
      (step) => writesLeaf(step) && !isNew(step) && !leafIn(commit.tracesOf(step.name)),
    );
    if (outdated.length > 0) await commit.lookBelow(outdated.map(({ name }) => name));
    if (move) {
      for (const [index, step] of steps.entries()) attempt(index, () => step?.entry && commit.admit(step));
      await move();
    }
    for (const [index, step] of steps.entries()) {
      if (!step) continue;
      attempt(index, () => {
        if (!move) commit.admit(step);
        outcomes[index] = commit.take(step);
      });
      await commit.edit.pause();
    }
    commit.end();
    await commit.edit.finish({ keepFolders }).catch((error) => {
      for (const index of steps.keys())
        attempt(index, () => {
          throw error;
        });
    });
  } finally {
    commit.end();
    unlock();
  }
  return { outcomes, announced: await core.announced() };
}

/** The step under its real name, with the terms that its requester may have. */
function placed(
  { paths }: VolumeCore,
  step: Step,
  realNames: RealNames,
  requester: Change["requester"],
): Step {
  const { entry, from } = step;
  const isAdding =
    entry !== undefined &&
    (from !== undefined || (entry.kind !== undefined && step.terms?.keptAtMs === undefined));
  requester?.scope?.demand(isAdding ? "add" : "write", step.name);
  if (step.removes === "nothing") return step;
  // A manifest changes only with its folder, but its record and its copies may change by themselves.
  const manifest = from === undefined ? step.removes !== "leaf" : entry?.record !== undefined;
  paths.assertStorable(step.name, { manifest });
  const name = realNames.of(step.name);
  if (name !== step.name) paths.assertStorable(name, { manifest });
  if (name !== step.name && entry?.record)
    throw new DfrError("denied", `${quoted(step.name)} lies below a link here.`);
  return { ...step, name, terms: termsFor(name, step.terms, requester) };
}

/** For `Reviewer.clearWay`: a folder needs what a file in it would. */
export function lowestNameOf(name: string, kind: string | undefined): string {
  return kind === "folder" ? manifestNameOf(name) : name;
}
