import fs from "node:fs";
import { assertExit, bytesOf, Lab, MiB } from "../test/support/lab.ts";
import type { Running } from "../test/support/process.ts";

await using lab = new Lab();

function step(commandLine: string): void {
  console.log(`\n$ ${commandLine}`);
}

async function show(client: Running): Promise<void> {
  client.child.stdout?.pipe(process.stdout);
  client.child.stderr?.pipe(process.stdout);
  assertExit(await client.done, 0);
}

function cl(...args: string[]): Running {
  step(`cl ${args.join(" ")}`);
  return lab.start("cl", args);
}

step("dfr &");
console.log(`The directory is on ${(await lab.dfr()).address}.`);

step("fs files/ &");
const atlas = bytesOf(64 * MiB);
const server = await lab.fs({ "maps/atlas.bin": atlas, "notes.txt": "Hello from DFR.\n" });
console.log(`A server with two files is on ${server.address}.`);

await show(cl("ls"));
await show(cl("fetch", "maps/atlas.bin"));
lab.assertOut("atlas.bin", atlas);

step("cl fetch --wait build.txt &");
const waiter = lab.start("cl", ["fetch", "--wait", "build.txt"]);
const waited = show(waiter);
await waiter.said(/Waiting/);
await show(cl("status"));
step("mv build.txt files/");
server.put("build.txt", "The build is ready.\n");
await waited;

step("cat build.txt");
process.stdout.write(fs.readFileSync(`${lab.out}/build.txt`));
console.log("\nStopping the servers and removing their files.");
