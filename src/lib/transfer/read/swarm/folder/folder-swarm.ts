import { PIECE_BYTES } from "../../../../codec/native/pieces.ts";
import { required } from "../../../../core/assert.ts";
import { messageOf } from "../../../../core/errors.ts";
import { debug } from "../../../../core/log.ts";
import { childName, nameFault, parentName, quoted } from "../../../../core/names.ts";
import type { FetchResult } from "../../../types.ts";
import type { Destination, Entry, KnownFile, PlannedFile } from "../../destination.ts";
import { bytesOf, isKnown } from "../../destination.ts";
import { needsOwnFetch, PIPELINED_BYTES_MAX } from "../../routes.ts";
import { ServerConnections } from "./connections.ts";
import { FileHashes, type NamedContent } from "./file-hashes.ts";
import { FolderLayout, type HashedFile } from "./layout.ts";
import type { SharingHost, SwarmParts } from "./run-swarm.ts";
import { runSwarm } from "./run-swarm.ts";

/** A longer listing is cut into several swarms, so that memory does not grow with the folder. */
const SWARM_FILES_MAX = 50_000;

export interface SharedFolder {
  /** Every file of the folder, in the order of the listing. Clients with the same list form one swarm. */
  readonly listed: Iterable<Entry>;
  /** Those that have to cross the network. */
  readonly wanted: readonly PlannedFile[];
  /** Its files that are in place already are offered to others too. */
  readonly into: Destination;
}

/**
 * Fetches a folder's files as one swarm, and goes on offering them until the job ends. Resolves to the
 * wanted files that it has not brought. They must be fetched in the ordinary way, which reports their faults.
 */
export async function shareFolder(sharing: SharingHost, folder: SharedFolder): Promise<PlannedFile[]> {
  const { job } = sharing;
  const left = new Set(folder.wanted);
  // A file that is too large for the pipeline, or that a delta may save most of, has a swarm of its own.
  const unshared = { ...job.options, share: false };
  const fitting = folder.wanted
    .filter(isKnown)
    .filter((file) => !needsOwnFetch(file, unshared, Number.POSITIVE_INFINITY));
  if (fitting.length === 0) return [...left];
  const byName = new Map(fitting.map((file) => [file.name, file]));
  const onFetched = (file: KnownFile, result: FetchResult): void => {
    left.delete(file);
    folder.into.done(file, result);
  };
  let number = 0;
  for (const listed of sectionsOf(folder.listed)) {
    const name = swarmName(listed, number++);
    const wanted = listed.flatMap((file) => byName.get(file.name) ?? []);
    if (wanted.length > 0 && bytesOf(listed) > PIECE_BYTES)
      await shareSection(sharing, { name, listed, wanted, finished: folder.into.landed, onFetched });
  }
  return [...left];
}

function* sectionsOf(listed: SharedFolder["listed"]): Generator<NamedContent[]> {
  let section: NamedContent[] = [];
  for (const { name, content } of listed) {
    if (!content || content.size > PIPELINED_BYTES_MAX || section.push({ name, content }) < SWARM_FILES_MAX)
      continue;
    yield section;
    section = [];
  }
  if (section.length > 0) yield section;
}

interface Section extends Pick<SwarmParts, "finished" | "onFetched"> {
  readonly name: string;
  readonly listed: readonly NamedContent[];
  readonly wanted: readonly KnownFile[];
}

async function shareSection(
  sharing: SharingHost,
  { name, listed, wanted, finished, onFetched }: Section,
): Promise<void> {
  const { job } = sharing;
  const connections = new ServerConnections(job);
  try {
    const server = await sharing.server(name);
    const hashes = new FileHashes(job, connections);
    const hashed = await hashes.complete(listed);
    const layout = new FolderLayout(hashed);
    const targets = matchTargets(layout, hashed, wanted);
    await hashes.loadBlocks([...targets.keys()]);
    for (const file of targets.keys()) if (!hashes.canCheck(file)) targets.delete(file);
    debug(`Fetching ${targets.size} files of ${quoted(name)} as a swarm of ${layout.blocks} blocks.`);
    if (targets.size > 0)
      await runSwarm({ sharing, name, server, connections, hashes, layout, targets, finished, onFetched });
  } catch (error) {
    job.signal.throwIfAborted();
    job.notice(`Fetching the rest of ${quoted(name)} file by file. ${messageOf(error)}`);
  } finally {
    connections.close();
  }
}

/** As `cl status` shows it. The layout's hash tells swarms of one name apart. */
function swarmName(files: readonly NamedContent[], number: number): string {
  let folder = parentName(required(files[0], "a listed file").name);
  for (const { name } of files)
    while (folder !== "" && !name.startsWith(`${folder}/`)) folder = parentName(folder);
  const name = childName(folder, number === 0 ? "*" : `*${number}`);
  return nameFault(name) ? "*" : name;
}

/** The layout has each content once, perhaps under another name than the wanted one. */
function matchTargets(
  layout: FolderLayout,
  hashed: readonly HashedFile[],
  wanted: readonly KnownFile[],
): Map<HashedFile, KnownFile> {
  const byName = new Map(wanted.map((file) => [file.name, file]));
  const byHash = new Map<string, KnownFile>();
  for (const { name, content } of hashed) {
    const file = byName.get(name);
    if (file && !byHash.has(content.sha256)) byHash.set(content.sha256, file);
  }
  const targets = new Map<HashedFile, KnownFile>();
  for (const file of layout.files) {
    const target = byHash.get(file.content.sha256);
    if (target) targets.set(file, target);
  }
  return targets;
}
