import * as v from "valibot";
import { DfrError, type ErrorKind } from "../../core/errors.ts";
import { Id } from "../../core/fields.ts";

/**
 * What `cl` and `fs` tell each other beyond CM: one more string after an event's body, where a
 * stock peer does not look. `fs` sends one only to a client that has sent one.
 */

const MESSAGE_LENGTH_MAX = 500;
const KINDS = [
  "not-found",
  "busy",
  "settling",
  "changed",
  "corrupt",
  "denied",
  "unreachable",
  "other",
] as const;

const Note = v.object({
  dfr: v.literal(1),
  /** Names the bytes of the file, so that a resume cannot join two versions. */
  version: v.optional(Id),
  /** Why a transfer was refused or given up. CM itself says only "no". */
  error: v.optional(
    v.object({ kind: v.picklist(KINDS), message: v.pipe(v.string(), v.maxLength(MESSAGE_LENGTH_MAX)) }),
  ),
});
export type Note = v.InferOutput<typeof Note>;

/** Returns undefined if the text is not one of our notes. */
export function parseNote(text: string): Note | undefined {
  const result = v.safeParse(v.pipe(v.string(), v.parseJson(), Note), text);
  return result.success ? result.output : undefined;
}

export function versionNote(version?: string): Note {
  return { dfr: 1, version };
}

export function errorNote({ kind, message }: DfrError): Note {
  // The server's disk is not the client's, and has no exit code of its own there.
  const known = KINDS.find((each) => each === kind) ?? "other";
  return { dfr: 1, error: { kind: known, message: message.slice(0, MESSAGE_LENGTH_MAX) } };
}

/** The reason that the note gives, or else the one that CM alone suggests. */
export function errorOf(note: Note | undefined, kind: ErrorKind, message: string): DfrError {
  return new DfrError(note?.error?.kind ?? kind, note?.error?.message ?? message);
}
