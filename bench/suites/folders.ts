import fs from "node:fs";
import { bytesOf, KiB, type Lab } from "../../test/support/lab.ts";
import { eventually } from "../../test/support/process.ts";
import { type Bench, type Contender, cl, exec } from "../harness.ts";
import { rsync } from "../peers.ts";

export function writeTree(root: string, files: number): void {
  for (let index = 0; index < files; index++) {
    const folder = `${root}/${Math.floor(index / 100)}`;
    if (index % 100 === 0) fs.mkdirSync(folder, { recursive: true });
    fs.writeFileSync(`${folder}/${index}.bin`, bytesOf(4 * KiB, index));
  }
}

export function untilHashed(lab: Lab, files: number): Promise<boolean> {
  return eventually(
    async () => (await Array.fromAsync(lab.client.list())).filter((file) => file.sha256).length === files,
  );
}

/** Many small files. */
export default async function (bench: Bench): Promise<void> {
  if (!bench.has("Many files", "rsync")) return;
  await using lab = bench.lab();
  const folder = lab.folder();
  writeTree(`${folder}/some`, 10_000);
  writeTree(`${folder}/many`, 100_000);
  await lab.fs({}, ["--rescan", "1h"], { folder });
  await untilHashed(lab, 110_000);
  const withRsync = await rsync.start(lab, folder, "");

  const fetching = (tree: string, name: string, command: string[]): Contender => ({
    name,
    prepare: () => fs.rmSync(`${lab.out}/${tree}`, { recursive: true, force: true }),
    run: () => exec(lab, command),
    check: () => exec(lab, ["diff", "-r", tree, `${folder}/${tree}`]),
  });
  const some = fetching("some", "DFR, 10,000 files", cl("fetch", "-r", "some"));
  await bench.compare(
    { work: "10,000 files of 4 KiB", atMost: 1, headline: true },
    some,
    fetching("some", "rsync -a", withRsync("some")),
  );
  const many = fetching("many", "DFR", cl("fetch", "-r", "many"));
  await bench.compare({ work: "100,000 files of 4 KiB", atMost: 12, runs: 3 }, many, some);
}
