import { execFileSync, spawnSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { COMPILED, PROJECT } from "./lab.ts";
import { testUnless } from "./needs.ts";

const COMMITS = ["d2e144f", "1c8839a"];

const isMissing = (commit) =>
  spawnSync("git", ["cat-file", "-e", `${commit}^{commit}`], { cwd: PROJECT }).status !== 0;
const missing = COMMITS.find(isMissing);

/** `test`, for one that runs a release. */
export const testWithRelease = testUnless(missing && `commit ${missing}: run git fetch --unshallow`);

/** Test files run side by side, so each builds in a folder of its own and renames it into place. */
function build(commit, cache) {
  fs.mkdirSync(path.dirname(cache), { recursive: true });
  const draft = fs.mkdtempSync(`${cache}.draft-`);
  try {
    const archive = path.join(draft, "sources.tar");
    execFileSync("git", ["archive", "-o", archive, commit, "src", "scripts", "package.json"], {
      cwd: PROJECT,
    });
    execFileSync("tar", ["xf", archive], { cwd: draft });
    for (const program of ["dfr", "fs", "cl"]) {
      const env = { ...process.env, BUILD: "plain" };
      execFileSync(process.execPath, ["scripts/compile.ts", program], { cwd: draft, env });
    }
    fs.renameSync(path.join(draft, "dist"), cache);
  } catch (error) {
    if (!fs.existsSync(cache)) throw error;
  } finally {
    fs.rmSync(draft, { recursive: true });
  }
}

/** A release, built from this repository's history at first use. It goes where a runtime does. */
function release(commit) {
  // Below node_modules, so that the old sources find their packages.
  const cache = path.join(PROJECT, "node_modules/.cache", `dfr-${commit}-bun-${Bun.version}`);
  return {
    name: commit,
    command(program) {
      if (!fs.existsSync(cache)) build(commit, cache);
      return [path.join(cache, program)];
    },
  };
}

export const RELEASES = COMMITS.map(release);
/** The first release, and the second. */
export const [OLD, SECOND] = RELEASES;

export const NEW = { ...COMPILED, name: "new" };

/** A runtime that takes each program from the version given for it. */
export function mixOf(versions) {
  return {
    name: Object.entries(versions)
      .map(([program, { name }]) => `${name} ${program}`)
      .join(", "),
    command: (program) => versions[program].command(program),
  };
}
