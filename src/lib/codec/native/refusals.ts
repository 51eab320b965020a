import { formatAddress } from "../../core/address.ts";
import { DfrError, type ErrorKind } from "../../core/errors.ts";
import { quoted } from "../../core/names.ts";
import type { AwayServer } from "./away-messages.ts";
import type { Availability } from "./directory-messages.ts";

const REFUSALS: Record<Exclude<Availability, "free">, [ErrorKind, (name: string) => string]> = {
  busy: ["busy", (name) => `Every slot for ${name} is taken.`],
  unknown: ["not-found", (name) => `No server has ${name}.`],
  avoided: ["not-found", (name) => `No other server has ${name}.`],
  settling: ["settling", (name) => `${name} is not ready: it is being written, or its server is starting.`],
  away: ["unreachable", (name) => `${name} needs a server that is away.`],
  mismatch: ["corrupt", (name) => `No copy of ${name} has that SHA-256.`],
};

/** Why a name cannot be had now, as an error. */
export function refusal(why: Exclude<Availability, "free">, name: string): DfrError {
  const [kind, message] = REFUSALS[why];
  return new DfrError(kind, message(quoted(name)));
}

const SERVERS_NAMED_MAX = 8;

/** Reads like "the server 10.0.0.7:7000 (for 12 s) is away". */
export function describeAway(servers: readonly AwayServer[]): string {
  const named = servers
    .slice(0, SERVERS_NAMED_MAX)
    .map((server) => `${formatAddress(server)} (for ${Math.round(server.awayMs / 1000)} s)`);
  if (servers.length > named.length) named.push(`${servers.length - named.length} more`);
  if (servers.length === 0) return "a server is away";
  return servers.length === 1 ? `the server ${named[0]} is away` : `the servers ${named.join(", ")} are away`;
}

export function changedError(name: string): DfrError {
  return new DfrError("changed", `${quoted(name)} changed while it was being read.`);
}

/** An upload with `ifAbsent` has found its name taken. */
export class NameExistsError extends DfrError {
  constructor(name: string) {
    super("denied", `${quoted(name)} exists already.`);
  }
}

/** A write would put a name below a file or a link, or a file in the place of a folder. */
export class ClashError extends DfrError {
  /** Without `leaf`, a folder has the name. */
  constructor(
    name: string,
    { leaf, isLink, remedy }: { leaf?: string; isLink?: boolean; remedy?: string } = {},
  ) {
    const why =
      leaf === undefined
        ? "a folder has that name"
        : `${quoted(leaf)} is a ${isLink ? "link" : "file"}, where a folder is needed`;
    const usual = isLink
      ? "Use the name that it leads to, or remove the link"
      : "Remove it, or choose another name";
    // A file in an upload's way has the status of the system's own refusal, whichever server has that file.
    const isFile = leaf !== undefined && !isLink && remedy === undefined;
    super(
      isFile ? "disk" : "denied",
      `Cannot write ${quoted(name)}: ${why}. ${remedy ?? usual}.`,
      isFile ? { code: "ENOTDIR" } : undefined,
    );
  }
}

/** An upload with `ifSha256` has found another version, or none. */
export class OtherVersionError extends DfrError {
  constructor(name: string) {
    super("changed", `${quoted(name)} has been removed or replaced.`);
  }
}

const LOST_NAMED_MAX = 8;

export function describeLost(names: readonly string[]): string {
  const named = names.slice(0, LOST_NAMED_MAX).map(quoted).join(", ");
  const more = names.length > LOST_NAMED_MAX ? ` and ${names.length - LOST_NAMED_MAX} more` : "";
  return `${named}${more} ${names.length === 1 ? "is" : "are"} lost: pushed, never removed, and on no server`;
}

export function lostError(names: readonly string[], remedy = ""): DfrError {
  return new DfrError(
    "corrupt",
    `${describeLost(names)}. Push that again, or remove it to accept the loss.${remedy}`,
  );
}
