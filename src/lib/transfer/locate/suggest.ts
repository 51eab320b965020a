import { REMEDIES } from "../../core/advice.ts";
import { debugError } from "../../core/log.ts";
import { baseName, childName, parentName, quoted } from "../../core/names.ts";
import { closest } from "../../core/spelling.ts";
import type { Job } from "../job.ts";
import { listPage, repositoryStatus } from "./listing.ts";

/** A pattern that starts with a slash matches as in a shell, from the folder down. */
function adviceForPattern(name: string): string {
  const folder = parentName(name.slice(0, name.indexOf("*")));
  const pattern = folder === "" ? `/${name}` : name.slice(folder.length);
  const command = `${REMEDIES.fetchTreeOf} ${quoted(folder || ".")} ${REMEDIES.including} ${quoted(pattern)}`;
  return `A name is not a pattern. For all that matches, use ${command}`;
}

/** What to try instead. It reads a few pages around the name, however many names there are. */
export async function adviceForUnknown(job: Job, name: string): Promise<string> {
  try {
    const folder = parentName(name);
    const base = [...baseName(name)];
    const near = (length: number): string => childName(folder, base.slice(0, length).join(""));
    const prefixes = new Set([
      "",
      near(0),
      near(Math.ceil(base.length / 2)),
      near(base.length - 1),
      `${name}/`,
    ]);
    const pages = await Promise.all(Array.from(prefixes, (prefix) => listPage(job, { prefix })));
    const names = pages.flatMap((page) => page.files.map((file) => file.name));
    if (names.some((other) => other.startsWith(`${name}/`))) return REMEDIES.fetchFolder;
    if (name.includes("*")) return adviceForPattern(name);
    const guesses = closest(name, names);
    if (guesses.length > 0) return `Did you mean ${guesses.map(quoted).join(" or ")}?`;
    const noServer = names.length === 0 && (await repositoryStatus(job)).servers.length === 0;
    return noServer
      ? "No file server has joined the directory: start one with fs FOLDER."
      : REMEDIES.listOrWait;
  } catch (error) {
    debugError("look for similar names", error);
    return REMEDIES.listOrWait;
  }
}
