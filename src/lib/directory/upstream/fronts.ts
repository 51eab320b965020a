import type * as v from "valibot";
import { Command } from "../../codec/native/codes.ts";
import type { RepositoryStatus, ServerStatus } from "../../codec/native/directory-messages.ts";
import {
  type ListUpstream,
  UpstreamAnswer,
  type UpstreamFault,
  UpstreamPage,
} from "../../codec/native/upstream-messages.ts";
import { formatAddress } from "../../core/address.ts";
import { cachedKey, upstreamOf } from "../../core/cached-names.ts";
import { messageOf } from "../../core/errors.ts";
import { Limiter } from "../../core/limiter.ts";
import { debug } from "../../core/log.ts";
import { Memo } from "../../core/memo.ts";
import { canonicalName, quoted } from "../../core/names.ts";
import { andThen, type MaybePromise } from "../../core/tasks.ts";
import { current } from "../../model/order.ts";
import type { Gate } from "../../net/gate.ts";
import type { Connection } from "../../net/native/connection.ts";
import { ConnectionPool } from "../../net/native/connection-pool.ts";
import type { Store } from "../../repository/store.ts";
import { byRendezvous } from "./rendezvous.ts";

/** Another directory on the same store may have heard of a new server. */
const REFRESH_MS = 250;
const QUESTIONS_AT_ONCE = 32;
const ANSWERS_MAX = 100_000;
const FAILURE_MS = 250;

/** The servers that stand in front of the upstream of one prefix. */
export interface Front {
  readonly prefix: string;
  readonly url: string;
  /** Empty while all of them are away. */
  readonly servers: ServerStatus[];
}

/** Knows which servers stand in front of which prefixes, and puts each question to one of them. */
export class Fronts {
  /** False until some server has had an upstream. Until then no cached file is registered. */
  wereSeen = false;
  readonly #store: Store;
  readonly #gate: Gate;
  readonly #ca: string | undefined;
  readonly #closed = new AbortController();
  readonly #limiter = new Limiter(QUESTIONS_AT_ONCE);
  readonly #answers = new Memo<UpstreamAnswer>(ANSWERS_MAX, (answer) =>
    answer.state === "ready" ? answer.freshMs : answer.state === "failed" ? FAILURE_MS : 0,
  );
  readonly #doubted = new Set<string>();
  /** The last status of each server with an upstream that is connected or away. */
  #servers = new Map<string, ServerStatus>();
  #fronts: MaybePromise<readonly Front[]> = [];
  #readAtMs = Number.NEGATIVE_INFINITY;
  #pool: { token: string | undefined; connections: ConnectionPool } | undefined;

  constructor(store: Store, gate: Gate, ca: string | undefined) {
    this.#store = store;
    this.#gate = gate;
    this.#ca = ca;
  }

  all(): MaybePromise<readonly Front[]> {
    if (performance.now() - this.#readAtMs < REFRESH_MS) return this.#fronts;
    this.#fronts = andThen(this.#store.status(), (status) => this.#learn(status));
    this.#readAtMs = performance.now();
    if (this.#fronts instanceof Promise) this.#fronts.catch(() => this.readAgain());
    return this.#fronts;
  }

  of(name: string): MaybePromise<Front | undefined> {
    return andThen(this.all(), (fronts) => upstreamOf(fronts, name));
  }

  readAgain(): void {
    this.#readAtMs = Number.NEGATIVE_INFINITY;
  }

  /** Has one server make the name ready. Callers share one question, and its answer while that is fresh. */
  ask(front: Front, name: string): Promise<UpstreamAnswer> {
    return this.#answers.get(name, async () => {
      const key = cachedKey(name);
      const [stored] = (await this.#store.list({ prefix: key, limit: 1 })).names;
      const holder = stored?.name === key ? current(stored.locations)?.server : undefined;
      const servers = byRendezvous(front.servers, canonicalName(name), holder);
      const request = { name, recheck: this.#doubted.delete(name) || undefined };
      const answer = await this.#call(front, servers, [Command.askUpstream, request, UpstreamAnswer]);
      return "kind" in answer ? { state: "failed", fault: answer } : answer;
    });
  }

  forget(name: string): void {
    this.#answers.delete(name);
  }

  /** The cached copy may be out of date, so the next question goes on to the upstream. */
  doubt(name: string): void {
    this.forget(name);
    if (this.#doubted.size >= ANSWERS_MAX) this.#doubted.clear();
    this.#doubted.add(name);
  }

  async list(front: Front, request: ListUpstream): Promise<UpstreamPage> {
    const servers = byRendezvous(front.servers, request.prefix);
    const page = await this.#call(front, servers, [Command.listUpstream, request, UpstreamPage]);
    return "kind" in page ? { files: [], fault: page } : page;
  }

  close(): void {
    this.#closed.abort();
  }

  #learn({ servers, away = [] }: RepositoryStatus): Front[] {
    const present = servers.filter((server) => server.upstreams);
    const absent = away.flatMap(({ id }) => this.#servers.get(id) ?? []);
    this.#servers = new Map([...absent, ...present].map((server) => [server.id, server]));
    const fronts = new Map<string, Front>();
    for (const server of this.#servers.values()) {
      for (const { prefix, url } of server.upstreams ?? []) {
        const front = fronts.get(prefix) ?? { prefix, url, servers: [] };
        if (present.includes(server)) front.servers.push(server);
        fronts.set(prefix, front);
      }
    }
    this.wereSeen ||= fronts.size > 0;
    return [...fronts.values()];
  }

  /** Resolves to the reply of the first server that answers. */
  async #call<T>(
    { url }: Front,
    servers: readonly ServerStatus[],
    [code, request, schema]: [number, object, v.GenericSchema<unknown, T>],
  ): Promise<T | UpstreamFault> {
    let why = "It is away.";
    for (const server of servers) {
      debug(() => `Asking ${formatAddress(server)} about the upstream ${url}: ${JSON.stringify(request)}.`);
      try {
        return await this.#limiter.run(() => this.#callOne(server, (to) => to.call(code, request, schema)));
      } catch (error) {
        why = messageOf(error);
        this.readAgain();
        this.#gate.warnRarely("upstream", `Cannot ask the server in front of ${quoted(url)}: ${why}`);
      }
    }
    return { kind: "unreachable", message: `No server in front of the upstream ${url} answers. ${why}` };
  }

  #callOne<T>(server: ServerStatus, ask: (to: Connection) => Promise<T>): Promise<T> {
    const token = this.#gate.tokens.own;
    if (!this.#pool || this.#pool.token !== token)
      this.#pool = { token, connections: new ConnectionPool({ token, signal: this.#closed.signal }) };
    const { connections } = this.#pool;
    const tls = server.tls || this.#gate.tls ? { ca: this.#ca } : undefined;
    return connections.take(server, { tls }).then(async (connection) => {
      try {
        return await ask(connection);
      } finally {
        connections.giveBack(connection);
      }
    });
  }
}
