import type { Location } from "../../codec/native/directory-messages.ts";
import { UPSTREAM_PAGE_NAMES, type UpstreamGap } from "../../codec/native/upstream-messages.ts";
import { CACHED_FOLDER, cachedKey, nameOfKey, startOf, upstreamOf } from "../../core/cached-names.ts";
import { compareNames } from "../../core/name-order.ts";
import { isTemporaryName } from "../../core/names.ts";
import type { Page, Range, Store, StoredName } from "../../repository/store.ts";
import type { Front, Fronts } from "./fronts.ts";
import { underOwnName } from "./member.ts";

const AFTER_CACHED_NAMES = `${CACHED_FOLDER}\u{10ffff}`;

/** A listing never shows what happens to be cached, since that would pass for the whole. */
export function withoutCachedNames(page: Page, range: Range): Page {
  if (!CACHED_FOLDER.startsWith(range.prefix) && !range.prefix.startsWith(CACHED_FOLDER)) return page;
  const { next } = page;
  const skips = next?.startsWith(CACHED_FOLDER) && compareNames(next, AFTER_CACHED_NAMES) < 0;
  return {
    ...page,
    names: page.names.filter(({ name }) => !name.startsWith(CACHED_FOLDER)),
    next: skips ? AFTER_CACHED_NAMES : next,
  };
}

/** What the names of `front` on this page start with. Returns undefined if it has none there. */
function overlap(front: Front, { prefix, after }: Range, end: string | undefined): string | undefined {
  const start = startOf(front.prefix);
  const both = prefix.startsWith(start) ? prefix : start.startsWith(prefix) ? start : undefined;
  if (both === undefined || isTemporaryName(both)) return undefined;
  if (after !== undefined && !after.startsWith(both) && compareNames(after, both) > 0) return undefined;
  return end !== undefined && compareNames(end, both) < 0 ? undefined : both;
}

/** Adds the upstreams' names to a page of real ones. */
export async function withUpstreamNames(
  real: Page,
  range: Range,
  { store, fronts }: { store: Store; fronts: Fronts },
): Promise<Page> {
  const all = await fronts.all();
  const inner = upstreamOf(all, `${range.prefix}-`);
  const limit = Math.min(range.limit, UPSTREAM_PAGE_NAMES);
  const byName = new Map<string, StoredName>();
  const gaps: UpstreamGap[] = [];
  let { next, leftOut } = real;
  for (const front of all) {
    const prefix = overlap(front, range, next);
    if (prefix === undefined || (inner && front.prefix.length < inner.prefix.length)) continue;
    const after = range.after?.startsWith(prefix) ? range.after : undefined;
    const page = await fronts.list(front, { upstream: front.prefix, prefix, after, limit });
    leftOut ??= page.leftOut;
    if (page.fault) gaps.push({ ...page.fault, prefix: front.prefix });
    if (page.next !== undefined && (next === undefined || compareNames(page.next, next) < 0))
      next = page.next;
    const [server] = front.servers;
    if (!server || page.files.length === 0) continue;
    const cached = await store.list({ prefix: cachedKey(prefix), after: after && cachedKey(after), limit });
    const copies = new Map(cached.names.map(({ name, locations }) => [nameOfKey(name), locations]));
    const { id, host, port, httpPort, tls } = server;
    for (const { name, ...content } of page.files) {
      if (!name.startsWith(prefix) || upstreamOf(all, name) !== front) continue;
      const isCurrent = ({ content: own }: Location): boolean =>
        own?.upstreamTag !== undefined &&
        own.upstreamTag === content.upstreamTag &&
        own.mtimeMs === content.mtimeMs;
      const current = copies.get(name)?.find(isCurrent);
      if (!current && copies.get(name)?.length) fronts.doubt(name);
      // A current copy knows the SHA-256, with which a client can skip a file that it has.
      const location = current
        ? underOwnName(current)
        : { name, server: id, host, port, httpPort, tls, content };
      byName.set(name, { name, locations: [location] });
    }
  }
  if (byName.size === 0 && gaps.length === 0 && next === real.next) return { ...real, leftOut };
  for (const stored of real.names) {
    if (stored.locations.length > 0 || stored.settling || stored.away) byName.set(stored.name, stored);
  }
  const names = [...byName.values()]
    .filter(({ name }) => next === undefined || compareNames(name, next) <= 0)
    .sort((a, b) => compareNames(a.name, b.name));
  if (names.length > range.limit) next = names[range.limit - 1]?.name;
  return {
    ...real,
    names: names.slice(0, range.limit),
    next,
    leftOut,
    gaps: gaps.length > 0 ? gaps : undefined,
  };
}
