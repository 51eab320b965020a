import type { AwayServer } from "../codec/native/away-messages.ts";
import {
  BATCH_NAMES_MAX,
  type List,
  type ListedFile,
  type ListReply,
  type Location,
} from "../codec/native/directory-messages.ts";
import { assert } from "../core/assert.ts";
import { compareNames } from "../core/name-order.ts";
import { isManifestName } from "../core/names.ts";
import { nextTurn } from "../core/time.ts";
import type { Content, FileRecord } from "../model/entry.ts";
import { attributeBytes, isAlias } from "../model/entry.ts";
import { current, isSameEntry, rankOf, recordedAmong } from "../model/order.ts";
import { currentCopies, hasConflict, neededAway } from "../repository/choice.ts";
import type { Page, Store, StoredName } from "../repository/store.ts";

/** A page ends early when long names or many copies bring it to about this size. */
const PAGE_BYTES = 1024 * 1024;
const LONG_PAGE_BYTES = 4 * PAGE_BYTES;
const BYTES_PER_ITEM = 300;

/** The current entry of a name, if that is no file which some server has. */
export function notedEntry({ locations, away = [], settling, notes }: StoredName): Content | undefined {
  if (!notes) return undefined;
  const files = [...locations, ...away].filter(({ content }) => !isAlias(content));
  const entry = current([...files, ...notes.filter(({ content }) => !content?.lost)])?.content;
  if (entry) return entry.kind && entry;
  return settling || locations.length + away.length > 0 ? undefined : current(notes)?.content;
}

/** Without `records`, a listing is shorter by a third. */
function shown(
  content: Content | undefined,
  record: FileRecord | undefined,
  query: List,
): Content | undefined {
  if (query.records || !content?.record)
    return content && content.record !== record ? { ...content, record } : content;
  const { versionMs } = content.record;
  return {
    ...content,
    record: undefined,
    rankMs: query.notes && versionMs !== content.mtimeMs ? versionMs : undefined,
  };
}

function describe(stored: StoredName, query: List): ListedFile {
  const { name, locations, settling } = stored;
  const entry = notedEntry(stored);
  const conflict = hasConflict(locations) || undefined;
  const offered = entry
    ? locations.filter(({ content }) => isAlias(content) && entry.kind === "link")
    : locations;
  const whole = offered.length < 2 ? offered : currentCopies(offered);
  // Whoever asks for settling names wants to know what a fetch would get, and a fetch would wait.
  const copies = settling && query.settling ? [] : whole;
  return {
    name,
    content: shown(
      current(copies)?.content,
      query.records ? recordedAmong(copies)?.record : undefined,
      query,
    ),
    copies: copies.length,
    conflict,
    locations: query.locations || conflict ? locations : undefined,
    settling: query.away && settling,
    entry: shown(entry, entry?.record, query),
    notes: query.locations ? stored.notes : undefined,
  };
}

/** Reads a long page from the store in batches, between which other clients are heard. */
async function readPage(store: Store, query: List): Promise<Page> {
  let page = await store.list({ ...query, limit: Math.min(query.limit, BATCH_NAMES_MAX) });
  let left = query.limit - BATCH_NAMES_MAX;
  for (; left > 0 && page.next !== undefined; left -= BATCH_NAMES_MAX) {
    await nextTurn();
    const more = await store.list({ ...query, after: page.next, limit: Math.min(left, BATCH_NAMES_MAX) });
    page = {
      ...more,
      gaps: page.gaps ?? more.gaps,
      leftOut: page.leftOut ?? more.leftOut,
      names: page.names.concat(more.names),
      loading: page.loading || more.loading,
    };
  }
  return page;
}

/** Whether another server has anything under the name that `server` lacks. */
function isUnlike({ locations, away = [], notes = [] }: StoredName, server: string): boolean {
  const entries = [...locations, ...away, ...notes].filter(({ content }) => !isAlias(content));
  const own = entries.find((copy) => copy.server === server)?.content;
  const isAlike = (content: Content | undefined): boolean =>
    own !== undefined &&
    content !== undefined &&
    !own.lost &&
    isSameEntry(own, content) &&
    rankOf(own) >= rankOf(content);
  return entries.some((copy) => copy.server !== server && !isAlike(copy.content));
}

function isListed(stored: StoredName, query: List): boolean {
  const { name, locations, settling, away, notes } = stored;
  if (query.unlike !== undefined && !isUnlike(stored, query.unlike)) return false;
  if (!query.manifests && isManifestName(name)) return false;
  return locations.length > 0 || Boolean(notes || (query.settling && settling) || (query.away && away));
}

export async function listFiles(store: Store, query: List): Promise<ListReply> {
  return replyOf(await readPage(store, query), query);
}

function replyOf(page: Page, query: List): ListReply {
  const bytesMax = query.limit > BATCH_NAMES_MAX ? LONG_PAGE_BYTES : PAGE_BYTES;
  const files: ListedFile[] = [];
  const neededIds = new Set(page.unlisted?.map(({ id }) => id));
  const addAwayCopies = (file: ListedFile, present: Location[], away: Location[]): void => {
    // A link or a folder is all in its note, so only an alias of it needs a server.
    const needed = neededAway(present, file.entry ? away.filter(({ content }) => isAlias(content)) : away);
    for (const { server } of needed) neededIds.add(server);
    if (needed.length > 0) file.away = true;
    if (needed.length > 0 || query.locations) file.awayCopies = away;
  };
  let { next } = page;
  let bytes = 0;
  for (const stored of page.names) {
    if (!isListed(stored, query)) continue;
    const away = query.away ? stored.away : undefined;
    if (bytes > bytesMax) {
      next = files.at(-1)?.name;
      break;
    }
    const file = describe(stored, query);
    if (away) addAwayCopies(file, stored.locations, away);
    files.push(file);
    const copies =
      (file.locations?.length ?? 0) + (file.awayCopies?.length ?? 0) + (stored.notes?.length ?? 0);
    bytes +=
      (stored.name.length +
        (file.entry?.text?.length ?? 0) +
        BYTES_PER_ITEM +
        attributeBytes((stored.locations[0] ?? away?.[0])?.content)) *
      (1 + copies);
  }
  const reply = { files, next, loading: page.loading || undefined, gaps: page.gaps, leftOut: page.leftOut };
  if (!query.away || neededIds.size === 0) return reply;
  const away = page.away?.filter(({ id }) => neededIds.has(id)) ?? [];
  // A server that is on its way back is not listed as away, and is worth waiting for.
  const loading = reply.loading || away.length < neededIds.size || undefined;
  return { ...reply, loading, away, unlisted: page.unlisted };
}

export interface LevelQuery extends List {
  /** What ends a folder's name: "/" unless given. It must not be empty. */
  readonly delimiter?: string;
}

/** `away` is about `files`. A folder is listed even if all that is in it is away. */
export interface Level extends ListReply {
  /** Whole names that end with the delimiter, in order. Each counts as one entry of the page. */
  readonly folders: string[];
}

const LAST_CHARACTER = "\u{10ffff}";
const FIRST_BATCH_NAMES = 64;
const BATCHES_PER_TURN = 16;

/** A place after `name` and, unless they start with more of the last character, after all else in `folder`. */
function endOf(folder: string, name: string): string {
  let end = folder + LAST_CHARACTER;
  while (name.startsWith(end)) end += LAST_CHARACTER;
  return end;
}

/**
 * The files that start with `prefix` and have no delimiter after it, and one entry for each folder that
 * the other names are in. It jumps over a folder's contents, so it reads a few names for each entry.
 * A page starts past the whole of a folder that `after` names or lies in. `next` is its last entry.
 */
export async function listLevel(store: Store, query: LevelQuery): Promise<Level> {
  const { prefix, limit, delimiter = "/" } = query;
  assert(delimiter !== "", "a delimiter is not empty");
  const folderOf = (name: string | undefined): string | undefined => {
    const at = name?.startsWith(prefix) ? name.indexOf(delimiter, prefix.length) : -1;
    return at < 0 ? undefined : name?.slice(0, at + delimiter.length);
  };
  const names: StoredName[] = [];
  const folders: string[] = [];
  const unlisted = new Map<string, AwayServer>();
  let { after } = query;
  let last = folderOf(after) ?? after;
  let loading = false;
  let gaps: Page["gaps"];
  let batch = FIRST_BATCH_NAMES;
  for (let batches = 1; ; batches++) {
    if (after !== undefined && last !== undefined && folderOf(after) === last) after = endOf(last, after);
    const before = names.length + folders.length;
    const page = await store.list({
      prefix,
      after,
      upstreams: query.upstreams,
      limit: Math.min(batch, BATCH_NAMES_MAX),
    });
    gaps ??= page.gaps;
    loading ||= page.loading;
    for (const server of page.unlisted ?? []) unlisted.set(server.id, server);
    let isFull = false;
    for (const stored of page.names) {
      const folder = folderOf(stored.name);
      if ((folder !== undefined && folder === last) || !isListed(stored, query)) continue;
      isFull = names.length + folders.length === limit;
      if (isFull) break;
      if (folder === undefined) names.push(stored);
      else folders.push(folder);
      last = folder ?? stored.name;
    }
    if (isFull || page.next === undefined) {
      const next = isFull ? last : undefined;
      const whole = { names, next, loading, gaps, away: page.away, unlisted: [...unlisted.values()] };
      const reply = replyOf(whole, query);
      // Long names or many copies may have ended the page sooner.
      const end = reply.next;
      return {
        ...reply,
        folders: folders.filter((each) => end === undefined || compareNames(each, end) <= 0),
      };
    }
    after = page.next;
    // Among large folders most of a batch is wasted, so the next is only a little larger than what was of use.
    const gained = names.length + folders.length - before;
    batch = gained === 0 ? 2 * batch : 4 * gained + 4;
    if (batches % BATCHES_PER_TURN === 0 || batch >= BATCH_NAMES_MAX) await nextTurn();
  }
}
