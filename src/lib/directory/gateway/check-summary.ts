import { type Finding, PROBLEMS, type Problem } from "../../codec/native/repair-messages.ts";
import { debugError } from "../../core/log.ts";
import { nextTurn, within } from "../../core/time.ts";
import type { Store } from "../../repository/store.ts";
import { checkPage } from "../check.ts";

/** One lost server gives a finding for each of its names, and the rest of the page should stay in sight. */
const FINDINGS_SHOWN = 8;
/** A summary is used again for this many times as long as it took, and for a second at least. */
const REST_FACTOR = 50;
const FRESH_MS_MIN = 1000;
/** A request that would have to wait longer gets the summary before. */
const WAIT_MS = 1000;

/** What `cl check` would find. */
export interface Summary {
  readonly counts: Record<Problem, number>;
  /** How many names have a problem, and the first of those. */
  readonly total: number;
  readonly findings: Finding[];
  readonly incomplete: boolean;
  /** When the check began, as a time of day. */
  readonly checkedMs: number;
}

async function summarize(store: Store): Promise<Summary> {
  const counts = { short: 0, damaged: 0, conflict: 0, away: 0, lost: 0 };
  const findings: Finding[] = [];
  const checkedMs = Date.now();
  let [total, incomplete] = [0, false];
  let after: string | undefined;
  do {
    const page = await checkPage(store, { prefix: "", after, notes: true });
    for (const problem of PROBLEMS)
      counts[problem] += page.findings.filter(({ problems }) => problems.includes(problem)).length;
    total += page.findings.length;
    findings.push(...page.findings.slice(0, FINDINGS_SHOWN - findings.length));
    incomplete ||= page.loading === true || page.unlisted !== undefined;
    after = page.next;
    await nextTurn();
  } while (after !== undefined);
  return { counts, total, findings, incomplete, checkedMs };
}

/** Checks the whole repository when someone asks, but for at most a fiftieth of the time. */
export class CheckSummary {
  readonly #store: Store;
  #last: Summary | undefined;
  #freshUntilMs = 0;
  #running: Promise<void> | undefined;

  constructor(store: Store) {
    this.#store = store;
  }

  /** Resolves to undefined until the first check has ended, and after one has failed. */
  async get(): Promise<Summary | undefined> {
    if (performance.now() >= this.#freshUntilMs) {
      this.#running ??= this.#refresh();
      await within(WAIT_MS, this.#running);
    }
    return this.#last;
  }

  async #refresh(): Promise<void> {
    const startedMs = performance.now();
    this.#last = await summarize(this.#store).catch((error) => {
      debugError("check the repository", error);
      return undefined;
    });
    const tookMs = this.#last ? performance.now() - startedMs : 0;
    this.#freshUntilMs = performance.now() + Math.max(FRESH_MS_MIN, REST_FACTOR * tookMs);
    this.#running = undefined;
  }
}
