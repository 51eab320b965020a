import { withFlags } from "../core/flag-advice.ts";
import { debugStack, isDebugging } from "../core/log.ts";
import { quoted } from "../core/names.ts";
import { plural } from "../core/plural.ts";
import type { FetchResult, ProgressEvent, PushResult, WaitReason } from "../transfer/types.ts";
import { terminalColumns, writeErr } from "./output.ts";
import { formatBytes, formatDuration, printable } from "./text.ts";

const REDRAW_MS = 100;
const PLAIN_PROGRESS_MS = 10_000;
const PLAIN_QUEUE_MS = 2000;
/** CI systems end a job that prints nothing for a while. */
const PLAIN_WAIT_MS = 60_000;
const RATE_WINDOW_MS = 5000;
const CLEAR_LINE = "\r\x1b[K";

const WAITS: Record<WaitReason, (name: string) => string> = {
  unknown: (name) => `Waiting for ${name} to appear`,
  settling: (name) => `Waiting for ${name} to be ready`,
  queued: (name) => `Queued for ${name}`,
  hashing: (name) => `Waiting for the server to hash ${name}`,
  directory: () => "Waiting for the directory to come back",
  away: (name) => `Waiting for a server of ${name} that is away`,
};

/** Fits a line to a terminal. Anything beyond Latin text is counted as wide, so that it never wraps. */
function fit(text: string, columns: number): string {
  let line = "";
  let used = 0;
  for (const character of text) {
    used += character < "\u1100" ? 1 : 2;
    if (used > columns) break;
    line += character;
  }
  return line;
}

interface MovedBytes {
  readonly size: number;
  readonly resumedBytes?: number;
  readonly reusedBytes?: number;
  readonly wireBytes?: number;
}

/** The size, and what was saved of it, if anything. */
function describeBytes({ size, resumedBytes = 0, reusedBytes = 0, wireBytes = size }: MovedBytes): string {
  const saved = reusedBytes > 0 || wireBytes < 0.95 * (size - resumedBytes);
  return [
    formatBytes(size),
    resumedBytes > 0 && `${formatBytes(resumedBytes)} resumed`,
    reusedBytes > 0 && `${formatBytes(reusedBytes)} reused`,
    saved && `${formatBytes(wireBytes)} on the wire`,
  ]
    .filter(Boolean)
    .join(", ");
}

/** One display for a whole job, on stderr: a live line on a terminal, plain lines elsewhere. */
export class Progress {
  readonly #verb: "Fetched" | "Pushed";
  readonly #quiet: boolean;
  readonly #dryRun: boolean;
  readonly #live: boolean;
  readonly #startedMs = performance.now();
  readonly #moving = new Map<string, { bytes: number; size: number; files?: number }>();
  readonly #waiting = new Map<string, { text: string; reason: WaitReason; saidMs: number }>();
  #planned: { files: number; bytes: number } | undefined;
  readonly #counts = { moved: 0, unchanged: 0, removed: 0, skipped: 0, failed: 0 };
  #doneBytes = 0;
  readonly #moved = { size: 0, resumedBytes: 0, reusedBytes: 0, wireBytes: 0 };
  #samples: { atMs: number; bytes: number }[] = [];
  #timer: ReturnType<typeof setInterval> | undefined;
  #drawn = false;
  #lastFailure = "";

  constructor({ verb, quiet, dryRun }: { verb: "Fetched" | "Pushed"; quiet: boolean; dryRun?: boolean }) {
    this.#verb = verb;
    this.#quiet = quiet;
    this.#dryRun = dryRun === true;
    this.#live = !quiet && !isDebugging() && terminalColumns() !== undefined;
    if (!quiet) this.#timer = setInterval(() => this.#tick(), this.#live ? REDRAW_MS : PLAIN_PROGRESS_MS);
  }

  readonly onProgress = (event: ProgressEvent): void => {
    if (event.type === "progress") {
      this.#waiting.delete(event.name);
      this.#moving.set(event.name, event);
    } else if (event.type === "planned") {
      this.#waiting.clear();
      this.#planned = {
        files: event.files + (this.#planned?.files ?? 0),
        bytes: event.bytes + (this.#planned?.bytes ?? 0),
      };
    } else if (event.type === "waiting") this.#noteWait(event);
    else if (event.type === "notice") this.#say(withFlags(event.message));
    else if (event.type === "done") this.#noteDone(event.result);
    else if (event.type === "removed") this.#counts.removed++;
    else if (event.type === "skipped") {
      this.#counts.skipped++;
      this.#say(`Skipping ${event.path}: ${withFlags(event.reason)}.`);
    } else {
      this.#forget(event.name);
      this.#counts.failed++;
      // One thing in the way fails every entry below it.
      if (event.error.message !== this.#lastFailure) this.#print(`cl: ${withFlags(event.error.message)}`);
      this.#lastFailure = event.error.message;
      debugStack(event.error);
    }
  };

  /** Clears the live line, and sums up a job of many files. */
  finish({ isInterrupted = false } = {}): void {
    clearInterval(this.#timer);
    this.#clear();
    if (isInterrupted) {
      const done = this.#planned
        ? ` after ${this.#counts.moved + this.#counts.unchanged} of ${plural(this.#planned.files, "file")}`
        : "";
      return void this.#say(`Interrupted${done}. Run it again to go on.`);
    }
    if (!this.#planned) return;
    const { moved, ...others } = this.#counts;
    const rest = Object.entries(others).flatMap(([what, count]) => (count > 0 ? [`${count} ${what}`] : []));
    if (this.#dryRun) {
      const would = `${plural(moved, "file")} (${formatBytes(this.#moved.size)}) would be ${this.#verb.toLowerCase()}`;
      return void this.#say(`Dry run: ${[would, ...rest].join(", ")}. Nothing was changed.`);
    }
    const summary = `${this.#verb} ${plural(moved, "file")} (${describeBytes(this.#moved)}) in ${this.#elapsed()}`;
    this.#say(`${[summary, ...rest].join(", ")}.`);
  }

  #elapsed(): string {
    return formatDuration(performance.now() - this.#startedMs);
  }

  #forget(name: string): void {
    this.#waiting.delete(name);
    this.#moving.delete(name);
  }

  #noteWait({ name, reason, position, servers = [] }: ProgressEvent & { type: "waiting" }): void {
    const detail = position === undefined ? servers.join(", ") : `place ${position}`;
    const text = `${WAITS[reason](quoted(name))}${detail && `: ${detail}`}.`;
    const nowMs = performance.now();
    const before = this.#waiting.get(name);
    // Any other wait shows that the directory answers again.
    for (const [other, wait] of reason === "directory" ? [] : this.#waiting)
      if (wait.reason === "directory") this.#waiting.delete(other);
    const news =
      before?.reason !== reason || (before.text !== text && nowMs - before.saidMs > PLAIN_QUEUE_MS);
    if (!this.#live && !news) return;
    this.#waiting.set(name, { text, reason, saidMs: nowMs });
    // A client that shares queues again and again while its download moves on.
    const routine = reason === "queued" && this.#moving.has(name);
    if (!this.#live && !routine) this.#say(text);
  }

  #noteDone(result: FetchResult | PushResult): void {
    this.#forget(result.name);
    this.#doneBytes += result.size;
    this.#counts[result.status === "unchanged" ? "unchanged" : "moved"]++;
    const { size, resumedBytes = 0, reusedBytes = 0, wireBytes = size }: MovedBytes = result;
    if (result.status !== "unchanged") {
      this.#moved.size += size;
      this.#moved.resumedBytes += resumedBytes;
      this.#moved.reusedBytes += reusedBytes;
      this.#moved.wireBytes += wireBytes;
    }
    if (this.#planned) return;
    if (result.status === "unchanged")
      return void this.#say(`${quoted(result.name)} is unchanged (${formatBytes(size)}).`);
    const place = "servers" in result ? result.servers.join(", ") : result.path;
    const where = place === undefined || place === result.name ? "" : ` to ${place}`;
    this.#say(
      `${this.#verb} ${quoted(result.name)}${where} (${describeBytes(result)}) in ${this.#elapsed()}.`,
    );
  }

  #tick(): void {
    const columns = (this.#live ? (terminalColumns() ?? 80) : 120) - 1;
    const [waiting] = this.#waiting.values();
    const isMoving = this.#moving.size > 0 || this.#planned !== undefined;
    const stillMs = performance.now() - (waiting?.saidMs ?? 0);
    if (!this.#live) {
      if (isMoving) this.#say(this.#describeMovement(0));
      // Ticks are far apart, so the line comes at the last one before the minute is up.
      if (waiting && stillMs > PLAIN_WAIT_MS - PLAIN_PROGRESS_MS) {
        waiting.saidMs = performance.now();
        this.#say(`${waiting.text} (${this.#elapsed()} so far)`);
      }
      return;
    }
    // Every wait but that for a hash is reported again and again while it lasts.
    const isCurrent = stillMs < 5000 || waiting?.reason === "hashing";
    const showWait = waiting && (!isMoving || this.#waiting.size >= this.#moving.size) && isCurrent;
    const line = showWait ? waiting.text : isMoving ? this.#describeMovement(columns) : undefined;
    if (line === undefined) return void this.#clear();
    writeErr(CLEAR_LINE + fit(printable(line), columns));
    this.#drawn = true;
  }

  /** With a bar if `columns` leaves room for one. */
  #describeMovement(columns: number): string {
    const moving = [...this.#moving.values()];
    const bytes = moving.reduce((sum, file) => sum + file.bytes, this.#doneBytes);
    const size = Math.max(
      bytes,
      this.#planned?.bytes ?? moving.reduce((sum, file) => sum + file.size, this.#doneBytes),
    );
    const atMs = performance.now();
    const oldest = this.#samples[0];
    this.#samples = [
      ...this.#samples.filter((sample) => atMs - sample.atMs < RATE_WINDOW_MS),
      { atMs, bytes },
    ];
    const rate = oldest ? Math.max(0, ((bytes - oldest.bytes) * 1000) / (atMs - oldest.atMs)) : 0;
    const share = size === 0 ? 0 : bytes / size;

    const { moved, unchanged, failed } = this.#counts;
    const [name = ""] = this.#moving.keys();
    const several = this.#planned
      ? `${moved + unchanged + failed + (moving[0]?.files ?? 0)}/${this.#planned.files} files`
      : `${moving.length} files`;
    const label =
      this.#planned || moving.length > 1
        ? several
        : fit(printable(name), columns > 0 ? Math.floor(columns / 4) : 200);
    const pace =
      rate > 0 ? [`${formatBytes(rate)}/s`, `${formatDuration(((size - bytes) / rate) * 1000)} left`] : [];
    const width = Math.min(30, Math.floor(columns * 0.75) - 48);
    const bar = width >= 5 ? `[${"=".repeat(Math.round(share * width)).padEnd(width)}] ` : "";
    let line = `${label} ${bar}${Math.floor(share * 100)}% of ${formatBytes(size)}`;
    // A narrow terminal gets fewer figures, since half a number would mislead.
    for (const figure of pace) {
      const longer = `${line}  ${figure}`;
      if (columns === 0 || fit(longer, columns) === longer) line = longer;
    }
    return line;
  }

  #say(message: string): void {
    if (!this.#quiet) this.#print(message);
  }

  #print(message: string): void {
    this.#clear();
    writeErr(`${printable(message)}\n`);
  }

  #clear(): void {
    if (this.#drawn) writeErr(CLEAR_LINE);
    this.#drawn = false;
  }
}
