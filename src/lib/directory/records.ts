import { Command } from "../codec/native/codes.ts";
import { BATCH_CHARACTERS_MAX, BATCH_NAMES_MAX } from "../codec/native/directory-messages.ts";
import type { LookUpReply } from "../codec/native/record-messages.ts";
import { attributeBytes } from "../model/entry.ts";
import type { Session } from "../net/native/server-session.ts";
import type { Store } from "../repository/store.ts";

const REPLY_BYTES = 4 * 1024 * 1024;
const BYTES_PER_TRACE = 400;

/** Answers `look_up`. */
export async function lookUp(store: Store, names: readonly string[]): Promise<LookUpReply> {
  const { found, ...state } = await store.lookUp(names);
  let bytes = 0;
  const cut = found.findIndex((traces) => {
    if (bytes > REPLY_BYTES) return true;
    for (const { content } of traces?.copies ?? []) bytes += BYTES_PER_TRACE + attributeBytes(content);
    for (const {
      tombstone: { entry },
    } of traces?.tombstones ?? [])
      bytes += BYTES_PER_TRACE + attributeBytes(entry) + 6 * (entry?.text?.length ?? 0);
    return false;
  });
  return { ...state, found: cut < 0 ? found : found.slice(0, cut), nowMs: Date.now() };
}

/** Returns a function that asks a server to review a name. The names of one turn share a notice. */
export function reviewSender(session: Session): (name: string) => void {
  let names: string[] = [];
  let characters = 0;
  const send = (): void => {
    if (names.length > 0) session.notice(Command.review, { names });
    names = [];
    characters = 0;
  };
  return (name) => {
    if (names.length === 0) queueMicrotask(send);
    characters += name.length;
    if (names.push(name) === BATCH_NAMES_MAX || characters > BATCH_CHARACTERS_MAX) send();
  };
}
