import { Condition } from "../../../core/condition.ts";
import { Turns } from "../../../core/time.ts";
import { SMALL_FILE_BYTES } from "./source-file.ts";

/** Files that are begun and not yet confirmed. */
const UNFINISHED_FILES_MAX = 4096;
/** For files that wait to be sent. A small one waits in memory; a large one counts as the largest small one, and holds a descriptor. */
const READ_AHEAD_BYTES = 16 * 1024 * 1024;
const TURN_MS = 2;

/**
 * Starts `send` for files far ahead of the link, so that their questions and their bytes travel in
 * batches. It calls `onRead` once its file no longer waits. After a rejection no more are started.
 */
export async function readAhead<File extends { readonly size: number }>(
  files: Iterable<File>,
  signal: AbortSignal,
  send: (file: File, onRead: () => void) => Promise<void>,
): Promise<void> {
  const progressed = new Condition();
  const turns = new Turns(TURN_MS);
  const errors: unknown[] = [];
  let unfinished = 0;
  let waitingBytes = 0;
  let isWaiting = false;
  const hasRoom = (): boolean => unfinished < UNFINISHED_FILES_MAX && waitingBytes < READ_AHEAD_BYTES;
  const waitUntil = async (done: () => boolean): Promise<void> => {
    isWaiting = true;
    await progressed.until(done);
    isWaiting = false;
  };

  for (const file of files) {
    if (!hasRoom()) await waitUntil(hasRoom);
    if (turns.isOver) await turns.next();
    if (errors.length > 0 || signal.aborted) break;
    let cost = Math.min(file.size, SMALL_FILE_BYTES);
    waitingBytes += cost;
    unfinished++;
    const onRead = (): void => {
      waitingBytes -= cost;
      cost = 0;
      if (isWaiting) progressed.notify();
    };
    const finish = (): void => {
      unfinished--;
      onRead();
    };
    send(file, onRead).then(finish, (error) => {
      errors.push(error);
      finish();
    });
  }
  await waitUntil(() => unfinished === 0);
  signal.throwIfAborted();
  if (errors.length > 0) throw errors[0];
}
