import type { RepositoryStatus } from "../../../codec/native/directory-messages.ts";
import { formatAddress } from "../../../core/address.ts";
import { REMEDIES } from "../../../core/advice.ts";
import { DfrError, messageOf } from "../../../core/errors.ts";
import { nameFilter } from "../../../core/name-filter.ts";
import { baseName, childName, isTemporaryName, parentName, quoted } from "../../../core/names.ts";
import { forEachConcurrently } from "../../../core/tasks.ts";
import type { Content } from "../../../model/entry.ts";
import { rankOf } from "../../../model/order.ts";
import { requestEntries } from "../../../net/native/entry-requests.ts";
import type { Job } from "../../job.ts";
import { currentStatus, listPages } from "../../locate/listing.ts";
import type { ServerRow } from "./archive.ts";
import { Archive } from "./archive.ts";
import type { Listing } from "./folder-listing.ts";
import { relativeName } from "./folder-listing.ts";
import type { Version } from "./manifests.ts";
import { readManifest, versionsOf } from "./manifests.ts";
import { fileNamed } from "./versions.ts";

const SERVERS_AT_ONCE = 8;

type Server = RepositoryStatus["servers"][number];

interface ServerEntries {
  /** By the server's id. */
  readonly rows: Map<string, ServerRow[]>;
  /** Why some may be missing, if they may. */
  readonly gap: string | undefined;
}

/** The links, folders and modes of a listed folder. Only the servers' disks tell of those that have no record. */
export async function readArchive(job: Job, listing: Listing): Promise<Archive> {
  const { start, files, notes } = listing;
  const [first] = files;
  const folder = start === undefined ? first?.name : start.slice(0, -1);
  const { rows: byServer, gap } = await entriesOnServers(job, folder ?? "", notes !== undefined);
  const versions = versionsOf(listing).sort((a, b) => rankOf(a.content) - rankOf(b.content));
  for (const version of versions) await demoteOutdated(job, listing, version, byServer);
  let rows = [...byServer.values()].flat();
  if (start === undefined)
    rows = rows.flatMap((row) =>
      row.kind === "file" && row.path === "" ? { ...row, path: baseName(folder ?? "") } : [],
    );
  const noted =
    start === undefined
      ? []
      : Array.from(notes ?? [], ([name, entry]): [string, Content] => [name.slice(start.length), entry]);
  const listed = (path: string): Content | undefined =>
    (start === undefined ? first : fileNamed(files, start + path))?.content;
  const archive = Archive.merge(
    rows,
    listed,
    noted.filter(([path]) => !isTemporaryName(path)),
  );
  for (const { name, content } of files) if (content) archive.addFile(relativeName(listing, name), content);
  archive.gap = gap;
  return archive;
}

/** A server with another manifest of the folder has missed `version`. If that was a mirror, what it lacks is gone. */
async function demoteOutdated(
  job: Job,
  listing: Listing,
  version: Version,
  byServer: Map<string, ServerRow[]>,
): Promise<void> {
  const { locations = [] } = version.listed;
  const outdated = locations.filter(
    ({ content }) => content?.sha256 !== version.digest && !content?.record?.writer,
  );
  if (outdated.length === 0) return;
  const { start = "" } = listing;
  const top = childName(parentName(version.name), "");
  const { mirror } = await readManifest(job, version, () => {});
  const isRemoved = mirror && nameFilter(mirror).takes;
  for (const { server } of outdated) {
    const rows = (byServer.get(server) ?? []).flatMap((row): ServerRow[] => {
      const name = start + row.path;
      if (!`${name}/`.startsWith(top)) return [row];
      const path = name.slice(top.length);
      return path !== "" && isRemoved?.(path, row.kind === "folder") ? [] : [{ ...row, outdated: true }];
    });
    byServer.set(server, rows);
  }
}

async function entriesOnServers(job: Job, folder: string, unrecorded: boolean): Promise<ServerEntries> {
  const rows = new Map<string, ServerRow[]>();
  const old: Server[] = [];
  let gap: string | undefined;
  await forEachConcurrently((await currentStatus(job)).servers, SERVERS_AT_ONCE, async (server) => {
    try {
      await job.pool.with(server, async (connection) => {
        if (connection.supports("entries"))
          rows.set(server.id, await requestEntries(connection, folder, unrecorded || undefined));
        else old.push(server);
      });
    } catch (error) {
      job.signal.throwIfAborted();
      gap ??= `${formatAddress(server)} has not listed its links and modes (${messageOf(error).replace(/\.$/, "")})`;
    }
  });
  const holders = old.length > 0 ? await serversWithFiles(job, folder) : undefined;
  const holder = old.find(({ id }) => holders?.has(id));
  if (!holder) return { rows, gap };
  const tooOld = `${formatAddress(holder)} is too old to list its links and modes`;
  if (job.options.allowPartial) return { rows, gap: tooOld };
  // Waiting would not help.
  throw new DfrError(
    "unreachable",
    `Cannot get all of ${quoted(folder || ".")}: ${tooOld}. Upgrade it. ${REMEDIES.dropArchive}`,
  );
}

async function serversWithFiles(job: Job, folder: string): Promise<Set<string>> {
  const servers = new Set<string>();
  for await (const { files } of listPages(job, { prefix: folder, locations: true, settling: true })) {
    for (const { name, locations = [] } of files) {
      if (folder !== "" && name !== folder && name[folder.length] !== "/") continue;
      for (const { server } of locations) servers.add(server);
    }
  }
  return servers;
}
