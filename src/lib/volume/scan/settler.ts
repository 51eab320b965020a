import fs, { type Stats } from "node:fs";
import { Condition } from "../../core/condition.ts";
import { debugError } from "../../core/log.ts";
import { quoted } from "../../core/names.ts";
import { nextTurn, sleep } from "../../core/time.ts";
import { pathsOpenForWriting } from "../../runtime/open-writers.ts";
import { isLinux } from "../../runtime/platform.ts";
import { hasWriterByLease } from "../../runtime/write-lease.ts";
import type { Paths } from "../paths.ts";
import { type Catalog, type CatalogEntry, entryOf } from "../table/catalog.ts";
import { msUntilStampIsSafe, stampOf } from "../table/stamp.ts";

/** How long a file that appeared whole is watched for a write that would show it was only created. */
const MOVE_CONFIRM_MS = 8;
/** A file that stays open for writing is taken as whole after this much quiet. */
const OPEN_WRITER_QUIET_MS = 60_000;
const RECHECK_MS = 250;
const FILES_PER_TURN = 500;

/** How a file came to our notice. */
export type Sighting = "scanned" | "appeared" | "written";

interface Pending {
  readonly entry: CatalogEntry;
  readonly quietSinceMs: number;
  dueMs: number;
  /** A later change time than modification time shows a rename, which needs no further proof. */
  readonly provenMove: boolean;
}

/** Decides when a file is whole, and only then lets the catalog serve it. */
export class Settler {
  readonly #catalog: Catalog;
  readonly #paths: Paths;
  readonly #settleMs: number;
  readonly #reexamine: (name: string) => void;
  readonly #pending = new Map<string, Pending>();
  readonly #sooner = new Condition();
  #nextDueMs = Number.POSITIVE_INFINITY;

  constructor(catalog: Catalog, paths: Paths, options: { settleMs: number; reexamine(name: string): void }) {
    this.#catalog = catalog;
    this.#paths = paths;
    this.#settleMs = options.settleMs;
    this.#reexamine = options.reexamine;
  }

  observe(name: string, stats: Stats, sighting: Sighting): void {
    const known = this.#catalog.get(name);
    const unchanged = known?.version === stampOf(stats);
    if (unchanged && (!known.settling || sighting === "scanned")) return;

    const entry = unchanged ? known : entryOf(name, stats);
    // A file's times are trusted only when we first see it, because its disk's clock may differ from ours.
    const ageMs = known || sighting !== "scanned" ? 0 : Date.now() - Math.max(stats.ctimeMs, stats.mtimeMs);
    if (ageMs > Math.max(OPEN_WRITER_QUIET_MS, this.#settleMs)) {
      this.publish(entry);
      return;
    }

    // Bytes written to a new file raise a second event on Linux. A rename raises none.
    const provenMove = sighting === "appeared" && stats.ctimeMs > stats.mtimeMs && stats.size > 0;
    const moved =
      provenMove || (sighting === "appeared" && isLinux && (stats.size > 0 || stats.ctimeMs > stats.mtimeMs));
    const quietSinceMs = performance.now() - Math.max(0, ageMs);
    const dueMs = Math.max(
      quietSinceMs + (moved ? MOVE_CONFIRM_MS : this.#settleMs),
      performance.now() + msUntilStampIsSafe(stats),
    );
    this.#pending.set(name, { entry, quietSinceMs, dueMs, provenMove });
    this.#catalog.set(entry);
    // A file that is replaced by a rename should never look absent in between.
    if (!known || dueMs > performance.now() + MOVE_CONFIRM_MS) this.#catalog.changed(name);
    if (dueMs >= this.#nextDueMs) return;
    this.#nextDueMs = dueMs;
    this.#sooner.notify();
  }

  publish(entry: CatalogEntry): void {
    entry.settling = false;
    this.#pending.delete(entry.name);
    this.#catalog.set(entry);
    this.#catalog.changed(entry.name);
  }

  /** Ends, by throwing, when `signal` aborts. */
  async run(signal: AbortSignal): Promise<never> {
    for (;;) {
      while (performance.now() < this.#nextDueMs)
        await this.#sooner.wait(this.#nextDueMs - performance.now(), signal);
      // Events that were raised before now get their turn first.
      await nextTurn();
      const startedMs = performance.now();
      await this.#publishDue(startedMs);
      // With many files arriving, this keeps the looking to a third of our time.
      await sleep(Math.min(RECHECK_MS, 2 * (performance.now() - startedMs)), signal);
    }
  }

  async #publishDue(nowMs: number): Promise<void> {
    this.#nextDueMs = Number.POSITIVE_INFINITY;
    let writers: Set<string> | undefined;
    let looked = 0;
    for (const [name, pending] of [...this.#pending]) {
      if (pending.dueMs <= nowMs) {
        const mayBeOpen = !pending.provenMove && nowMs - pending.quietSinceMs < OPEN_WRITER_QUIET_MS;
        let isOpen = mayBeOpen && hasWriterByLease(this.#paths.pathOf(name));
        if (isOpen === undefined) {
          writers ??= await pathsOpenForWriting(this.#paths.root);
          isOpen = writers.size > 0 && writers.has(this.#paths.resolve(name) ?? "");
        }
        if (++looked % FILES_PER_TURN === 0) await nextTurn();
        if (this.#pending.get(name) !== pending) continue;
        if (!isOpen) {
          this.#confirm(pending.entry);
          continue;
        }
        pending.dueMs = nowMs + RECHECK_MS;
        this.#catalog.changed(name);
      }
      this.#nextDueMs = Math.min(this.#nextDueMs, pending.dueMs);
    }
  }

  #confirm(entry: CatalogEntry): void {
    this.#pending.delete(entry.name);
    if (this.#catalog.get(entry.name) !== entry) return;
    let stamp: string | undefined;
    try {
      stamp = stampOf(fs.statSync(this.#paths.pathOf(entry.name)));
    } catch (error) {
      debugError(`confirm ${quoted(entry.name)}`, error);
    }
    if (stamp === entry.version) this.publish(entry);
    else this.#reexamine(entry.name);
  }
}
