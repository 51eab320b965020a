import * as v from "valibot";
import { Command } from "../../codec/native/codes.ts";
import {
  type List,
  type ListedFile,
  ListReply,
  LONG_PAGE_NAMES,
  RepositoryStatus,
} from "../../codec/native/directory-messages.ts";
import { errorOf, type UpstreamGap } from "../../codec/native/upstream-messages.ts";
import { formatAddress } from "../../core/address.ts";
import { startOf } from "../../core/cached-names.ts";
import { DfrError, messageOf } from "../../core/errors.ts";
import { isManifestName, quoted } from "../../core/names.ts";
import { ignoreFailure } from "../../core/tasks.ts";
import { nextTurn, sleep } from "../../core/time.ts";
import { validate } from "../../core/validate.ts";
import type { Content } from "../../model/entry.ts";
import type { Connection } from "../../net/native/connection.ts";
import { isNear } from "../../net/request-window.ts";
import type { Job } from "../job.ts";
import type { FileInfo, FileVersion } from "../types.ts";
import { Gaps } from "./away.ts";
import { asSeenFrom } from "./directory-session.ts";
import { STARTING_POLL_MS } from "./slot-directory.ts";

/** Servers retry a lost directory at least once a second. */
const REJOIN_MS = 2500;

/** For each connection, when a query first found the directory's knowledge incomplete. */
const incompleteSinceMs = new WeakMap<Connection, number>();

/** Waits a moment if the directory's answer could be short. Resolves to whether to ask again. */
async function letServersJoin(job: Job, from: Connection, isIncomplete: boolean): Promise<boolean> {
  const nowMs = performance.now();
  let pauseMs: number;
  if (from.supports("away")) {
    if (!isIncomplete) return false;
    const sinceMs = incompleteSinceMs.get(from) ?? nowMs;
    incompleteSinceMs.set(from, sinceMs);
    pauseMs = Math.min(STARTING_POLL_MS, sinceMs + REJOIN_MS - nowMs);
  } else {
    // A directory of the first release does not say that it has just restarted.
    pauseMs = job.directory.reconnectedAtMs + REJOIN_MS - nowMs;
  }
  if (pauseMs > 0) await sleep(pauseMs, job.signal);
  return pauseMs > 0;
}

const PageEnd = v.looseObject({ next: ListReply.entries.next, loading: ListReply.entries.loading });

function checkPage(from: Connection, page: unknown): ListReply {
  try {
    return validate(ListReply, page, "the payload");
  } catch (error) {
    throw new DfrError("unreachable", `${from.label} sent a bad reply. ${messageOf(error)}`, error);
  }
}

/** Every page of a listing, each asked for as soon as the one before it has arrived. */
export async function* listPages(job: Job, query: Partial<List>): AsyncGenerator<ListReply> {
  const pages: Promise<ListReply>[] = [];
  let wanted = true;
  const ask = (after?: string): void => {
    if (!wanted) return;
    const page = listPage(job, { ...query, after }, ask);
    ignoreFailure(page);
    pages.push(page);
  };
  try {
    ask();
    for (let page = pages.shift(); page; page = pages.shift()) yield await page;
  } finally {
    wanted = false;
  }
}

/**
 * One page. It waits out a directory's start, but not a server that loads for long: see `loading`.
 * Names that only away servers have are left out, unless the query has `away`.
 * `onNext` may ask for the next page, which the directory then makes while this one is being checked.
 */
export async function listPage(
  job: Job,
  query: Partial<List>,
  onNext?: (after: string) => void,
): Promise<ListReply> {
  for (;;) {
    const payload = (to: Connection): object => ({
      ...query,
      // On a long link each page costs a round trip. Nearby, short pages let both ends work at once.
      limit: query.limit ?? (to.supports("away") && !isNear(to.roundTripMs) ? LONG_PAGE_NAMES : undefined),
      away: to.supports("away") || undefined,
      records: (to.supports("records") && query.records) || undefined,
      notes: (to.supports("notes") && query.notes) || undefined,
      upstreams: (to.supports("upstreams") && query.upstreams) || undefined,
      manifests: (to.supports("manifests") && query.manifests) || undefined,
    });
    const { reply: unchecked, from } = await job.ask(Command.list, payload, PageEnd);
    if (await letServersJoin(job, from, unchecked.loading === true)) continue;
    const stuck = unchecked.next !== undefined && unchecked.next === query.after;
    if (onNext && unchecked.next !== undefined && !stuck) {
      onNext(unchecked.next);
      await nextTurn();
    }
    const reply = checkPage(from, unchecked);
    if (stuck || reply.files.some(({ name }) => !name.startsWith(query.prefix ?? ""))) {
      throw new DfrError("other", `${from.label} listed names that were not asked for.`);
    }
    const local = <Place extends { host: string }>(places?: Place[]): Place[] | undefined =>
      places?.map((place) => asSeenFrom(from, place));
    for (const file of reply.files) {
      file.locations &&= local(file.locations);
      file.awayCopies &&= local(file.awayCopies);
    }
    const isPresent = (file: ListedFile): boolean =>
      file.copies > 0 || file.entry !== undefined || Boolean(query.settling && file.settling);
    const files = query.away || !from.supports("away") ? reply.files : reply.files.filter(isPresent);
    return { ...reply, files, away: local(reply.away), unlisted: local(reply.unlisted) };
  }
}

/** Falls back to the prefix's other Unicode forms when it finds nothing as typed. */
export function spellingsOf(prefix: string): Set<string> {
  return new Set([prefix, prefix.normalize("NFC"), prefix.normalize("NFD")]);
}

/** Sends a notice at the end if the list may be incomplete or out of date. */
export async function* listAll(job: Job, prefix: string): AsyncGenerator<FileInfo> {
  const missing = new Gaps();
  const gaps = new Map<string, UpstreamGap>();
  for (const spelling of spellingsOf(prefix)) {
    let found = false;
    let after: string | undefined;
    do {
      const page = await listPage(job, { prefix: spelling, records: true, upstreams: true, after });
      for (const gap of page.gaps ?? []) gaps.set(gap.prefix, gap);
      found ||= page.files.length > 0;
      missing.note(page);
      if (page.leftOut !== undefined)
        job.noticeOnce(`This list lacks the key ${quoted(page.leftOut)}, which cannot be a name.`);
      yield* page.files.map(fileInfoOf);
      after = page.next;
    } while (after !== undefined);
    if (found) break;
  }
  for (const gap of gaps.values()) {
    // Inside an upstream's prefix, its names are the listing that was asked for.
    if (gap.prefix !== "" && `${prefix}/`.startsWith(startOf(gap.prefix))) throw errorOf(gap);
    job.notice(`This list lacks the names below ${quoted(gap.prefix || ".")}. ${gap.message}`);
  }
  if (!job.options.onProgress) return;
  const why = missing.why((await currentStatus(job)).servers, prefix);
  if (why) job.notice(`This list may be incomplete or out of date: ${why}.`);
}

/** A page that has `name` if any server has it. */
export function pageOf(job: Job, name: string, more: Partial<List> = {}): Promise<ListReply> {
  const manifests = isManifestName(name);
  return listPage(job, {
    ...more,
    prefix: name,
    limit: 1,
    settling: true,
    locations: true,
    away: true,
    manifests,
  });
}

/** The status as it is this moment. */
export async function currentStatus(job: Job): Promise<RepositoryStatus> {
  return (await askStatus(job)).status;
}

/** The status, once a directory that has just started has heard from its servers. */
export async function repositoryStatus(job: Job): Promise<RepositoryStatus> {
  for (;;) {
    const { status, from } = await askStatus(job);
    if (!(await letServersJoin(job, from, status.starting === true))) return status;
  }
}

async function askStatus(job: Job): Promise<{ status: RepositoryStatus; from: Connection }> {
  const { reply, from } = await job.ask(Command.status, {}, RepositoryStatus);
  const servers = reply.servers.map((server) => asSeenFrom(from, server));
  const away = reply.away?.map((server) => asSeenFrom(from, server)) ?? [];
  return { status: { ...reply, servers, away }, from };
}

export function versionOf(content: Content | undefined): FileVersion {
  return { size: content?.size, mtimeMs: content?.mtimeMs, sha256: content?.sha256 };
}

function fileInfoOf({ name, content, copies, conflict = false, locations, away }: ListedFile): FileInfo {
  const versions = locations?.map((place) => ({
    address: formatAddress(place),
    ...versionOf(place.content),
  }));
  const { copies: copiesWanted, expiresMs, attributes } = content?.record ?? {};
  const recorded = copiesWanted && {
    copiesWanted,
    ...(expiresMs !== undefined && { expiresMs }),
    ...(attributes && { attributes }),
  };
  const flags = { ...(away && { outdated: true }), ...(content?.damaged && { damaged: true }) };
  return { name, ...versionOf(content), copies, conflict, versions, ...flags, ...recorded };
}
