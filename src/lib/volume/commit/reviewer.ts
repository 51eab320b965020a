import { PIECE_BYTES } from "../../codec/native/pieces.ts";
import { refusal } from "../../codec/native/refusals.ts";
import { Condition } from "../../core/condition.ts";
import { diskError, messageOf } from "../../core/errors.ts";
import { Limiter } from "../../core/limiter.ts";
import { debug } from "../../core/log.ts";
import {
  addFolders,
  foldersAbove,
  isManifestName,
  manifestNamesOver,
  nameFault,
  parentName,
  quoted,
} from "../../core/names.ts";
import { plural } from "../../core/plural.ts";
import { clearedNamesOver } from "../../model/change.ts";
import type { Content, Traces } from "../../model/entry.ts";
import { NO_TRACES, traitsOf } from "../../model/entry.ts";
import type { Clocks } from "../../model/lifetimes.ts";
import { agreedMs, isExpired } from "../../model/lifetimes.ts";
import { isRemovedSince } from "../../model/loss.ts";
import { currentIn, recordedAmong } from "../../model/order.ts";
import type { Verdict } from "../../model/review.ts";
import { review } from "../../model/review.ts";
import type { VolumeCore } from "../core.ts";
import { notHere } from "../paths.ts";
import type { CatalogEntry } from "../table/catalog.ts";
import { contentOfKept } from "../table/records.ts";
import { Edit } from "./edit.ts";

const TICK_MS = 1000;
/** The push that has replaced a file elsewhere may be about to build our new one from the old. */
const REVIEW_DELAY_MS = 500;
const RETRY_AFTER_FAULT_MS = 60_000;
const NAMES_PER_ROUND = 5000;
const CLOCK_REFRESH_MS = 60_000;
/** For a reader, while the directory has just started. */
const START_WAIT_MS = 3000;
const START_POLL_MS = 100;
/** By these clocks nothing has expired. */
const NO_TIME: Clocks = { ownMs: 0, directoryMs: 0 };

const UNDER_REVIEW = Number.POSITIVE_INFINITY;

type Dropped = Record<Extract<Verdict, { action: "drop" }>["why"], number>;

interface Round {
  readonly edit: Edit;
  readonly clocks: Clocks;
  readonly dropped: Dropped;
  mustStay(name: string): boolean;
  /** Those above the tombstones that are due to be forgotten. */
  readonly manifests: Map<string, Content | undefined>;
  /** The manifests that are to go, and are shown as settling meanwhile. */
  readonly held: ReadonlyMap<string, { readonly file: CatalogEntry; readonly verdict: Verdict }>;
}

/** Carries out `review` for the names that the directory points out and those whose time is over. */
export class Reviewer {
  readonly #core: VolumeCore;
  readonly #isBeingWritten: (name: string) => boolean;
  /** When each name may be reviewed, by the monotonic clock. */
  readonly #pending = new Map<string, number>();
  readonly #work = new Condition();
  readonly #turn = new Limiter();
  /** The directory has had its chance to point out every outdated copy. */
  #isCaughtUp = false;
  #askedAtMs = Number.NEGATIVE_INFINITY;

  /** `isBeingWritten`: an upload or a folder's push may still need the old file. */
  constructor(core: VolumeCore, isBeingWritten: (name: string) => boolean) {
    this.#core = core;
    this.#isBeingWritten = isBeingWritten;
  }

  /** For the directory's notice `review`. */
  ask(names: readonly string[]): void {
    const { records, catalog } = this.#core;
    const nowMs = performance.now();
    for (const name of names) {
      // The directory asks again about a renewed name, once it has heard the new rank.
      if (
        !records.store.entryOf(name) ||
        records.renewed.has(name) ||
        (this.#pending.get(name) ?? UNDER_REVIEW) !== UNDER_REVIEW
      )
        continue;
      this.#pending.set(
        name,
        nowMs + (records.directory.isRegistered && catalog.fileAt(name) ? REVIEW_DELAY_MS : 0),
      );
    }
    this.#work.notify();
  }

  get isBusy(): boolean {
    return this.#pending.size > 0;
  }

  isPending(name: string): boolean {
    return this.#pending.has(name);
  }

  /** Reviews now what waits for that and lies above or below one of these names. It may be outdated, and in a write's way. */
  async clearWay(names: Iterable<string>): Promise<void> {
    if (this.#pending.size === 0) return;
    const [leaves, folders] = [new Set<string>(), new Set<string>()];
    for (const name of names) {
      leaves.add(name);
      addFolders(folders, parentName(name));
    }
    const { catalog } = this.#core;
    const due = [...this.#pending.keys()].filter(
      (name) =>
        (folders.has(name) && catalog.otherAt(name)?.kind !== "folder") ||
        foldersAbove(name).some((above) => leaves.has(above)),
    );
    if (due.length > 0) await this.#turn.run(() => this.#reviewAll(due, { isInTheWay: true }));
  }

  /** Whether `confirm` is needed before a door serves this file. */
  isDoubtful(file: CatalogEntry): boolean {
    const { records } = this.#core;
    if (!records.isLoaded) return true;
    const { state, isRegistered, clocks } = records.directory;
    const isBehind = state === "connecting" || (state === "connected" && !(isRegistered && this.#isCaughtUp));
    return namesBehind(file).some((name) => {
      const record = records.store.entryOf(name)?.record;
      return record !== undefined && (isBehind || this.#pending.has(name) || isExpired(record, clocks));
    });
  }

  /** Throws as `Volume.describe` does if the file is removed, replaced or expired. Without a directory, it is trusted. */
  async confirm(file: CatalogEntry, signal?: AbortSignal): Promise<void> {
    const { records } = this.#core;
    await records.loaded;
    for (const name of namesBehind(file).filter((each) => records.entryAt(each)?.record)) {
      const marks = clearedNamesOver(name);
      const untilMs = performance.now() + START_WAIT_MS;
      let findings = await records.directory.findSettled([name, ...marks], signal);
      while (findings?.starting && performance.now() < untilMs) {
        await records.directory.changed.wait(START_POLL_MS, signal);
        findings = await records.directory.findSettled([name, ...marks], signal);
      }
      const [traces = NO_TRACES, ...above] = findings?.found ?? [];
      const tombstones = [...traces.tombstones, ...above.flatMap((each) => each.tombstones)];
      const own = records.entryAt(name);
      const verdict = verdictOn(own, { ...traces, tombstones }, records.directory.clocks);
      if (verdict.action === "drop" || (verdict.action === "adopt" && verdict.entry.text !== own?.text))
        throw notHere(file.name);
      if (verdict.action === "wait" && !file.damaged) throw refusal("settling", file.name);
    }
  }

  /** Ends, by throwing, when `signal` aborts. */
  async run(signal: AbortSignal): Promise<never> {
    const { records } = this.#core;
    for (;;) {
      await records.loaded;
      await this.#keepInTouch();
      await records.store.syncAgain();
      const isBusy = await this.reviewDue(signal);
      const isWaiting =
        this.#pending.size > 0 || (!this.#isCaughtUp && records.directory.state === "connected");
      if (!isBusy) await this.#work.wait(isWaiting ? REVIEW_DELAY_MS / 2 : TICK_MS, signal);
    }
  }

  /** Resolves to whether anything was deleted. */
  reviewDue(signal: AbortSignal): Promise<boolean> {
    const { writable, health } = this.#core;
    return this.#turn.run(() => {
      const names = writable && health.scanned ? this.#dueNames() : [];
      return names.length > 0 && this.#reviewAll(names, { signal });
    });
  }

  /** Reads the directory's clock, and whether it is still waiting for its servers. */
  async #keepInTouch(): Promise<void> {
    const { directory } = this.#core.records;
    if (!directory.isRegistered) this.#isCaughtUp = false;
    if (directory.state !== "connected") return;
    if (this.#isCaughtUp && performance.now() - this.#askedAtMs < CLOCK_REFRESH_MS) return;
    const wasRegistered = directory.isRegistered;
    this.#askedAtMs = performance.now();
    const findings = await directory.find([]);
    this.#isCaughtUp ||= wasRegistered && findings?.starting === false;
  }

  #dueNames(): string[] {
    const { store, directory } = this.#core.records;
    const nowMs = performance.now();
    for (const name of store.schedule.due(agreedMs(directory.clocks)))
      if (!this.#pending.has(name)) this.#pending.set(name, nowMs);
    return [...this.#pending].flatMap(([name, dueMs]) => (dueMs <= nowMs ? [name] : []));
  }

  /** Manifests come last, and are settling until then, so that no reader takes what is left for the whole folder. */
  async #reviewAll(
    names: readonly string[],
    { signal, isInTheWay }: { signal?: AbortSignal; isInTheWay?: boolean },
  ): Promise<boolean> {
    const core = this.#core;
    const { records, catalog, log } = core;
    const { manifests = [], others = [] } = Object.groupBy(names, (name) =>
      isManifestName(name) ? "manifests" : "others",
    );
    const mustStay = (name: string): boolean => !isInTheWay && this.#isBeingWritten(name);
    const findings = await records.directory.find(manifests);
    if (!findings && records.directory.state !== "older") return false;
    // A server that is still on its way may know that an expiry has been lifted.
    const clocks = findings?.starting ? NO_TIME : records.directory.clocks;
    const held = new Map<string, { file: CatalogEntry; verdict: Verdict }>();
    const round: Round = {
      edit: new Edit(core),
      mustStay,
      clocks,
      held,
      manifests: new Map(),
      dropped: { removed: 0, replaced: 0, expired: 0 },
    };
    const releases: (() => void)[] = [];
    try {
      for (const [index, name] of manifests.entries()) {
        const file = catalog.fileAt(name);
        const verdict = verdictOn(records.entryAt(name), findings?.found[index] ?? NO_TRACES, clocks);
        if (
          !file ||
          verdict.action !== "drop" ||
          verdict.why === "replaced" ||
          !records.isProven(name) ||
          mustStay(name)
        )
          continue;
        held.set(name, { file, verdict });
        releases.push(core.hold(name));
      }
      if (releases.length > 0) await core.announced();
      const ordered = [...others, ...manifests];
      for (let first = 0; first < ordered.length; first += NAMES_PER_ROUND) {
        signal?.throwIfAborted();
        if (!(await this.#reviewRound(ordered.slice(first, first + NAMES_PER_ROUND), round))) break;
      }
    } finally {
      for (const release of releases) release();
    }
    const counts = Object.entries(round.dropped).flatMap(([why, count]) =>
      count > 0 ? plural(count, `${why} file`) : [],
    );
    if (counts.length > 0) log.info(`Deleted ${counts.join(", ")}.`, { event: "dropped", ...round.dropped });
    return counts.length > 0;
  }

  /** Resolves to false if the directory is lost. */
  async #reviewRound(names: string[], round: Round): Promise<boolean> {
    const { directory, store } = this.#core.records;
    for (const name of names) this.#pending.set(name, UNDER_REVIEW);
    const manifests = [
      ...new Set(names.flatMap((name) => (store.tombstoneOf(name) ? manifestsOver(name) : []))),
    ];
    const findings = await directory.find([...names, ...manifests]);
    for (const [index, name] of manifests.entries())
      round.manifests.set(
        name,
        currentIn(this.#core.records.withOwn(name, findings?.found[names.length + index] ?? NO_TRACES)),
      );
    const isLost = !findings && directory.state !== "older";
    for (const [index, name] of names.entries()) {
      try {
        const isDone = !isLost && this.#reviewOne(name, findings?.found[index] ?? NO_TRACES, round);
        // The directory may have pointed it out again since it answered.
        if (!isDone) this.#pending.set(name, performance.now() + TICK_MS);
        else if (this.#pending.get(name) === UNDER_REVIEW) this.#pending.delete(name);
      } catch (error) {
        this.#noteFault(name, error);
      }
      await round.edit.pause();
    }
    await round.edit.finish().catch((error) => this.#noteFault(names[0] ?? "", error));
    return !isLost;
  }

  /** Returns false if it cannot be decided yet. */
  #reviewOne(
    name: string,
    traces: Traces,
    { edit, clocks, held, dropped, manifests, mustStay }: Round,
  ): boolean {
    const { records, catalog, health } = this.#core;
    const kept = records.store.get(name);
    if (!kept) return true;
    if ("tombstone" in kept) {
      // Without its tombstone, a name that an older manifest lists would count as lost.
      const isNeeded = manifestsOver(name).some((each) =>
        isRemovedSince(manifests.get(each), kept.tombstone),
      );
      if (kept.forgetAtMs <= agreedMs(clocks))
        records.setTombstone(name, isNeeded ? kept.tombstone : undefined);
      return true;
    }
    const file = held.get(name)?.file ?? catalog.fileAt(name);
    if (file?.settling || health.unreadable.reasonFor(name) !== undefined) return false;
    const own = held.has(name) ? contentOfKept(kept) : records.entryAt(name);
    const verdict =
      held.get(name)?.verdict ?? verdictOn(own?.record ? own : contentOfKept(kept), traces, clocks);
    if (verdict.action === "keep") return true;
    // It is lost, or has been replaced by hand. Only the record is ours to change.
    if (!own?.record) {
      if (verdict.action === "drop") edit.dropRecord(name, verdict.tombstone);
      if (verdict.action === "adopt")
        records.store.setEntry(name, {
          ...kept,
          traits: traitsOf(verdict.entry) ?? kept.traits,
          record: verdict.entry.record,
        });
      return true;
    }
    if (verdict.action === "wait" || !(held.has(name) || records.isProven(name))) return false;
    if (verdict.action === "adopt") {
      if (file?.damaged) records.setEntry(name, verdict.entry.record, kept.traits);
      // A released server tells no modes.
      else
        edit.put(
          name,
          verdict.entry.record.writer === undefined ? { ...kept.traits, ...verdict.entry } : verdict.entry,
        );
      return true;
    }
    // An outdated manifest stays until repair replaces it, which brings the whole new version.
    if (verdict.why === "replaced" && isManifestName(name)) return true;
    if (mustStay(name)) return false;
    const mayBeRestored =
      verdict.why === "replaced" && (recordedAmong(traces.copies)?.record.copies ?? 1) > 1;
    if (!file) edit.remove(name, verdict.tombstone);
    else if (edit.drop(file, verdict.tombstone, { keepsAside: mayBeRestored && file.size > PIECE_BYTES }))
      file.expired = verdict.why === "expired";
    else return false;
    debug(() => `Deleted ${quoted(name)}, which is ${verdict.why}.`);
    if (file && !isManifestName(name)) dropped[verdict.why]++;
    return true;
  }

  #noteFault(name: string, error: unknown): void {
    this.#pending.set(name, performance.now() + RETRY_AFTER_FAULT_MS);
    const message = messageOf(diskError(`delete the outdated ${quoted(name)}`, error));
    this.#core.log.warn(`${message} Trying again in a minute.`, { event: "fault", name });
  }
}

/** The entries that a file's bytes depend on. */
function namesBehind({ name, target, link }: CatalogEntry): string[] {
  return target === undefined ? [name] : [link ?? name, target];
}

/** A record is adopted only if the entry may then stay. */
function verdictOn(own: Content | undefined, traces: Traces, clocks: Clocks): Verdict {
  if (!own?.record) return { action: "keep" };
  const verdict = review({ ...own, record: own.record }, traces, clocks);
  const after =
    verdict.action === "adopt" ? review({ ...own, record: verdict.entry.record }, traces, clocks) : verdict;
  return after.action === "drop" ? after : verdict;
}

function manifestsOver(name: string): string[] {
  return isManifestName(name) ? [] : manifestNamesOver(parentName(name)).filter((each) => !nameFault(each));
}
