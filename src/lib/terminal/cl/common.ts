import { readAuthority } from "../../auth/certificates.ts";
import { readToken } from "../../auth/tokens.ts";
import { DfrClient } from "../../client/client.ts";
import { formatAddress } from "../../core/address.ts";
import { withFlags } from "../../core/flag-advice.ts";
import type { Failure, JobOptions, Removed, Skipped } from "../../transfer/types.ts";
import type { DIRECTORY_FLAGS } from "../directory-flags.ts";
import type { FlagValues } from "../flags.ts";
import { writeOut } from "../output.ts";
import { exitCodeOf } from "../program.ts";
import { Progress } from "../progress.ts";
import { printable } from "../text.ts";

/** How long to wait for cleanup after a signal. A write to a pipe that nobody reads cannot be cancelled. */
const TIDY_UP_MS = 2000;
const OUTPUT_PART_LENGTH = 64 * 1024;

export function clientFor(flags: FlagValues<typeof DIRECTORY_FLAGS>): DfrClient {
  return new DfrClient({
    directory: flags.dfr
      .map((address) => `${address.tls ? "dfrs://" : ""}${formatAddress(address)}`)
      .join(","),
    token: readToken(flags["token-file"], process.env.DFR_TOKEN),
    ca: flags["tls-ca"] && readAuthority(flags["tls-ca"]),
  });
}

export function failureJson({ name, error }: Failure): object {
  return {
    name,
    status: "failed",
    error: { kind: error.kind, exitCode: exitCodeOf(error), message: withFlags(error.message) },
  };
}

function skippedJson({ name, path, reason }: Skipped): object {
  return { name, status: "skipped", path, reason };
}

/** The code that every failure has, or 1 if they differ. */
export function exitCodeOfAll(failures: readonly { error: unknown }[]): number {
  const [code = 0, ...others] = new Set(failures.map(({ error }) => exitCodeOf(error)));
  return others.length === 0 ? code : 1;
}

interface Display {
  readonly verb: "Fetched" | "Pushed";
  readonly quiet: boolean;
  readonly json: boolean;
  readonly dryRun?: boolean;
}

interface Report {
  readonly files: Iterable<{ readonly name: string; readonly status: string; readonly path?: string }>;
  readonly failures: readonly Failure[];
  readonly skipped?: readonly Skipped[];
  readonly removed?: readonly Removed[];
}

function* rowsOf({ files, removed = [], skipped = [], failures }: Report): Generator<object> {
  yield* files;
  for (const { name, path } of removed) yield { name, path, status: "removed" };
  yield* skipped.map(skippedJson);
  yield* failures.map(failureJson);
}

function* jsonArray(rows: Iterable<object>, dryRun: boolean | undefined): Generator<string> {
  let separator = "";
  yield "[";
  for (const row of rows) {
    yield separator + printable(JSON.stringify(dryRun ? { ...row, dryRun } : row));
    separator = ",";
  }
  yield "]\n";
}

function* dryRunLines({ files, removed = [] }: Report, verb: Display["verb"]): Generator<string> {
  const action = verb === "Fetched" ? "fetch" : "push";
  for (const { name, path, status } of files)
    if (status !== "unchanged") yield `${action} ${printable(path ?? name)}\n`;
  for (const { name, path } of removed) yield `remove ${printable(path ?? name)}\n`;
}

/** The report of a million files is too large to be one string. */
function writeInParts(parts: Iterable<string>): void {
  let text = "";
  for (const part of parts) {
    text += part;
    if (text.length < OUTPUT_PART_LENGTH) continue;
    writeOut(text);
    text = "";
  }
  writeOut(text);
}

/** Runs a fetch or a push with a progress display, stops it tidily on a signal, and reports its files. */
export async function runTransfers(
  display: Display,
  work: (options: JobOptions) => Promise<Report>,
): Promise<number> {
  const progress = new Progress(display);
  const abort = new AbortController();
  let signalCode: number | undefined;
  let isInterrupted = false;
  for (const [signal, code] of [
    ["SIGINT", 130],
    ["SIGTERM", 143],
  ] as const) {
    process.on(signal, () => {
      signalCode = code;
      setTimeout(() => process.exit(code), abort.signal.aborted ? 0 : TIDY_UP_MS);
      abort.abort();
    });
  }
  try {
    const report = await work({ signal: abort.signal, onProgress: progress.onProgress });
    if (display.json) writeInParts(jsonArray(rowsOf(report), display.dryRun));
    else if (display.dryRun) writeInParts(dryRunLines(report, display.verb));
    return exitCodeOfAll(report.failures);
  } catch (error) {
    if (signalCode === undefined) throw error;
    isInterrupted = true;
    return signalCode;
  } finally {
    progress.finish({ isInterrupted });
  }
}
