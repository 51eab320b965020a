// Plays one sequence against the real programs, with the reference beside them.
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { Cluster } from "./cluster.ts";
import { filesBelow, judgeDisks, judgeRetries, said, Violation } from "./judge.ts";
import { READS } from "./reads.ts";
import { Reference } from "./reference.ts";
import { TROUBLES } from "./troubles.ts";
import { WRITES } from "./writes.ts";

const CALM_MS_MAX = Number(process.env.CALM_MS ?? 20_000);
const EXPIRY_MS = 4000;
/** A step begins only if nothing expires this soon. */
const STEP_MS = 2000;
const STEPS = { ...WRITES, ...READS, ...TROUBLES, calm: (player) => player.calm() };

/** The machine was too slow for an expiry, so the reference cannot tell what is right. */
class TooSlow extends Error {}

export class Player {
  reference = new Reference();
  /** A server is down of which the directory knows nothing, so what reads give cannot be judged. */
  isBlind = false;
  /** The pushed versions, by digest. */
  versions = new Map();
  /** The writes so far, for `repeat`. */
  writes = [];
  /** How many steps of each kind were played, and not passed over. */
  counts = {};
  #folders = 0;

  constructor(cluster, setup) {
    this.cluster = cluster;
    this.setup = setup;
  }

  get isHealthy() {
    return this.cluster.down.length === 0 && !this.cluster.servers.some(({ isFull }) => isFull);
  }

  /** One of the servers that are up and pass `test`. */
  pick(number, test = () => true) {
    const fitting = this.cluster.up.filter(test);
    return fitting[number % fitting.length];
  }

  has(server, name) {
    return this.cluster.diskOf(server).get(name);
  }

  newFolder() {
    return `out/${++this.#folders}`;
  }

  demand(violation) {
    if (violation) throw violation;
  }

  /** The flags for an expiry, and when it will be. `write` sets `latestMs`. */
  expiryOf(expire) {
    if (expire !== "soon") return { flags: expire ? ["--expire", expire] : [], expires: expire && null };
    const expires = { earliestMs: Date.now() + EXPIRY_MS, latestMs: Number.POSITIVE_INFINITY };
    return { flags: ["--expire", `${EXPIRY_MS / 1000}s`], expires };
  }

  async letExpire() {
    const { expiries } = this.reference;
    if (expiries.length === 0) return;
    this.cluster.note(`sleep ${EXPIRY_MS / 1000 + 2}`);
    await Bun.sleep(Math.max(...expiries.map(({ latestMs }) => latestMs)) - Date.now());
    this.reference.expireAll();
    await this.untilDisksAreRight([this.reference]);
    // The folders that expiry has emptied go a moment after their files.
    await this.until(() => READS.everything(this));
  }

  /** Calls `look` until it finds nothing wrong. Only for what DFR does in its own time. */
  async until(look) {
    const untilMs = Date.now() + CALM_MS_MAX;
    const lines = this.cluster.script.length;
    for (let pauseMs = 20; ; pauseMs = Math.min(2 * pauseMs, 400)) {
      this.cluster.script.length = lines;
      try {
        return await look();
      } catch (error) {
        if (!(error instanceof Violation) || Date.now() > untilMs) throw error;
      }
      await Bun.sleep(pauseMs);
    }
  }

  /** Goes on with the first of these references that the disks come to match. */
  async untilDisksAreRight(references) {
    await this.until(() => {
      this.cluster.note(
        `find ${this.cluster.up.map(({ name }) => name).join(" ")} -name ".dfr-*" -prune -o -ls`,
      );
      const disks = new Map(this.cluster.up.map((server) => [server, this.cluster.diskOf(server)]));
      const violations = references.map((each) => judgeDisks(each, disks, { isWhole: this.isHealthy }));
      this.demand(violations.every(Boolean) && violations.at(-1));
    });
  }

  async heal() {
    const { cluster } = this;
    for (const server of cluster.servers) if (server.isFull) cluster.setFull(server, false);
    for (const server of cluster.down) await cluster.startServer(server);
    await cluster.untilKnown();
  }

  /** Ends all trouble, and checks everything. After a write that was cut off, either of `references` is right. */
  async calm(references = [this.reference]) {
    await this.heal();
    this.cluster.note("sleep 5");
    if (references.length > 1) await this.#chooseAmong(references);
    this.isBlind = false;
    await this.letExpire();
    await this.untilDisksAreRight([this.reference]);
    await this.until(() => READS.check(this));
    await this.until(() => READS.list(this, { isCalm: true }));
    await READS.everything(this);
  }

  async #chooseAmong(references) {
    const choose = async () => {
      let violation;
      for (const reference of references) {
        this.reference = reference;
        try {
          const disks = new Map(this.cluster.up.map((server) => [server, this.cluster.diskOf(server)]));
          this.demand(judgeDisks(reference, disks, { isWhole: true }));
          return await READS.everything(this, { terms: true });
        } catch (error) {
          if (!(error instanceof Violation)) throw error;
          violation ??= error;
        }
      }
      throw new Violation("a write that failed is half done", violation.message);
    };
    await this.until(choose);
  }

  /**
   * Runs a write. `outcome` is what the reference expects, and `start` starts the client.
   * Resolves to the client, once it has succeeded.
   */
  async write(outcome, start, { cut, copies = 1, expires, needsRoom = true } = {}) {
    const { cluster } = this;
    const before = this.reference;
    const refusal = outcome.refused ?? (copies > cluster.up.length ? "there are too few servers" : undefined);
    const isTroubled = Boolean(cut) || cluster.down.length > 0 || (needsRoom && !this.isHealthy);
    const run = start();
    if (cut) await TROUBLES.cut(this, run, cut);
    await run.done;
    if (expires) expires.latestMs = Date.now() + EXPIRY_MS;
    if (run.code === "SIGABRT") throw new Violation("a command hangs", said(run));

    if (run.code === 0) {
      if (refusal) throw new Violation("a write that must be refused succeeds", `${refusal}: ${said(run)}`);
      if (!isTroubled && this.isHealthy) this.demand(judgeRetries(run));
      this.reference = outcome.after;
      if (cut) await this.calm();
      return run;
    }
    if (!refusal && isTroubled) await this.calm([before, outcome.after]);
    else if (!refusal && !outcome.either) throw new Violation("a write fails", said(run));
    else if (cut) await this.calm();
    else {
      try {
        await READS.everything(this);
      } catch (error) {
        if (!(error instanceof Violation)) throw error;
        throw new Violation(
          "a refused write changes something",
          `${refusal ?? said(run)}, and ${error.message}`,
        );
      }
    }
    return undefined;
  }

  /** Fits a drawn step to the present state. Only one that `insists` asks for more copies than there are servers. */
  fit(step) {
    const names = [
      ...new Set([...filesBelow(this.reference, "", { servers: 1 }), ...this.reference.entries.keys()]),
    ];
    const name = names[step.aim % names.length] ?? step.name;
    const isTooMany = step.copies > this.cluster.up.length && !step.insists && step.kind !== "keep";
    return { ...step, name, copies: isTooMany ? undefined : step.copies };
  }

  async step(step) {
    const firstExpiryMs = () => Math.min(...this.reference.expiries.map(({ earliestMs }) => earliestMs));
    const isSlow = step.kind in TROUBLES || step.cut || step.race || step.share;
    if (isSlow || firstExpiryMs() < Date.now() + STEP_MS) await this.letExpire();
    const [before, deadlineMs] = [
      this.reference,
      step.kind === "calm" ? Number.POSITIVE_INFINITY : firstExpiryMs(),
    ];
    const isLate = () => Date.now() > deadlineMs && before.expiries.length > 0;
    try {
      if ((await STEPS[step.kind](this, this.fit(step))) !== "passed over")
        this.counts[step.kind] = (this.counts[step.kind] ?? 0) + 1;
    } catch (error) {
      throw isLate() ? new TooSlow() : error;
    }
    if (isLate()) throw new TooSlow();
  }
}

/** Resolves to { counts, script }, with `violation` and the steps that were `played` if a rule was broken. */
export async function play({ setup, steps }, { dist, store }) {
  await using cluster = new Cluster({ dist, store, forgets: setup.forgets });
  const player = new Player(cluster, setup);
  const result = { counts: player.counts, script: cluster.script };
  const played = [];
  try {
    await cluster.start(setup.servers, { smallDisks: steps.some(({ kind }) => kind === "fillDisk") });
    await cluster.untilKnown();
    for (const step of steps) {
      played.push(step);
      await player.step(step);
    }
    await player.calm();
    return result;
  } catch (error) {
    if (error instanceof TooSlow) return { ...result, wasTooSlow: true };
    const violation = error instanceof Violation ? error : new Violation("a server fails", error.stack);
    if (process.env.LOGS) saveLogs(cluster, process.env.LOGS);
    return { ...result, violation, played };
  }
}

function saveLogs({ lab, servers }, folder) {
  fs.mkdirSync(folder, { recursive: true });
  fs.writeFileSync(path.join(folder, "dfr.log"), lab.directory.stderr);
  for (const { name, process, folder: disk } of servers) {
    fs.writeFileSync(path.join(folder, `${name}.log`), process?.stderr ?? "");
    fs.rmSync(path.join(folder, name), { recursive: true, force: true });
    execFileSync("cp", ["-a", disk, path.join(folder, name)]);
  }
}
