import { Command } from "../../../codec/native/codes.ts";
import type { ListedFile } from "../../../codec/native/directory-messages.ts";
import { commandBatches } from "../../../codec/native/directory-messages.ts";
import { LookUpReply } from "../../../codec/native/record-messages.ts";
import { changedError } from "../../../codec/native/refusals.ts";
import { option } from "../../../core/advice.ts";
import { required } from "../../../core/assert.ts";
import { DfrError } from "../../../core/errors.ts";
import { nameFilter } from "../../../core/name-filter.ts";
import { sortByName, sortKey } from "../../../core/name-order.ts";
import {
  addFolders,
  childName,
  isSystemLeftover,
  isWithin,
  nameAt,
  parentName,
  pathIn,
} from "../../../core/names.ts";
import { clearedNamesOver, timeToBeat } from "../../../model/change.ts";
import type { Traces } from "../../../model/entry.ts";
import { NO_TRACES, withNotes } from "../../../model/entry.ts";
import { fateOf } from "../../../model/loss.ts";
import type { ManifestFile, ManifestHeader } from "../../../model/manifest.ts";
import { rankOf } from "../../../model/order.ts";
import type { Job } from "../../job.ts";
import { listPages } from "../../locate/listing.ts";
import { CompactList } from "../compact-list.ts";
import type { Archive } from "./archive.ts";
import type { Listing } from "./folder-listing.ts";
import { relativeName } from "./folder-listing.ts";
import type { Version } from "./manifests.ts";
import { aliasesOf, covers, eachVersion, readManifest, versionsOf } from "./manifests.ts";
/** A listing, held against the manifests that cover it. */
export interface Judged {
  readonly files: CompactList<ListedFile>;
  /** Set only if the entries are exactly those of that version. */
  readonly digest: string | undefined;
  /** Every manifest finds its files as it lists them. */
  readonly isIntact: boolean;
  /** What a manifest lists, no server has, and nobody has removed. */
  readonly lost: readonly string[];
  /** A file of the newest version that only servers without that version have, in older bytes. */
  readonly lagging?: string;
}

/** How one version compares with the listing. */
interface Tally {
  readonly header: ManifestHeader;
  files: number;
  links: number;
  folders: number;
  hasLinks: boolean;
  /** In a file's bytes. */
  isChanged: boolean;
  /** In a link, a folder or a mode. */
  isAltered: boolean;
  readonly missing: string[];
  readonly older: Set<string>;
}

export function fileNamed(files: CompactList<ListedFile>, name: string): ListedFile | undefined {
  const key = sortKey(name);
  const found = files.search((file) => sortKey(file.name) < key);
  return found?.name === name ? found : undefined;
}

/** The path of a name in the listed folder, or undefined if it lies outside. */
function pathOf({ start = "" }: Listing, name: string): string | undefined {
  return name.startsWith(start) || `${name}/` === start ? name.slice(start.length) : undefined;
}

/** With `archive`, that also gets the modes and times that released servers keep only in manifests. */
export async function judgeVersions(job: Job, listing: Listing, archive?: Archive): Promise<Judged> {
  const versions = versionsOf(listing).sort((a, b) => rankOf(b.content) - rankOf(a.content));
  const tallies = new Map<Version, Tally>();
  await eachVersion(
    versions,
    async (version) => void tallies.set(version, await tallyOf(job, listing, version, archive)),
  );
  const leftOver = new Set<string>();
  const lost = new Set<string>();
  let lagging: string | undefined;
  await eachVersion(versions, async (version) => {
    const { header, older, missing } = required(tallies.get(version), "the tally");
    const removed = await removedBy(job, listing, version, header);
    // A server that has this version speaks for it: what differs there was changed since, whatever its time.
    for (const name of await onlyOnOtherServers(job, version, older.union(removed))) {
      if (older.has(name)) lagging ??= name;
      else leftOver.add(name);
    }
    if (listing.notes) for (const name of await lostAmong(job, version, missing)) lost.add(name);
  });
  const files = leftOver.size > 0 ? listing.files.filter(({ name }) => !leftOver.has(name)) : listing.files;
  const judged = {
    files,
    lagging,
    lost: [...lost],
    isIntact: tallies.values().every(({ isChanged }) => !isChanged),
  };
  for (const version of versions.filter(
    ({ name }) => listing.start !== undefined && covers(name, listing.start),
  )) {
    if (
      await isExactly(
        job,
        { ...listing, files },
        version,
        required(tallies.get(version), "the tally"),
        archive,
      )
    )
      return { ...judged, digest: version.digest };
  }
  return { ...judged, digest: undefined };
}

async function tallyOf(
  job: Job,
  listing: Listing,
  version: Version,
  archive: Archive | undefined,
): Promise<Tally> {
  const tally = {
    files: 0,
    links: 0,
    folders: 0,
    hasLinks: false,
    isChanged: false,
    isAltered: false,
    missing: [] as string[],
    older: new Set<string>(),
  };
  const header = await readManifest(job, version, (name, entry) => {
    tally.hasLinks ||= entry.kind === "link";
    const path = pathOf(listing, name);
    if (path === undefined) return;
    const listed = entry.kind === "file" ? fileNamed(listing.files, name) : undefined;
    const content = listed?.content;
    if (archive && !archive.restore(path, entry, { pushed: version.content, content }))
      tally.isAltered = true;
    if (entry.kind !== "file") tally[entry.kind === "link" ? "links" : "folders"]++;
    else if (content?.sha256 === entry.sha256 && !content.executable === !entry.executable) tally.files++;
    else {
      tally.isChanged = true;
      if (content && content.sha256 !== entry.sha256 && timeToBeat(content) < version.content.mtimeMs)
        tally.older.add(name);
      if (
        !listed &&
        !isSystemLeftover(name) &&
        !listing.notes?.has(name) &&
        !listing.isClashing?.(name, undefined)
      )
        tally.missing.push(name);
    }
  });
  return { ...tally, header };
}

async function isExactly(
  job: Job,
  listing: Listing,
  version: Version,
  tally: Tally,
  archive: Archive | undefined,
): Promise<boolean> {
  if (tally.isChanged || tally.isAltered) return false;
  const { files } = listing;
  if (archive) {
    let real = 0;
    const implied = new Set([""]);
    for (const { name } of files) {
      const path = relativeName(listing, name);
      if (archive.replacesWithLink(path)) continue;
      real++;
      if (!tally.header.archive) addFolders(implied, parentName(path));
    }
    const hasOtherFolders = tally.header.archive
      ? archive.folders.size !== tally.folders
      : archive.folders.keys().some((path) => !implied.has(path));
    return real === tally.files && archive.links.size === tally.links && !hasOtherFolders;
  }
  const aliases = tally.hasLinks ? await aliasesOf(job, version) : new Map<string, ManifestFile>();
  const wanted = [...(aliases ?? [])].filter(([name]) => name.startsWith(listing.start ?? ""));
  return (
    aliases !== undefined &&
    files.length === tally.files + wanted.length &&
    wanted.every(([name, { sha256 }]) => fileNamed(files, name)?.content?.sha256 === sha256)
  );
}

/** Throws `changed` if one of the names has turned up since it was listed. */
export async function lostAmong(job: Job, version: Version, names: readonly string[]): Promise<string[]> {
  // A folder that is seen through a link has its removals, and its own rank, where it really is.
  const { target, mtimeMs } = version.content;
  const manifest = target === undefined ? version.content : { ...version.content, rankMs: mtimeMs };
  const [folder, realFolder] = [parentName(version.name), parentName(target ?? version.name)];
  const witnessesOf = (name: string): string[] => {
    const real = nameAt(realFolder, pathIn(folder, name));
    return [name, real, ...clearedNamesOver(real).filter((mark) => isWithin(mark, realFolder))];
  };
  const found = new Map<string, Traces>();
  for (let rest of commandBatches(new Set(names.flatMap(witnessesOf)))) {
    while (rest.length > 0) {
      const { reply } = await job.ask(Command.lookUp, { names: rest }, LookUpReply);
      for (const [index, traces] of reply.found.entries())
        if (traces) found.set(rest[index] ?? "", withNotes(traces));
      rest = rest.slice(Math.max(1, reply.found.length));
    }
  }
  return names.filter((name) => {
    const [own = NO_TRACES, ...others] = witnessesOf(name).map((each) => found.get(each) ?? NO_TRACES);
    const fate = fateOf(manifest, [own, ...others.map((traces) => ({ ...traces, copies: [] }))]);
    if (fate === "present") throw changedError(name);
    return fate === "lost";
  });
}

/** Files from before `version` that it removed. Only a server that missed that push, and obeys no tombstone, can still have them. */
async function removedBy(
  job: Job,
  listing: Listing,
  version: Version,
  { mirror }: ManifestHeader,
): Promise<Set<string>> {
  const removed = new Set<string>();
  if (!mirror || !version.listed.conflict) return removed;
  const [folder, { takes }] = [parentName(version.name), nameFilter(mirror)];
  for (const { name, content } of listing.files) {
    if (
      content &&
      timeToBeat(content) < version.content.mtimeMs &&
      isWithin(name, folder) &&
      takes(pathIn(folder, name))
    )
      removed.add(name);
  }
  await readManifest(job, version, (name) => removed.delete(name));
  return removed;
}

async function onlyOnOtherServers(job: Job, version: Version, names: ReadonlySet<string>): Promise<string[]> {
  if (names.size === 0) return [];
  const holders = new Set<string>();
  const serversOf = new Map<string, string[]>();
  for await (const { files } of listPages(job, {
    locations: true,
    manifests: true,
    prefix: childName(parentName(version.name), ""),
  })) {
    for (const { name, locations = [] } of files) {
      if (names.has(name))
        serversOf.set(
          name,
          locations.map(({ server }) => server),
        );
      for (const { server, content } of name === version.name ? locations : [])
        if (content?.sha256 === version.digest) holders.add(server);
    }
  }
  return [...serversOf].flatMap(([name, servers]) =>
    servers.some((server) => holders.has(server)) ? [] : name,
  );
}

/** Exactly the entries of one version. Without `archive`, its links give the files of the version that they lead to. */
export async function pinVersion(
  job: Job,
  listing: Listing,
  version: Version,
  archive: Archive | undefined,
): Promise<Judged> {
  let files = new CompactList<ListedFile>();
  const fileOf = (name: string, { size, sha256, executable }: ManifestFile, target?: string): ListedFile => {
    const listed = fileNamed(listing.files, name);
    if (listed?.content?.sha256 === sha256 && !listed.settling)
      return { ...listed, content: { ...listed.content, executable } };
    // No copy is current, so the file is asked for by its hash.
    return {
      name,
      copies: 0,
      content: { size, sha256, executable, target, mtimeMs: version.content.mtimeMs },
    };
  };
  let hasLinks = false;
  await readManifest(job, version, (name, entry) => {
    hasLinks ||= entry.kind === "link";
    const path = pathOf(listing, name);
    if (path !== undefined) archive?.add(path, entry);
    if (path && entry.kind === "file") files.push(fileOf(name, entry));
  });
  if (hasLinks && !archive) {
    const aliases = await aliasesOf(job, version);
    if (!aliases)
      throw new DfrError(
        "invalid",
        `The links of that version lead to too many names. Keep them as links with ${option("archive")}.`,
      );
    const all = [...files];
    for (const [name, file] of aliases)
      if (pathOf(listing, name)) all.push(fileOf(name, file, nameAt(parentName(version.name), file.path)));
    sortByName(all, ({ name }) => name);
    files = new CompactList();
    for (const file of all) files.push(file);
  }
  return { files, digest: version.digest, isIntact: true, lost: [] };
}
