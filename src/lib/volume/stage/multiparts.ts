import fs from "node:fs";
import path from "node:path";
import * as v from "valibot";
import type { Scope } from "../../auth/scope.ts";
import {
  type JoinParts,
  type ListMultiparts,
  type ListMultipartsReply,
  type ListPartsReply,
  Multipart,
  type MultipartKey,
  PAGE_ENTRIES_MAX,
  RandomId,
  StoredPart,
} from "../../codec/native/stream-messages.ts";
import { codeOf, DfrError } from "../../core/errors.ts";
import { debugError } from "../../core/log.ts";
import { compareNames } from "../../core/name-order.ts";
import { quoted } from "../../core/names.ts";
import { Turns } from "../../core/time.ts";
import type { Requester } from "../../net/transfer-log.ts";
import { removeQuietly, syncFolder } from "../../runtime/files.ts";
import { randomHex } from "../../runtime/hash.ts";
import type { Paths } from "../paths.ts";
import { storeError } from "../paths.ts";
import type { CatalogEntry } from "../table/catalog.ts";
import { giveUp } from "./staged-file.ts";
import { folderAt } from "./targets.ts";
import type { CommitOptions, Upload } from "./upload.ts";
import type { Uploads } from "./uploads.ts";

/** At the top of the served folder. It has a folder for each multipart upload. */
export const MULTIPARTS_BASE = ".dfr-0000000000000000-multipart.state";
const FORMAT = "dfr-multipart 1";
const HEAD_BASE = "upload.json";
const PART_FACTS = /^(\d+)\.json$/;
const UPLOADS_MAX = 10_000;

/** Between two of these, the join notices that its client has gone. */
const COPY_STEP_BYTES = 64 * 1024 * 1024;

export interface MultipartsHost {
  readonly paths: Paths;
  readonly uploads: Uploads;
  assertWritable(): void;
}

function noSuchUpload({ name }: MultipartKey): DfrError {
  return new DfrError("not-found", `There is no such multipart upload of ${quoted(name)}.`);
}

/** Returns undefined if the file is missing or damaged. */
function readFacts<T>(file: string, schema: v.GenericSchema<unknown, T>): T | undefined {
  try {
    const stored: unknown = JSON.parse(fs.readFileSync(file, "utf8"));
    return v.parse(schema, v.parse(v.looseObject({ format: v.literal(FORMAT) }), stored));
  } catch (error) {
    if (codeOf(error) !== "ENOENT") debugError(`read ${file}`, error);
    return undefined;
  }
}

/** Writes and syncs a file in `folder`, and resolves to its path, for the caller to rename. */
async function writeFacts(folder: string, facts: object): Promise<string> {
  const file = path.join(folder, `${randomHex(8)}.new`);
  await fs.promises.writeFile(file, JSON.stringify({ format: FORMAT, ...facts }), { flush: true });
  return file;
}

function entriesOf(folder: string): string[] {
  try {
    return fs.readdirSync(folder);
  } catch (error) {
    if (codeOf(error) === "ENOENT") return [];
    throw error;
  }
}

/** Keeps the parts of multipart uploads until they are joined, dropped or abandoned. */
export class Multiparts {
  readonly #host: MultipartsHost;
  readonly #partialMs: number;
  /** The ids of those that are being joined. */
  readonly #joining = new Set<string>();

  constructor(host: MultipartsHost, partialMs: number) {
    this.#host = host;
    this.#partialMs = partialMs;
  }

  get #root(): string {
    return this.#host.paths.pathOf(MULTIPARTS_BASE);
  }

  async create(upload: Omit<Multipart, "createdMs">): Promise<void> {
    this.#host.assertWritable();
    if (!this.#host.paths.isVisible(upload.name))
      throw new DfrError("denied", `${quoted(upload.name)} is excluded or reserved on the server.`);
    const folder = path.join(this.#root, upload.id);
    try {
      if (entriesOf(this.#root).length >= UPLOADS_MAX)
        throw new DfrError("busy", `The server has ${UPLOADS_MAX} unfinished multipart uploads. Abort some.`);
      fs.mkdirSync(folder, { recursive: true, mode: 0o700 });
      const written = await writeFacts(folder, { ...upload, createdMs: Date.now() });
      fs.renameSync(written, path.join(folder, HEAD_BASE));
      await Promise.all([folder, this.#root, this.#host.paths.root].map(syncFolder));
    } catch (error) {
      throw storeError(upload.name, error);
    }
  }

  /** End the upload that it resolves to with `keepPart`. */
  beginPart(key: MultipartKey, size: number | undefined, requester: Requester): Promise<Upload> {
    const { folder } = this.#find(key);
    const place = folderAt(folder);
    return this.#host.uploads.begin(
      { name: key.name, size, from: "nothing", makeFolders: false, place },
      requester,
    );
  }

  /** Replaces an earlier part with that number in one step. */
  async keepPart(
    key: MultipartKey,
    upload: Upload,
    facts: Pick<StoredPart, "number" | "attributes">,
  ): Promise<void> {
    const staged = await upload.stage({});
    const { working } = staged;
    try {
      await staged.syncing;
      if (staged.fault) throw staged.fault;
      const part: StoredPart = { ...facts, version: randomHex(16), size: upload.size, mtimeMs: Date.now() };
      const { folder } = this.#find(key);
      const written = await writeFacts(folder, part);
      const factsPath = path.join(folder, `${part.number}.json`);
      const earlier = readFacts(factsPath, StoredPart);
      fs.renameSync(working.path, path.join(folder, `${part.version}.bytes`));
      fs.renameSync(written, factsPath);
      await syncFolder(folder);
      if (earlier) removeQuietly(path.join(folder, `${earlier.version}.bytes`));
    } catch (error) {
      giveUp(working, { keep: false });
      throw codeOf(error) === "ENOENT" ? noSuchUpload(key) : storeError(key.name, error);
    }
    working.onEnd(false);
    working.transfer.finish(true);
  }

  async parts(
    key: MultipartKey,
    { after, limit }: { after: number; limit: number },
  ): Promise<ListPartsReply> {
    const { folder, upload } = this.#find(key);
    if (limit === 0) return { upload, parts: [], more: false };
    const numbers = entriesOf(folder)
      .map((base) => Number(PART_FACTS.exec(base)?.[1] ?? 0))
      .filter((number) => number > after)
      .sort((a, b) => a - b);
    const parts: StoredPart[] = [];
    const turns = new Turns();
    for (const number of numbers.slice(0, limit)) {
      const part = readFacts(path.join(folder, `${number}.json`), StoredPart);
      if (part) parts.push(part);
      if (turns.isOver) await turns.next();
    }
    return { upload, parts, more: numbers.length > limit };
  }

  /** Stores the parts as one file, and drops the upload. Throws `changed` if one has been uploaded again. */
  async join(
    request: JoinParts,
    options: CommitOptions,
    requester: Requester,
  ): Promise<Readonly<CatalogEntry>> {
    const { name, id } = request;
    const { folder } = this.#find(request);
    if (this.#joining.has(id)) throw new DfrError("busy", `The parts of ${quoted(name)} are being joined.`);
    this.#joining.add(id);
    let upload: Upload | undefined;
    try {
      const parts = request.parts.map(([number, version]) => {
        const part = readFacts(path.join(folder, `${number}.json`), StoredPart);
        if (part?.version === version) return part;
        throw new DfrError("changed", `Part ${number} of ${quoted(name)} has been uploaded again.`);
      });
      const size = parts.reduce((sum, part) => sum + part.size, 0);
      upload = await this.#host.uploads.begin({ name, size, from: "nothing", makeFolders: true }, requester);
      for (const part of parts) {
        const fd = fs.openSync(path.join(folder, `${part.version}.bytes`), "r");
        try {
          for (let position = 0; position < part.size; position += COPY_STEP_BYTES) {
            requester.signal?.throwIfAborted();
            await upload.copy({ fd, position }, Math.min(COPY_STEP_BYTES, part.size - position));
          }
        } finally {
          fs.closeSync(fd);
        }
      }
      const entry = await upload.commit({ ...options, confirm: async () => void this.#find(request) });
      await this.#remove(folder).catch((error) => debugError("remove joined parts", error));
      return entry;
    } catch (error) {
      await upload?.discard();
      throw storeError(name, error);
    } finally {
      this.#joining.delete(id);
    }
  }

  async drop(key: MultipartKey): Promise<void> {
    await this.#remove(this.#find(key).folder).catch((error) => {
      throw storeError(key.name, error);
    });
  }

  async list({ prefix, after }: ListMultiparts, scope: Scope | undefined): Promise<ListMultipartsReply> {
    const isLater = ({ name, id }: Multipart): boolean =>
      !after || compareNames(name, after.name) > 0 || (name === after.name && id > (after.id ?? id));
    const uploads: Multipart[] = [];
    const turns = new Turns();
    for (const id of entriesOf(this.#root)) {
      const upload = readFacts(path.join(this.#root, id, HEAD_BASE), Multipart);
      if (upload?.name.startsWith(prefix) && isLater(upload) && (scope?.allows("add", upload.name) ?? true))
        uploads.push(upload);
      if (turns.isOver) await turns.next();
    }
    uploads.sort((a, b) => compareNames(a.name, b.name) || compareNames(a.id, b.id));
    return { uploads: uploads.slice(0, PAGE_ENTRIES_MAX), more: uploads.length > PAGE_ENTRIES_MAX };
  }

  /** Drops the uploads that have had no new part for as long as a partial upload is kept. */
  async clearAbandoned(): Promise<void> {
    for (const id of entriesOf(this.#root)) {
      const folder = path.join(this.#root, id);
      const stats = v.is(RandomId, id) && (await fs.promises.lstat(folder).catch(() => undefined));
      if (!stats || Date.now() - stats.mtimeMs < this.#partialMs || this.#joining.has(id)) continue;
      const upload = readFacts(path.join(folder, HEAD_BASE), Multipart);
      if (!upload || !this.#host.uploads.isReceiving(upload.name)) await this.#remove(folder);
    }
  }

  #find(key: MultipartKey): { folder: string; upload: Multipart } {
    const folder = path.join(this.#root, key.id);
    const upload = readFacts(path.join(folder, HEAD_BASE), Multipart);
    if (upload?.name !== key.name) throw noSuchUpload(key);
    return { folder, upload };
  }

  /** The head goes first, so that an upload is never seen with some of its parts missing. */
  async #remove(folder: string): Promise<void> {
    removeQuietly(path.join(folder, HEAD_BASE));
    await fs.promises.rm(folder, { recursive: true, force: true, maxRetries: 3 });
  }
}
