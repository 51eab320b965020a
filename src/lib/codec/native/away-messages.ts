import * as v from "valibot";
import { Count, Flag, Host, Id, Port } from "../../core/fields.ts";

/** The messages of the feature `away`. */

/** A reply names at most this many servers that are away, and a roster at most this many servers. */
export const ROSTER_SERVERS_MAX = 1000;
export const FOLDER_SUMMARY_BYTES = 128;

const listOf = <T extends v.GenericSchema>(item: T) => v.pipe(v.array(item), v.maxLength(ROSTER_SERVERS_MAX));
const server = { id: Id, host: Host, port: Port, writable: Flag };

/** A server that has gone without leaving for good. `awayMs` is for how long so far. */
export const AwayServer = v.object({ ...server, awayMs: Count });
export type AwayServer = v.InferOutput<typeof AwayServer>;
export const AwayServers = v.optional(listOf(AwayServer));

/** `folders` is a `FolderSummary` in hex. `awayMs` is absent for a server that is connected. */
export const RosterEntry = v.object({
  ...server,
  folders: v.pipe(v.string(), v.length(2 * FOLDER_SUMMARY_BYTES), v.regex(/^[0-9a-f]*$/)),
  awayMs: v.optional(Count),
});
export type RosterEntry = v.InferOutput<typeof RosterEntry>;

/**
 * The servers of the repository. A directory sends changes to a few servers, and they give the list
 * back after it has restarted. With `whole`, it replaces what the server had.
 */
export const Roster = v.object({ servers: listOf(RosterEntry), gone: v.optional(listOf(Id)), whole: Flag });
export type Roster = v.InferOutput<typeof Roster>;
