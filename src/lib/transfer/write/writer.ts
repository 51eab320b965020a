import type { AwayServer } from "../../codec/native/away-messages.ts";
import type {
  ListedFile,
  Location,
  RepositoryStatus,
  ServerStatus,
} from "../../codec/native/directory-messages.ts";
import { describeAway, NameExistsError } from "../../codec/native/refusals.ts";
import { formatAddress } from "../../core/address.ts";
import { REMEDIES } from "../../core/advice.ts";
import { DfrError } from "../../core/errors.ts";
import { quoted } from "../../core/names.ts";
import { isLeaf } from "../../model/entry.ts";
import { rankOf } from "../../model/order.ts";
import { place, timeToWin, usualCopies } from "../../model/placement.ts";
import type { WriteContext } from "./context.ts";
import { copiesOf, pageAt } from "./context.ts";
import type { TeamPlan } from "./team.ts";
import { Team } from "./team.ts";

const SERVERS_STALE_MS = 2000;

/** What a write asks for. The servers decide the conditions, in the same step as they put the entry in place. */
export interface WriteTerms {
  readonly copies?: number;
  readonly ifAbsent?: boolean;
  /** The hash that the name's current version must have. */
  readonly ifSha256?: string;
}

/** What a server says of a file that it has put in place. */
export interface Stored {
  /** As the server's disk has it, which may be coarser than what was asked for. */
  readonly mtimeMs: number;
  readonly sha256?: string | undefined;
}

/** One file, and how its bytes get to a server. */
export interface FileChange<Result extends Stored> {
  readonly name: string;
  readonly diskBytes: number;
  /** What the directory knows of the name, if that has been asked already. */
  readonly known?: Partial<ListedFile>;
  /** The only server that can commit it. */
  readonly server?: ServerStatus;
  canResumeOn?(server: ServerStatus): Promise<boolean>;
  /** For bytes that can be read only once, and so go to all servers together. */
  stage?(team: Team): Promise<void>;
  commit(server: ServerStatus, version: { mtimeMs: number; ifSha256?: string }): Promise<Result>;
}

export interface Written<Result> {
  readonly results: ReadonlyMap<ServerStatus, Result>;
  /** The copies with other bytes that are left on servers which did not get it. */
  readonly outdated: Location[];
  readonly created: boolean;
  readonly lacking: number;
}

/** Chooses the servers of a write, and sees it through, for `cl` and the gateways. Any number may run at once. */
export class Writer {
  readonly context: WriteContext;
  #status: { reply: Promise<RepositoryStatus>; atMs: number } | undefined;

  constructor(context: WriteContext) {
    this.context = context;
  }

  /** The directory is asked again once its answer has gone stale. Throws if no server takes writes. */
  async servers(): Promise<{ status: RepositoryStatus; writable: ServerStatus[]; away: AwayServer[] }> {
    if (!this.#status || performance.now() - this.#status.atMs > SERVERS_STALE_MS)
      this.#status = { reply: this.context.status(), atMs: performance.now() };
    const status = await this.#status.reply;
    // A server that has just restarted is listed twice for a moment, and is still one copy.
    const byAddress = new Map(
      status.servers.flatMap((server) => (server.writable ? [[formatAddress(server), server] as const] : [])),
    );
    const away = status.away?.filter((server) => server.writable) ?? [];
    if (byAddress.size > 0) return { status, writable: [...byAddress.values()], away };
    if (away.length > 0)
      throw new DfrError("unreachable", `No server accepts uploads now: ${describeAway(away)}.`);
    throw new DfrError("denied", `No server accepts uploads. Start one with ${REMEDIES.writableServer}.`);
  }

  async lookUp(name: string): Promise<Partial<ListedFile>> {
    return (await pageAt(this.context, name)).files[0] ?? {};
  }

  /** Throws what can be told before a byte is sent. */
  async placement(
    change: Pick<FileChange<Stored>, "name" | "diskBytes" | "known" | "server">,
    terms: WriteTerms,
  ): Promise<TeamPlan & { known: Partial<ListedFile> }> {
    const { name, server } = change;
    const [{ writable, away }, known] = await Promise.all([
      this.servers(),
      change.known ?? this.lookUp(name),
    ]);
    const copies = copiesOf(known).filter(({ content }) => !content?.lost);
    if (
      terms.ifAbsent &&
      (known.locations?.length || copies.some(({ content }) => content && isLeaf(content)))
    )
      throw new NameExistsError(name);
    // A holder is tried however full it is, since it may build the new version from the old.
    const held = new Map(copiesOf(known).map((copy) => [copy.server, Number.POSITIVE_INFINITY]));
    const placement = server
      ? { holders: [server], spares: [], full: [] }
      : place(writable, held, change.diskBytes);
    // Rival writers must all ask the same server first, which then lets only one of them through.
    if (terms.ifSha256) for (const servers of [placement.holders, placement.spares]) servers.sort(byId);
    return {
      name,
      placement,
      away,
      known,
      required: terms.copies ?? 1,
      wanted: terms.copies ?? (server ? 1 : usualCopies(copies, placement)),
    };
  }

  async writeFile<Result extends Stored>(
    change: FileChange<Result>,
    terms: WriteTerms,
  ): Promise<Written<Result>> {
    const { name, canResumeOn } = change;
    const plan = await this.placement(change, terms);
    const team = new Team(this.context, plan);
    if (canResumeOn) await team.preferResuming(change.diskBytes, canResumeOn);
    await change.stage?.(team);
    const known = change.stage ? await this.lookUp(name) : plan.known;
    const mtimeMs = timeToWin(copiesOf(known), Date.now());
    const first = terms.ifSha256 === undefined ? undefined : team.members[0];
    const decided = first && (await change.commit(first, { mtimeMs, ifSha256: terms.ifSha256 }));
    const results = await team.all(async (server) =>
      server === first && decided ? decided : change.commit(server, { mtimeMs }),
    );
    team.conclude();
    const [{ sha256 } = { sha256: undefined }] = results.values();
    const storedMs = Math.max(
      ...[...results].map(([server, result]) => (server.copies === undefined ? result.mtimeMs : mtimeMs)),
    );
    const outdated = outdatedAmong([...(known.locations ?? []), ...(known.awayCopies ?? [])], {
      name,
      sha256,
      storedMs,
      reached: team.members,
    });
    return {
      results,
      outdated,
      created: copiesOf(known).every(({ content }) => content?.lost),
      lacking: team.lacking,
    };
  }
}

/** The order in which servers are locked. Every client keeps to it, so no two wait for each other. */
export function byId(a: { id: string }, b: { id: string }): number {
  return a.id < b.id ? -1 : 1;
}

/** The copies with other bytes on servers that a write has not reached. Throws if a fetch would get one of those. */
export function outdatedAmong(
  copies: readonly Location[],
  write: { name: string; sha256: string | undefined; storedMs: number; reached: readonly ServerStatus[] },
): Location[] {
  const { name, sha256, storedMs, reached } = write;
  const left = copies.filter(
    ({ server, content }) =>
      !reached.some(({ id }) => id === server) && (sha256 === undefined || content?.sha256 !== sha256),
  );
  const winner = left.find(({ content }) => content && rankOf(content) >= storedMs);
  if (!winner) return left;
  throw new DfrError(
    "other",
    `${quoted(name)} was stored, but a fetch would still get the copy on ${formatAddress(winner)}: ` +
      "the disk that took the push could not give it a later time. Remove that copy, or correct its time.",
  );
}
