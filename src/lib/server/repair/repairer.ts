import type {
  ListServersReply,
  RestoreFiles,
  RestoreFilesReply,
  RetireReply,
} from "../../codec/native/repair-messages.ts";
import { Condition } from "../../core/condition.ts";
import { DfrError, isKind, messageOf } from "../../core/errors.ts";
import { debugError } from "../../core/log.ts";
import { isManifestName, parentName, quoted } from "../../core/names.ts";
import { sleep, within } from "../../core/time.ts";
import type { RepairDesk } from "../../doors/context.ts";
import { needsCare, standingOf } from "../../model/repair.ts";
import type { KeptEntry } from "../../volume/table/record-lines.ts";
import { listServers, type RepairContext, sight } from "./context.ts";
import { Restorer } from "./restorer.ts";
import { Retirement } from "./retirement.ts";
import { Round, type RoundOptions } from "./round.ts";

/** The last resort, for what no event tells of: the loss of a copy that has no record, for one. */
const SURVEY_EVERY_MS = 3_600_000;
/** A survey waits this long for a writable server that is still telling of its files. */
const LOADING_MS_MAX = 60_000;
/** A push may still be placing the other copies. */
const CHANGE_QUIET_MS = 1000;
const CHANGE_DELAY_MS_MAX = 10_000;
/** The files of a deleted folder vanish one by one. */
const LOSS_QUIET_MS = 50;
const RETRY_MS_MIN = 500;
const RETRY_MS_MAX = 60_000;
/** Further names wait for a survey, which then comes sooner. */
const RETRY_NAMES_MAX = 10_000;
/** An uploader waits this long for the further copies. FTP clients hang up after a minute of silence. */
const REPLICATE_MS_MAX = 30_000;
const OVERFLOW_SURVEY_MS = 600_000;

/** Names that wait for a round. */
class Queue {
  names = new Set<string>();
  readonly added = new Condition();

  add(name: string): void {
    this.names.add(name);
    this.added.notify();
  }

  /** Resolves once there are names, and none has come for `quietMs`. */
  async take(quietMs: number, signal: AbortSignal): Promise<Set<string>> {
    await this.added.until(() => this.names.size > 0, undefined, signal);
    const untilMs = performance.now() + CHANGE_DELAY_MS_MAX;
    for (let size = 0; size !== this.names.size && performance.now() < untilMs; ) {
      size = this.names.size;
      await sleep(quietMs, signal);
    }
    const { names } = this;
    this.names = new Set();
    return names;
  }
}

/**
 * Decides when this server looks at which of its names. At rest it does nothing: it is woken by changes
 * in its own folder, and by the directory when the servers change.
 */
export class Repairer implements RepairDesk {
  readonly #restorer: Restorer;
  readonly #context: RepairContext;
  readonly #losses = new Queue();
  readonly #changes = new Queue();
  readonly #retries = new Queue();
  /** Folders whose manifest has gone. */
  readonly #leftFolders = new Queue();
  /** What has been queued as it is now. A download also reports its file as changed. */
  readonly #queued = new WeakSet<KeptEntry>();
  readonly #surveyDue = new Condition();
  #isSurveyDue = false;
  #nextSurveyMs = Number.POSITIVE_INFINITY;
  #revision: string | undefined;
  #retirement: { readonly work: Retirement; readonly signal: AbortSignal } | undefined;
  #complaint: string | undefined;

  constructor(context: Omit<RepairContext, "sawServers">) {
    this.#context = { ...context, sawServers: (list) => this.#sawServers(list) };
    this.#restorer = new Restorer(this.#context);
    context.volume.catalog.onChange((name) => this.#noteChange(name));
    context.volume.catalog.onOtherChange((name) => this.#noteChange(name));
  }

  get isRetired(): boolean {
    return this.#retirement?.work.isDone === true;
  }

  get restoredFiles(): number {
    return this.#restorer.restored;
  }

  get waitingNames(): number {
    return this.#losses.names.size + this.#changes.names.size + this.#retries.names.size;
  }

  /** Ends, by throwing, when `signal` aborts. A long repair in one queue holds up no other. */
  async run(signal: AbortSignal): Promise<void> {
    const follow = async (queue: Queue, quietMs: number): Promise<never> => {
      for (;;) await this.#round(await queue.take(quietMs, signal), { cause: "change", signal });
    };
    await Promise.all([
      follow(this.#losses, LOSS_QUIET_MS),
      follow(this.#changes, CHANGE_QUIET_MS),
      this.#keepRetrying(signal),
      this.#keepClearingFolders(signal),
      this.#keepSurveying(signal),
    ]);
  }

  /** Call it when we have registered, and when the directory says that the servers have changed. */
  survey(): void {
    this.#isSurveyDue = true;
    this.#surveyDue.notify();
  }

  restore(request: RestoreFiles, signal: AbortSignal): Promise<RestoreFilesReply> {
    for (const name of request.surplus) this.#changes.add(name);
    return this.#restorer.restore(request, signal);
  }

  /** Makes the copies that a name lacks, now. Resolves to how many it lacks after that, or after `REPLICATE_MS_MAX`. */
  async replicate(name: string, signal: AbortSignal): Promise<number> {
    const { volume } = this.#context;
    const file = volume.catalog.fileAt(volume.catalog.get(name)?.target ?? name);
    const copies = (file && volume.records.recordOf(file)?.copies) ?? 1;
    if (!file || copies === 1) return 0;
    const count = async (): Promise<number> => {
      await volume.hasher.hurry(file, signal);
      await this.#round([file.name], { cause: "change", signal });
      const sighting = await sight(this.#context, [file.name]);
      return Math.min(
        ...sighting.subjects.map((subject) => standingOf(subject, sighting)?.holders.length ?? copies),
      );
    };
    const made = await within(REPLICATE_MS_MAX, count()).catch((error) =>
      debugError(`copy ${quoted(name)}`, error),
    );
    return Math.max(0, copies - (made ?? 1));
  }

  retire(signal: AbortSignal): RetireReply {
    const current = this.#retirement;
    if (current && (current.signal === signal || current.work.isDone)) return current.work.progress;
    if (current && !current.work.isOver)
      throw new DfrError("busy", "Another cl retire is at work on this server.");
    this.#retirement = { work: new Retirement(this.#context, this.#restorer, signal), signal };
    return this.#retirement.work.progress;
  }

  #sawServers({ revision }: ListServersReply): void {
    if (revision !== this.#revision) this.survey();
    this.#revision = revision;
  }

  #noteChange(name: string): void {
    const { catalog, records } = this.#context.volume;
    const kept = records.store.entryOf(name);
    const entry = catalog.get(name);
    // Without a directory, the survey after the next registration finds it.
    if (!this.#context.link()) return;
    if (!entry && isManifestName(name)) this.#leftFolders.add(parentName(name));
    if (!kept || kept.record.source === "upstream") return;
    const own = records.entryAt(name);
    if (!own?.sha256) this.#queued.delete(kept);
    if (entry ? entry.damaged : !catalog.otherAt(name)) this.#losses.add(name);
    else if (own?.sha256 && needsCare(name, kept.record) && !this.#queued.has(kept)) {
      this.#queued.add(kept);
      this.#changes.add(name);
    }
  }

  *#surveyedNames(): Generator<string> {
    const { records, catalog } = this.#context.volume;
    for (const [name, kept] of records.store.entries()) {
      if (kept && "record" in kept && (needsCare(name, kept.record) || catalog.get(name)?.damaged))
        yield name;
    }
  }

  async #keepSurveying(signal: AbortSignal): Promise<never> {
    for (;;) {
      while (!this.#isSurveyDue && performance.now() < this.#nextSurveyMs)
        await this.#surveyDue.wait(this.#nextSurveyMs - performance.now(), signal);
      this.#nextSurveyMs = performance.now() + SURVEY_EVERY_MS;
      // With nothing to care for, we do not even ask to hear of other servers.
      const isNeeded = this.#context.link() && !this.#surveyedNames().next().done;
      const isReady = isNeeded && (await this.#letServersLoad(signal));
      this.#isSurveyDue = false;
      if (!isNeeded) continue;
      const isOvertaken = (): boolean => this.#isSurveyDue;
      if (isReady) await this.#round(this.#surveyedNames(), { cause: "survey", signal, isOvertaken });
      else this.#surveyWithin(RETRY_MS_MIN);
    }
  }

  /** Resolves to false if the directory cannot tell. */
  async #letServersLoad(signal: AbortSignal): Promise<boolean> {
    const untilMs = performance.now() + LOADING_MS_MAX;
    for (;;) {
      const list = await listServers(this.#context).catch((error) => debugError("list the servers", error));
      if (!list) return false;
      const isLoading = list.starting || list.servers.some(({ writable, loading }) => writable && loading);
      if (!isLoading || performance.now() > untilMs) return true;
      await this.#surveyDue.wait(RETRY_MS_MIN, signal);
    }
  }

  /** A copy that was kept only to make a folder whole is surplus without the manifest. */
  async #keepClearingFolders(signal: AbortSignal): Promise<never> {
    for (;;) {
      const folders = await this.#leftFolders.take(CHANGE_QUIET_MS, signal);
      const isBelow = (name: string): boolean =>
        folders.has(name) || (name !== "" && isBelow(parentName(name)));
      for (const [name, kept] of this.#context.volume.records.store.entries()) {
        if (kept && "record" in kept && kept.record.source === "repair" && isBelow(name))
          this.#changes.add(name);
      }
    }
  }

  async #keepRetrying(signal: AbortSignal): Promise<never> {
    for (let pauseMs = RETRY_MS_MIN; ; ) {
      const names = await this.#retries.take(RETRY_MS_MIN, signal);
      await this.#round(names, { cause: "change", signal });
      const known = this.#retries.names.size;
      pauseMs = known > 0 ? Math.min(RETRY_MS_MAX, 2 * pauseMs) : RETRY_MS_MIN;
      // A new name does not wait for the pause that the old ones have earned.
      if (known > 0) await this.#retries.added.until(() => this.#retries.names.size > known, pauseMs, signal);
    }
  }

  #later(name: string): void {
    if (this.#retries.names.size < RETRY_NAMES_MAX) this.#retries.add(name);
    else this.#surveyWithin(OVERFLOW_SURVEY_MS);
  }

  #surveyWithin(ms: number): void {
    if (this.#nextSurveyMs <= performance.now() + ms) return;
    this.#nextSurveyMs = performance.now() + ms;
    this.#surveyDue.notify();
  }

  /** If it is cut off, a survey follows. */
  async #round(
    names: Iterable<string>,
    options: Pick<RoundOptions, "cause" | "signal" | "isOvertaken">,
  ): Promise<void> {
    const { volume } = this.#context;
    const later = (name: string): void => this.#later(name);
    const round = new Round(this.#context, { ...options, restorer: this.#restorer, later });
    try {
      // A file that was removed through a door has lost its record by now.
      await round.run(Iterator.from(names).filter((name) => volume.records.store.entryOf(name)));
      const [refusal] = round.refusals;
      if (refusal) this.#complain(`${refusal[0]} could not restore a copy: ${refusal[1]}`);
    } catch (error) {
      options.signal.throwIfAborted();
      const isPassing = isKind(error, "busy", "unreachable");
      if (isPassing) debugError("repair", error);
      else this.#complain(`A repair has failed: ${messageOf(error)}`);
      this.#surveyWithin(isPassing ? RETRY_MS_MIN : RETRY_MS_MAX);
    }
  }

  #complain(message: string): void {
    if (message !== this.#complaint) this.#context.log.warn(message, { event: "repair-failed" });
    this.#complaint = message;
  }
}
