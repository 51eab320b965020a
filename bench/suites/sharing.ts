import assert from "node:assert/strict";
import fs from "node:fs";
import { bytesOf, type Lab, MiB } from "../../test/support/lab.ts";
import { eventually } from "../../test/support/process.ts";
import { type Bench, type Contender, cl } from "../harness.ts";
import { canMakeHosts, type Host, makeHosts } from "../network.ts";
import { startNginx } from "../nginx.ts";

/** Every command at once, each writing `copy<N>`. It is timed until the last has exited. */
export function crowd(
  lab: Lab,
  name: string,
  bytes: Uint8Array,
  commands: ((output: string) => string[])[],
): Contender {
  const outputs = commands.map((_, index) => `copy${index}`);
  return {
    name,
    async run() {
      const runs = await Promise.all(
        commands.map((command, index) => lab.spawn(command(outputs[index] as string)).done),
      );
      for (const { code, stderr } of runs) assert.equal(code, 0, stderr);
    },
    check() {
      for (const output of outputs) {
        lab.assertOut(output, bytes);
        fs.rmSync(`${lab.out}/${output}`);
      }
    },
  };
}

/** Many clients, one file. */
export default async function (bench: Bench): Promise<void> {
  await onLoopback(bench);
  if (!canMakeHosts()) bench.skip("16 sharing hosts", "needs root, for network namespaces");
  else if (bench.has("16 sharing hosts", "ip", "tc", "nginx", "curl")) await onHosts(bench);
}

async function onLoopback(bench: Bench): Promise<void> {
  await using lab = bench.lab();
  const bytes = bytesOf(96 * MiB);
  await lab.fs({ data: bytes }, ["--limit-rate", "24M"]);
  await bench.compare(
    { work: "8 sharing clients, 96 MiB, the origin at 24 MiB/s", atMost: 2, runs: 3, warmUp: false },
    crowd(
      lab,
      "DFR",
      bytes,
      Array(8).fill((output: string) => cl("fetch", "data", "--share", "-o", output)),
    ),
    crowd(lab, "one copy", bytes, [(output) => cl("fetch", "data", "-o", output)]),
  );
}

async function onHosts(bench: Bench): Promise<void> {
  await using lab = bench.lab();
  const bytes = bytesOf(64 * MiB);
  const [origin, ...clients] = makeHosts(lab, 17, 12 * MiB) as [Host, ...Host[]];
  const { prefix, host } = origin;
  const directory = await lab.dfr(["--host", host, "--open"], { prefix });
  directory.address = `${host}:${directory.port}`;
  const server = await lab.fs({ data: bytes }, ["--open", "--max-clients", 4], { prefix, ready: false });
  await eventually(async () => (await lab.cl(["ls", "--json"], { prefix })).stdout.includes("sha256"));
  const url = await startNginx(lab, server.folder, { inside: origin });
  const curl = (client: Host) => (output: string) => [
    ...client.prefix,
    "curl",
    "-fsS",
    "-o",
    output,
    `${url}/data`,
  ];

  const sharing = crowd(
    lab,
    "DFR",
    bytes,
    clients.map((client) => (output) => [...client.prefix, ...cl("fetch", "data", "--share", "-o", output)]),
  );
  const copiesSent: number[] = [];
  let sentBefore = 0;
  const row = await bench.compare(
    {
      work: "16 sharing hosts, 64 MiB, every uplink at 12 MiB/s, 4 slots",
      atMost: 2.5,
      runs: 3,
      warmUp: false,
    },
    {
      ...sharing,
      prepare() {
        sentBefore = origin.sentBytes();
      },
      check() {
        copiesSent.push((origin.sentBytes() - sentBefore) / bytes.length);
        sharing.check?.();
      },
    },
    crowd(lab, "one copy with curl", bytes, [curl(clients[0] as Host)]),
  );
  bench.report({ work: "… sent by the origin, headers included", unit: "copies" }, copiesSent);
  await bench.compare(
    { work: "16 hosts want the same 64 MiB, over equal uplinks", headline: true, runs: 1, warmUp: false },
    { name: "DFR", run: () => row.ours?.median },
    crowd(lab, "nginx with 16 curls", bytes, clients.map(curl)),
  );
}
