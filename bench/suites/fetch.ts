import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import { bytesOf, KiB, type Lab } from "../../test/support/lab.ts";
import { findProgram } from "../../test/support/needs.ts";
import { type Bench, type Contender, cl, exec, GiB, writeData } from "../harness.ts";
import { startNginx } from "../nginx.ts";
import { aria2, hasOnlyLoopback, rsync, xrootd } from "../peers.ts";

/** One client, one file. */
export default async function (bench: Bench): Promise<void> {
  if (!bench.has("One file", "nginx", "curl", "openssl")) return;
  await using lab = bench.lab();
  const folder = lab.folder();
  writeData(`${folder}/big`, GiB);
  const server = await lab.fs({ small: bytesOf(4 * KiB) }, [], { folder });
  const { sha256 } = await lab.listed("big");
  const url = await startNginx(lab, folder);

  const fetching = (file: string, name: string, ...commands: string[][]): Contender => ({
    name,
    prepare: () => fs.rmSync(`${lab.out}/${file}`, { force: true }),
    run() {
      for (const command of commands) exec(lab, command);
    },
    check: () => exec(lab, ["cmp", file, `${folder}/${file}`]),
  });
  const curl = (file: string): string[] => ["curl", "-fsS", "-O", `${url}/${file}`];

  const ours = fetching("big", "DFR", cl("fetch", "big"));
  const withCurl = fetching("big", "nginx with curl", curl("big"));
  await bench.compare({ work: "1 GiB, every piece checked", atMost: 1, runs: 11 }, ours, withCurl);

  const others: Contender[] = [];
  for (const peer of [rsync, aria2, xrootd]) {
    if (peer === xrootd && !hasOnlyLoopback())
      bench.skip("1 GiB with XRootD", "needs root, to keep it to loopback");
    else if (bench.has(`1 GiB with ${peer.name}`, ...peer.programs))
      others.push(fetching("big", peer.name, (await peer.start(lab, folder, url))("big")));
  }
  await bench.compare(
    { work: "1 GiB, beside the fastest peer", atMost: 0.8, headline: true, runs: 5 },
    ours,
    withCurl,
    ...others,
  );

  await bench.compare(
    { work: "1 GiB with `--sha256`", atMost: 0.9, runs: 5 },
    fetching("big", "DFR", cl("fetch", "big", "--sha256", sha256)),
    fetching("big", "curl, then openssl", curl("big"), ["openssl", "sha256", "big"]),
  );
  // Timed from outside: our own cost of starting a process would flatter the ratio.
  const briefly = (name: string, command: string[]): Contender => ({
    ...fetching("small", name),
    run() {
      exec(lab, [
        "hyperfine",
        "-N",
        "--runs=20",
        "--prepare=rm -f small",
        `--export-json=${lab.path("times")}`,
        command.map((word) => JSON.stringify(word)).join(" "),
      ]);
      return 1000 * JSON.parse(fs.readFileSync(lab.path("times"), "utf8")).results[0].median;
    },
  });
  if (bench.has("4 KiB", "hyperfine")) {
    const goal = { work: "4 KiB, the whole process", atMost: 1.5, headline: true, runs: 15 };
    await bench.compare(
      goal,
      briefly("DFR", cl("fetch", "small")),
      briefly("nginx with curl", curl("small")),
    );
  }

  const delays: number[] = [];
  for (let run = 0; run < 15; run++) delays.push(await renameToDelivery(lab, server.folder, `late${run}`));
  bench.report(
    { work: "Renamed into the folder → waiting client has exited", unit: "ms", atMost: 100 },
    delays,
  );

  if (!bench.has("Peak memory", "time")) return;
  bench.report({ work: "Peak memory of `cl`, 1 GiB", unit: "MiB", atMost: 128 }, peakOfFetch(lab, "big"));
  bench.report({ work: "Peak memory of `fs`, 1 GiB", unit: "MiB", atMost: 128 }, server.peakMiB);
  await tenGibibytes(bench);
}

async function renameToDelivery(lab: Lab, folder: string, name: string): Promise<number> {
  const client = lab.start("cl", ["fetch", "--wait", name]);
  await client.said(/Waiting/);
  fs.writeFileSync(lab.path(name), bytesOf(4 * KiB));
  const startedMs = performance.now();
  fs.renameSync(lab.path(name), `${folder}/${name}`);
  assert.equal((await client.done).code, 0);
  return performance.now() - startedMs;
}

function peakOfFetch(lab: Lab, name: string): number {
  exec(lab, [findProgram("time"), "-f", "%M", "-o", lab.path("peak"), ...cl("fetch", name)]);
  return Number(fs.readFileSync(lab.path("peak"), "utf8")) / 1024;
}

async function tenGibibytes(bench: Bench): Promise<void> {
  await using lab = bench.lab({ disk: true });
  const { bavail, bsize } = fs.statfsSync(lab.root);
  if (bavail * bsize < 12 * GiB) return bench.skip("Peak memory, 10 GiB", "needs 12 GiB of free disk");
  const folder = lab.folder();
  execFileSync("truncate", ["-s", "10G", `${folder}/huge`]);
  const server = await lab.fs({}, [], { folder });
  bench.report({ work: "Peak memory of `cl`, 10 GiB", unit: "MiB", atMost: 128 }, peakOfFetch(lab, "huge"));
  bench.report({ work: "Peak memory of `fs`, 10 GiB", unit: "MiB", atMost: 128 }, server.peakMiB);
  assert.equal(fs.statSync(`${lab.out}/huge`).size, 10 * GiB);
}
