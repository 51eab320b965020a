import * as v from "valibot";
import { DfrError } from "../../core/errors.ts";
import { Count } from "../../core/fields.ts";
import { debugError } from "../../core/log.ts";
import { ignoreFailure } from "../../core/tasks.ts";
import { type Clock, nextTurn } from "../../core/time.ts";
import type { AwayTiming } from "../store.ts";
import { FORMAT_VERSION } from "./script.ts";

/** Names in one call, so that no call holds Redis for long. */
const BATCH_WEIGHT_MAX = 1000;
const BEAT_MS_MAX = 500;
const BEATS_PER_LEASE = 6;
const RETRY_MS = 200;

/** The way to Redis. The messages of its errors are fit for a log. */
export interface Link {
  /** Runs the store's script, or fails within a bounded time. */
  run(key: string, request: string): Promise<unknown>;
  /** Messages may be lost. */
  listen(channel: string, onMessage: (message: string) => void): void;
  close(): void;
}

export interface Timing extends AwayTiming {
  /** What a directory holds ends after this much silence. */
  readonly leaseMs: number;
  /** How long the servers of a dead directory may take to reach another. */
  readonly moveMs: number;
}

export interface Op {
  readonly op: string;
  readonly [field: string]: unknown;
}

/** A slot, a place in a queue, a share or a server: what the directory must be able to put back. */
export interface Claim {
  /** The operation that puts it back. */
  restore(): Op | undefined;
  /** A waiter is offered a slot at that copy; a server, with no offer, has been replaced. */
  onMail?(offer: string | undefined): void;
  /** A server should review its record of that name. */
  onReview?: ((name: string) => void) | undefined;
  /** Puts back a server's names. Rejects if the shard is lost again. */
  restoreNames?(shard: Shard): Promise<void>;
}

export interface ShardOptions extends Timing {
  readonly link: Link;
  readonly clock: Clock;
  readonly prefix: string;
  readonly directory: string;
  /** Called when `fault` changes. */
  onFault(): void;
}

const Reply = v.nullable(
  v.object({
    results: v.array(v.unknown()),
    mail: v.array(
      v.object({ id: v.string(), offer: v.optional(v.string()), review: v.optional(v.string()) }),
    ),
    known: v.array(v.string()),
    movingMs: Count,
    more: v.boolean(),
  }),
);
type Reply = NonNullable<v.InferOutput<typeof Reply>>;

interface Asked {
  readonly op: Op;
  readonly schema: v.GenericSchema;
  readonly weight: number;
  resolve(result: unknown): void;
  reject(error: DfrError): void;
}

const ANYTHING = v.unknown();

export const STORE_DOWN = "The directory cannot use its Redis store just now. Try again, or see its log.";

export function channelsOf(prefix: string): string {
  return `${prefix}:v${FORMAT_VERSION}:wake:`;
}

function read<T>(schema: v.GenericSchema<unknown, T>, value: unknown): T {
  const result = v.safeParse(schema, value, { abortEarly: true });
  if (result.success) return result.output;
  throw new Error("Redis holds data that is not a repository's. Use another prefix or database.");
}

/**
 * One directory's session with one part of the names. Operations go in batches, one at a time.
 * After any failure, nothing in Redis is trusted: a new session replaces the old, and is rebuilt
 * from `claims`. So a change to `claims` and the operation that tells of it must be one step.
 */
export class Shard {
  readonly claims = new Map<string, Claim>();
  /** Why there is no session, while there is none. */
  fault: unknown = new Error("Redis has not answered yet.");
  readonly #index: number;
  readonly #key: string;
  readonly #options: ShardOptions;
  #queue: Asked[] = [];
  #number = 0;
  #calls = 0;
  #last: Pick<Reply, "known" | "movingMs"> | undefined;
  #calling = false;
  #wanted = false;
  #closed = false;
  #cancelTimer = (): void => {};

  constructor(index: number, options: ShardOptions) {
    this.#index = index;
    this.#key = `${options.prefix}:v${FORMAT_VERSION}:{${index}}:`;
    this.#options = options;
  }

  /** Resolves after the first try. It goes on trying until `close`. */
  async open(): Promise<void> {
    const again = this.#last !== undefined;
    this.#number++;
    this.#calls = 0;
    try {
      await this.#call([], { again, ...this.#last });
    } catch (error) {
      this.#lose(error);
      return;
    }
    if (this.#closed) return;
    this.fault = undefined;
    this.#options.onFault();
    this.#beat();
    if (again) ignoreFailure(this.#restore());
  }

  async #restore(): Promise<void> {
    const claims = [...this.claims.values()];
    for (const op of claims.flatMap((claim) => claim.restore() ?? [])) {
      const restored = this.ask(op, ANYTHING);
      ignoreFailure(restored.then((kept) => kept === false && this.#deliver({ id: op.id as string })));
    }
    await this.ask({ op: "restoring", what: "names" }, ANYTHING);
    for (const claim of claims) await claim.restoreNames?.(this);
    await this.ask({ op: "restoring" }, ANYTHING);
  }

  /** Rejects with `unreachable`, and with nothing else. */
  ask<T>(op: Op, schema: v.GenericSchema<unknown, T>, weight = 1): Promise<T> {
    if (this.fault || this.#closed) return Promise.reject(new DfrError("unreachable", STORE_DOWN));
    return new Promise((resolve, reject) => {
      this.#queue.push({ op, schema, weight, resolve, reject });
      this.wake();
    });
  }

  /** Ends a claim. Resolves to whether it was a valid slot. It never fails, since a rebuild leaves the claim out. */
  drop(id: string): Promise<boolean> {
    this.claims.delete(id);
    return this.ask({ op: "drop", id }, v.boolean()).catch(() => true);
  }

  /** Sends all queued operations at the next turn. With none, it only renews the lease and fetches messages. */
  wake(): void {
    this.#wanted = true;
    if (this.#calling || this.fault) return;
    this.#calling = true;
    nextTurn().then(() => this.#work());
  }

  async close(): Promise<void> {
    const quit = this.ask({ op: "quit" }, ANYTHING);
    this.#closed = true;
    this.#cancelTimer();
    await quit.catch((error) => debugError("end the session with Redis", error));
    this.fault ??= new Error("The store is closed.");
  }

  #beat(): void {
    const { clock, leaseMs } = this.#options;
    this.#cancelTimer = clock.after(Math.min(BEAT_MS_MAX, leaseMs / BEATS_PER_LEASE), () => {
      this.wake();
      this.#beat();
    });
  }

  async #work(): Promise<void> {
    while (this.#wanted && !this.fault) {
      const batch = this.#nextBatch();
      this.#wanted = this.#queue.length > 0;
      try {
        const { results, mail, more } = await this.#call(batch.map((asked) => asked.op));
        const checked = batch.map((asked, index) => read(asked.schema, results[index]));
        for (const message of mail) this.#deliver(message);
        for (const [index, asked] of batch.entries()) asked.resolve(checked[index]);
        this.#wanted ||= more;
      } catch (error) {
        this.#queue = batch.concat(this.#queue);
        this.#lose(error);
      }
    }
    this.#calling = false;
  }

  #nextBatch(): Asked[] {
    const queue = this.#queue;
    let count = 0;
    for (let weight = 0; count < queue.length && weight < BATCH_WEIGHT_MAX; count++)
      weight += (queue[count] as Asked).weight;
    return queue.splice(0, count);
  }

  #deliver({ id, offer, review }: Reply["mail"][number]): void {
    if (review === undefined) this.claims.get(id)?.onMail?.(offer);
    else this.claims.get(id)?.onReview?.(review);
  }

  async #call(ops: Op[], open?: object): Promise<Reply> {
    const { link, prefix, directory, leaseMs, graceMs, moveMs, awayMs, firstStartMs } = this.#options;
    const request = JSON.stringify({
      directory,
      number: this.#number,
      call: ++this.#calls,
      shard: this.#index,
      channels: channelsOf(prefix),
      leaseMs,
      graceMs,
      moveMs,
      awayMs,
      firstStartMs,
      open,
      ops,
    });
    const reply = read(Reply, JSON.parse(read(v.string(), await link.run(this.#key, request))));
    if (!reply) throw new Error("Redis has lost writes, or this directory's lease ran out.");
    this.#last = { known: reply.known, movingMs: reply.movingMs };
    return reply;
  }

  #lose(error: unknown): void {
    const retryMs = this.fault ? RETRY_MS : 0;
    this.fault = error;
    this.#cancelTimer();
    const down = new DfrError("unreachable", STORE_DOWN);
    for (const asked of this.#queue.splice(0)) asked.reject(down);
    if (this.#closed) return;
    this.#options.onFault();
    this.#cancelTimer = this.#options.clock.after(retryMs, () => ignoreFailure(this.open()));
  }
}
