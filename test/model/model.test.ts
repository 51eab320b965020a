import { test } from "bun:test";
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { PROJECT } from "../support/lab.ts";
import { testWith } from "../support/needs.ts";
import { SECOND, testWithRelease } from "../support/release.ts";
import { play } from "./player.ts";
import { describeFailure, runModel, shrink } from "./run.ts";
import { sequenceOf } from "./sequences.ts";

const withClients = testWith("curl", "redis-server", ...(process.getuid() === 0 ? ["setpriv"] : []));

withClients("the programs do what the reference does, on both stores", async () => {
  // The last sequence to begin has the rest of the two minutes.
  const untilMs = Date.now() + 60_000;
  const dist = path.join(PROJECT, "dist");
  const report = await runModel({ seed: 1, runs: 60, dist, store: "both", jobs: 3, untilMs });
  assert.equal(report.failures.map(describeFailure).join("\n\n"), "");
  assert.ok(report.steps.pushTree > 0 && report.steps.fetchTree > 0, JSON.stringify(report));
});

testWithRelease("a fault of 1c8839a is found, shrunk, and printed as commands that show it", async () => {
  const options = { dist: path.dirname(SECOND.command("cl")[0]), store: "memory" };
  const entries = [
    { kind: "file", path: "a", version: 1, size: 512, mode: 0o644 },
    { kind: "file", path: "b", version: 2, size: 3, mode: 0o644 },
    { kind: "file", path: "c", version: 3, size: 3, mode: 0o644 },
  ];
  const push = { kind: "pushTree", name: "p", tree: { entries, mode: 0o755 }, unreadable: 2, delete: true };
  const sequence = { setup: { servers: 1 }, steps: [{ kind: "list" }, push] };
  const failure = await shrink(
    { ...(await play(sequence, options)), sequence, options },
    { jobs: 2, untilMs: Number.POSITIVE_INFINITY },
  );
  assert.equal(failure.violation.rule, "a refused write changes something");
  assert.deepEqual(
    failure.sequence.steps.map((step) => [step.kind, step.delete, step.tree.entries.length]),
    [["pushTree", undefined, 1]],
  );
  assert.match(
    describeFailure(failure),
    /^rm -rf tree; .*chmod 0 tree\/b.*\n.*cl push -r tree p {2}# exit 8$/m,
  );
});

test("a seed always gives the same sequence, and the reference imports nothing", () => {
  assert.deepEqual(sequenceOf(7), sequenceOf(7));
  assert.notDeepEqual(sequenceOf(7), sequenceOf(8));
  assert.doesNotMatch(fs.readFileSync(`${import.meta.dir}/reference.ts`, "utf8"), /^import /m);
});
