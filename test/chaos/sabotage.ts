import assert from "node:assert/strict";
import fs from "node:fs";
import { PROJECT } from "../support/lab.ts";

/**
 * Rules that can be broken on purpose. In `file`, `wrong` replaces `right`, and the fault run must
 * then report `violation`. It makes only the `faults`, and runs only the `jobs`, that bring this
 * out, so that it ends soon.
 */
export const SABOTAGE = {
  checksum: {
    violation: "wrong bytes",
    jobs: ["fetch", "share"],
    faults: ["server connection corrupted", "file replaced"],
    file: "net/native/piece-frames.ts",
    right: "return crc32(\n",
    wrong: "return 0 * crc32(\n",
  },
  slots: {
    violation: "over the limit",
    jobs: ["direct", "fetch"],
    faults: ["file replaced", "directory killed"],
    file: "volume/serve/slots.ts",
    right: "count.all >= this.limit(name)",
    wrong: "false",
  },
  push: {
    violation: "lost push",
    jobs: ["push"],
    faults: ["server connection cut"],
    file: "volume/commit/edit.ts",
    right: "fs.renameSync(from, target);",
    wrong: "if (!fs.existsSync(target)) fs.renameSync(from, target);",
  },
  version: {
    violation: "old version",
    jobs: ["fetch", "stream", "tree"],
    faults: ["server killed", "file replaced"],
    file: "repository/choice.ts",
    right: "if (needed.length > 0) return",
    wrong: "if (needed.length > 0 && right.length === 0) return",
  },
  tree: {
    violation: "missing file",
    jobs: ["tree"],
    faults: ["server killed", "server connection cut"],
    file: "transfer/read/snapshot/snapshot.ts",
    right: "if (gap && !(job.options.allowPartial && listing.files.length > 0))",
    wrong: "if (false)",
  },
  folder: {
    violation: "mixed folder",
    jobs: ["push -r", "fetch -r", "fetch -r"],
    faults: ["client killed", "server connection cut"],
    file: "client/push-tree.ts",
    right: "await version?.run()",
    wrong: "undefined",
  },
  rot: {
    violation: "wrong bytes",
    jobs: ["fetch kept"],
    faults: ["server connection cut"],
    diskFaults: ["files rotted"],
    file: "volume/hash/rot-check.ts",
    right: "if (damaged) return false;",
    wrong: "return true;",
  },
  removal: {
    violation: "removal undone",
    jobs: ["rm", "rm", "fetch removed"],
    faults: ["server killed", "server connection cut"],
    file: "volume/commit/commit.ts",
    right: "const versionMs = Math.max(\n        tombstoneOfRemoval(",
    wrong: "const versionMs = 0 * Math.max(tombstoneOfRemoval(",
  },
  repair: {
    violation: "not repaired",
    jobs: ["fetch kept"],
    faults: ["server connection cut"],
    diskFaults: ["disk lost"],
    faultsPerRound: 5,
    file: "server/repair/repairer.ts",
    right: "await round.run(",
    wrong: "void (",
  },
  name: {
    violation: "unknown name",
    jobs: ["fetch"],
    faults: ["server killed", "server connection cut"],
    file: "repository/choice.ts",
    right: 'if (counting.length === 0) return "unknown";',
    wrong: 'if (counting.every((copy) => copy.away)) return "unknown";',
  },
};

/** The text of the file that holds `rule`, with the rule broken. */
export function brokenSource(rule) {
  const { file, right, wrong } = SABOTAGE[rule];
  const parts = fs.readFileSync(`${PROJECT}/src/lib/${file}`, "utf8").split(right);
  assert.equal(parts.length, 2, `${file} must hold ${right} once. Update test/chaos/sabotage.ts.`);
  return parts.join(wrong);
}

/** The three programs with one rule broken, bundled into `folder`. The sources are not touched. */
export async function sabotagedRuntime(rule, folder) {
  const plugin = {
    name: "sabotage",
    setup(build) {
      const filter = new RegExp(`src/lib/${SABOTAGE[rule].file}$`);
      build.onLoad({ filter }, () => ({ contents: brokenSource(rule), loader: "ts" }));
    },
  };
  const entrypoints = ["dfr", "fs", "cl"].map((program) => `${PROJECT}/src/${program}.ts`);
  await Bun.build({ entrypoints, outdir: folder, target: "bun", plugins: [plugin] });
  return { name: `without ${rule}`, command: (program) => [process.execPath, `${folder}/${program}.js`] };
}
