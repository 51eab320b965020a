import { Command } from "../../codec/native/codes.ts";
import type { ListedFile, ListReply, ServerStatus } from "../../codec/native/directory-messages.ts";
import { commandBatches } from "../../codec/native/directory-messages.ts";
import { describeAway, refusal } from "../../codec/native/refusals.ts";
import { formatAddress } from "../../core/address.ts";
import { asDfrError, DfrError, isKind } from "../../core/errors.ts";
import { debugError } from "../../core/log.ts";
import { isManifestName, nameAt, quoted } from "../../core/names.ts";
import { forEachConcurrently } from "../../core/tasks.ts";
import { isAlias } from "../../model/entry.ts";
import { nextRank } from "../../model/order.ts";
import { describeUnreadable } from "../locate/away.ts";
import type { WriteContext } from "./context.ts";
import { copiesOf, EVERYTHING, pageAt, pagesBelow } from "./context.ts";
import { FolderConnection } from "./folder/folder-connection.ts";
import { byId } from "./writer.ts";

const SERVERS_AT_ONCE = 16;
const REMOVALS_AT_ONCE = 64;
/** So that a removal outlasts the loss of one server. */
const TOMBSTONE_SERVERS = 2;

export interface RemoveResult {
  readonly name: string;
  /** Addresses. */
  readonly removedFrom: readonly string[];
  /** The addresses of servers that cannot be reached, if any. They delete their copies when they are back. */
  readonly pending?: readonly string[];
  readonly remaining: readonly { readonly address: string; readonly error: DfrError }[];
}

export interface RemoveTreeResult extends RemoveResult {
  /** The names of the files, links and empty folders. */
  readonly removed: readonly string[];
}

/** What one server holds of what is to be removed. */
interface Holding {
  readonly files: string[];
  /** The names, of any kind, that a tombstone makes it delete. */
  readonly recorded: string[];
  /** It has, or may have, something that no tombstone will remove. */
  hasOthers: boolean;
}

/** Removes a name, or with `recursive` all below it too, from every writable server. Readers see all of a folder or none. */
export class Removal {
  readonly #context: WriteContext;
  readonly #name: string;
  readonly #dryRun: boolean;
  /** By server id. */
  readonly #holdings = new Map<string, Holding>();
  readonly #removed = new Set<string>();
  readonly #removedFrom = new Set<string>();
  readonly #remaining = new Map<string, DfrError>();

  constructor(context: WriteContext, name: string, { dryRun = false }: { dryRun?: boolean } = {}) {
    this.#context = context;
    this.#name = name;
    this.#dryRun = dryRun;
  }

  /** Resolves to undefined if no server has it. */
  async run({ recursive = false } = {}): Promise<RemoveTreeResult | undefined> {
    const [context, name] = [this.#context, this.#name];
    // With the slash, only those unlisted servers count that have had this top-level name.
    const firstBelow = recursive ? undefined : context.page({ ...EVERYTHING, prefix: `${name}/`, limit: 1 });
    const [page, below] = await Promise.all([pageAt(context, name), firstBelow]);
    const leaf = page.files.find(({ entry }) => entry?.kind !== "folder");
    this.#note(
      { ...page, files: recursive ? page.files : leaf ? [leaf] : [], unlisted: below?.unlisted },
      leaf,
    );
    // What lies below a link is not the link's.
    if (recursive && leaf?.entry?.kind !== "link")
      for await (const each of pagesBelow(context, name)) this.#note(each);
    const { servers, away = [] } = await context.status();
    const absent = away.filter(({ id }) => this.#holdings.has(id));
    const isKept =
      recursive && (await this.#removeFolder(servers, { needsKeepers: absent.length > 0 })) && !leaf;
    await this.#removeLeaf(servers, leaf);

    const names = [
      ...new Set(absent.flatMap(({ id, writable }) => (writable && this.#holdings.get(id)?.recorded) || [])),
    ];
    const isLasting = names.length > 0 && (isKept || (await this.leaveTombstones(names, servers)));
    const gone = new Set([
      ...(leaf ? [name] : []),
      ...absent.flatMap(({ id }) => this.#holdings.get(id)?.files ?? []),
    ]);
    for (const each of isLasting ? names : []) if (gone.has(each)) this.#removed.add(each);
    const pending = absent.filter(
      ({ id, writable }) => isLasting && writable && !this.#holdings.get(id)?.hasOthers,
    );
    for (const server of absent.filter((each) => !pending.includes(each)))
      this.#remaining.set(
        formatAddress(server),
        new DfrError("unreachable", `Remove it again later: ${describeAway([server])}.`),
      );

    const removedFrom = [...this.#removedFrom];
    // A copy that is being written on a read-only server has no listed holder.
    if (leaf?.settling && this.#remaining.size === 0 && (await pageAt(context, name)).files[0]?.settling) {
      if (removedFrom.length === 0) throw refusal("settling", name);
      throw new DfrError(
        "settling",
        `${quoted(name)} was removed from ${removedFrom.join(", ")}, but a server is still writing it.`,
      );
    }
    if (removedFrom.length + this.#remaining.size + pending.length === 0) return undefined;
    const remaining = Array.from(this.#remaining, ([address, error]) => ({ address, error }));
    return {
      name,
      removedFrom,
      remaining,
      removed: [...this.#removed].sort(),
      ...(pending.length > 0 && { pending: pending.map(formatAddress) }),
    };
  }

  /** Removes the recorded copies of these names from servers that cannot be reached. Resolves to the servers that remember it. */
  async leaveTombstones(
    names: readonly string[],
    servers: readonly ServerStatus[],
  ): Promise<string[] | undefined> {
    const keepers: string[] = [];
    for (const server of servers.filter(({ writable }) => writable)) {
      if (keepers.length === TOMBSTONE_SERVERS) break;
      try {
        await this.#context.pool.with(server, async (connection) => {
          if (!connection.supports("records")) return;
          for (const batch of this.#dryRun ? [] : commandBatches(names))
            await connection.request(Command.leaveTombstones, { names: batch });
          keepers.push(formatAddress(server));
        });
      } catch (error) {
        this.#context.signal.throwIfAborted();
        debugError(`leave tombstones on ${formatAddress(server)}`, error);
      }
    }
    return keepers.length > 0 ? keepers : undefined;
  }

  #holdingOf(id: string): Holding {
    const holding = this.#holdings.get(id) ?? { files: [], recorded: [], hasOthers: false };
    this.#holdings.set(id, holding);
    return holding;
  }

  #note({ files, loading, unlisted = [] }: ListReply, leaf?: ListedFile): void {
    // A server that has not told of all its files may have the name too.
    if (loading)
      throw new DfrError(
        "busy",
        `Cannot remove ${quoted(this.#name)} yet: a server is still starting. Try again.`,
      );
    for (const { id } of unlisted) {
      // If we cannot see a server's copy of a file, it was most likely made as the others were.
      if (copiesOf(leaf).some(({ content }) => content?.record))
        this.#holdingOf(id).recorded.push(this.#name);
      else this.#holdingOf(id).hasOthers = true;
    }
    for (const file of files) {
      for (const { server, content } of copiesOf(file)) {
        // It goes with its link, which is recorded.
        if (
          content?.kind === "skipped" ||
          (content?.rankMs !== undefined && isAlias(content) && (file.name !== this.#name || file.entry))
        )
          continue;
        const holding = this.#holdingOf(server);
        if (content?.record) holding.recorded.push(file.name);
        else holding.hasOthers = true;
        if (!isManifestName(file.name) && content?.kind !== "folder" && file.name !== this.#name)
          holding.files.push(file.name);
      }
    }
  }

  /** An error counts if the server holds some of it, or cannot tell. */
  async #attempt(server: ServerStatus, holds: boolean, step: () => Promise<unknown>): Promise<void> {
    try {
      if (!server.writable) throw new DfrError("denied", "It is read-only: remove that from its folder.");
      await step();
    } catch (error) {
      this.#context.signal.throwIfAborted();
      const cannotTell = describeUnreadable([server], `${this.#name}/`) !== undefined;
      if (cannotTell || (holds && !isKind(error, "not-found")))
        this.#remaining.set(formatAddress(server), asDfrError(error));
    }
  }

  /** Every writable server is asked: one whose copy is still settling is not listed as a holder. */
  #removeLeaf(servers: readonly ServerStatus[], leaf: ListedFile | undefined): Promise<void> {
    const name = this.#name;
    return forEachConcurrently(servers, SERVERS_AT_ONCE, (server) => {
      const holds = copiesOf(leaf).some((copy) => copy.server === server.id);
      return this.#attempt(server, holds, async () => {
        if (this.#dryRun && !holds) return;
        if (!this.#dryRun)
          await this.#context.pool.with(server, (connection) =>
            connection.request(Command.removeFile, { name }),
          );
        this.#removedFrom.add(formatAddress(server));
        this.#removed.add(name);
      });
    });
  }

  /** Any writable server may hold links or empty folders. Resolves to whether one remembers the removal for all. */
  async #removeFolder(
    servers: readonly ServerStatus[],
    { needsKeepers }: { needsKeepers: boolean },
  ): Promise<boolean> {
    const [context, folder, dryRun] = [this.#context, this.#name, this.#dryRun];
    const reserved: {
      server: ServerStatus;
      names: readonly string[];
      isKeeper?: boolean;
      finish(mtimeMs: number): Promise<unknown>;
    }[] = [];
    const holds = ({ id }: ServerStatus): boolean => {
      const { files = [], recorded = [] } = this.#holdings.get(id) ?? {};
      return files.length > 0 || recorded.some((name) => name !== folder);
    };
    let highestMs = 0;
    for (const server of servers.toSorted(byId)) {
      await this.#attempt(server, holds(server), async () => {
        const connection = await FolderConnection.open(context.pool, server, folder, { dryRun });
        const names = this.#holdings.get(server.id)?.files ?? [];
        if (!connection)
          return (
            names.length > 0 &&
            reserved.push({ server, names, finish: () => this.#removeOneByOne(server, names) })
          );
        const isKeeper = connection.server.supports("notes");
        const keeper = needsKeepers && reserved.filter((each) => each.isKeeper).length < TOMBSTONE_SERVERS;
        const { findings, newestMs } = await connection.check({ peek: dryRun, keeper });
        highestMs = Math.max(highestMs, newestMs);
        const found = findings.flatMap(([what, path]) => (what === "removed" ? [nameAt(folder, path)] : []));
        return reserved.push({
          server,
          names: found,
          isKeeper,
          finish: (mtimeMs) => connection.commit(mtimeMs),
        });
      });
    }
    const mtimeMs = nextRank(Date.now() + 1, highestMs);
    let isKept = false;
    const finish = ({ server, names, isKeeper = false, finish }: (typeof reserved)[number]): Promise<void> =>
      this.#attempt(server, true, async () => {
        if (!dryRun) await finish(mtimeMs);
        isKept ||= isKeeper;
        if (holds(server) || this.#holdings.has(server.id) || !needsKeepers)
          this.#removedFrom.add(formatAddress(server));
        for (const name of names) this.#removed.add(name);
      });
    await Promise.all(reserved.map(finish));
    return isKept;
  }

  /** For a server of the first release. */
  #removeOneByOne(server: ServerStatus, names: readonly string[]): Promise<void> {
    return this.#context.pool.with(server, (older) =>
      forEachConcurrently(names, REMOVALS_AT_ONCE, async (name) => {
        await older.request(Command.removeFile, { name }).catch((error) => {
          if (!isKind(error, "not-found")) throw error;
        });
      }),
    );
  }
}
