import { Command } from "../../codec/native/codes.ts";
import type { ListedFile, Location, ServerStatus } from "../../codec/native/directory-messages.ts";
import { commandBatches } from "../../codec/native/directory-messages.ts";
import { FileFacts } from "../../codec/native/file-messages.ts";
import { type KeepFiles, KeepFilesReply, withChecksum } from "../../codec/native/record-messages.ts";
import { lostError, refusal } from "../../codec/native/refusals.ts";
import { type Address, formatAddress } from "../../core/address.ts";
import { option } from "../../core/advice.ts";
import { asDfrError, DfrError } from "../../core/errors.ts";
import { isManifestName, quoted } from "../../core/names.ts";
import { appendTo, forEachConcurrently } from "../../core/tasks.ts";
import { isSameEntry, recordedAmong } from "../../model/order.ts";
import type { Job } from "../job.ts";
import { spellingsOf } from "../locate/listing.ts";
import { describeFault } from "../locate/server-health.ts";
import type { Failure, KeepOptions, KeepResult, TreeResult } from "../types.ts";
import type { WriteContext } from "./context.ts";
import { pageAt, pagesBelow, writeContextOf } from "./context.ts";

const SERVERS_AT_ONCE = 16;

type Settings = Omit<KeepFiles, "files">;
export type Kept = Partial<KeepFilesReply> | DfrError;

/** Asks one server to change its records. Resolves to an outcome for each file. */
export async function keepOn(
  job: Pick<WriteContext, "pool" | "signal">,
  server: Address,
  files: KeepFiles["files"],
  settings: Settings,
): Promise<Kept[]> {
  const outcomes: Kept[] = [];
  try {
    await job.pool.with(server, async (connection) => {
      if (!connection.supports("records"))
        throw new DfrError("denied", "It is too old to keep records. Upgrade it.");
      for (const batch of commandBatches(files)) {
        const request = withChecksum({ ...settings, files: batch });
        const reply = await connection.call(Command.keepFiles, request, KeepFilesReply);
        const missing = new Set(reply.missing);
        for (const [index, { name }] of batch.entries())
          outcomes.push(
            missing.has(index)
              ? new DfrError("changed", `${quoted(name)} has just changed. Try again.`)
              : reply,
          );
      }
    });
  } catch (cause) {
    job.signal.throwIfAborted();
    const error = asDfrError(cause);
    const fault = new DfrError(error.kind, describeFault(formatAddress(server), error));
    while (outcomes.length < files.length) outcomes.push(fault);
  }
  return outcomes;
}

/** Sets the copies and expiry of a name, or of all below a folder; "" is everything. */
export async function keepNames(
  job: Job,
  prefix: string,
  options: KeepOptions,
): Promise<TreeResult<KeepResult>> {
  const { copies, expireMs } = options;
  if (copies === undefined && expireMs === undefined)
    throw new DfrError("invalid", `Give ${option("copies")}, ${option("expireMs")} or both.`);
  const context = writeContextOf(job);
  const { servers } = await context.status();
  const keeper = new Keeper(job, servers, { copies, expireMs, nowMs: Date.now() });
  for (const spelling of spellingsOf(prefix)) {
    await forEachConcurrently(
      servers.filter((server) => server.writable && server.copies !== undefined),
      SERVERS_AT_ONCE,
      async (server) => {
        await job.pool.with(server, (connection) =>
          connection.request(Command.keepFiles, { files: [], loose: spelling }),
        );
      },
    );
    const [own] = spelling === "" ? [] : (await pageAt(context, spelling)).files;
    for await (const page of own?.entry?.kind === "link" ? [] : pagesBelow(context, spelling)) {
      if (page.loading || page.unlisted?.length) {
        const why = page.loading ? "a server is still starting" : "a server that may have more of it is away";
        throw new DfrError(
          page.loading ? "busy" : "unreachable",
          `Cannot keep ${quoted(prefix)} yet: ${why}. Try again.`,
        );
      }
      await keeper.keep(page.files);
    }
    if (own) await keeper.keep([own]);
    const { files, failures, alias } = keeper;
    const leaves = files.filter(({ kind }) => kind !== "folder");
    if (files.length + failures.length > 0) return { files: leaves.length > 0 ? leaves : files, failures };
    if (alias)
      throw new DfrError(
        "denied",
        `${quoted(alias.name)} is reached through a link. Name what that leads to: ${quoted(alias.target)}.`,
      );
  }
  throw refusal("unknown", prefix);
}

/** One record is enough: the other servers that have a record of the same bytes take it over. */
class Keeper {
  readonly files: KeepResult[] = [];
  readonly failures: Failure[] = [];
  /** The first name that was passed over, because it is no entry. */
  alias: { name: string; target: string } | undefined;
  readonly #job: Job;
  readonly #writable: ReadonlyMap<string, ServerStatus>;
  readonly #settings: Settings;

  constructor(job: Job, servers: readonly ServerStatus[], settings: Settings) {
    this.#job = job;
    this.#writable = new Map(servers.flatMap((server) => (server.writable ? [[server.id, server]] : [])));
    this.#settings = settings;
  }

  async keep(listed: readonly ListedFile[]): Promise<void> {
    const work = new Map<ServerStatus, { file: ListedFile; name: string; sha256: string }[]>();
    const outcomes = new Map<ListedFile, { address: string; outcome: Kept }[]>();
    for (const file of listed) {
      const target = file.entry ? undefined : (file.content ?? file.awayCopies?.[0]?.content)?.target;
      if (target !== undefined) this.alias ??= { name: file.name, target };
      if (target !== undefined || file.entry?.kind === "skipped") continue;
      try {
        const { sha256, holders } = await this.#holdersOf(file);
        outcomes.set(file, []);
        const item = { file, name: file.name, sha256 };
        for (const server of holders) appendTo(work, server, item);
      } catch (error) {
        this.#job.signal.throwIfAborted();
        this.failures.push({ name: file.name, error: asDfrError(error) });
      }
    }
    await forEachConcurrently(work, SERVERS_AT_ONCE, async ([server, items]) => {
      const files = items.map(({ name, sha256 }) => ({ name, sha256 }));
      const answers = await keepOn(this.#job, server, files, this.#settings);
      for (const [index, { file }] of items.entries())
        outcomes.get(file)?.push({ address: formatAddress(server), outcome: answers[index] ?? {} });
    });
    for (const [file, each] of outcomes) this.#report(file, each);
  }

  async #holdersOf(file: ListedFile): Promise<{ sha256: string; holders: ServerStatus[] }> {
    const { name, content, entry, locations = [], notes = [] } = file;
    if (entry?.lost) throw lostError([name]);
    if (entry?.sha256) {
      const holders = notes.flatMap(
        (note) =>
          (!note.content?.lost && isSameEntry(note.content, entry) && this.#writable.get(note.server)) || [],
      );
      if (holders.length === 0) throw refusal("away", name);
      return { sha256: entry.sha256, holders };
    }
    if (file.settling) throw refusal("settling", name);
    if (file.away) throw refusal("away", name);
    const hashed: { copy: Location; sha256?: string }[] = [];
    for (const copy of locations) {
      if (copy.content?.size !== content?.size) continue;
      hashed.push({ copy, sha256: copy.content?.sha256 ?? (await this.#hashOf(copy)) });
    }
    const sha256 =
      content?.sha256 ?? hashed.find(({ copy }) => copy.content?.mtimeMs === content?.mtimeMs)?.sha256;
    const holders = hashed.flatMap(
      (each) => (each.sha256 === sha256 && this.#writable.get(each.copy.server)) || [],
    );
    if (sha256 && holders.length > 0) return { sha256, holders };
    if (content?.damaged) throw new DfrError("corrupt", `Every copy of ${quoted(name)} is damaged.`);
    throw new DfrError("denied", `Only read-only servers have ${quoted(name)}, and they keep no records.`);
  }

  async #hashOf(copy: Location): Promise<string | undefined> {
    if (!copy.content || copy.content.damaged) return undefined;
    const request = { name: copy.name, wait: true };
    return (await this.#job.pool.with(copy, (server) => server.call(Command.getHash, request, FileFacts)))
      .sha256;
  }

  #report(
    { name, content, entry, locations }: ListedFile,
    each: readonly { address: string; outcome: Kept }[],
  ): void {
    const error = each.map(({ outcome }) => outcome).find((outcome) => outcome instanceof DfrError);
    if (error) this.failures.push({ name, error });
    if (error || isManifestName(name)) return;
    const { copies, expireMs } = this.#settings;
    const before = (entry ?? content)?.record ?? recordedAmong(locations ?? [])?.record;
    const [first] = each.flatMap(({ outcome }) => (outcome instanceof DfrError ? [] : outcome));
    this.files.push({
      name,
      status: "kept",
      ...((entry?.kind === "link" || entry?.kind === "folder") && { kind: entry.kind }),
      copiesWanted: copies ?? before?.copies ?? 1,
      expiresMs: expireMs === undefined ? before?.expiresMs : first?.expiresMs,
      servers: each.map(({ address }) => address).sort(),
    });
  }
}
