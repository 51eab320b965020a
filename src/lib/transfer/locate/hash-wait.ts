import { within } from "../../core/time.ts";
import type { Task } from "../task.ts";
import { timeoutError } from "../task.ts";

/** The longest delay that a timer takes. */
const TIMER_MS_MAX = 2 ** 31 - 1;

/** Waits for an answer that comes once a server has hashed the file. Throws `busy` at the job's timeout. */
export async function awaitHashing<T>(
  task: Task,
  name: string,
  answer: Promise<T>,
  signal: AbortSignal,
): Promise<T> {
  task.emit({ type: "waiting", name, reason: "hashing" });
  const boxed = answer.then((value) => ({ value }));
  for (;;) {
    const outcome = await within(Math.min(Math.max(0, task.waitLeftMs), TIMER_MS_MAX), boxed, signal);
    if (outcome) return outcome.value;
    // Bytes of other files may have arrived meanwhile, which moves the timeout.
    if (task.waitLeftMs <= 0) throw timeoutError(task, name, "its server is still hashing it");
  }
}
