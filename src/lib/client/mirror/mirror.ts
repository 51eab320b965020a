import fs from "node:fs";
import path from "node:path";
import { type ListedFile, NEWS_MS } from "../../codec/native/directory-messages.ts";
import { codeOf, DfrError, diskError, isKind } from "../../core/errors.ts";
import { debug, debugError } from "../../core/log.ts";
import { type NameFilter, nameFilter } from "../../core/name-filter.ts";
import { nameAt, parentName, quoted, unnamedNameOf } from "../../core/names.ts";
import { sleep } from "../../core/time.ts";
import { rankOf } from "../../model/order.ts";
import { FileTable } from "../../transfer/files/file-table.ts";
import { olderTableOf } from "../../transfer/files/older-table.ts";
import type { Job } from "../../transfer/job.ts";
import { currentStatus } from "../../transfer/locate/listing.ts";
import type { CompactList } from "../../transfer/read/compact-list.ts";
import type { Destination, PlannedFile } from "../../transfer/read/destination.ts";
import { bytesOf } from "../../transfer/read/destination.ts";
import { Fetcher } from "../../transfer/read/fetcher.ts";
import { type Listing, listFolder, relativeName } from "../../transfer/read/snapshot/folder-listing.ts";
import {
  announceState,
  describeClash,
  leftOutOf,
  type Snapshot,
  takeSnapshot,
  type WantedFolder,
} from "../../transfer/read/snapshot/snapshot.ts";
import type { Sharing } from "../../transfer/read/swarm/sharing.ts";
import type { FetchResult, MirrorOptions, Removed } from "../../transfer/types.ts";
import { ArchiveFetch } from "../archive/archive-fetch.ts";
import { startArchiveHint } from "../archive/hint.ts";
import { findChanges } from "./changes.ts";
import { amongKnown, removeExtras, SourceNames } from "./extras.ts";
import { isInTheWay, LocalTree } from "./local-tree.ts";
import { TreeOutcomes } from "./tree-outcomes.ts";

/** Further rounds for a folder whose files keep changing. Then it is taken as it is. */
const ROUNDS_MAX = 5;
/** Further rounds for a folder that is pushed again and again. Then the fetch fails, since it would have a mix. */
const PUSHES_MAX = 50;
/** The longest wait for files that began to be written during the fetch. */
const SETTLING_MS_MAX = 5000;
/** A smaller tree is read faster than a record of it is worth keeping. */
const CHECKED_FILES_MIN = 1000;
const CHECKED_BYTES_MIN = 64 * 1024 * 1024;

export interface TreeRequest extends WantedFolder {
  readonly to: string;
  readonly sharing?: Sharing | undefined;
}

/** Brings one local folder to one whole state of a folder in the repository. */
export class Mirror {
  readonly outcomes: TreeOutcomes;
  readonly removed: Removed[] = [];
  readonly #job: Job;
  readonly #request: TreeRequest;
  readonly #options: MirrorOptions;
  readonly #filter: NameFilter;
  readonly #archiveFetch: ArchiveFetch;
  readonly #table: FileTable | undefined;
  #state: Snapshot;
  /** With `delete`: files whose path is taken by something that will be removed at the end. */
  readonly #blocked = new Map<string, unknown>();
  readonly #madeFolders = new Set<string>();

  constructor(job: Job, request: TreeRequest, state: Snapshot, options: MirrorOptions) {
    this.#job = job;
    this.#request = request;
    this.#options = options;
    this.#filter = nameFilter(options);
    this.#archiveFetch = new ArchiveFetch(job, {
      to: request.to,
      filter: this.#filter,
      dryRun: options.dryRun === true,
      deletes: options.delete === true,
    });
    this.#state = this.#filtered(state);
    const { files } = this.#state;
    const isLarge = files.length >= CHECKED_FILES_MIN || bytesOf(files) >= CHECKED_BYTES_MIN;
    this.#table = isLarge ? new FileTable(request.to) : undefined;
    this.outcomes = new TreeOutcomes(job);
  }

  /** With only the files that the filter takes. */
  get state(): Snapshot {
    return this.#state;
  }

  /** Of the pushed version that the files are, if they are one. */
  get digest(): string | undefined {
    return this.outcomes.failures.length > 0 ? undefined : this.#state.digest;
  }

  async run(): Promise<void> {
    const hint = this.#request.archive ? undefined : startArchiveHint(this.#job, this.#state, this.#filter);
    await this.#mirrorFiles();
    const { archive } = this.#state;
    if (archive) await this.#archiveFetch.finish(this.#state, archive, this.outcomes);
    hint?.();
  }

  async #mirrorFiles(): Promise<void> {
    const { outcomes } = this;
    const blocked = this.#blocked;
    announceState(this.#job, this.#request.prefix, this.#state);
    await this.#fetchUntilCurrent(this.#state.files);
    if (this.#options.delete && (await this.#deleteExtras()) && blocked.size > 0) {
      const files = this.#state.files.filter(({ name }) => blocked.has(name));
      await this.#fetchUntilCurrent(files, { unblocked: true });
    }
    for (const [name, error] of blocked) outcomes.failed(name, error);
    if (!this.#options.dryRun) this.#table?.save();
  }

  #filtered(state: Snapshot): Snapshot {
    const { include, exclude } = this.#options;
    const { archive } = state;
    if (!include?.length && !exclude?.length && !archive?.links.size) return state;
    const takes = (path: string): boolean => this.#filter.takes(path) && !archive?.replacesWithLink(path);
    return {
      ...state,
      files: state.files.filter(({ name }) => takes(relativeName(state, name))),
    };
  }

  async #fetchUntilCurrent(first: CompactList<ListedFile>, { unblocked = false } = {}): Promise<void> {
    const job = this.#job;
    const { outcomes } = this;
    const name = quoted(this.#request.prefix || ".");
    const counts = { rounds: 0, pushes: 0, settlingMs: 0 };
    if (unblocked) this.#blocked.clear();
    await this.#fetch(first, unblocked);
    for (let next = await this.#lookAgain(); next; next = await this.#lookAgain()) {
      const wasPushed = signatureOf(next) !== signatureOf(this.#state);
      const { gone, outdated, settling, ...changes } = await findChanges(outcomes, next.files, job.signal);
      const wanted = changes.wanted.filter((file) => !this.#blocked.has(file.name));
      // A push between the listing and the servers' answers hides the entries that it has just recorded.
      const { archive } = this.#state;
      const hasShrunk = archive !== undefined && next.archive?.includes(archive) === false;
      this.#state = next;
      this.#forget(gone, [...Array.from(changes.wanted, (file) => file.name), ...settling]);
      const hasChanged = wasPushed || hasShrunk || wanted.length + gone.length > 0;
      if (!hasChanged && settling.length === 0) break;
      if (wasPushed && ++counts.pushes > PUSHES_MAX)
        throw new DfrError(
          "busy",
          `${name} was pushed ${PUSHES_MAX} times while it was fetched. Try again when it is at rest.`,
        );
      const isRestless = hasChanged
        ? !wasPushed && ++counts.rounds > ROUNDS_MAX
        : counts.settlingMs >= SETTLING_MS_MAX || job.options.wait === false;
      if (isRestless) {
        job.notice(`${name} did not come to rest, so its files may be from different moments.`);
        this.#state = { ...next, digest: undefined };
        break;
      }
      if (hasChanged) {
        job.notice(`${name} has changed meanwhile. Going round again.`);
        outcomes.withdraw(outdated);
        await this.#fetch(wanted, unblocked);
      } else {
        outcomes.deviated = true;
        counts.settlingMs += NEWS_MS;
      }
    }
    outcomes.reportMissed();
  }

  /** Resolves to undefined if what has been fetched stands as it is. */
  async #lookAgain(): Promise<Snapshot | undefined> {
    const job = this.#job;
    const { outcomes } = this;
    const state = this.#state;
    if (this.#options.dryRun || this.#request.sha256) return undefined;
    const { deviated } = outcomes;
    outcomes.deviated = false;
    // A server may know of a change before the directory does.
    if (deviated || outcomes.missed.size > 0) await sleep(NEWS_MS, job.signal);
    const isWhole = !deviated && state.isIntact;
    let listing: Listing | "loading";
    try {
      const isQuiet =
        !deviated && state.revision !== undefined && (await currentStatus(job)).revision === state.revision;
      if (isQuiet) return undefined;
      listing = await listFolder(job, this.#request.prefix);
    } catch (error) {
      if (!isWhole || !isKind(error, "unreachable")) throw error;
      debugError("list the folder again", error);
      return undefined;
    }
    // With a server away, nobody can say that a missed name is unknown. `takeSnapshot` waits, or names that server.
    const mustAwait =
      listing !== "loading" &&
      listing.away.length > 0 &&
      outcomes.missed.size > 0 &&
      !job.options.allowPartial;
    if (listing !== "loading" && !mustAwait && hasLostServers(state, listing)) {
      // Names that went with their server were not removed from the folder.
      outcomes.reportMissed();
      if (deviated) this.#state = { ...state, digest: undefined };
      if (isWhole || outcomes.failures.length > 0 || listing.files.length === 0) return undefined;
    }
    return this.#filtered(await takeSnapshot(job, this.#request, listing));
  }

  async #fetch(listed: CompactList<ListedFile>, unblocked: boolean): Promise<void> {
    const job = this.#job;
    const { outcomes } = this;
    const { to, sha256: digest, sharing } = this.#request;
    const { dryRun = false, delete: deletes } = this.#options;
    const state = this.#state;
    job.emit({ type: "planned", files: listed.length, bytes: bytesOf(listed) });
    if (outcomes.missed.size > 0) for (const { name } of listed) outcomes.missed.delete(name);
    const { archive } = state;
    if (archive) await this.#archiveFetch.beforeRound(state, archive);
    const tree = new LocalTree(to, { dryRun, emptied: dryRun && unblocked, archive });
    if (listed.length === 0 && state.start !== undefined) tree.prepareRoot();
    const table = this.#table;
    const older = table?.isEmpty ? olderTableOf(to) : undefined;
    const into: Destination = {
      get landed() {
        return outcomes.files;
      },
      get searched() {
        return tree.fresh ? undefined : to;
      },
      open({ name, content }) {
        const relative = relativeName(state, name);
        const { path, fresh } = tree.prepare(relative);
        return {
          path,
          fresh,
          table,
          sha256: digest && content?.sha256,
          chosen: archive?.chosenFor(relative),
        };
      },
      recall(file, sha256, stats) {
        if (digest || !older?.(file, sha256, stats)) return undefined;
        table?.set(stats, { sha256, verified: "crc32" }, Date.now());
        return { sha256, verified: "crc32" };
      },
      done: (file, result) => outcomes.done(file, result),
      failed: (name, error) => {
        if (deletes && !unblocked && isInTheWay(error)) this.#blocked.set(name, error);
        else if (digest && isKind(error, "not-found"))
          outcomes.failed(
            name,
            new DfrError("corrupt", `${quoted(name)} has been removed since that version.`),
          );
        else outcomes.failed(name, error);
      },
    };
    const folder = {
      listed: state.files,
      stillListed: (left: readonly PlannedFile[]) => this.#stillListed(left, into),
      demandDirectory: () => job.directory.connection(),
    };
    await new Fetcher(job, into, { dryRun, folder }, sharing).fetch(listed);
    for (const made of tree.madeFolders) this.#madeFolders.add(made);
  }

  async #stillListed(files: readonly PlannedFile[], into: Destination): Promise<readonly PlannedFile[]> {
    const listing = await listFolder(this.#job, this.#request.prefix);
    if (listing === "loading" || hasLostServers(this.#state, listing)) return files;
    const absent = new Set(files.map(({ name }) => name));
    for (const { name } of listing.files) absent.delete(name);
    for (const name of absent)
      into.failed(name, new DfrError("not-found", `No server has ${quoted(name)} any more.`));
    return files.filter(({ name }) => !absent.has(name));
  }

  /** Drops the names that the folder has lost, and removes the files that this fetch created for them. */
  #forget(gone: readonly FetchResult[], unfinished: readonly string[]): void {
    const { outcomes } = this;
    const kept = new Set(unfinished);
    for (const names of [outcomes.missed, this.#blocked])
      for (const name of names.keys()) if (!kept.has(name)) names.delete(name);
    outcomes.withdraw(gone);
    for (const { name, path: file, status } of gone) {
      if (file === undefined || status !== "fetched" || outcomes.replaced.has(name)) continue;
      debug(`Removing ${file}, which the folder has no more.`);
      try {
        fs.unlinkSync(file);
        for (
          let folder = parentName(relativeName(this.#state, name));
          folder !== "" && this.#madeFolders.has(folder);
          folder = parentName(folder)
        ) {
          if (!removeIfEmpty(path.join(this.#request.to, folder))) break;
        }
      } catch (error) {
        outcomes.failed(name, diskError(`remove ${file}`, error));
      }
    }
  }

  /** Resolves to false if it must not: something has failed, or the source is not known in full. */
  async #deleteExtras(): Promise<boolean> {
    const job = this.#job;
    const { outcomes } = this;
    const state = this.#state;
    const { start = "", gap } = state;
    const why =
      gap ??
      describeClash(state) ??
      (outcomes.failures.length > 0
        ? "not every file has arrived"
        : state.start === undefined && "the name is that of one file");
    if (why) {
      job.notice(`Removing nothing from ${this.#request.to}, because ${why}.`);
      return false;
    }
    const source = new SourceNames();
    for (const { name } of state.files) source.addFile(relativeName(state, name));
    if (state.archive) this.#archiveFetch.addTo(source, state.archive);
    const leftOut = leftOutOf(state);
    const scope = job.scope?.allows("read", this.#request.prefix) ? undefined : job.scope;
    await removeExtras(this.#request.to, source, {
      filter: amongKnown(this.#filter, { start, leftOut, scope }),
      isFiltered: Boolean(this.#options.include?.length || this.#options.exclude?.length || scope),
      hasUnnamed: (folder) => leftOut.has(unnamedNameOf(nameAt(start.slice(0, -1), folder))),
      dryRun: this.#options.dryRun === true,
      signal: job.signal,
      onRemoved: (relative, path) => {
        const removed = { name: start + relative, path };
        this.removed.push(removed);
        job.emit({ type: "removed", ...removed });
      },
      onFailed: (relative, error) => outcomes.failed(start + relative, error),
    });
    return true;
  }
}

/** It differs after any push of the folder, of one below it or of one above it. */
function signatureOf(listing: Listing): string {
  return JSON.stringify(
    listing.manifests.map(({ name, content }) => [name, content?.sha256, content && rankOf(content)]),
  );
}

function hasLostServers(before: Listing, now: Listing): boolean {
  const present = new Set(now.servers);
  return (now.gap !== undefined && before.gap === undefined) || before.servers.some((id) => !present.has(id));
}

function removeIfEmpty(folder: string): boolean {
  try {
    fs.rmdirSync(folder);
    return true;
  } catch (error) {
    if (codeOf(error) !== "ENOTEMPTY") debugError(`remove ${folder}`, error);
    return false;
  }
}
