import type { Scope } from "../../auth/scope.ts";
import type { ListedFile, ServerStatus } from "../../codec/native/directory-messages.ts";
import { BATCH_NAMES_MAX } from "../../codec/native/directory-messages.ts";
import { ClashError, NameExistsError, OtherVersionError } from "../../codec/native/refusals.ts";
import type { Committed, NewVersion } from "../../codec/native/stream-messages.ts";
import { formatAddress } from "../../core/address.ts";
import { required } from "../../core/assert.ts";
import { DfrError } from "../../core/errors.ts";
import { debug } from "../../core/log.ts";
import { foldersAbove, quoted } from "../../core/names.ts";
import type { RecordAttributes } from "../../model/entry.ts";
import { HttpRefusal } from "../../net/http/refusal.ts";
import type { ConnectionPool } from "../../net/native/connection-pool.ts";
import type { Store } from "../../repository/store.ts";
import { randomHex } from "../../runtime/hash.ts";
import type { WriteContext } from "../../transfer/write/context.ts";
import { Removal } from "../../transfer/write/removal.ts";
import type { Team } from "../../transfer/write/team.ts";
import { Shortfall } from "../../transfer/write/team.ts";
import type { StreamBody } from "../../transfer/write/upload/stream-upload.ts";
import { Streams } from "../../transfer/write/upload/stream-upload.ts";
import type { FileChange, Stored, WriteTerms } from "../../transfer/write/writer.ts";
import { Writer } from "../../transfer/write/writer.ts";
import { listFiles } from "../listing.ts";
import { askUntilComplete, hasNamesBelow, statusOf } from "./lookup.ts";
import type { GatewayOptions } from "./options.ts";
import { ServerPools } from "./server-pools.ts";
/** Who asks for a change. Check the role first: a scope is enforced here, but a read-only token is not. */
export interface Author {
  readonly scope?: Scope;
  readonly signal: AbortSignal;
}

export type Conditions = Pick<WriteTerms, "ifAbsent" | "ifSha256">;

interface NewFile extends Conditions {
  readonly name: string;
  readonly size?: number;
  readonly neverExpires?: boolean;
  /** Called after the body's end. */
  attributes?(): RecordAttributes;
}

export interface StoredFile extends Stored {
  /** No server had the name. */
  readonly created: boolean;
  readonly lacking: number;
}

type Commit = (server: ServerStatus, version: NewVersion) => Promise<Committed>;

/** Gives the gateways' changes to the `Writer`, and its refusals in the terms of HTTP. */
export class GatewayWriter {
  readonly pools: ServerPools;
  readonly #store: Store;

  constructor(options: Pick<GatewayOptions, "store" | "gate" | "ca">) {
    this.#store = options.store;
    this.pools = new ServerPools(options);
  }

  store(request: NewFile & StreamBody, author: Author): Promise<StoredFile> {
    return this.#with(request, author, async (writer, known) => {
      const streams = new Streams(writer.context);
      const stage = (team: Team): Promise<void> => streams.stage(team, request);
      return this.#write(
        writer,
        { ...request, known, stage },
        (server, version) => streams.commit(server, version),
        author,
      ).finally(() => streams.close());
    });
  }

  /** For bytes that one server holds ready. */
  commit(request: NewFile & { server: ServerStatus }, commit: Commit, author: Author): Promise<StoredFile> {
    const stage = async (team: Team): Promise<void> => {
      team.canRepeat = false;
    };
    return this.#with(request, author, (writer, known) =>
      this.#write(writer, { ...request, known, stage }, commit, author),
    );
  }

  /** Throws unless the author may store the name. Resolves to the servers that could take it, the best first. */
  candidates(name: string, author: Author): Promise<ServerStatus[]> {
    return this.#with({ name }, author, async (writer, known) => {
      const { holders, spares } = (await writer.placement({ name, known, diskBytes: 0 }, {})).placement;
      return [...holders, ...spares];
    });
  }

  /** Resolves to false if no server had the name. Throws if a copy remains. */
  async remove(name: string, author: Author): Promise<boolean> {
    author.scope?.demand("write", name);
    const outcome = await this.pools.for(author.scope, (pool) =>
      new Removal(this.#contextOf(pool, author), name).run(),
    );
    const [left] = outcome?.remaining ?? [];
    if (left)
      throw new DfrError(
        left.error.kind,
        `${quoted(name)} is still on ${left.address}. ${left.error.message}`,
      );
    return outcome !== undefined;
  }

  #contextOf(pool: ConnectionPool, { signal }: Author): WriteContext {
    const store = this.#store;
    return {
      pool,
      signal,
      status: () => statusOf(store),
      page: (query) =>
        askUntilComplete(
          () => listFiles(store, { prefix: "", limit: BATCH_NAMES_MAX, ...query }),
          ({ loading }) => !loading,
        ),
      notice: (message) => debug(message),
    };
  }

  /** The servers decide the scope and the clashes. Here that saves sending the file, and gives the right status. */
  #with<T>(
    request: NewFile,
    author: Author,
    work: (writer: Writer, known: Partial<ListedFile>) => Promise<T>,
  ): Promise<T> {
    const { name } = request;
    author.scope?.demand("add", name);
    return this.pools.for(author.scope, async (pool) => {
      const writer = new Writer(this.#contextOf(pool, author));
      try {
        const above = foldersAbove(name);
        const [known, isFolder, ...others] = await Promise.all([
          writer.lookUp(name),
          hasNamesBelow(this.#store, name),
          ...above.map((folder) => writer.lookUp(folder)),
        ]);
        if (isFolder && known.entry?.kind !== "link") throw new ClashError(name);
        for (const [index, { entry, content, settling, awayCopies }] of others.entries()) {
          const isLink = entry?.kind === "link" && entry.record?.source !== "keep";
          if (isLink || (!entry && (content ?? settling ?? awayCopies)))
            throw new ClashError(name, { leaf: above[index], isLink });
        }
        if (known.locations?.length && !request.ifAbsent) author.scope?.demand("write", name);
        return await work(writer, known);
      } catch (error) {
        if (error instanceof ClashError) throw new HttpRefusal(409, error.message);
        // The team's own error only sums up those of its servers.
        const cause = error instanceof Shortfall ? (error.first ?? error) : error;
        if (cause instanceof NameExistsError && !request.ifAbsent) author.scope?.demand("write", name);
        if (cause instanceof NameExistsError || cause instanceof OtherVersionError)
          throw new HttpRefusal(
            412,
            `${quoted(name)} ${request.ifAbsent ? "exists already" : "is not the version that the request expects"}.`,
          );
        if (cause instanceof Shortfall) throw new HttpRefusal(507, cause.message);
        throw cause;
      }
    });
  }

  async #write(
    writer: Writer,
    request: NewFile & Pick<FileChange<Stored>, "known" | "server" | "stage">,
    commit: Commit,
    { scope }: Author,
  ): Promise<StoredFile> {
    const { name, size = 0, neverExpires } = request;
    const ifAbsent = request.ifAbsent || scope?.allows("write", name) === false ? randomHex(16) : undefined;
    const commitOn = async (
      server: ServerStatus,
      version: Pick<NewVersion, "mtimeMs" | "ifSha256">,
    ): Promise<Stored> => {
      const committed = await commit(server, {
        ...version,
        ifAbsent,
        neverExpires,
        attributes: request.attributes?.(),
      });
      if ("unmet" in committed) throw ifAbsent ? new NameExistsError(name) : new OtherVersionError(name);
      return committed;
    };
    const { results, created, lacking } = await writer.writeFile(
      { ...request, diskBytes: size, commit: commitOn },
      request,
    );
    debug(() => `Stored ${quoted(name)} at ${[...results.keys()].map(formatAddress).join(", ")}.`);
    return {
      ...required([...results.values()].sort((a, b) => b.mtimeMs - a.mtimeMs)[0], "a receipt"),
      created,
      lacking,
    };
  }
}
