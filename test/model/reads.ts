// The steps that read the repository. Each returns "passed over" if it makes no sense just now.
import fs from "node:fs";
import path from "node:path";
import { isGateway, reach } from "./doors.ts";
import { difference, hashOf, hashOfBytes, readEntry, readFolder } from "./entries.ts";
import { judgeDigest, judgeFile, judgeFolder, judgeListing, judgeRetries, said, Violation } from "./judge.ts";
import { isWithin } from "./reference.ts";

const PASSED_OVER = "passed over";
const TIMEOUT = ["--timeout", "20"];
const SHARE = ["--share", "--linger", "0"];

/** The fields of a step that are set, as flags of the same names. */
export function flagsOf(step, fields) {
  return fields.flatMap((field) => {
    const flag = `--${field.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`)}`;
    return step[field] === undefined ? [] : step[field] === true ? [flag] : [flag, step[field]];
  });
}

/** A full disk is no reason for a read to fail. */
const conditionsOf = ({ setup, cluster }) => ({ setup, isHealthy: cluster.down.length === 0 });

/** Starts a fetch of a folder. `finish` resolves to what it did to its destination. */
function startFetch(player, step, more = []) {
  const { cluster } = player;
  const { name, archive, mirror, share, pinned } = step;
  const to = mirror ? `out/mirror-${name.replaceAll("/", "-")}` : player.newFolder();
  const top = path.join(cluster.root, to);
  const [digest] = (pinned && [...player.versions].findLast(([, { folder }]) => folder === name)) || [];
  const flags = [
    ...flagsOf(step, ["delete"]),
    ...(share ? SHARE : []),
    ...(digest ? ["--sha256", digest] : []),
  ];
  const before = readFolder(top);
  const run = cluster.cl([
    "fetch",
    "-v",
    "--json",
    archive ? "-a" : "-r",
    name || ".",
    "-o",
    to,
    ...TIMEOUT,
    ...flags,
    ...more,
  ]);
  const finish = async () => {
    await run.done;
    if (run.code === "SIGABRT") throw new Violation("a command hangs", said(run));
    const result = {
      run,
      digest,
      before,
      after: readFolder(top),
      top: fs.existsSync(top) ? readEntry(top) : undefined,
    };
    if (!mirror) fs.rmSync(top, { recursive: true, force: true });
    return result;
  };
  return { run, finish };
}

function judgeFetch(player, reference, step, result) {
  const { run, digest } = result;
  const reported = run.code === 0 ? (digest ?? run.json.find((row) => row.digest)?.digest) : undefined;
  const version = player.versions.get(reported);
  const wrongs = version?.folders.map((folder) =>
    judgeDigest({ ...version, folder }, step.name, result, step),
  );
  const wrongDigest = wrongs?.every(Boolean) && wrongs[0];
  if (wrongDigest || !digest)
    return (
      wrongDigest ||
      judgeFolder(reference, step.name, result, { ...step, ...conditionsOf(player), top: result.top })
    );
  const isIntact = player.versions
    .get(digest)
    .entries.entries()
    .every(([relative, entry]) => {
      const now = reference.entries.get([step.name, relative].filter(Boolean).join("/"));
      return (
        !now?.lost &&
        !difference(now && { ...now, sha256: now.kind === "file" ? hashOf(now) : undefined }, entry)
      );
    });
  const isCurrent = reference.pushed.get(step.name)?.digest === digest && isIntact;
  const mustWork = isCurrent && player.isHealthy && (step.delete || result.before.size === 0);
  return run.code !== 0 && mustWork ? new Violation("a read fails", `${step.name}: ${said(run)}`) : undefined;
}

const isFolderName = (reference, name) =>
  (reference.entries.get(name)?.kind ?? "folder") === "folder" && !reference.isThroughLink(name);

export const READS = {
  async fetch(player, { name, share, pinned }) {
    const { cluster, reference } = player;
    const wanted = reference.fileAt(name);
    const flags = [...(share ? SHARE : []), ...(pinned && wanted ? ["--sha256", hashOf(wanted)] : [])];
    const to = "out/file";
    const run = await cluster.cl(["fetch", "-v", name, "-o", to, ...TIMEOUT, ...flags]).done;
    if (player.isBlind) return PASSED_OVER;
    const real = run.code === 0 ? readEntry(path.join(cluster.root, to)) : undefined;
    player.demand(judgeFile(reference, name, real, { ...conditionsOf(player), why: said(run) }));
    if (real && player.isHealthy) player.demand(judgeRetries(run));
  },

  async fetchTree(player, step) {
    if (player.isBlind || !isFolderName(player.reference, step.name)) return PASSED_OVER;
    const result = await startFetch(player, step).finish();
    player.demand(judgeFetch(player, player.reference, step, result));
    if (result.run.code === 0 && player.isHealthy) player.demand(judgeRetries(result.run));
  },

  /** Starts a fetch that a push is about to meet. Returns a function that judges it, once the push has ended. */
  beginRace(player, step, { after }) {
    const before = player.reference;
    const isFolder = [before, after].every((each) => each && isFolderName(each, step.name));
    if (!isFolder || !player.isHealthy || before.within(step.name).some(([, entry]) => entry.lost))
      return undefined;
    const isAbsent =
      before.within(step.name).length === 0 &&
      !before.pushed.keys().some((each) => isWithin(each, step.name));
    const waits =
      step.wait && isAbsent && after.leavesWithin(step.name).some(([, { kind }]) => kind === "file");
    const drawn = { ...step, races: true, pinned: step.pinned && !waits };
    const { run, finish } = startFetch(player, drawn, waits ? ["--wait"] : []);
    run.inBackground();
    return async (wasPushed) => {
      if (waits && !wasPushed) run.signal("SIGKILL");
      const result = await finish();
      const references = !wasPushed ? [before] : waits ? [after] : [before, after];
      const violations = references.map((reference) => judgeFetch(player, reference, drawn, result));
      if (violations.every(Boolean))
        throw new Violation("a fetch that meets a push goes wrong", violations.at(-1).message);
    };
  },

  async doorGet(player, { door, name, server: number }) {
    const { cluster, reference } = player;
    const wanted = reference.entries.get(name);
    const holder =
      wanted?.kind === "file" && player.pick(number, (each) => !difference(player.has(each, name), wanted));
    const server = holder || player.pick(number);
    // A door serves its own disk, and that may keep an older copy of a file that was changed by hand elsewhere.
    const isOwn = isGateway(door) || holder || reference.fileAt(name)?.byHand === undefined;
    const isFolder =
      !reference.fileAt(name) && (reference.within(name).length > 0 || reference.isThroughLink(name));
    if (!server || !isOwn || isFolder || player.isBlind || (door === "s3" && !name.includes("/")))
      return PASSED_OVER;
    const run = await cluster.curl(reach(cluster, door, server, name)).done;
    const real =
      run.code === 0 ? { kind: "file", size: run.bytes.length, sha256: hashOfBytes(run.bytes) } : undefined;
    const conditions = { ...conditionsOf(player), why: said(run) };
    player.demand(
      judgeFile(reference, name, real, {
        ...conditions,
        isHealthy: conditions.isHealthy && (isGateway(door) || holder),
      }),
    );
  },

  async list(player, { isCalm = false } = {}) {
    if (player.isBlind) return PASSED_OVER;
    const run = await player.cluster.cl(["ls", "--json"]).done;
    if (run.code !== 0) throw new Violation("a read fails", said(run));
    player.demand(judgeListing(player.reference, run.json, { ...conditionsOf(player), isCalm }));
    return run.json;
  },

  /** For a calm. `cl check` must find what is lost, and may find nothing that is not wrong. */
  async check(player) {
    const { cluster, reference } = player;
    const run = await cluster.cl(["check", "--json"]).done;
    if (run.stdout === "") throw new Violation("a read fails", said(run));
    const found = new Set(run.json.findings.map(({ name }) => name));
    for (const [name, { lost }] of reference.entries)
      if (lost === "known" && !found.has(name)) throw new Violation("cl check misses a lost file", name);
    const isOdd = (entry) => entry && (entry.lost || entry.byHand !== undefined);
    for (const { name, problems, wanted } of run.json.findings) {
      if (wanted > cluster.up.length || isOdd(reference.entries.get(name)) || isOdd(reference.fileAt(name)))
        continue;
      throw new Violation("cl check finds a fault", `${name}: ${problems}`);
    }
  },

  /** All that can be read. With `terms`, the expiry of each file must be right as well. */
  async everything(player, { terms = false } = {}) {
    const { reference } = player;
    const rows = await READS.list(player);
    for (const { name, expiresMs } of terms ? rows : []) {
      const entry = reference.entries.get(name);
      if (entry?.kind === "file" && Boolean(entry.expires) !== Boolean(expiresMs))
        throw new Violation("an expiry is wrong", name);
    }
    await READS.fetchTree(player, { name: "p", archive: true, mirror: true, delete: true });
    const hasLoss = reference.entries.values().some(({ lost }) => lost);
    await READS.fetchTree(player, { name: hasLoss ? "q" : "", archive: true });
  },
};
