import { quoted } from "../../core/names.ts";
import type { Usage } from "../flags.ts";
import { usageError } from "../flags.ts";

/**
 * For a command that can remove or expire something. A script's unset variable gives an empty name,
 * or only a slash, and that would mean everything.
 */
export function refuseEmptyNames(
  usage: Pick<Usage, "command">,
  names: readonly (string | undefined)[],
): void {
  const empty = names.find((name) => name !== undefined && /^\/*$/.test(name));
  if (empty === undefined) return;
  throw usageError(
    usage,
    `${quoted(empty)} is no name, as when a variable is unset. ${usage.command.endsWith("rm") ? "Name what to remove" : "Write . for the top"}.`,
  );
}
