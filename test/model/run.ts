// Plays many sequences side by side, and shrinks those that fail.
import { forEachConcurrently } from "../../src/lib/core/tasks.ts";

import { play } from "./player.ts";
import { sequenceOf, simplerThan } from "./sequences.ts";

/**
 * Plays the sequences of the seeds from `seed` on. `store` is "memory", "redis", or "both" by turns.
 * No sequence begins after `untilMs`, or once `signal` has aborted.
 */
export async function runModel({
  seed,
  runs,
  dist,
  store,
  only,
  jobs,
  untilMs = Number.POSITIVE_INFINITY,
  signal,
  onFailure,
}) {
  const report = { played: 0, tooSlow: 0, steps: {}, failures: [] };
  const seeds = Array.from({ length: runs }, (_, index) => seed + index);
  await forEachConcurrently(seeds, jobs, async (each) => {
    if (Date.now() > untilMs || signal?.aborted) return;
    const sequence = sequenceOf(each, only);
    const options = { dist, only, store: store === "both" ? ["memory", "redis"][each % 2] : store };
    const { violation, played, script, counts, wasTooSlow } = await play(sequence, options);
    report.played++;
    report.tooSlow += Number(wasTooSlow === true);
    for (const [kind, count] of Object.entries(counts))
      report.steps[kind] = (report.steps[kind] ?? 0) + count;
    if (!violation || signal?.aborted) return;
    const failure = { seed: each, options, sequence: { ...sequence, steps: played }, violation, script };
    report.failures.push(failure);
    onFailure?.(failure);
  });
  return report;
}

/** Resolves to a failure of the same rule from which no step, flag or entry can be left out. */
export async function shrink(failure, { jobs, untilMs, signal }) {
  let best = failure;
  // Going on from the same place saves trying again what could not be left out before.
  for (let next = 0, misses = 0; Date.now() < untilMs && !signal?.aborted; ) {
    const all = [...simplerThan(best.sequence)];
    if (misses >= all.length) break;
    const tried = Array.from(
      { length: Math.min(jobs, all.length) },
      (_, index) => all[(next + index) % all.length],
    );
    const results = await Promise.all(tried.map((sequence) => play(sequence, best.options)));
    const hit = results.findIndex(({ violation }) => violation?.rule === best.violation.rule);
    next = (next + (hit < 0 ? tried.length : hit)) % all.length;
    misses = hit < 0 ? misses + tried.length : 0;
    if (hit < 0) continue;
    const { violation, played, script } = results[hit];
    best = { ...best, sequence: { ...tried[hit], steps: played }, violation, script };
  }
  return best;
}

export function describeFailure({ seed, options, violation, script }) {
  const said = violation.message.replaceAll("\n", "\n# ");
  const only = options.only ? ` ONLY=${options.only}` : "";
  return [
    `# SEED=${seed} RUNS=1 STORE=${options.store}${only}`,
    ...script,
    `# ${said}`,
    "kill $(jobs -p)",
  ].join("\n");
}
