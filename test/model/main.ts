// make model
import fs from "node:fs";
import path from "node:path";
import { CAN_FILL_DISKS } from "./cluster.ts";
import { describeFailure, runModel, shrink } from "./run.ts";
import { FEATURES } from "./sequences.ts";

const { RUNS = "200", SEED = "1", JOBS = "8", SHRINK = "300", DIST = "dist", STORE = "both" } = process.env;
const [runs, seed, jobs, shrinkSeconds] = [RUNS, SEED, JOBS, SHRINK].map(Number);
const only = process.env.ONLY ? process.env.ONLY.split(/[ ,]+/) : undefined;
const dist = path.resolve(DIST);

const isUsable = [runs, seed, jobs, shrinkSeconds].every(Number.isSafeInteger) && runs > 0 && jobs > 0;
if (!isUsable || !["memory", "redis", "both"].includes(STORE)) {
  console.error(
    "Usage: make model [RUNS=200] [SEED=1] [DIST=dist] [STORE=memory|redis|both] [ONLY=FEATURE,…] [JOBS=8] [SHRINK=300]",
  );
  process.exit(2);
}
const unknown = only?.find((feature) => !FEATURES.includes(feature));
if (unknown !== undefined) {
  console.error(`ONLY names "${unknown}". The features are: ${FEATURES.join(", ")}.`);
  process.exit(2);
}
const missing = ["dfr", "fs", "cl"].find((program) => !fs.existsSync(path.join(dist, program)));
if (missing) {
  console.error(`There is no ${missing} in ${dist}. DIST names a folder with the three binaries.`);
  process.exit(2);
}
if (!CAN_FILL_DISKS) console.log("This user cannot mount a small disk, so no disk is filled.");

const startedMs = Date.now();
const report = await runModel({
  seed,
  runs,
  dist,
  jobs,
  only,
  store: STORE,
  onFailure: ({ seed, options, violation }, known) =>
    console.log(
      `Seed ${seed} (${options.store})${known ? `, known as "${known}"` : ""}: ${violation.message}`,
    ),
});
console.log(
  `\n${report.played} sequences in ${Math.round((Date.now() - startedMs) / 1000)} s: ${JSON.stringify(report.steps)}`,
);
if (report.tooSlow > 0) console.log(`${report.tooSlow} ended early, because a step took until an expiry.`);
for (const [name, count] of Object.entries(report.known))
  console.log(`${count} met the known fault "${name}".`);

for (const [rule, failures] of Map.groupBy(report.failures, ({ violation }) => violation.rule)) {
  const [shortest] = failures.toSorted((a, b) => a.sequence.steps.length - b.sequence.steps.length);
  console.log(`\n## ${rule}: seeds ${failures.map((failure) => failure.seed).join(", ")}`);
  console.log(describeFailure(await shrink(shortest, { jobs, untilMs: Date.now() + 1000 * shrinkSeconds })));
}
console.log(`\n${report.failures.length} of ${report.played} sequences broke a rule.`);
process.exit(report.failures.length === 0 ? 0 : 1);
