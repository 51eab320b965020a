import fs from "node:fs";
import { BLOCK_BYTES } from "../../../codec/native/pieces.ts";
import { DfrError, isKind } from "../../../core/errors.ts";
import { quoted } from "../../../core/names.ts";
import type { Wanted } from "../../locate/server-finder.ts";
import { closeServerSource, ServerFinder, type ServerSource } from "../../locate/server-finder.ts";
import type { Task } from "../../task.ts";
import type { ByteWriter, FetchResult } from "../../types.ts";
import type { Target } from "../destination.ts";
import { writeWhole } from "../landing.ts";
import { StreamSink } from "../parts/stream-sink.ts";
import { Transfer } from "../parts/transfer.ts";
import type { Sharing } from "../swarm/sharing.ts";
import { resultOf } from "./fetch-result.ts";
import { FileDownload } from "./file-download.ts";
import { ServerSupply } from "./server-supply.ts";

const VERSIONS_MAX = 5;

/** Fetches one whole version of a name, and starts a new `Transfer` when the file changes under it. */
export class NameFetcher {
  readonly #task: Task;
  readonly #wanted: Wanted;
  readonly #finder: ServerFinder;
  #sharing: Sharing | undefined;
  #mayReuse: boolean;

  constructor(task: Task, wanted: Wanted, sharing?: Sharing) {
    this.#task = task;
    this.#wanted = wanted;
    this.#finder = new ServerFinder(task, wanted);
    this.#sharing = sharing;
    this.#mayReuse = !task.options.whole;
  }

  toFile(target: Target): Promise<FetchResult> {
    return this.#withRestarts(() => this.#oneVersionToFile(target));
  }

  /** Each piece is checked before it is handed on. The whole hash is not: that needs `toFile`. */
  toWriter(write: ByteWriter): Promise<FetchResult> {
    return this.#withRestarts(async () => {
      const first = await this.#finder.next(this.#task.signal);
      const sink = new StreamSink(write);
      try {
        return resultOf(this.#task, await this.#stream(first, sink), {});
      } catch (error) {
        if (!sink.started || !isKind(error, "changed")) throw error;
        if (this.#finder.health.hasFaults) throw this.#finder.health.error(this.#wanted.name);
        throw new DfrError(
          "other",
          `${quoted(this.#wanted.name)} changed after part of it was written. Fetch it again.`,
        );
      }
    });
  }

  /** `attempt` resolves to undefined when it has ruled something out, and another try may do better. */
  async #withRestarts(attempt: () => Promise<FetchResult | undefined>): Promise<FetchResult> {
    const { name } = this.#wanted;
    for (let tries = 0; tries < VERSIONS_MAX; tries++) {
      try {
        const result = await attempt();
        if (result) return result;
      } catch (error) {
        if (!isKind(error, "changed")) throw error;
        this.#task.notice(`${error.message} Starting again.`);
      }
    }
    if (this.#finder.health.hasFaults) throw this.#finder.health.error(name);
    throw new DfrError(
      "other",
      `${quoted(name)} changed ${VERSIONS_MAX} times while it was fetched. Try again when it is at rest.`,
    );
  }

  async #oneVersionToFile(target: Target): Promise<FetchResult | undefined> {
    const task = this.#task;
    const reuse =
      this.#mayReuse && (Boolean(task.options.seeds?.length || target.seed) || fs.existsSync(target.path));
    const swarm = await this.#sharing?.prepareFile(this.#wanted.name, this.#finder);
    const first = swarm ? undefined : await this.#finder.next(task.signal);
    const isPlain = !reuse && target.sha256 === undefined;
    if (first && isPlain && first.source.facts.size <= BLOCK_BYTES) return this.#smallToFile(first, target);

    const download = new FileDownload(task, this.#finder, {
      name: this.#wanted.name,
      target,
      reuse,
      swarm,
      first,
    });
    const outcome = await download.run();
    if (outcome === "use-servers-alone") [this.#sharing, this.#mayReuse] = [undefined, false];
    return typeof outcome === "string" ? undefined : outcome;
  }

  /** A small file has nothing to resume, and a partial download with its lock would take longer than the fetch. */
  async #smallToFile(first: ServerSource, target: Target): Promise<FetchResult> {
    const chunks: Uint8Array[] = [];
    const transfer = await this.#stream(first, new StreamSink((bytes) => void chunks.push(bytes)));
    // A file this small is not worth a line in a table.
    writeWhole({ ...target, table: undefined }, transfer.facts, chunks);
    return resultOf(this.#task, transfer, { path: target.path });
  }

  async #stream(first: ServerSource, sink: StreamSink): Promise<Transfer> {
    const transfer = new Transfer(this.#task, { name: this.#wanted.name, facts: first.source.facts, sink });
    try {
      await transfer.run(() => new ServerSupply(this.#task, transfer, this.#finder).start(first));
      return transfer;
    } finally {
      closeServerSource(first);
    }
  }
}
