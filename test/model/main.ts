import path from "node:path";
import { CAN_FILL_DISKS } from "./cluster.ts";
import { describeFailure, runModel, shrink } from "./run.ts";
import { FEATURES } from "./sequences.ts";

function refuse(problem) {
  console.error(problem);
  console.error(
    "Usage: make model [RUNS=200] [SEED=1] [DIST=dist] [STORE=memory|redis|both] [ONLY=FEATURE,…] [JOBS=8] [SHRINK=300] [CALM_MS=20000]",
  );
  process.exit(2);
}

function numberOf(variable, fallback, least) {
  const text = process.env[variable] ?? String(fallback);
  if (!/^\d{1,9}$/.test(text) || Number(text) < least)
    refuse(`${variable} is "${text}", and must be a whole number from ${least}.`);
  return Number(text);
}

const [runs, seed, jobs] = [numberOf("RUNS", 200, 1), numberOf("SEED", 1, 0), numberOf("JOBS", 8, 1)];
const shrinkSeconds = numberOf("SHRINK", 300, 0);
numberOf("CALM_MS", 20_000, 1);
const { DIST = "dist", STORE = "both" } = process.env;
if (!["memory", "redis", "both"].includes(STORE)) refuse(`STORE is "${STORE}".`);
const only = process.env.ONLY ? process.env.ONLY.split(/[ ,]+/) : undefined;
const unknown = only?.find((feature) => !FEATURES.includes(feature));
if (unknown !== undefined) refuse(`ONLY names "${unknown}". The features are: ${FEATURES.join(", ")}.`);
const dist = path.resolve(DIST);
const missing = ["dfr", "fs", "cl"].find((program) => !Bun.which(program, { PATH: dist }));
if (missing)
  refuse(`There is no ${missing} in ${dist} that can be run. DIST names a folder with the three binaries.`);

// The sequences under way must unmount their disks and remove their folders.
const stop = new AbortController();
const { signal } = stop;
for (const name of ["SIGINT", "SIGTERM"])
  process.once(name, () => {
    console.error("Stopping, once the sequences under way have cleaned up.");
    stop.abort();
  });
if (!CAN_FILL_DISKS) console.log("This user cannot mount a small disk, so no disk is filled.");

const startedMs = Date.now();
const report = await runModel({
  seed,
  runs,
  dist,
  jobs,
  only,
  store: STORE,
  signal,
  onFailure: ({ seed, options, violation }) =>
    console.log(`Seed ${seed} (${options.store}): ${violation.message}`),
});
if (signal.aborted) process.exit(130);
console.log(
  `\n${report.played} sequences in ${Math.round((Date.now() - startedMs) / 1000)} s: ${JSON.stringify(report.steps)}`,
);
if (report.tooSlow > 0) console.log(`${report.tooSlow} ended early, because a step took until an expiry.`);
for (const [rule, failures] of Map.groupBy(report.failures, ({ violation }) => violation.rule)) {
  const [shortest] = failures.toSorted((a, b) => a.sequence.steps.length - b.sequence.steps.length);
  console.log(`\n## ${rule}: seeds ${failures.map((failure) => failure.seed).join(", ")}`);
  console.log(
    describeFailure(await shrink(shortest, { jobs, signal, untilMs: Date.now() + 1000 * shrinkSeconds })),
  );
}
console.log(`\n${report.failures.length} of ${report.played} sequences broke a rule.`);
process.exit(report.failures.length === 0 ? 0 : 1);
