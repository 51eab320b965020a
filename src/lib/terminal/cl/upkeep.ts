import type { RetireProgress } from "../../client/retire.ts";
import type { Finding, Problem } from "../../codec/native/repair-messages.ts";
import { plural } from "../../core/plural.ts";
import { type FlagValues, usageError } from "../flags.ts";
import { terminalColumns, writeErr, writeOut } from "../output.ts";
import { formatBytes, jsonLine, printable, table } from "../text.ts";
import { clientFor } from "./common.ts";
import { CHECK_USAGE, RETIRE_USAGE } from "./usage.ts";

/** Without a terminal, each report of progress is a line of its own. */
const LOG_EVERY_MS = 10_000;

const PROBLEM_TEXTS: Record<Problem, (finding: Finding) => string> = {
  short: ({ awayCopies }) => (awayCopies > 0 ? `short (${awayCopies} away)` : "short"),
  damaged: ({ damagedOn }) => `damaged on ${damagedOn.join(" and ")}`,
  lost: () => "lost",
  conflict: () => "in conflict",
  away: () => "only on servers that are away",
};

export async function runCheck(
  flags: FlagValues<typeof CHECK_USAGE.flags>,
  [prefix = "", ...extra]: string[],
): Promise<number> {
  if (extra.length > 0) throw usageError(CHECK_USAGE, "Give at most one prefix.");
  const result = await clientFor(flags).check(prefix === "." ? "" : prefix);
  const { names, findings, incomplete } = result;
  const rows = findings.map((finding) => [
    `${finding.copies}/${finding.wanted}`,
    printable(finding.problems.map((problem) => PROBLEM_TEXTS[problem](finding)).join(", ")),
    printable(finding.name),
  ]);
  if (flags.json) writeOut(jsonLine(result));
  else if (rows.length > 0) writeOut(table([["COPIES", "PROBLEM", "NAME"], ...rows]));
  if (incomplete) writeErr(`cl: Some names could not be checked: ${printable(incomplete)}.\n`);
  const outcome = findings.length === 0 ? "no problems" : `${findings.length} with problems`;
  if (!flags.quiet) writeErr(`Checked ${plural(names, "name")}: ${outcome}.\n`);
  return findings.length > 0 || incomplete ? 1 : 0;
}

export async function runRetire(
  flags: FlagValues<typeof RETIRE_USAGE.flags>,
  [address, ...extra]: string[],
): Promise<number> {
  if (address === undefined || extra.length > 0)
    throw usageError(RETIRE_USAGE, "Name one server, by its address in cl status.");
  const isTerminal = terminalColumns() !== undefined;
  let shownAtMs: number | undefined;
  const onProgress = ({ names, safe, bytes }: RetireProgress): void => {
    const isDue = isTerminal || shownAtMs === undefined || performance.now() - shownAtMs >= LOG_EVERY_MS;
    if (flags.quiet || !isDue) return;
    shownAtMs = performance.now();
    const line = `${safe} of ${plural(names, "name")} safe elsewhere, ${formatBytes(bytes)} copied`;
    writeErr(isTerminal ? `\r${line}\x1b[K` : `${line}\n`);
  };
  const result = await clientFor(flags)
    .retire(address, { force: flags.force, onProgress })
    .finally(() => isTerminal && shownAtMs !== undefined && writeErr("\r\x1b[K"));
  if (flags.json) writeOut(jsonLine(result));
  if (flags.quiet) return 0;
  writeErr(
    result.status === "forgotten"
      ? `Forgot ${result.address}. Its copies are being restored where others are left. Follow that with cl check.\n`
      : `${result.address} may be switched off: ${plural(result.names, "name")} safe elsewhere, ${formatBytes(result.bytes)} copied.\n`,
  );
  return 0;
}
