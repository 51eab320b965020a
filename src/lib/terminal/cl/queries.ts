import type { FolderInfo } from "../../client/types.ts";
import type { RepositoryStatus, ServerStatus } from "../../codec/native/directory-messages.ts";
import { formatAddress } from "../../core/address.ts";
import { DfrError } from "../../core/errors.ts";
import { quoted } from "../../core/names.ts";
import { plural } from "../../core/plural.ts";
import type { FileInfo, FileVersion, ProgressEvent } from "../../transfer/types.ts";
import { type FlagValues, usageError } from "../flags.ts";
import { writeErr, writeOut } from "../output.ts";
import { formatBytes, formatDuration, formatTime, jsonLine, printable, table } from "../text.ts";
import { clientFor } from "./common.ts";
import { LS_USAGE, STATUS_USAGE } from "./usage.ts";

const OUTPUT_CHUNK_LENGTH = 64 * 1024;

function sizeAndTime({ size, mtimeMs }: FileVersion): string {
  const time = mtimeMs === undefined ? "-" : formatTime(mtimeMs);
  return `${(size === undefined ? "-" : formatBytes(size)).padStart(10)}  ${time.padEnd(16)}`;
}

function columnsOf(entry: FileInfo | FolderInfo): string {
  return `${sizeAndTime(entry)}  ${String(entry.copies).padStart(2)}  ${printable(entry.name)}`;
}

function describeFile(file: FileInfo): string {
  const expiry = file.expiresMs === undefined ? "" : `  (expires ${formatTime(file.expiresMs)})`;
  const marks = `${expiry}${file.damaged ? "  (damaged)" : ""}${file.outdated ? "  (a newer copy is away)" : ""}`;
  const line = `${columnsOf(file)}${marks}`;
  if (!file.conflict) return `${line}\n`;
  const versions = (file.versions ?? []).map(
    (version) =>
      `${sizeAndTime(version)}        ${version.sha256 ?? "not hashed yet"} on ${version.address}\n`,
  );
  return `${line}  (conflict: the newest wins; --sha256 picks another)\n${versions.join("")}`;
}

function describeEntry(entry: FileInfo | FolderInfo): string {
  if (!("folder" in entry)) return describeFile(entry);
  const marks = [
    plural(entry.files, "file"),
    entry.conflict && "some in conflict",
    entry.damaged && "some damaged",
    entry.outdated && "a newer copy is away",
  ];
  return `${columnsOf(entry)}  (${marks.filter(Boolean).join("; ")})\n`;
}

export async function runLs(
  flags: FlagValues<typeof LS_USAGE.flags>,
  [prefix = "", ...extra]: string[],
): Promise<number> {
  if (extra.length > 0) throw usageError(LS_USAGE, "Give at most one prefix.");
  const warnings: string[] = [];
  const onProgress = (event: ProgressEvent): void => {
    if (event.type === "notice") warnings.push(event.message);
  };
  let count = 0;
  let text = "";
  const options = { onProgress, depth: flags.depth };
  for await (const file of clientFor(flags).list(prefix === "." ? "" : prefix, options)) {
    if (flags.json) text += `${count === 0 ? "[" : ","}${jsonLine(file).trimEnd()}`;
    else text += flags.names ? `${printable(file.name)}\n` : describeEntry(file);
    count++;
    if (text.length < OUTPUT_CHUNK_LENGTH) continue;
    writeOut(text);
    text = "";
  }
  writeOut(flags.json ? `${count === 0 ? "[" : text}]\n` : text);
  for (const warning of warnings) writeErr(`cl: ${printable(warning)}\n`);
  if (count === 0 && warnings.length === 0 && !flags.json && !flags.names) {
    writeErr(
      prefix === ""
        ? "No files. Publish a folder with: fs FOLDER\n"
        : `No name starts with ${printable(quoted(prefix))}.\n`,
    );
  }
  return 0;
}

function describeUploads({ writable, retiring, freeBytes = 0 }: ServerStatus): string {
  if (retiring) return "retiring";
  return writable ? `writable, ${formatBytes(freeBytes)} free` : "read-only";
}

function describeStatus(status: RepositoryStatus): string {
  const { names, slotsInUse, queued, servers, active, away = [] } = status;
  const awayRows = away.map((server) => [
    formatAddress(server),
    formatDuration(server.awayMs),
    server.writable ? "writable" : "read-only",
  ]);
  const faults = servers.flatMap((server) =>
    (server.unreadable ?? []).map(
      (name) =>
        `${formatAddress(server)} cannot read ${name === "" ? "its folder" : printable(quoted(name))}.\n`,
    ),
  );
  if (status.starting) faults.push("The directory has just started, so servers may still be connecting.\n");
  const totals = `${plural(servers.length, "server")}${away.length > 0 ? ` (and ${away.length} away)` : ""}, ${plural(names, "name")}, ${plural(slotsInUse, "slot")} in use, ${queued} queued\n`;
  const serverRows = servers.map((server) => [
    formatAddress(server),
    `${server.files}${server.loading ? "+" : ""}`,
    `${server.slotsInUse}`,
    describeUploads(server) + (server.zone ? `, zone ${server.zone}` : ""),
  ]);
  const upstreamRows = servers.flatMap((server) =>
    (server.upstreams ?? []).map((upstream) => [
      formatAddress(server),
      ...[upstream.hits, upstream.misses, upstream.evictions].map(String),
      ...[upstream.fetchedBytes, upstream.cachedBytes].map((bytes) => formatBytes(bytes)),
      printable(`${upstream.prefix || "."}=${upstream.url}`),
    ]),
  );
  const upstreamTitles = ["CACHE", "HITS", "MISSES", "EVICTIONS", "FETCHED", "CACHED", "UPSTREAM"];
  const fileRows = active.map((file) => [
    file.slots === 0 ? "-" : `${file.slotsInUse}/${file.slots}`,
    `${file.queued}`,
    `${file.sharers}`,
    printable(file.name) + (file.slots === 0 ? "  (not published yet)" : ""),
  ]);
  return [
    totals,
    servers.length > 0
      ? table([["SERVER", "FILES", "SLOTS IN USE", "UPLOADS"], ...serverRows])
      : "Start a server with: fs FOLDER\n",
    ...(away.length > 0 ? [table([["AWAY", "FOR", "UPLOADS"], ...awayRows])] : []),
    ...(upstreamRows.length > 0 ? [table([upstreamTitles, ...upstreamRows])] : []),
    ...(faults.length > 0 ? [faults.join("")] : []),
    ...(active.length > 0 ? [table([["SLOTS", "QUEUED", "SHARING", "NAME"], ...fileRows])] : []),
  ].join("\n");
}

export async function runStatus(
  flags: FlagValues<typeof STATUS_USAGE.flags>,
  operands: string[],
): Promise<number> {
  if (operands.length > 0) throw usageError(STATUS_USAGE, "cl status takes only flags.");
  const status = await clientFor(flags).status();
  writeOut(flags.json ? jsonLine(status) : describeStatus(status));
  if (!flags.server) return 0;
  const { host, port } = flags.server;
  const isReady = (server: ServerStatus): boolean =>
    server.host === host && server.port === (port || server.port) && !server.loading;
  if (status.servers.some(isReady)) return 0;
  throw new DfrError(
    "unreachable",
    `No server at ${port ? formatAddress(flags.server) : host} has registered all its files.`,
  );
}
