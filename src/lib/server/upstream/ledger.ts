import fs from "node:fs";
import path from "node:path";
import * as v from "valibot";
import { codeOf, DfrError, diskError } from "../../core/errors.ts";
import { Count, Name, Sha256, Time } from "../../core/fields.ts";
import { debugError } from "../../core/log.ts";
import { temporaryName } from "../../core/names.ts";
import { syncFile } from "../../runtime/files.ts";
import type { Paths } from "../../volume/paths.ts";
import { Validators } from "./validators.ts";

const HEADER = "dfr-upstream 1";
const LEDGER_BASE = temporaryName("0000000000000000-upstream", "state");
const DRAFT_BASE = temporaryName("0000000000000000-upstream-draft", "state");
const SPARE_LINES = 1000;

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

/**
 * The list, in the served folder, of the files that this server fetched itself. A line counts only while
 * that very file has the name. So a line is written before the rename, and none is needed for a removal.
 */
export class Ledger {
  readonly #paths: Paths;
  readonly #live: () => Iterable<LedgerLine>;
  /** Lines that are written and not live yet. A rewrite would lose them. */
  #pending = 0;
  #fd: number | undefined;
  #spareLines = 0;

  constructor(paths: Paths, live: () => Iterable<LedgerLine>) {
    this.#paths = paths;
    this.#live = live;
  }

  /** The lines whose files are still there, the least recently used first. */
  read(): LedgerLine[] {
    const file = path.join(this.#paths.root, LEDGER_BASE);
    let text = `${HEADER}\n`;
    try {
      text = fs.readFileSync(file, "utf8");
    } catch (error) {
      if (codeOf(error) !== "ENOENT") throw diskError(`read ${file}`, error);
    }
    const [header = "", ...rest] = text.split("\n");
    if (header !== HEADER && header.startsWith("dfr-upstream "))
      throw new DfrError("invalid", `${file} is from a later release. Use that release, or another folder.`);
    const lines = new Map<string, LedgerLine>();
    for (const line of rest.flatMap((each) => parseLine(each) ?? [])) {
      if (this.isInPlace(line)) lines.set(line.name, line);
    }
    return [...lines.values()].sort((a, b) => a.usedMs - b.usedMs);
  }

  isInPlace({ name, identity }: LedgerLine): boolean {
    try {
      const stats = fs.lstatSync(this.#paths.pathOf(name), { throwIfNoEntry: false });
      return stats !== undefined && identityOfFile(stats) === identity;
    } catch (error) {
      debugError("look at a cached file", error);
      return false;
    }
  }

  /** Makes the line durable, and then runs `place`, which must make it live. */
  async add<T>(line: LedgerLine, place: () => T): Promise<T> {
    this.note([line]);
    this.#pending++;
    try {
      if (this.#fd !== undefined) await syncFile(this.#fd);
      return place();
    } finally {
      this.#pending--;
    }
  }

  /** Adds lines without waiting for the disk. */
  note(lines: readonly LedgerLine[]): void {
    const fd =
      this.#fd === undefined || (this.#spareLines <= 0 && this.#pending === 0) ? this.rewrite() : this.#fd;
    this.#spareLines -= lines.length;
    // The line break comes first, so that a line that was cut short spoils no other.
    fs.writeFileSync(fd, lines.map((line) => `\n${JSON.stringify(line)}`).join(""));
  }

  /** Replaces the file by one with only the live lines. */
  rewrite(): number {
    const lines = Array.from(this.#live(), (line) => JSON.stringify(line));
    const draft = path.join(this.#paths.root, DRAFT_BASE);
    const fd = fs.openSync(draft, "w");
    try {
      fs.writeFileSync(fd, [HEADER, ...lines].join("\n"));
      fs.fsyncSync(fd);
      fs.renameSync(draft, path.join(this.#paths.root, LEDGER_BASE));
    } catch (error) {
      fs.closeSync(fd);
      throw error;
    }
    if (this.#fd !== undefined) fs.closeSync(this.#fd);
    this.#fd = fd;
    this.#spareLines = lines.length + SPARE_LINES;
    return fd;
  }
}
