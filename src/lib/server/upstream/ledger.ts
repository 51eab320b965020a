import fs from "node:fs";
import path from "node:path";
import * as v from "valibot";
import { cachedKey, nameOfKey } from "../../core/cached-names.ts";
import { DfrError, diskError } from "../../core/errors.ts";
import { Count, Name, Sha256, Time } from "../../core/fields.ts";
import { debugError } from "../../core/log.ts";
import { baseName, parentName, temporaryName } from "../../core/names.ts";
import { removeQuietly } from "../../runtime/files.ts";
import type { VolumeCore } from "../../volume/core.ts";
import type { Kept, KeptEntry } from "../../volume/table/record-lines.ts";
import { Validators } from "./validators.ts";

/** Released servers keep a file of their own, with one `LedgerLine` of JSON on each line. */
const OLDER_HEADER = "dfr-upstream 1";
const OLDER_BASE = temporaryName("0000000000000000-upstream", "state");

const LedgerLine = v.object({
  name: Name,
  /** See `identityOfFile`. */
  identity: v.string(),
  size: Count,
  sha256: Sha256,
  /** The upstream that it came from. */
  url: v.string(),
  validators: Validators,
  usedMs: Time,
});
export type LedgerLine = v.InferOutput<typeof LedgerLine>;

/** It survives a rename and `chmod`. It differs for a copy, even one that reuses the inode and the time. */
export function identityOfFile({ ino, birthtimeMs, size, mtimeMs }: fs.Stats): string {
  return [ino, Math.floor(birthtimeMs / 1000), size, Math.floor(mtimeMs / 1000)].join("-");
}

function parseLine(text: string): LedgerLine | undefined {
  try {
    return v.parse(LedgerLine, JSON.parse(text));
  } catch (error) {
    if (text !== "") debugError("read a line of the upstream ledger", error);
    return undefined;
  }
}

/** Two versions of a name have two keys, so a crash between a record and its rename loses neither. */
function keyOf({ name, identity }: LedgerLine): string {
  return cachedKey(`${name}/${identity}`);
}

function keptOf({ size, sha256, url, validators, usedMs }: LedgerLine): KeptEntry {
  const record = {
    versionMs: Math.max(1, usedMs),
    setMs: 0,
    copies: 1,
    source: "upstream",
    attributes: { url, ...validators },
  } as const;
  return { size, mtimeMs: 0, version: "-", sha256, record };
}

function lineOf([key, kept]: [string, Kept]): LedgerLine | undefined {
  if (!("record" in kept)) return undefined;
  const { url, ...validators } = kept.record.attributes ?? {};
  const line = {
    ...kept,
    name: parentName(nameOfKey(key)),
    identity: baseName(key),
    url,
    validators,
    usedMs: kept.record.versionMs,
  };
  return v.is(LedgerLine, line) ? v.parse(LedgerLine, line) : undefined;
}

/**
 * The files that this server fetched itself, as the volume's records have them. A line counts only while
 * that very file has the name, so it is written before the rename.
 */
export class Ledger {
  readonly #volume: Pick<VolumeCore, "paths" | "records">;

  /** The records must have been loaded. */
  constructor(volume: Pick<VolumeCore, "paths" | "records">) {
    this.#volume = volume;
  }

  /** The lines whose files are still there, the least recently used first. Throws if no more can be kept. */
  async read(): Promise<LedgerLine[]> {
    const {
      paths,
      records: { store },
    } = this.#volume;
    const older = path.join(paths.root, OLDER_BASE);
    try {
      fs.accessSync(paths.root, fs.constants.W_OK);
      const [header = OLDER_HEADER, ...rest] = fs.existsSync(older)
        ? fs.readFileSync(older, "utf8").split("\n")
        : [];
      if (header !== OLDER_HEADER && header.startsWith("dfr-upstream "))
        throw new DfrError(
          "invalid",
          `${older} is from a later release. Use that release, or another folder.`,
        );
      for (const line of rest.flatMap((text) => parseLine(text) ?? [])) this.note(line);
      const lines = Array.from(store.cached).flatMap((each) => lineOf(each) ?? []);
      const { live = [], gone = [] } = Object.groupBy(lines, (line) =>
        this.isInPlace(line) ? "live" : "gone",
      );
      for (const line of gone) this.forget(line);
      await store.sync();
      if (store.isDetached) throw new Error("its records cannot be written");
      removeQuietly(older);
      return live.sort((a, b) => a.usedMs - b.usedMs);
    } catch (error) {
      throw diskError(`keep a cache in ${paths.root}`, error);
    }
  }

  isInPlace({ name, identity }: LedgerLine): boolean {
    try {
      const stats = fs.lstatSync(this.#volume.paths.pathOf(name), { throwIfNoEntry: false });
      return stats !== undefined && identityOfFile(stats) === identity;
    } catch (error) {
      debugError("look at a cached file", error);
      return false;
    }
  }

  /** It is durable after `sync`. */
  note(line: LedgerLine): void {
    this.#volume.records.store.setCached(keyOf(line), keptOf(line));
  }

  forget(line: LedgerLine): void {
    this.#volume.records.store.setCached(keyOf(line), undefined);
  }

  sync(): Promise<void> {
    return this.#volume.records.store.sync();
  }
}
