import type { RemoveTreeResult } from "../../client/types.ts";
import { asDfrError, type DfrError } from "../../core/errors.ts";
import { quoted } from "../../core/names.ts";
import { plural } from "../../core/plural.ts";
import { type FlagValues, usageError } from "../flags.ts";
import { writeErr, writeOut } from "../output.ts";
import { reportError } from "../program.ts";
import { jsonLine, printable } from "../text.ts";
import { clientFor, exitCodeOfAll, failureJson } from "./common.ts";
import { refuseEmptyNames } from "./empty-name.ts";
import { RM_USAGE } from "./usage.ts";

export async function runRm(flags: FlagValues<typeof RM_USAGE.flags>, names: string[]): Promise<number> {
  if (names.length === 0) throw usageError(RM_USAGE, "Name a file to remove.");
  refuseEmptyNames(RM_USAGE, names);
  const client = clientFor(flags);
  const dryRun = flags["dry-run"] || undefined;
  const reports: object[] = [];
  const failures: { error: DfrError }[] = [];
  for (const typed of names) {
    try {
      const result: Omit<RemoveTreeResult, "removed"> & { removed?: readonly string[] } = flags.recursive
        ? await client.removeTree(typed, { dryRun })
        : await client.remove(typed, { dryRun });
      const { name, removedFrom, remaining, removed, pending } = result;
      if (dryRun && !flags.json && (removedFrom.length > 0 || pending))
        for (const each of removed ?? [name]) writeOut(`remove ${printable(each)}\n`);
      if (removedFrom.length > 0 && !flags.quiet) {
        const what = printable(quoted(name)) + (removed ? ` (${plural(removed.length, "name")})` : "");
        writeErr(`${dryRun ? "Would remove" : "Removed"} ${what} from ${removedFrom.join(", ")}.\n`);
      }
      for (const address of flags.quiet ? [] : (pending ?? []))
        writeErr(
          `${address} is away. It ${dryRun ? "would delete" : "deletes"} ${printable(quoted(name))} when it is back.\n`,
        );
      for (const { address, error } of remaining)
        reportError("cl", `${address} still has ${quoted(name)}. ${error.message}`);
      failures.push(...remaining);
      const status = remaining.length === 0 ? "removed" : "remains";
      reports.push({
        name,
        status,
        removedFrom,
        remaining: remaining.map(({ address }) => address),
        pending,
        removed,
        dryRun,
      });
    } catch (cause) {
      const failure = { name: typed, error: asDfrError(cause) };
      reportError("cl", cause);
      failures.push(failure);
      reports.push(failureJson(failure));
    }
  }
  if (flags.json) writeOut(jsonLine(reports));
  return exitCodeOfAll(failures);
}
