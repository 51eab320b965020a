import { onAbort } from "../../core/tasks.ts";
import { type FlagValues, usageError } from "../flags.ts";
import { clientFor, runTransfers } from "./common.ts";
import { refuseEmptyNames } from "./empty-name.ts";
import { mirrorFlagGiven } from "./mirror-flags.ts";
import { isCmAddress, PUSH_USAGE } from "./usage.ts";

export async function runPush(
  flags: FlagValues<typeof PUSH_USAGE.flags>,
  [source, name, ...extra]: string[],
): Promise<number> {
  if (source === undefined || extra.length > 0)
    throw usageError(PUSH_USAGE, "Name one file, and at most one name for it.");
  const recursive = flags.recursive || flags.archive;
  const mirrorFlag = mirrorFlagGiven(flags) ?? (flags["allow-partial"] && "allow-partial");
  if (mirrorFlag && !recursive) throw usageError(PUSH_USAGE, `--${mirrorFlag} is for folders: add -r.`);
  if (source === "") throw usageError(PUSH_USAGE, "The path to push is empty. Write . for this folder.");
  if (flags.delete || typeof flags.expire === "number") refuseEmptyNames(PUSH_USAGE, [name, source]);
  if (name !== undefined && isCmAddress(name))
    return (await import("./cm.ts")).runCmPush({ ...flags, recursive }, source, name);
  if (flags.resume || flags.timeout !== undefined)
    throw usageError(PUSH_USAGE, "--resume and --timeout are for cm:// addresses only.");
  if (source === "-" && (name === undefined || recursive)) {
    throw usageError(PUSH_USAGE, "Stdin is one file and needs a name: cl push - NAME.");
  }
  const client = clientFor(flags);
  const { archive, include, exclude, "dry-run": dryRun, "follow-links": followLinks } = flags;
  const forFolder = {
    archive,
    include,
    exclude,
    dryRun,
    followLinks,
    delete: flags.delete,
    allowPartial: flags["allow-partial"],
  };
  return runTransfers({ verb: "Pushed", quiet: flags.quiet, json: flags.json, dryRun }, async (job) => {
    const options = {
      ...job,
      copies: flags.copies,
      expireMs: flags.expire,
      ifAbsent: flags["if-absent"],
      whole: flags.whole,
      compress: flags.compress,
    };
    if (recursive) {
      const { entries, ...result } = await client.pushTree(source, name, { ...options, ...forFolder });
      const rows = entries.map((entry) => ({ ...entry, status: "pushed", digest: result.digest }));
      return { ...result, files: rows.length > 0 ? [...result.files, ...rows] : result.files };
    }
    if (source === "-") onAbort(job.signal, () => process.stdin.destroy(new Error("Cancelled.")));
    return {
      files: [await client.push(source === "-" ? process.stdin : source, name, options)],
      failures: [],
    };
  });
}
