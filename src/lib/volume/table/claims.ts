import { NameExistsError } from "../../codec/native/refusals.ts";
import { DfrError } from "../../core/errors.ts";
import { debug } from "../../core/log.ts";
import { quoted } from "../../core/names.ts";
import { sleep } from "../../core/time.ts";
import { judgeClaim } from "../../model/change.ts";
import type { Traces } from "../../model/entry.ts";
import { NO_TRACES } from "../../model/entry.ts";
import type { DirectoryView } from "./directory-view.ts";

/** For a contest to end, or the directory to be ready. */
const DECISION_WAIT_MS = 10_000;
const PAUSE_MS_MAX = 500;

export interface Claimant {
  readonly name: string;
  readonly claim: string;
  readonly sha256: string | undefined;
  readonly mayBeAlone?: boolean;
}

export interface ClaimsHost {
  readonly directory: DirectoryView;
  /** Adds what this server itself has under the name. */
  withOwn(name: string, traces: Traces): Traces;
  /** The directory must be told of this name's tombstone. */
  changed(name: string): void;
  announced(): Promise<unknown>;
}

/** Decides which upload may create a name, among all servers. A claim travels as part of a tombstone. */
export class Claims {
  readonly #host: ClaimsHost;
  readonly #held = new Map<string, Claimant>();

  constructor(host: ClaimsHost) {
    this.#host = host;
  }

  of(name: string): string | undefined {
    return this.#held.get(name)?.claim;
  }

  names(): MapIterator<string> {
    return this.#held.keys();
  }

  /** Resolves to the reason for each claimant that lost. Release the others once their files are in place. */
  async take(claimants: readonly Claimant[]): Promise<Map<Claimant, DfrError>> {
    const refusals = new Map<Claimant, DfrError>();
    const untilMs = performance.now() + DECISION_WAIT_MS;
    let open = claimants;
    for (let round = 0; open.length > 0; round++) {
      if (round > 0) await sleep(Math.random() * Math.min(PAUSE_MS_MAX, 10 * 2 ** round));
      const verdicts = await this.#tryOnce(open);
      const isLast = performance.now() > untilMs || this.#host.directory.state === "older";
      open = open.filter((claimant) => {
        const verdict = verdicts.get(claimant) ?? "contested";
        if (verdict === "absent") return false;
        this.release(claimant);
        debug(() => `The claim of ${quoted(claimant.name)}: ${verdict}.`);
        if (verdict === "exists") refusals.set(claimant, new NameExistsError(claimant.name));
        else if (isLast) refusals.set(claimant, this.#undecided(claimant.name, verdict));
        return !refusals.has(claimant);
      });
    }
    return refusals;
  }

  release(claimant: Claimant): void {
    if (this.#held.get(claimant.name) !== claimant) return;
    this.#held.delete(claimant.name);
    this.#host.changed(claimant.name);
  }

  async #tryOnce(claimants: readonly Claimant[]): Promise<Map<Claimant, ReturnType<typeof judgeClaim>>> {
    const host = this.#host;
    for (const claimant of claimants) {
      if (this.#held.has(claimant.name)) continue;
      this.#held.set(claimant.name, claimant);
      host.changed(claimant.name);
    }
    await host.announced();
    const findings = await host.directory.find(claimants.map(({ name }) => name));
    return new Map(
      claimants.map((claimant, index) => {
        const found = findings?.found[index] ?? NO_TRACES;
        const verdict = judgeClaim(host.withOwn(claimant.name, found), claimant);
        if (verdict !== "absent") return [claimant, verdict];
        if (this.#held.get(claimant.name) !== claimant) return [claimant, "contested"];
        if (!findings && claimant.mayBeAlone) return [claimant, "absent"];
        // A claim that the directory has not heard of keeps nobody else out.
        const isHeard = found.tombstones.some(({ tombstone }) => tombstone.claim === claimant.claim);
        return [claimant, isHeard && !findings?.loading ? "absent" : "unsure"];
      }),
    );
  }

  #undecided(name: string, verdict: "contested" | "unsure"): DfrError {
    const start = `Cannot tell whether ${quoted(name)} exists`;
    if (this.#host.directory.state === "older")
      return new DfrError("denied", `${start}: the directory lacks the feature "records". Upgrade dfr.`);
    if (verdict === "contested") return new DfrError("busy", `${start}: it is being written. Try again.`);
    return new DfrError(
      "unreachable",
      `${start}: the directory or a server is away, or still starting. Try again.`,
    );
  }
}
