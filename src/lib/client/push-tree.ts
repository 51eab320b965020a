import type { ListedFile } from "../codec/native/directory-messages.ts";
import { option } from "../core/advice.ts";
import { DfrError } from "../core/errors.ts";
import { quoted } from "../core/names.ts";
import { plural } from "../core/plural.ts";
import type { Job } from "../transfer/job.ts";
import type { PushResult, PushTreeOptions, PushTreeResult } from "../transfer/types.ts";
import { pagesBelow } from "../transfer/write/context.ts";
import { FilePush } from "../transfer/write/file-push.ts";
import { LEADS_OUTSIDE, LocalFolder } from "../transfer/write/folder/local-folder.ts";
import { VersionPush } from "../transfer/write/folder/push-version.ts";
import { Outcomes } from "../transfer/write/outcomes.ts";
import { readAhead } from "../transfer/write/upload/read-ahead.ts";
import { SourceFile } from "../transfer/write/upload/source-file.ts";

/** These need a server that publishes a folder as one version. */
const VERSION_OPTIONS = ["archive", "delete", "dryRun"] as const;

const NOTHING_PUBLISHED = `Nothing was published, since something failed. To publish the rest, use ${option("allowPartial")}.`;

export async function pushTree(
  job: Job,
  path: string,
  prefix: string,
  options: PushTreeOptions,
): Promise<PushTreeResult> {
  const folder = new LocalFolder(path, prefix, options);
  const outcomes = new Outcomes<PushResult>(job);
  const needed = VERSION_OPTIONS.find((name) => options[name]);
  if (folder.isFile && needed)
    throw new DfrError("invalid", `${path} is not a folder, which ${option(needed)} needs.`);
  const version = folder.isFile ? undefined : new VersionPush(job, folder, options, outcomes);
  await folder.walk(job.signal);
  const { files, others, skipped, failures } = folder;
  for (const entry of skipped) job.emit({ type: "skipped", ...entry });
  for (const { name, error } of failures) outcomes.failed(name, error);
  job.emit({ type: "planned", files: files.length, bytes: files.reduce((sum, { size }) => sum + size, 0) });
  const plain = { ...outcomes.result, skipped, removed: [], entries: [] };
  const isEmpty = files.length === 0 && others.every(({ path }) => path === "") && failures.length === 0;
  if (isEmpty && (skipped.length > 0 || options.include?.length || options.exclude?.length)) {
    outcomes.failed(prefix, nothingTaken(folder));
    return plain;
  }
  if (failures.length > 0 && !options.allowPartial) {
    job.notice(NOTHING_PUBLISHED);
    return plain;
  }
  noteLosses(job, folder);

  const pushed = files.length > 0 || needed ? await version?.run() : undefined;
  if (pushed && !("olderServer" in pushed)) {
    if (pushed.digest && !options.dryRun) job.notice(`Version of ${quoted(prefix || ".")}: ${pushed.digest}`);
    const isWhollyRefused =
      outcomes.failures.length >= files.length || outcomes.failures.some(({ name }) => name === prefix);
    if (!pushed.digest && !options.allowPartial)
      job.notice(isWhollyRefused ? "Nothing was published." : NOTHING_PUBLISHED);
    else if (options.delete && outcomes.failures.length > 0 && pushed.removed.length === 0)
      job.notice("Nothing was removed, since something failed.");
    return { ...plain, ...pushed };
  }
  if (pushed && needed)
    throw new DfrError(
      "other",
      `The server ${pushed.olderServer} is too old for ${option(needed)}. Upgrade it.`,
    );
  if (pushed) job.notice(`The server ${pushed.olderServer} is an older one, so the files appear one by one.`);
  await pushEach(job, folder, options, outcomes);
  return plain;
}

/** Publishes each file by itself. */
async function pushEach(
  job: Job,
  folder: LocalFolder,
  options: PushTreeOptions,
  outcomes: Outcomes<PushResult>,
): Promise<void> {
  const pusher = new FilePush(job, options);
  const known = new Map<string, Partial<ListedFile>>();
  const lookUp = async (): Promise<void> => {
    if (folder.isFile) known.set(folder.prefix, await pusher.writer.lookUp(folder.prefix));
    else
      for await (const { files } of pagesBelow(pusher.writer.context, folder.prefix))
        for (const file of files) known.set(file.name, file);
  };
  await Promise.all([pusher.writer.servers(), lookUp()]);
  await readAhead(folder.files, job.signal, ({ name }, leave) =>
    outcomes.attempt(name, async () => {
      const file = new SourceFile(folder.shownPath(name), folder.fullPath(name));
      const onRead = (): void => {
        file.release();
        leave();
      };
      try {
        return await pusher.push({ file, name, known: known.get(name) ?? {}, countCopies: "all", onRead });
      } finally {
        file.release();
      }
    }),
  );
}

function nothingTaken({ path, skipped }: LocalFolder): DfrError {
  if (skipped.length === 0)
    return new DfrError(
      "other",
      `Nothing was pushed: the filters take nothing that ${path} holds. Check ${option("include")} and ${option("exclude")}.`,
    );
  const leadsOutside = skipped.some(({ reason }) => reason === LEADS_OUTSIDE);
  const advice = leadsOutside ? ` To follow links out of it, use ${option("followLinks")}.` : "";
  return new DfrError("other", `Nothing was pushed: all that ${path} holds was skipped.${advice}`);
}

function noteLosses(job: Job, { lost }: LocalFolder): void {
  const counts = [
    [lost.links, "link"],
    [lost.emptyFolders, "empty folder"],
    [lost.modes, "file mode"],
  ] as const;
  const losses = counts.flatMap(([count, what]) => (count > 0 ? [plural(count, what)] : []));
  if (losses.length > 0)
    job.notice(`Not kept, as they would be with ${option("archive")}: ${losses.join(", ")}.`);
}
