import fs from "node:fs";
import path from "node:path";
import { MANIFEST_BASE } from "../../src/lib/core/names.ts";
import type { FileRecord } from "../../src/lib/model/entry.ts";
import { type Change, encodeLines, HEADER } from "../../src/lib/volume/table/record-lines.ts";
import { RECORDS_BASE } from "../../src/lib/volume/table/record-log.ts";
import { stampOf } from "../../src/lib/volume/table/stamp.ts";
import { bytesOf, KiB, type Lab, MiB, sha256 } from "../../test/support/lab.ts";
import { eventually } from "../../test/support/process.ts";
import { assertSame, type Bench, type Contender, cl, copying, exec, GiB, writeData } from "../harness.ts";

export const SETTINGS: readonly string[] = [
  "Repair: `dfr --away-timeout 1s`, `fs --rescan 1h`. The data is one pushed folder with `--copies 2`: four files of 256 MiB, and 10,000 of 4 KiB.",
  "Repair at rest: two servers with a million files each, all recorded with two copies. The figure is all the processor time of one of them, plus a survey's once an hour.",
];

const REGAIN = "1 GiB and 10,000 small files regain their copies";
const MEANWHILE = "A fetch of 512 MiB during that repair";
const REST = "A server at rest with a million records";
const AWAY_MS = 1000;
const REST_MS = 20_000;
const SURVEY_EVERY_MS = 3_600_000;
/** For a quick trial of the suite itself. */
const SCALE = Number(process.env.SCALE ?? 1);

type Server = Awaited<ReturnType<Lab["fs"]>>;

const start = (lab: Lab, options = {}): Promise<Server> =>
  lab.fs({}, ["--writable", "--rescan", "1h"], options);

function writeSource(folder: string): void {
  for (let index = 0; index < 4; index++) writeData(`${folder}/large-${index}`, (SCALE * GiB) / 4 + index);
  for (let index = 0; index < SCALE * 10_000; index++) {
    if (index % 100 === 0) fs.mkdirSync(`${folder}/small/${index / 100}`, { recursive: true });
    fs.writeFileSync(`${folder}/small/${Math.floor(index / 100)}/${index}`, bytesOf(4 * KiB, index));
  }
}

async function lostServer(bench: Bench): Promise<void> {
  await using lab = bench.lab();
  const source = lab.folder();
  writeSource(source);
  await lab.dfr(["--away-timeout", `${AWAY_MS}ms`]);
  // The client's file is on the server that repair reads from.
  const keeper = await start(lab);
  writeData(lab.path("other"), SCALE * 512 * MiB);
  exec(lab, cl("push", lab.path("other")));
  let second = await start(lab);
  exec(lab, cl("push", "-r", source, "data", "--copies", "2"));

  let spare: Server;
  const addSpare = async (): Promise<void> => {
    spare = await start(lab);
  };
  /** Resolves to the moment at which the server's time away ends. */
  const loseSecond = async (): Promise<number> => {
    const endsMs = performance.now() + AWAY_MS;
    await second.kill();
    fs.rmSync(second.folder, { recursive: true });
    second = spare;
    return endsMs;
  };
  const restored = (): Promise<unknown> => spare.said(/Restored \d+ files/);
  const check = async (): Promise<void> => {
    await restored();
    exec(lab, cl("check"));
    assertSame(lab, `${spare.folder}/data`, source);
  };
  const repair: Contender = {
    name: "DFR",
    prepare: addSpare,
    async run() {
      const fromMs = await loseSecond();
      await restored();
      return performance.now() - fromMs;
    },
    check,
  };
  await bench.compare(
    { work: REGAIN, atMost: 2, runs: 3 },
    repair,
    copying(lab, "cl fetch -r", cl("fetch", "-r", "data"), "data", source),
  );
  fs.rmSync(path.join(lab.out, "data"), { recursive: true, force: true });

  const alone = copying(lab, "The same fetch alone", cl("fetch", "other"), "other", lab.path("other"));
  const meanwhile: Contender = {
    name: "DFR",
    prepare: () => Promise.all([alone.prepare?.(), addSpare()]),
    async run() {
      await loseSecond();
      await eventually(() => fs.existsSync(`${spare.folder}/data`), "the repair has begun");
      const startedMs = performance.now();
      alone.run();
      const tookMs = performance.now() - startedMs;
      if (fs.existsSync(`${spare.folder}/data/${MANIFEST_BASE}`))
        throw new Error("The repair ended before the fetch did.");
      return tookMs;
    },
    check: () => Promise.all([alone.check?.(), check()]),
  };
  await bench.compare({ work: MEANWHILE, atMost: 1.5, runs: 3 }, meanwhile, alone);
  assertSame(lab, `${keeper.folder}/data`, source);
}

/** Writes files with their records, as a million uploads would leave them. */
function writeRecorded(root: string, files: number, record: FileRecord): void {
  function* changes(): Generator<Change> {
    for (let index = 0; index < files; index++) {
      const [name, text] = [`${Math.floor(index / 1000)}/${index}`, `this is file ${index}\n`];
      if (index % 1000 === 0) fs.mkdirSync(path.dirname(`${root}/${name}`));
      fs.writeFileSync(`${root}/${name}`, text);
      const stats = fs.statSync(`${root}/${name}`);
      const facts = { size: stats.size, mtimeMs: Math.floor(stats.mtimeMs), version: stampOf(stats) };
      yield [name, { ...facts, sha256: sha256(text), record }];
    }
  }
  const fd = fs.openSync(`${root}/${RECORDS_BASE}`, "w");
  fs.writeSync(fd, `${HEADER}\n`);
  for (const line of encodeLines(changes())) fs.writeSync(fd, line);
  fs.closeSync(fd);
}

function processorMs({ pid }: Server): number {
  const fields = fs.readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1]?.split(" ") ?? [];
  return 10 * (Number(fields[11]) + Number(fields[12]));
}

async function atRest(bench: Bench): Promise<void> {
  await using lab = bench.lab({ disk: true });
  const files = SCALE * 1_000_000;
  const record = { versionMs: Date.now(), setMs: Date.now(), copies: 2, source: "upload" } as const;
  await lab.dfr();
  const servers: Server[] = [];
  for (const folder of [lab.folder(), lab.folder()]) {
    writeRecorded(folder, files, record);
    servers.push(await start(lab, { folder, ready: false }));
  }
  const [measured] = servers as [Server];
  /** Resolves when the server has used next to no processor time for two seconds. */
  const untilIdle = async (): Promise<void> => {
    for (let before = -100; processorMs(measured) - before > 20; await Bun.sleep(2000))
      before = processorMs(measured);
  };
  for (let isWhole = false; !isWhole; ) {
    await untilIdle();
    const { names, findings, incomplete } = await lab.client.check();
    isWhole = names === files && findings.length === 0 && !incomplete;
  }
  await untilIdle();
  const beforeMs = processorMs(measured);
  await Bun.sleep(REST_MS);
  const restedMs = processorMs(measured);
  // A new server makes the others survey all their records, as they do each hour.
  await start(lab);
  await untilIdle();
  const surveyMs = processorMs(measured) - restedMs;
  const share = (restedMs - beforeMs) / REST_MS + surveyMs / SURVEY_EVERY_MS;
  bench.report({ work: REST, unit: "% of a core", atMost: 1 }, 100 * share);
}

/** Restoring the copies of a lost server, and what repair costs while there is nothing to do. */
export default async function (bench: Bench): Promise<void> {
  if (bench.wants(REGAIN, MEANWHILE)) await lostServer(bench);
  if (bench.wants(REST)) await atRest(bench);
}
