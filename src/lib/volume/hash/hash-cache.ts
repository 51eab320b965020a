import fs from "node:fs";
import path from "node:path";
import * as v from "valibot";
import { decodeCheckedLine, encodeCheckedLine } from "../../codec/checked-line.ts";
import { option } from "../../core/advice.ts";
import { codeOf, diskError } from "../../core/errors.ts";
import { Id, Sha256 } from "../../core/fields.ts";
import type { Log } from "../../core/log.ts";
import { temporaryName } from "../../core/names.ts";
import { nextTurn } from "../../core/time.ts";
import { randomHex, sha256Hex } from "../../runtime/hash.ts";
import type { Catalog, CatalogEntry } from "../table/catalog.ts";
import { IndexStore } from "./index-store.ts";

const HEADER = "dfr-hashes 1\n";
const LINES_PER_TURN = 2000;
const FLUSH_MS = 200;
const STALE_LINES_MIN = 1000;

/** Added to the version of a damaged copy. To an older release, that makes it a file to hash again. */
const DAMAGED = ".damaged";

const Line = v.tuple([v.string(), Id, Sha256]);

interface HashCacheParts {
  readonly folder: string;
  readonly root: string;
  readonly catalog: Catalog;
  readonly log: Log;
  /** The hash that the records have for just this version. */
  recorded(entry: CatalogEntry): string | undefined;
}

/** Each line carries its own CRC: a damaged hash would make good bytes fail their check for ever. */
function encodeLine({ name, version, sha256, damaged }: CatalogEntry): string {
  return encodeCheckedLine(damaged ? [name, version + DAMAGED, damaged] : [name, version, sha256]);
}

/** The hashes of the files that have no record, and the damaged ones, in a log outside the folder, which may be read-only. Also its indexes. Losing the log costs only the time to hash again. */
export class HashCache {
  readonly indexes: IndexStore;
  readonly #folder: string;
  readonly #key: string;
  readonly #path: string;
  readonly #catalog: Catalog;
  readonly #log: Log;
  readonly #recorded: HashCacheParts["recorded"];
  readonly #loaded = new Map<string, { version: string; sha256: string }>();
  #lines = 0;
  #unwritten = "";
  #timer: ReturnType<typeof setTimeout> | undefined;
  #mayCompact = false;
  #compacting = false;
  #warned = false;

  constructor({ folder, root, catalog, log, recorded }: HashCacheParts) {
    this.#recorded = recorded;
    this.#folder = folder;
    this.#key = sha256Hex(root).slice(0, 16);
    // Named as a working file, so that serving a home folder does not serve, and hash, the cache.
    this.#path = path.join(folder, temporaryName(this.#key, "hashes"));
    this.indexes = new IndexStore({
      folder: path.join(folder, temporaryName(`${this.#key}-index`, "hashes")),
      catalog,
      log,
    });
    this.#catalog = catalog;
    this.#log = log;
  }

  async load(): Promise<void> {
    await this.indexes.load();
    let rest: string | undefined;
    try {
      for await (const text of fs.createReadStream(this.#path, {
        encoding: "utf8",
        highWaterMark: 256 * 1024,
      })) {
        if (rest === undefined && !text.startsWith(HEADER)) break;
        const lines = (rest === undefined ? text.slice(HEADER.length) : rest + text).split("\n");
        rest = (lines.pop() as string).slice(0, 64 * 1024);
        for (const line of lines) {
          const [name, version, sha256] = decodeCheckedLine(Line, line) ?? [];
          if (name && version && sha256) this.#loaded.set(name, { version, sha256 });
        }
        this.#lines += lines.length;
      }
      if (rest === undefined) fs.rmSync(this.#path);
      else if (rest !== "") this.#unwritten = "\n";
    } catch (error) {
      if (codeOf(error) !== "ENOENT") this.#warn(error);
    }
  }

  /** Gives the entry what an earlier run knew of that version. */
  recall(entry: CatalogEntry): void {
    const known = entry.sha256 || entry.damaged ? undefined : this.#loaded.get(entry.name);
    if (known?.version === entry.version) entry.sha256 = known.sha256;
    else if (known?.version === entry.version + DAMAGED) entry.damaged = known.sha256;
    else if (!entry.damaged) entry.sha256 ??= this.#recorded(entry);
  }

  /** Call this once the catalog is whole: from then on, it alone says which lines are worth keeping. */
  scanned(): void {
    if (this.#mayCompact) return;
    for (const entry of this.#catalog.entries()) this.recall(entry);
    this.indexes.scanned();
    this.#loaded.clear();
    this.#mayCompact = true;
    this.flush();
  }

  remember(entry: CatalogEntry): void {
    if (!this.#needsLine(entry)) return;
    this.#unwritten += encodeLine(entry);
    this.#lines++;
    this.#timer ??= setTimeout(() => this.flush(), FLUSH_MS);
  }

  flush(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (this.#compacting) return;
    const text = this.#unwritten;
    this.#unwritten = "";
    try {
      if (text !== "") {
        fs.mkdirSync(this.#folder, { recursive: true, mode: 0o700 });
        fs.appendFileSync(this.#path, fs.existsSync(this.#path) ? text : HEADER + text, { mode: 0o600 });
      }
    } catch (error) {
      this.#warn(error);
      return;
    }
    if (this.#mayCompact && this.#lines > 2 * this.#catalog.size + STALE_LINES_MIN) void this.#compact();
  }

  #needsLine(entry: CatalogEntry): boolean {
    return (
      entry.damaged !== undefined || (entry.sha256 !== undefined && entry.sha256 !== this.#recorded(entry))
    );
  }

  async #compact(): Promise<void> {
    this.#compacting = true;
    this.#lines = 0;
    const draft = path.join(this.#folder, temporaryName(`${this.#key}-${randomHex(4)}`, "hashes"));
    try {
      let text = HEADER;
      for (const entry of this.#catalog.entries()) {
        if (!this.#needsLine(entry)) continue;
        text += encodeLine(entry);
        if (++this.#lines % LINES_PER_TURN !== 0) continue;
        fs.appendFileSync(draft, text, { mode: 0o600 });
        text = "";
        await nextTurn();
      }
      fs.appendFileSync(draft, text, { mode: 0o600 });
      fs.renameSync(draft, this.#path);
    } catch (error) {
      fs.rm(draft, () => {});
      this.#warn(error);
    }
    this.#compacting = false;
    this.flush();
  }

  #warn(error: unknown): void {
    if (this.#warned) return;
    this.#warned = true;
    const { message } = diskError(`keep hashes in ${this.#folder}`, error);
    this.#log.warn(
      `${message} Files will be hashed again at each start; ${option("cacheDir")} names another folder.`,
    );
  }
}
