import { needsFullToken, type Scope } from "../auth/scope.ts";
import type {
  Grant,
  Location,
  RepositoryStatus,
  ServerStatus,
  Want,
} from "../codec/native/directory-messages.ts";
import { compareNames } from "../core/name-order.ts";
import { isManifestName, parentName } from "../core/names.ts";
import { andThen, type MaybePromise } from "../core/tasks.ts";
import { isAlias } from "../model/entry.ts";
import { sha256Hex } from "../runtime/hash.ts";
import type { Member, Page, Range, Refused, Store, StoredName } from "./store.ts";

/** The repository as the holder of a scoped token may see it. The rules for what shows live here alone. */

function refuse(): never {
  throw needsFullToken();
}

/** A link's size and hash are those of its target. */
function isVisible(scope: Scope, { name, content }: Location): boolean {
  return scope.allows("read", content?.target ?? name);
}

export function scopedMember(member: Member, scope: Scope): Member {
  const take = (want: Want, how: "obtain" | "accept"): MaybePromise<Grant | Refused> => {
    scope.demand("read", want.name);
    return andThen(member[how](want), (grant) => {
      if (typeof grant === "string" || isVisible(scope, grant)) return grant;
      return andThen(member.release({ name: want.name, server: grant.server }), () => {
        scope.demand("read", want.name, grant.content?.target);
        return refuse();
      });
    });
  };
  return {
    announce: refuse,
    add: refuse,
    update: refuse,
    remove: refuse,
    leave: refuse,
    obtain: (want) => take(want, "obtain"),
    accept: (want) => take(want, "accept"),
    wait(want) {
      scope.demand("read", want.name);
      return member.wait(want);
    },
    peek(want) {
      scope.demand("read", want.name);
      return andThen(member.peek(want), (seen) => {
        scope.demand("read", want.name, seen.location?.content?.target);
        return seen;
      });
    },
    share(name, sha256, sharer) {
      scope.demand("read", name);
      // A swarm of its own: only sharers that may read the same names can sign in to each other.
      return member.share(name, sha256Hex(JSON.stringify([sha256, scope.readable])), sharer);
    },
    release: (slot) => member.release(slot),
    decline: (name) => member.decline(name),
    cancelWait: (name) => member.cancelWait(name),
    unshare: (name) => member.unshare(name),
    claimPieces: (name, count) => member.claimPieces(name, count),
    close: () => member.close(),
  };
}

/** The parts of a listing of `prefix` that the scope covers, in the listing's order. */
function rangesIn(scope: Scope, prefix: string): { prefix: string; oneName: boolean }[] {
  const spellings = new Set(scope.readable.flatMap((each) => [each, each.normalize("NFD")]));
  const ranges = [...spellings].flatMap((each) => {
    if (each === "" || prefix.startsWith(`${each}/`)) return [{ prefix, oneName: false }];
    if (!`${each}/`.startsWith(prefix)) return [];
    const folder = { prefix: `${each}/`, oneName: false };
    return each.startsWith(prefix) ? [{ prefix: each, oneName: true }, folder] : [folder];
  });
  return ranges.sort((a, b) => compareNames(a.prefix, b.prefix));
}

/** Of a manifest above the scope, only when it was published, and whether that is under way. A reader could otherwise get half of it. */
function publishesIn(page: Page, name: string): Page {
  const timeOnly = (copy: Location): Location => ({
    ...copy,
    content: copy.content && { size: 0, mtimeMs: copy.content.mtimeMs },
  });
  const names = page.names.flatMap((stored) =>
    stored.name === name
      ? { name, settling: stored.settling, locations: stored.locations.map(timeOnly) }
      : [],
  );
  return { names, loading: page.loading };
}

async function listIn(store: Store, scope: Scope, range: Range): Promise<Page> {
  const ranges = rangesIn(scope, range.prefix);
  // A fetch looks for manifests in the folders above its own.
  if (ranges.length === 0 && !isManifestName(range.prefix)) scope.demand("read", range.prefix);
  const folder = parentName(range.prefix);
  if (ranges.length === 0 && isManifestName(range.prefix) && scope.leadsTo(folder))
    return publishesIn(await store.list({ ...range, limit: 1 }), range.prefix);
  const shows = ({ locations, away = [] }: StoredName): boolean =>
    [...locations, ...away].every((location) => isVisible(scope, location));
  let whole: Page = { names: [], loading: false };
  for (const { prefix, oneName } of ranges) {
    const limit = range.limit - whole.names.length;
    if (limit === 0) return { ...whole, next: whole.names.at(-1)?.name };
    const page = await store.list({ ...range, prefix, limit: oneName ? 1 : limit });
    const names = page.names.filter((stored) => (!oneName || stored.name === prefix) && shows(stored));
    const unlisted = new Map(
      [...(whole.unlisted ?? []), ...(page.unlisted ?? [])].map((server) => [server.id, server]),
    );
    whole = {
      names: [...whole.names, ...names],
      loading: whole.loading || page.loading,
      away: page.away,
      leftOut: whole.leftOut ?? page.leftOut,
      gaps: page.gaps ? [...(whole.gaps ?? []), ...page.gaps] : whole.gaps,
      unlisted: unlisted.size > 0 ? [...unlisted.values()] : undefined,
    };
    if (!oneName && page.next !== undefined) return { ...whole, next: page.next };
  }
  return whole;
}

/** A push must know where the servers are and whether they have room. Their counts are about other names too. */
function serverIn(scope: Scope, server: ServerStatus): ServerStatus {
  const { id, host, port, httpPort, tls, writable, freeBytes, loading, zone, retiring, copies } = server;
  const unreadable = server.unreadable?.filter((name) => scope.allows("read", name) || scope.leadsTo(name));
  return {
    id,
    host,
    port,
    httpPort,
    tls,
    writable,
    freeBytes,
    loading,
    unreadable,
    zone,
    retiring,
    copies,
    files: 0,
    slotsInUse: 0,
  };
}

function statusIn(scope: Scope, status: RepositoryStatus): RepositoryStatus {
  const active = status.active.filter(({ name }) => scope.allows("read", name));
  return {
    names: 0,
    slotsInUse: active.reduce((sum, file) => sum + file.slotsInUse, 0),
    queued: active.reduce((sum, file) => sum + file.queued, 0),
    servers: status.servers.map((server) => serverIn(scope, server)),
    active,
    away: status.away,
    starting: status.starting,
    scoped: true,
  };
}

/** Returns `store` itself when there is no scope. */
export function scopedStore(store: Store, scope: Scope | undefined): Store {
  if (!scope) return store;
  return {
    join: (events) => scopedMember(store.join(events), scope),
    list: (range) => listIn(store, scope, range),
    status: () => andThen(store.status(), (status) => statusIn(scope, status)),
    lookUp: (names) => {
      for (const name of names) scope.demand("read", name);
      return andThen(store.lookUp(names), (reply) => ({
        ...reply,
        found: reply.found.map(
          (traces) =>
            traces && { ...traces, copies: traces.copies.filter(({ content }) => !isAlias(content)) },
        ),
      }));
    },
    forgetServer: refuse,
    fault: () => store.fault(),
    close: refuse,
  };
}
