import fs from "node:fs";
import { debugError } from "../../../core/log.ts";
import { forEachConcurrently } from "../../../core/tasks.ts";
import { Turns } from "../../../core/time.ts";
import { openSeed } from "../../delta/seed-files.ts";
import { ServerFinder } from "../../locate/server-finder.ts";
import type { Task } from "../../task.ts";
import type { FetchResult } from "../../types.ts";
import type { Destination, KnownFile, PlannedFile } from "../destination.ts";
import { isKnown } from "../destination.ts";
import { keepFile, recall, unchangedResult } from "../landing.ts";
import { hashOpenFile, type LocalContents } from "./local-contents.ts";

const FILES_AT_ONCE = 4;

interface Context {
  readonly into: Destination;
  readonly local: LocalContents;
  readonly dryRun: boolean;
}

/** Reports the files that have the right bytes already, and resolves to the others. */
export async function skipUnchanged(
  task: Task,
  files: readonly PlannedFile[],
  context: Context,
): Promise<readonly PlannedFile[]> {
  const mayBeSame = (file: PlannedFile): file is KnownFile =>
    isKnown(file) && file.oldSize === file.content.size;
  const candidates = files.filter(mayBeSame);
  if (candidates.length === 0) return files;
  const changed = new Set<PlannedFile>();
  const turns = new Turns();
  await forEachConcurrently(candidates, FILES_AT_ONCE, async (file) => {
    if (turns.isOver) await turns.next();
    task.signal.throwIfAborted();
    const result = await keepIfSame(task, file, context).catch((error) =>
      debugError(`compare ${file.path}`, error),
    );
    if (result) context.into.done(file, result);
    else changed.add(file);
  });
  return files.filter((file) => !mayBeSame(file) || changed.has(file));
}

/** Only the hash can tell: builds often give different bytes the same size and time. */
async function keepIfSame(
  task: Task,
  file: KnownFile,
  { local, dryRun }: Context,
): Promise<FetchResult | undefined> {
  const { name, path } = file;
  const content = file.content.sha256
    ? file.content
    : await new ServerFinder(task, { name, listed: true }).describe(task.signal);
  const old = content && openSeed(path);
  if (!old) return undefined;
  try {
    const readAtMs = Date.now();
    const known = recall(file, old.stats);
    const { sha256, verified } = known ?? {
      sha256: await hashOpenFile(old.fd, old.size, task.signal),
      verified: "sha256" as const,
    };
    task.bytesMoved();
    if (sha256 !== content.sha256) return void local.add(sha256, path);
    if (dryRun) return unchangedResult(file, content, verified);
    if (!known) file.table?.set(old.stats, { sha256, verified }, readAtMs);
    keepFile(old, file, content);
    if (task.stalePartials.has(path)) await task.stalePartials.remove(path);
    return unchangedResult(file, content, verified);
  } finally {
    fs.closeSync(old.fd);
  }
}
