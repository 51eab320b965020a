import { quoted } from "../../core/names.ts";
import { plural } from "../../core/plural.ts";
import { type FlagValues, usageError } from "../flags.ts";
import { writeErr, writeOut } from "../output.ts";
import { reportError } from "../program.ts";
import { formatTime, jsonLine, printable } from "../text.ts";
import { clientFor, exitCodeOfAll, failureJson } from "./common.ts";
import { refuseEmptyNames } from "./empty-name.ts";
import { KEEP_USAGE } from "./usage.ts";

export async function runKeep(
  flags: FlagValues<typeof KEEP_USAGE.flags>,
  [prefix, ...extra]: string[],
): Promise<number> {
  if (prefix === undefined || extra.length > 0) throw usageError(KEEP_USAGE, "Name one file or folder.");
  refuseEmptyNames(KEEP_USAGE, [prefix]);
  const { copies, expire } = flags;
  if (copies === undefined && expire === undefined)
    throw usageError(KEEP_USAGE, "Give --copies, --expire or both.");
  const { files, failures } = await clientFor(flags).keep(prefix, { copies, expireMs: expire });
  for (const { error } of failures) reportError("cl", error);
  if (flags.json) writeOut(jsonLine([...files, ...failures.map(failureJson)]));
  const [first] = files;
  if (first && !flags.quiet) {
    const what = files.length === 1 ? printable(quoted(first.name)) : plural(files.length, "file");
    const where = copies === undefined ? "" : ` on ${plural(copies, "server")}`;
    const until = first.expiresMs === undefined ? " for good" : ` until ${formatTime(first.expiresMs)} UTC`;
    writeErr(`Keeping ${what}${where}${expire === undefined ? "" : until}.\n`);
  }
  return exitCodeOfAll(failures);
}
