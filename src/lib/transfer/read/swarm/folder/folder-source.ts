import { Buffer } from "node:buffer";
import { Command } from "../../../../codec/native/codes.ts";
import { FileFacts } from "../../../../codec/native/file-messages.ts";
import type { ByteReceiver } from "../../../../codec/native/segments.ts";
import { DfrError } from "../../../../core/errors.ts";
import { debugError } from "../../../../core/log.ts";
import { ignoreFailure } from "../../../../core/tasks.ts";
import { backoffMs, sleep } from "../../../../core/time.ts";
import { Collector, requestBundle } from "../../../../net/native/bundle-requests.ts";
import type { Connection } from "../../../../net/native/connection.ts";
import { requestRanges } from "../../../../net/native/range-requests.ts";
import { crc32OfParts } from "../../../../runtime/hash.ts";
import type { Job } from "../../../job.ts";
import type { Slots } from "../../../locate/locator.ts";
import type { Part } from "../../parts/plan.ts";
import type { Source } from "../../sources/source.ts";
import type { ServerConnections } from "./connections.ts";
import { type Extent, type FolderPlan, isPacked } from "./layout.ts";

/** About 5 s for a file whose slots are taken, or whose server is being replaced by another. */
const TRIES = 12;
const RETRY_MS_MAX = 1000;

export interface FolderSourceParts {
  readonly job: Job;
  readonly facts: FileFacts;
  readonly plan: FolderPlan;
  readonly connections: ServerConnections;
  /** Whether the swarm has given up this extent's file. */
  isGivenUp(extent: Extent): boolean;
  /** Told which server an extent has come from. */
  onFetched(extent: Extent, address: string): void;
}

/**
 * All the servers of a folder, as one source of blocks. It takes a file's slot only while it reads the file.
 * What it cannot get, it passes on as zeros. They fail their check, and that file is then fetched by itself.
 */
export class FolderSource implements Source {
  readonly address = "the servers";
  readonly checked = true;
  readonly facts: FileFacts;
  wireBytes = 0;
  readonly #parts: FolderSourceParts;
  readonly #abort = new AbortController();
  /** The blocks of one file share a slot. */
  readonly #slots = new Map<string, { taking: Promise<Slots[]>; users: number }>();
  readonly #openFiles = new Map<Connection, { name: string; facts: Promise<FileFacts> }>();
  /** The address of a server that cannot send blocks. */
  #tooOld: string | undefined;

  constructor(parts: FolderSourceParts) {
    this.#parts = parts;
    this.facts = parts.facts;
  }

  /** One to the directory for the slot, and one to the server. */
  get roundTripMs(): number {
    return 2 * this.#parts.connections.roundTripMs;
  }

  async read(part: Part, receiver: ByteReceiver): Promise<number> {
    const { job, plan, isGivenUp } = this.#parts;
    const extents = plan.extents(part.index);
    const fetched = new Map<Extent, Uint8Array>();
    for (let attempt = 0; attempt < TRIES; attempt++) {
      const missing = extents.filter((extent) => !fetched.has(extent) && !isGivenUp(extent));
      if (missing.length === 0 || (attempt > 1 && job.options.wait === false)) break;
      if (attempt > 0) await sleep(backoffMs(attempt - 1, RETRY_MS_MAX), this.#abort.signal);
      await this.#fetch(missing, fetched);
      if (this.#tooOld)
        throw new DfrError("other", `The server ${this.#tooOld} is too old to share a folder from.`);
    }
    const all = extents.map((extent) => fetched.get(extent) ?? new Uint8Array(extent.end - extent.start));
    for (const bytes of all) receiver.bytes(bytes);
    return crc32OfParts(all);
  }

  async hash(): Promise<string | undefined> {
    return this.facts.sha256;
  }

  /** The connections tell the job themselves. */
  onBytes(): void {}

  /** The folder's files are written at once, so they have no backlog. */
  pauseUntil(): void {}

  close(): void {
    this.#abort.abort(new DfrError("other", "The source is closed."));
  }

  async #fetch(extents: readonly Extent[], fetched: Map<Extent, Uint8Array>): Promise<void> {
    const { job, connections } = this.#parts;
    const names = extents.map(({ file }) => file.name);
    const key = names.join("\0");
    const slots = this.#slots.get(key) ?? {
      taking: job.locator.takeSlots(names, connections.failed),
      users: 0,
    };
    this.#slots.set(key, slots);
    slots.users++;
    const granted = await slots.taking;
    const fetches = granted.map(async ({ grant, indexes }) => {
      const here = indexes.flatMap((index) => extents[index] ?? []);
      const connection = await connections.to(grant);
      if (!connection.supports("bundles") || !connection.supports("ranges")) {
        this.#tooOld = connection.label;
        return;
      }
      const [first] = here;
      const all =
        first && !isPacked(first.file)
          ? [await this.#readBlock(connection, first)]
          : await this.#readBundle(connection, here);
      for (const [index, extent] of here.entries()) {
        const bytes = all[index];
        if (!bytes) continue;
        fetched.set(extent, bytes);
        this.#parts.onFetched(extent, connection.label);
      }
    });
    await Promise.all(
      fetches.map((fetch) => fetch.catch((error) => debugError("fetch a block of a folder", error))),
    );
    if (--slots.users > 0) return;
    this.#slots.delete(key);
    this.#closeFile(key);
    for (const each of granted) each.release();
  }

  async #readBundle(connection: Connection, extents: readonly Extent[]): Promise<(Uint8Array | undefined)[]> {
    const wanted = extents.map(({ file }): [string, number] => [file.name, file.content.size]);
    const bundle = await requestBundle(connection, wanted, this.#parts.job.options.compress ?? "auto");
    const copies = bundle.files.map((file) => file && Buffer.from(file.bytes));
    this.wireBytes += bundle.wireBytes;
    bundle.free();
    return copies;
  }

  async #readBlock(
    connection: Connection,
    { file: { name }, offset, start, end }: Extent,
  ): Promise<Uint8Array> {
    const known = this.#openFiles.get(connection);
    const open =
      known?.name === name ? known : { name, facts: connection.call(Command.openFile, { name }, FileFacts) };
    this.#openFiles.set(connection, open);
    const opened = open.facts.then((facts) => ({ name, facts }));
    const collector = new Collector();
    const reading = requestRanges(
      connection,
      {
        opened,
        ranges: [{ start: offset, end: offset + end - start }],
        compress: this.#parts.job.options.compress ?? "auto",
        onWireBytes: (count) => {
          this.wireBytes += count;
        },
      },
      collector,
    );
    await Promise.all([opened, reading]);
    const bytes = Buffer.from(collector.collected);
    collector.free();
    return bytes;
  }

  /** The server counts an open file as a slot in use. */
  #closeFile(name: string): void {
    for (const [connection, open] of this.#openFiles) {
      if (open.name !== name) continue;
      this.#openFiles.delete(connection);
      ignoreFailure(connection.request(Command.closeFile));
    }
  }
}
