import type { FileFacts } from "../../../codec/native/file-messages.ts";
import { pieceCount } from "../../../codec/native/pieces.ts";
import { required } from "../../../core/assert.ts";
import { DfrError, isKind } from "../../../core/errors.ts";
import { quoted } from "../../../core/names.ts";
import { closeServerSource, type ServerFinder, type ServerSource } from "../../locate/server-finder.ts";
import type { Task } from "../../task.ts";
import type { FetchResult } from "../../types.ts";
import type { Delta } from "../delta/delta.ts";
import type { Target } from "../destination.ts";
import { PartialFile } from "../partial/partial-file.ts";
import { Transfer } from "../parts/transfer.ts";
import type { BeginSwarm } from "../swarm/file-swarm.ts";
import type { SwarmMember } from "../swarm/swarm-member.ts";
import { mergeSources, resultOf } from "./fetch-result.ts";
import { ServerSupply } from "./server-supply.ts";

/** Stops a plain download for a delta that has become possible. */
const OVERTAKEN = new Error("A delta takes over.");

interface DownloadOptions {
  readonly name: string;
  readonly target: Target;
  /** Look for its bytes in the old destination and the seeds. */
  readonly reuse: boolean;
  /** It starts from one of these two. The download closes `first`. */
  readonly swarm?: { readonly facts: FileFacts; readonly begin: BeginSwarm };
  readonly first?: ServerSource;
}

/** After a wrong whole hash: how the next try may do better. */
type Retry = "use-servers-alone" | "use-other-servers";

/** One try at bringing one version into a file, by way of a partial download, a delta and sharers. */
export class FileDownload {
  readonly #task: Task;
  readonly #finder: ServerFinder;
  readonly #options: DownloadOptions;
  #facts: FileFacts;
  #first: ServerSource | undefined;
  #delta: Delta | undefined;
  #partial: PartialFile | undefined;
  #sharing: SwarmMember | undefined;
  /** What arrived before the last transfer began. */
  #earlierWireBytes = 0;
  readonly #earlierSources: FetchResult["sources"][number][] = [];

  constructor(task: Task, finder: ServerFinder, options: DownloadOptions) {
    this.#task = task;
    this.#finder = finder;
    this.#options = options;
    this.#first = options.first;
    this.#facts = options.swarm?.facts ?? required(options.first, "the first server").source.facts;
  }

  async run(): Promise<FetchResult | Retry> {
    try {
      if (this.#options.reuse) this.#delta = await this.#startDelta();
      await this.#delta?.prepare({ wait: this.#options.swarm !== undefined });
      for (;;) {
        const outcome = await this.#download();
        if (outcome) return outcome;
      }
    } catch (error) {
      this.#sharing?.withdraw();
      const mayResume = this.#task.signal.aborted || isKind(error, "unreachable", "busy", "denied", "disk");
      if (mayResume) this.#partial?.keep();
      else this.#partial?.discard();
      throw error;
    } finally {
      this.#closeFirst();
      await this.#delta?.close();
    }
  }

  /** Resolves to undefined if the transfer was stopped for the delta. */
  async #download(): Promise<FetchResult | Retry | undefined> {
    const task = this.#task;
    const delta = this.#delta;
    const { name, target, swarm } = this.#options;
    const { sha256, path: destination } = target;
    const facts = { ...this.#facts, sha256: delta?.sha256 ?? this.#facts.sha256 };
    this.#facts = facts;
    if (delta?.unchanged && delta.sha256 === (sha256 ?? delta.sha256)) {
      this.#partial?.discard();
      await task.stalePartials.remove(destination);
      return delta.keepDestination(this.#earlierWireBytes + (this.#first?.source.wireBytes ?? 0));
    }
    this.#partial ??= await PartialFile.open(target, {
      facts,
      stalePartials: pieceCount(facts.size) > 1 ? await task.stalePartials.take(destination) : [],
      shared: swarm !== undefined,

      signal: task.signal,
    });
    const partial = this.#partial;
    const plan = delta?.hasCopies ? await delta.fill(partial) : undefined;
    this.#sharing = swarm?.begin(partial, plan);
    const transfer = this.#sharing?.transfer ?? new Transfer(task, { name, facts, sink: partial, plan });
    const supply = new ServerSupply(task, transfer, this.#finder, this.#sharing);
    if (await this.#transfer(transfer, supply)) return this.#finish(partial, transfer, supply);

    this.#earlierWireBytes += transfer.wireBytes;
    this.#earlierSources.push(...transfer.contributions);
    this.#closeFirst();
    return undefined;
  }

  /** Resolves to false if it was stopped for the delta. */
  async #transfer(transfer: Transfer, supply: ServerSupply): Promise<boolean> {
    const delta = this.#delta;
    try {
      await transfer.run(() => {
        supply.start(this.#first);
        if (delta)
          transfer.spawn(async () =>
            (await delta.overtake(transfer)) ? Promise.reject(OVERTAKEN) : undefined,
          );
      });
      return true;
    } catch (error) {
      if (error === OVERTAKEN) return false;
      throw error;
    }
  }

  /** Checks the whole, where that is needed, and renames it into place. */
  async #finish(
    partial: PartialFile,
    transfer: Transfer,
    supply: ServerSupply,
  ): Promise<FetchResult | Retry> {
    const sha256 = await partial.digest();
    if (sha256 !== (this.#options.target.sha256 ?? partial.requiredHash)) {
      const retry = this.#ruleOut(transfer, supply, required(sha256, "the hash"));
      this.#sharing?.withdraw();
      partial.discard();
      return retry;
    }

    const { resumedBytes } = partial;
    const result = resultOf(this.#task, transfer, { path: this.#options.target.path, resumedBytes, sha256 });
    await this.#delta?.close();
    partial.commit({ sha256: result.sha256, verified: result.verified });
    return {
      ...result,
      reusedBytes: this.#delta?.filled.bytes ?? 0,
      wireBytes: result.wireBytes + this.#earlierWireBytes + (this.#delta?.wireBytes ?? 0),
      sources: mergeSources([...this.#earlierSources, ...result.sources]),
    };
  }

  /** After a wrong whole hash, the least trusted cause goes first: sharers and local bytes, then servers. */
  #ruleOut(transfer: Transfer, supply: ServerSupply, got: string): Retry {
    const fromSharers = transfer.contributions.some(({ sharer }) => sharer);
    const reused = Boolean(this.#delta?.filled.bytes);
    if (fromSharers || reused || this.#partial?.resumedBytes) {
      const cause = fromSharers ? "a sharer" : reused ? "a local file" : "an earlier run";
      this.#task.notice(
        `${quoted(transfer.name)} has the wrong SHA-256 with pieces from ${cause}. Fetching it afresh.`,
      );
      return "use-servers-alone";
    }
    const error = new DfrError(
      "corrupt",
      `Its copy has the SHA-256 ${got}, not ${this.#options.target.sha256 ?? transfer.facts.sha256}.`,
    );
    for (const location of supply.used.values()) this.#finder.health.add(location, error, { final: true });
    return "use-other-servers";
  }

  /** Returns undefined for a server that tells no hashes. */
  async #startDelta(): Promise<Delta | undefined> {
    const first = this.#first;
    if (first?.source.checked === false) return undefined;
    const { Delta } = await import("../delta/delta.ts");
    return new Delta(this.#task, {
      name: this.#options.name,
      target: this.#options.target,
      facts: this.#facts,
      location: first?.slot.grant ?? (await this.#finder.locate(this.#task.signal)),
      call: first?.source.call?.bind(first.source),
      releaseSlot: () => {
        this.#earlierWireBytes += this.#closeFirst();
      },
    });
  }

  /** Gives its slot back. Returns the bytes that came from it. */
  #closeFirst(): number {
    const first = this.#first;
    this.#first = undefined;
    if (first) closeServerSource(first);
    return first?.source.wireBytes ?? 0;
  }
}
