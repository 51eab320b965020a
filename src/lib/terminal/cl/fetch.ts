import fs from "node:fs";
import path from "node:path";
import { readIdentity } from "../../auth/certificates.ts";
import { pathInFolder } from "../../client/fetch/fetch-file.ts";
import { isStream, withStreams, writerTo } from "../../client/fetch/streams.ts";
import { diskError } from "../../core/errors.ts";
import { refuseSharedPaths } from "../../transfer/read/collisions.ts";
import type { ByteWriter } from "../../transfer/types.ts";
import { type FlagValues, usageError } from "../flags.ts";
import { clientFor, runTransfers } from "./common.ts";
import { refuseEmptyNames } from "./empty-name.ts";
import { mirrorFlagGiven } from "./mirror-flags.ts";
import { FETCH_USAGE, isCmAddress } from "./usage.ts";

type FetchFlags = FlagValues<typeof FETCH_USAGE.flags>;

function misuse(flags: FetchFlags, names: string[]): string | undefined {
  const toStdout = flags.output === "-";
  if (names.length === 0) return "Name a file to fetch.";
  if (flags.wait && flags["no-wait"]) return "Give --wait or --no-wait, not both.";
  if (flags.sha256 && names.length > 1) return "--sha256 fits one file or folder only.";
  const mirrorFlag = mirrorFlagGiven(flags);
  if (mirrorFlag && !flags.recursive) return `--${mirrorFlag} is for folders: add -r.`;
  if (flags.whole && flags.seed.length > 0) return "Give --seed or --whole, not both.";
  if (toStdout && flags.recursive) return "A folder cannot go to stdout. Give -o a folder.";
  if (flags.recursive && flags.output && isStream(flags.output))
    return "A folder cannot go to a stream. Give -o a folder.";
  if (toStdout && flags.json) return "The file and --json cannot both go to stdout.";
  if (flags.resume && !names.some(isCmAddress))
    return "--resume is for cm:// addresses; other fetches always resume.";
  return undefined;
}

/** `output` is what `-o` names, with a stream already opened. */
type Output = string | ByteWriter | undefined;

/** Where each name goes. */
function targetsOf(output: Output, count: number): (name: string) => string | ByteWriter {
  if (output === undefined) return (name) => pathInFolder(".", name);
  if (typeof output !== "string") return () => output;
  try {
    const stats = fs.statSync(output, { throwIfNoEntry: false });
    const isFolder = count > 1 || stats?.isDirectory() || output.endsWith("/") || output.endsWith(path.sep);
    if (isFolder) return (name) => pathInFolder(output, name);
    const file = stats && fs.lstatSync(output).isSymbolicLink() ? fs.realpathSync(output) : output;
    return () => file;
  } catch (error) {
    throw diskError(`write ${output}`, error);
  }
}

function place<T extends { name: string }>(
  output: Output,
  requests: T[],
): (T & { to: string | ByteWriter })[] {
  const targetOf = targetsOf(output, requests.length);
  const placed = requests.map((request) => ({ ...request, to: targetOf(request.name) }));
  refuseSharedPaths(placed.flatMap(({ name, to }) => (typeof to === "string" ? { name, path: to } : [])));
  return placed;
}

export async function runFetch(given: FetchFlags, names: string[]): Promise<number> {
  const flags = { ...given, recursive: given.recursive || given.archive };
  const fault = misuse(flags, names);
  if (fault) throw usageError(FETCH_USAGE, fault);
  if (flags.delete) refuseEmptyNames(FETCH_USAGE, names);
  return withStreams(async (open) =>
    fetchTo(
      flags.output === "-" ? writerTo(1, "stdout") : flags.output && (await open(flags.output)),
      flags,
      names,
    ),
  );
}

async function fetchTo(output: Output, flags: FetchFlags, names: string[]): Promise<number> {
  if (names.some(isCmAddress)) {
    const { runCmFetch } = await import("./cm.ts");
    return runCmFetch(flags, names, (requests) => place(output, requests));
  }
  const client = clientFor(flags);
  const options = {
    wait: flags.wait || (flags["no-wait"] ? false : undefined),
    timeoutMs: flags.timeout,
    allowPartial: flags["allow-partial"],
    seeds: flags.seed,
    whole: flags.whole,
    compress: flags.compress,
    share: flags.share && {
      lingerMs: flags.linger,
      port: flags["share-port"],
      tls: readIdentity(flags["tls-cert"], flags["tls-key"]),
    },
  };
  const display = { verb: "Fetched", quiet: flags.quiet, json: flags.json } as const;
  if (flags.recursive) {
    const trees = names.map((prefix) => ({
      prefix,
      sha256: flags.sha256,
      to: names.length > 1 ? pathInFolder(flags.output ?? ".", prefix.replace(/\/+$/, "")) : flags.output,
    }));
    const { include, exclude, "dry-run": dryRun } = flags;
    const mirroring = { include, exclude, delete: flags.delete, archive: flags.archive, dryRun };
    return runTransfers({ ...display, dryRun }, async (job) => {
      const { eachFile, failures, removed } = await client.fetchTrees(trees, {
        ...options,
        ...mirroring,
        ...job,
      });
      return { files: eachFile(), failures, removed };
    });
  }

  const requests = place(
    output,
    names.map((name) => ({ name, sha256: flags.sha256 })),
  );
  return runTransfers(display, (job) => client.fetchMany(requests, { ...options, ...job }));
}
