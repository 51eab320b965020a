import path from "node:path";
import type { NameFilter } from "../../core/name-filter.ts";
import { addFolders, childName, foldedName, parentName } from "../../core/names.ts";
import type { Job } from "../../transfer/job.ts";
import type { Attributes } from "../../transfer/read/destination.ts";
import type { Archive } from "../../transfer/read/snapshot/archive.ts";
import { relativeName } from "../../transfer/read/snapshot/folder-listing.ts";
import type { Snapshot } from "../../transfer/read/snapshot/snapshot.ts";
import type { FetchResult } from "../../transfer/types.ts";
import type { SourceNames } from "../mirror/extras.ts";
import type { TreeOutcomes } from "../mirror/tree-outcomes.ts";
import { clearWay } from "./clear-way.ts";
import { ArchiveWriter } from "./write-archive.ts";

export interface ArchiveFetchOptions {
  readonly to: string;
  readonly filter: NameFilter;
  readonly dryRun: boolean;
  readonly deletes: boolean;
}

/** What an archive fetch adds to the rounds that fetch a folder's files.  */
export class ArchiveFetch {
  readonly #job: Job;
  readonly #options: ArchiveFetchOptions;
  /** The one that the first files were written with. */
  #first: Archive | undefined;

  constructor(job: Job, options: ArchiveFetchOptions) {
    this.#job = job;
    this.#options = options;
  }

  async beforeRound(state: Snapshot, archive: Archive): Promise<void> {
    const { to, filter, dryRun, deletes } = this.#options;
    this.#first ??= archive;
    if (dryRun) return;
    function* paths(): Generator<string> {
      for (const { name } of state.files) yield relativeName(state, name);
      for (const name of archive.folders.keys()) if (name !== "" && filter.enters(name)) yield name;
    }
    let wanted: Set<string> | undefined;
    const mayChange = (folder: string): boolean => {
      if (!filter.enters(folder)) return false;
      if (deletes) return true;
      wanted ??= foldedFolders(paths(), archive.links.keys());
      return wanted.has(foldedName(folder)) || archive.folders.has(folder);
    };
    await clearWay(to, { paths, mayChange }, this.#job.signal);
  }

  /** Adds what must not be deleted. */
  addTo(source: SourceNames, archive: Archive): void {
    for (const name of archive.links.keys()) source.addFile(name);
    for (const name of archive.folders.keys()) source.addFolder(name);
  }

  async finish(state: Snapshot, archive: Archive, outcomes: TreeOutcomes): Promise<void> {
    const { to, filter, dryRun } = this.#options;
    const nameOf = (relative: string): string =>
      relative === ""
        ? state.start?.slice(0, -1) || "."
        : childName(state.start?.slice(0, -1) ?? "", relative);
    const results: FetchResult[] = [];
    const report = (
      relative: string,
      own: Pick<FetchResult, "kind" | "target" | "status" | "mtimeMs">,
    ): void => {
      const nothingMoved = { size: 0, resumedBytes: 0, reusedBytes: 0, wireBytes: 0, sources: [] };
      results.push({
        name: nameOf(relative),
        path: path.join(to, relative),
        ...own,
        verified: "none",
        ...nothingMoved,
      });
    };
    await new ArchiveWriter(archive, {
      root: to,
      filter,
      dryRun,
      signal: this.#job.signal,
      checkFiles: archive !== this.#first,
      *files(): Generator<[string, Attributes]> {
        for (const { name, content } of state.files) if (content) yield [relativeName(state, name), content];
      },
      onLink: (relative, { target, mtimeMs }, changed) =>
        report(relative, { kind: "link", target, mtimeMs, status: changed ? "fetched" : "unchanged" }),
      onEmptyFolder: (relative, mtimeMs) => report(relative, { kind: "folder", mtimeMs, status: "fetched" }),
      onFailed: (relative, error) => outcomes.failed(nameOf(relative), error),
    }).run();
    for (const result of results) outcomes.doneWithEntry(result);
  }
}

/** The folders above these paths, each in the spelling that is the same for all that a disk may take for it. */
function foldedFolders(...lists: Iterable<string>[]): Set<string> {
  const folders = new Set<string>([""]);
  for (const paths of lists) {
    for (const each of paths) addFolders(folders, parentName(each));
  }
  return new Set(folders.values().map(foldedName));
}
