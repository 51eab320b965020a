import { Buffer } from "node:buffer";
import { Command } from "../../../../codec/native/codes.ts";
import { ENTRY_BYTES } from "../../../../codec/native/file-index.ts";
import { FileFacts } from "../../../../codec/native/file-messages.ts";
import { BLOCK_BYTES } from "../../../../codec/native/pieces.ts";
import { isKind } from "../../../../core/errors.ts";
import { debugError } from "../../../../core/log.ts";
import { parentName, quoted } from "../../../../core/names.ts";
import { forEachConcurrently } from "../../../../core/tasks.ts";
import type { Content } from "../../../../model/entry.ts";
import type { Connection } from "../../../../net/native/connection.ts";
import { sha256Hex } from "../../../../runtime/hash.ts";
import { readIndexSection } from "../../../delta/remote-index.ts";
import type { Job } from "../../../job.ts";
import { awaitHashing } from "../../../locate/hash-wait.ts";
import { fileBatches } from "../../destination.ts";
import type { ServerConnections } from "./connections.ts";
import { type Extent, type HashedFile, isPacked } from "./layout.ts";

const QUESTIONS_AT_ONCE = 256;
const UPSTREAM_BATCH = { files: 500, bytes: Number.POSITIVE_INFINITY, nameLength: 32 * 1024 };

export interface NamedContent {
  readonly name: string;
  readonly content: Content;
}

/** What servers say of a folder's files: the SHA-256 of each, and of each block of the larger ones. It keeps no slots. */
export class FileHashes {
  readonly #job: Job;
  readonly #connections: ServerConnections;
  readonly #blockHashes = new Map<HashedFile, Buffer>();

  constructor(job: Job, connections: ServerConnections) {
    this.#job = job;
    this.#connections = connections;
  }

  /** Waits for the hashes that the listing lacks, so that all clients lay out the same files. Keeps the order. */
  async complete(files: readonly NamedContent[]): Promise<HashedFile[]> {
    const learnt = new Map<NamedContent, FileFacts>();
    const unhashed = files.filter(({ content }) => content.sha256 === undefined && !content.damaged);
    await this.#startDownloads(unhashed.filter(({ content }) => content.upstreamTag !== undefined));
    await this.#askAbout(unhashed, async (server, file) => {
      const answer = server.call(Command.getHash, { name: file.name, wait: true }, FileFacts);
      // No file of a cold upstream has a hash, and a line for each would flood a log.
      const shown = file.content.upstreamTag ? parentName(file.name) || "." : file.name;
      const facts = await awaitHashing(this.#job, shown, answer, this.#job.signal);
      if (facts.size === file.content.size && facts.mtimeMs === file.content.mtimeMs) learnt.set(file, facts);
    });
    return files.flatMap((file) => {
      const sha256 = file.content.sha256 ?? learnt.get(file)?.sha256;
      return sha256 === undefined ? [] : { name: file.name, content: { ...file.content, sha256 } };
    });
  }

  /** Reads the index of each file that has more than one block. */
  async loadBlocks(files: readonly HashedFile[]): Promise<void> {
    await this.#askAbout(
      files.filter((file) => !isPacked(file)),
      async (server, file) => {
        const { name, content } = file;
        const request = { name, sha256: content.sha256, section: "hashes" } as const;
        let index = await readIndexSection(server, request);
        if (!index && server.supports("index")) {
          const made = readIndexSection(server, { ...request, wait: true });
          index = await awaitHashing(this.#job, name, made, this.#job.signal);
        }
        if (index?.header.size === content.size) this.#blockHashes.set(file, Buffer.from(index.entries));
      },
    );
  }

  canCheck(file: HashedFile): boolean {
    return isPacked(file) || this.#blockHashes.has(file);
  }

  passes({ file, offset }: Extent, bytes: Uint8Array): boolean {
    const at = (offset / BLOCK_BYTES) * ENTRY_BYTES.hashes;
    const expected = isPacked(file)
      ? file.content.sha256
      : this.#blockHashes.get(file)?.toString("hex", at, at + ENTRY_BYTES.hashes);
    return sha256Hex(bytes) === expected;
  }

  /**
   * Asking for slots starts many downloads from an upstream at once. The questions about hashes are
   * answered in order, so they would start only one at a time.
   */
  async #startDownloads(files: readonly NamedContent[]): Promise<void> {
    for (const batch of fileBatches(files, UPSTREAM_BATCH)) {
      const names = batch.map(({ name }) => name);
      for (const slots of await this.#job.locator.takeSlots(names, [])) slots.release();
    }
  }

  /** A file that its server cannot answer for is passed over. */
  async #askAbout<File extends NamedContent>(
    files: readonly File[],
    ask: (server: Connection, file: File) => Promise<void>,
  ): Promise<void> {
    const job = this.#job;
    await forEachConcurrently(files, QUESTIONS_AT_ONCE, async (file) => {
      const want = { name: file.name, sha256: file.content.sha256, avoid: this.#connections.failed };
      const { location } = await job.locator.peek(want, job.signal);
      try {
        if (location) await ask(await this.#connections.to(location), file);
      } catch (error) {
        job.signal.throwIfAborted();
        if (isKind(error, "busy")) throw error;
        debugError(`get the hashes of ${quoted(file.name)}`, error);
      }
    });
  }
}
