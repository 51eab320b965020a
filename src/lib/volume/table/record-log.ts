import { Buffer } from "node:buffer";
import fs from "node:fs";
import path from "node:path";
import { codeOf, DfrError } from "../../core/errors.ts";
import { Limiter } from "../../core/limiter.ts";
import { debugError } from "../../core/log.ts";
import { temporaryName } from "../../core/names.ts";
import { Turns } from "../../core/time.ts";
import { removeQuietly, syncFolder } from "../../runtime/files.ts";
import { isInMemory, syncAndClose } from "../../runtime/group-sync.ts";
import { type Change, decodeLine, encodeLines, FIRST_HEADER, HEADER, HEADER_START } from "./record-lines.ts";

export const RECORDS_BASE = temporaryName("0000000000000000-records", "state");
const DRAFT_BASE = temporaryName("0000000000000000-records-draft", "state");
/** Far above any real line. */
const LINE_CHARACTERS_MAX = 4 * 1024 * 1024;
const WRITE_CHARACTERS = 256 * 1024;
const STALE_CHANGES_MIN = 10_000;
const { O_APPEND, O_CREAT, O_EXCL, O_RDONLY, O_WRONLY, O_NOFOLLOW = 0, O_NONBLOCK = 0 } = fs.constants;

/** What the log holds once all its changes are applied. */
export interface LogContent {
  readonly size: number;
  [Symbol.iterator](): Iterator<Change>;
}

/** The file of records in a served folder. It is appended to, and written anew when half of it is outdated. */
export class RecordLog {
  readonly path: string;
  readonly #folder: string;
  readonly #content: LogContent;
  readonly #lock = new Limiter();
  #unwritten: Change[] = [];
  /** The write that has not begun yet. All who ask meanwhile share it, and its sync. */
  #next: Promise<void> | undefined;
  #changesInFile = 0;
  /** As we left it. Undefined if the file cannot be trusted to end with a whole line. */
  #size: number | undefined;
  #inMemory: boolean | undefined;

  constructor(folder: string, content: LogContent) {
    this.#folder = folder;
    this.path = path.join(folder, RECORDS_BASE);
    this.#content = content;
  }

  /** Calls `take` for each line, with undefined for a damaged one. Throws `invalid` for a later format. */
  async read(take: (changes: Change[] | undefined) => void): Promise<void> {
    let fd: number;
    try {
      fd = fs.openSync(this.path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
    } catch (error) {
      if (codeOf(error) === "ENOENT" || codeOf(error) === "ENOTDIR") return;
      throw error;
    }
    const { size } = fs.fstatSync(fd);
    let [rest, isFirst, isSound] = ["", true, true];
    for await (const text of fs.createReadStream("", { fd, encoding: "utf8", highWaterMark: 256 * 1024 })) {
      const lines = (rest + text).split("\n");
      rest = (lines.pop() ?? "").slice(0, LINE_CHARACTERS_MAX);
      for (const line of lines) {
        const isHeader = isFirst && (line === HEADER || line === FIRST_HEADER);
        if (isFirst && !isHeader && new RegExp(`^${HEADER_START}\\d+$`).test(line))
          throw new DfrError("invalid", `it is in the format "${line}", of a later release`);
        const changes = isHeader ? [] : decodeLine(line);
        isFirst = false;
        // The first format is written anew at the first change.
        isSound &&= changes !== undefined && line !== FIRST_HEADER;
        this.#changesInFile += changes?.length ?? 0;
        take(changes);
      }
    }
    // A line without its end was cut off by a crash, before anyone was told that it was stored.
    // If only its last byte is wrong, it was stored, and has been damaged since.
    if (rest !== "" && decodeLine(rest.slice(0, -1))) take(undefined);
    this.#size = isSound && rest === "" && !isFirst ? size : undefined;
  }

  add(change: Change): void {
    this.#unwritten.push(change);
  }

  /** Resolves when every change so far is on the disk. */
  sync(): Promise<void> {
    this.#next ??= this.#lock.run(async () => {
      this.#next = undefined;
      await this.#write();
    });
    return this.#next;
  }

  async #write(): Promise<void> {
    const changes = this.#unwritten;
    if (changes.length === 0 && (this.#size !== undefined || this.#content.size === 0)) return;
    this.#unwritten = [];
    this.#inMemory ??= isInMemory(this.#folder);
    const size = this.#size;
    this.#size = undefined;
    if (size === undefined || fs.lstatSync(this.path, { throwIfNoEntry: false })?.size !== size)
      return this.#rewrite();
    await this.#append(changes, size);
    if (this.#changesInFile <= 2 * this.#content.size + STALE_CHANGES_MIN) return;
    // The changes are safe already, so a disk without room for a second copy is no failure.
    await this.#rewrite().catch((error) => {
      debugError("compact the records", error);
      this.#changesInFile = this.#content.size;
    });
  }

  async #append(changes: Change[], size: number): Promise<void> {
    try {
      const fd = fs.openSync(this.path, O_WRONLY | O_APPEND | O_NOFOLLOW);
      this.#size = size + (await this.#writeLines(fd, changes));
      this.#changesInFile += changes.length;
    } catch (error) {
      // A full disk has no room for a rewrite, so the next try appends again.
      if (codeOf(error) === "ENOSPC" || codeOf(error) === "EDQUOT") {
        fs.truncateSync(this.path, size);
        this.#size = size;
        this.#unwritten = changes.concat(this.#unwritten);
      }
      throw error;
    }
  }

  async #rewrite(): Promise<void> {
    const draft = path.join(this.#folder, DRAFT_BASE);
    removeQuietly(draft);
    try {
      const fd = fs.openSync(draft, O_WRONLY | O_CREAT | O_EXCL, 0o600);
      const size = await this.#writeLines(fd, this.#content, `${HEADER}\n`);
      fs.renameSync(draft, this.path);
      await syncFolder(this.#folder);
      this.#size = size;
      this.#changesInFile = this.#content.size;
    } finally {
      removeQuietly(draft);
    }
  }

  /** Syncs and closes `fd`. Resolves to the bytes written. */
  async #writeLines(fd: number, changes: Iterable<Change>, start = ""): Promise<number> {
    const turns = new Turns();
    let [text, bytes] = [start, 0];
    const flush = (): void => {
      fs.writeFileSync(fd, text);
      bytes += Buffer.byteLength(text);
      text = "";
    };
    try {
      turns.begin();
      for (const line of encodeLines(changes)) {
        text += line;
        if (text.length >= WRITE_CHARACTERS) flush();
        if (turns.isOver) await turns.next();
      }
      flush();
    } catch (error) {
      fs.closeSync(fd);
      throw error;
    }
    await syncAndClose(fd, { inMemory: this.#inMemory === true });
    return bytes;
  }
}
