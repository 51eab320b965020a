import * as v from "valibot";
import { AwayServer, ROSTER_SERVERS_MAX } from "../../codec/native/away-messages.ts";
import {
  FileActivity,
  Location,
  type RepositoryStatus,
  ServerStatus,
} from "../../codec/native/directory-messages.ts";
import { LookUpReply } from "../../codec/native/record-messages.ts";
import { Count, Name } from "../../core/fields.ts";
import { sortKey } from "../../core/name-order.ts";
import { Traces } from "../../model/entry.ts";
import { statusOf } from "../status.ts";
import type { Page, Range, StoredName } from "../store.ts";
import { STEP } from "./script.ts";
import type { Shard } from "./shard.ts";
import { type Shards, spelled } from "./shards.ts";

const Names = v.object({ loading: v.boolean(), lists: v.array(v.array(Name)), away: v.array(AwayServer) });
/** The whole copies, whether one is settling, the copies that are away, and the notes. */
const Found = v.nullable(
  v.tuple([v.array(Location), v.boolean(), v.array(Location), Traces.entries.tombstones]),
);
const Locations = v.object({ loading: v.boolean(), found: v.array(Found) });
const Servers = v.object({
  names: Count,
  servers: v.array(ServerStatus),
  away: v.array(AwayServer),
  starting: v.boolean(),
});
const Activity = v.object({ cursor: v.string(), files: v.array(FileActivity) });

/** Each shard has its own record of who is away. */
function awayIn(parts: readonly { away: AwayServer[] }[]): AwayServer[] {
  const byId = new Map(parts.flatMap((part) => part.away).map((server) => [server.id, server]));
  return [...byId.values()].slice(0, ROSTER_SERVERS_MAX);
}

/** The next names over all shards, as far as every shard has been read. */
async function nextNames(
  shards: Shards,
  { prefix, after, limit, notes }: Range,
): Promise<{ names: string[]; more: boolean; loading: boolean; away: AwayServer[] }> {
  const each = Math.min(limit, Math.ceil((2 * limit) / shards.all.length) + 4) + 1;
  const from =
    after !== undefined && sortKey(after.toWellFormed()) >= sortKey(prefix)
      ? after.toWellFormed()
      : undefined;
  const op = {
    op: "names",
    prefix,
    after: from,
    limit: each,
    indexes: notes ? ["index", "notes"] : ["index"],
  };
  const pages = await Promise.all(shards.all.map((shard) => shard.ask(op, Names, each)));
  const lists = pages.flatMap((page) => page.lists);
  const unfinished = new Set(lists.flatMap((names) => names[each - 1] ?? []));
  const merged = Array.from(new Set(lists.flat()), (name) => ({ name, key: sortKey(name) }))
    .sort((a, b) => (a.key < b.key ? -1 : 1))
    .map(({ name }) => name);
  const gap = merged.findIndex((name) => unfinished.has(name));
  const names = merged.slice(0, gap < 0 ? limit : Math.min(limit, gap));
  return {
    names,
    more: names.length < merged.length,
    loading: pages.some((page) => page.loading),
    away: awayIn(pages),
  };
}

export async function listNames(shards: Shards, range: Range): Promise<Page> {
  // No name starts with half a character, and the script could not read one.
  if (!range.prefix.isWellFormed()) return { names: [], loading: false };
  const page = await nextNames(shards, range);
  let { loading } = page;
  const found = new Map<string, v.InferOutput<typeof Found>>();
  await Promise.all(
    Array.from(
      Map.groupBy(page.names, (name) => shards.of(name)),
      async ([shard, names]) => {
        const reply = await shard.ask(
          { op: "locations", files: names.map(spelled), notes: range.notes },
          Locations,
          names.length,
        );
        loading ||= reply.loading;
        for (const [index, locations] of reply.found.entries()) found.set(names[index] as string, locations);
      },
    ),
  );
  const names: StoredName[] = [];
  let last: string | undefined;
  for (const name of page.names) {
    const copies = found.get(name);
    if (copies === undefined) return { names, next: last, loading, away: page.away };
    last = name;
    if (!copies) continue;
    const [locations, settling, away, marks] = copies;
    const notes = marks.map(({ server, tombstone }) => ({ server, content: tombstone.entry }));
    names.push({
      name,
      locations,
      ...(settling && { settling }),
      ...(away.length > 0 && { away }),
      ...(notes.length > 0 && { notes }),
    });
  }
  return { names, next: page.more ? last : undefined, loading, away: page.away };
}

const LookedUp = v.omit(LookUpReply, ["nowMs"]);

export async function lookUpNames(
  shards: Shards,
  names: readonly string[],
): Promise<Omit<LookUpReply, "nowMs">> {
  const byShard =
    names.length > 0 ? Map.groupBy(names, (name) => shards.of(name)) : new Map([[shards.first, []]]);
  const traces = new Map<string | undefined, Traces | null>();
  const replies = await Promise.all(
    Array.from(byShard, async ([shard, own]) => {
      const reply = await shard.ask({ op: "traces", files: own.map(spelled) }, LookedUp, own.length);
      for (const [index, each] of reply.found.entries()) traces.set(own[index], each);
      return reply;
    }),
  );
  return {
    found: names.map((name) => traces.get(name) ?? null),
    loading: replies.some((reply) => reply.loading),
    starting: replies.some((reply) => reply.starting),
  };
}

async function activityOf(shard: Shard): Promise<FileActivity[]> {
  // A scan may give a name twice.
  const files = new Map<string, FileActivity>();
  let cursor = "0";
  do {
    const page = await shard.ask({ op: "activity", cursor }, Activity, STEP);
    for (const file of page.files) files.set(file.name, file);
    cursor = page.cursor;
  } while (cursor !== "0");
  return [...files.values()];
}

export async function readStatus(shards: Shards): Promise<RepositoryStatus> {
  const [parts, active] = await Promise.all([
    Promise.all(shards.all.map((shard) => shard.ask({ op: "servers" }, Servers, STEP))),
    Promise.all(shards.all.map(activityOf)),
  ]);
  const servers = new Map<string, ServerStatus>();
  for (const server of parts.flatMap((part) => part.servers)) {
    const sum = servers.get(server.id);
    if (sum) {
      sum.files += server.files;
      sum.slotsInUse += server.slotsInUse;
    } else {
      servers.set(server.id, server);
    }
  }
  return statusOf({
    names: parts.reduce((sum, part) => sum + part.names, 0),
    servers: [...servers.values()].sort((a, b) => (a.id < b.id ? -1 : 1)),
    active: active.flat(),
    away: awayIn(parts),
    starting: parts.some((part) => part.starting),
  });
}
