import fs from "node:fs";
import path from "node:path";
import type { FileFacts } from "../../codec/native/file-messages.ts";
import { codeOf, DfrError, diskError } from "../../core/errors.ts";
import { STICKY } from "../../model/entry.ts";
import {
  absolutePath,
  isExecutable,
  lstatIfThere,
  removeQuietly,
  setExecutable,
  setModifiedIfAllowed,
  writeAtSync,
} from "../../runtime/files.ts";
import { createSha256 } from "../../runtime/hash.ts";
import { isMountPoint } from "../../runtime/mounts.ts";
import { defaultMode, inheritPermissions, replacedFile, setMode } from "../../runtime/permissions.ts";
import { isWindows } from "../../runtime/platform.ts";
import type { Facts } from "../files/file-table.ts";
import type { FetchResult } from "../types.ts";
import type { Attributes, Target } from "./destination.ts";
import { attributesFor } from "./destination.ts";
import { briefWorkingFile } from "./partial/stale-partials.ts";
/** How a download takes its place. Every route ends in `land`, or in `keepFile`. */

/** What is known of the bytes of a file. */
export interface Checked {
  readonly sha256: string | undefined;
  readonly verified: FetchResult["verified"];
}

/** Fails now if the file could not be written, not after a long wait. It makes the folders above it. */
export function prepareFile(file: string): void {
  try {
    const folder = path.dirname(file);
    if (!fs.existsSync(folder)) fs.mkdirSync(folder, { recursive: true });
    const existing = fs.lstatSync(file, { throwIfNoEntry: false });
    if (existing?.isFile()) refuseIrreplaceable(file, existing);
    fs.accessSync(folder, fs.constants.W_OK);
    if (existing?.isDirectory()) throw folderInTheWay();
  } catch (error) {
    throw writeError(file, error);
  }
}

/** What the rename would fail with. */
export function folderInTheWay(): Error {
  return Object.assign(new Error("a folder"), { code: "EISDIR" });
}

/** Names what is in the way, if a file stands where `file` needs a folder. */
export function writeError(file: string, error: unknown): DfrError {
  const isInTheWay = codeOf(error) === "EEXIST" || codeOf(error) === "ENOTDIR";
  for (let above = file; isInTheWay && above !== path.dirname(above); above = path.dirname(above)) {
    if (lstatIfThere(above)?.isFile())
      return new DfrError(
        "disk",
        `Cannot write ${file}: ${above} is a file, where a folder is needed. Move it or choose another name.`,
        error,
      );
  }
  return diskError(`write ${file}`, error);
}

/** The download ends in a rename, which these obstacles would refuse. */
function refuseIrreplaceable(file: string, existing: fs.Stats): void {
  if (isMountPoint(file)) throw mountPointError(file);
  const user = process.getuid?.();
  if (!user || existing.uid === user) return;
  const folder = fs.statSync(path.dirname(file));
  if ((folder.mode & STICKY) === 0 || folder.uid === user) return;
  throw new DfrError(
    "disk",
    `Cannot replace ${file}: it belongs to another user, and its folder has the sticky bit. Choose another path.`,
  );
}

function mountPointError(file: string, cause?: unknown): DfrError {
  return new DfrError(
    "disk",
    `Cannot replace ${file}: the file is a mount point (a bind mount), so nothing can be renamed over it. ` +
      "Mount its folder instead, or fetch to stdout and redirect that into the file.",
    cause,
  );
}

function oldFileOf(target: Target): fs.Stats | undefined {
  return target.fresh ? undefined : replacedFile(target.path);
}

/** Creates the file that will later land. Returns its descriptor, open to read and write. */
export function createWorkingFile(
  working: string,
  target: Target,
  fromServer: Attributes,
  old = oldFileOf(target),
): number {
  const { mode, executable } = attributesFor(target, fromServer);
  if (mode !== undefined) return fs.openSync(working, "wx+", mode | 0o600);
  // The umask applies, and no server can ask for setuid. A replacement is private until it is whole.
  return fs.openSync(working, "wx+", (executable ? 0o777 : 0o666) & (old ? 0o700 : 0o777));
}

/** For a file from `createWorkingFile` that has all its bytes. An `adopted` one was made by an earlier run, perhaps with another mode. */
export function setAttributes(
  fd: number,
  target: Target,
  fromServer: Attributes,
  { old = oldFileOf(target), adopted = false } = {},
): void {
  const { mode, executable = false, mtimeMs } = attributesFor(target, fromServer);
  if (mode !== undefined) setMode(fd, mode);
  else if (old) inheritPermissions(fd, old, executable);
  else if (adopted) setMode(fd, defaultMode(executable));
  setModifiedIfAllowed(fd, mtimeMs);
}

/**
 * The only rename into a destination. Close the file first: a network disk may report a failed write only then.
 * Throws `changed` if it is another version than the wanted one, or has gone, so that the caller starts again.
 */
export function land(working: string, target: Target, checked: Checked): void {
  const { path: file, sha256, table } = target;
  if (sha256 !== undefined && !(checked.verified === "sha256" && checked.sha256 === sha256))
    throw new DfrError("changed", `What has arrived for ${file} is not the version that is wanted.`);
  const absolute = absolutePath(file);
  try {
    fs.renameSync(working, absolute);
  } catch (error) {
    if (codeOf(error) === "EBUSY") throw mountPointError(file, error);
    if (codeOf(error) !== "ENOENT") throw writeError(file, error);
    throw new DfrError("changed", `The partial download of ${file} was taken or removed.`, error);
  }
  if (table && checked.sha256 && checked.verified !== "none")
    table.written(absolute, { sha256: checked.sha256, verified: checked.verified });
}

/** Lands a file whose bytes are all at hand, and so has nothing to resume. They have passed the check that is `verified`. */
export function writeWhole(
  target: Target,
  facts: Attributes & Partial<Checked>,
  parts: readonly Uint8Array[],
): Checked {
  let checked: Checked = { sha256: facts.sha256, verified: facts.verified ?? "crc32" };
  if (target.sha256 !== undefined && checked.verified !== "sha256") {
    const hasher = createSha256();
    for (const part of parts) hasher.update(part);
    checked = { sha256: hasher.digest("hex"), verified: "sha256" };
  }
  const working = briefWorkingFile(absolutePath(target.path));
  try {
    const old = oldFileOf(target);
    const fd = createWorkingFile(working, target, facts, old);
    try {
      writeAtSync(fd, parts, 0);
      setAttributes(fd, target, facts, { old });
    } finally {
      fs.closeSync(fd);
    }
    land(working, target, checked);
    return checked;
  } catch (error) {
    removeQuietly(working);
    throw writeError(target.path, error);
  }
}

/** What the target's table says of the file that is there. With a wanted hash, only what was hashed counts. */
export function recall({ table, sha256 }: Target, stats: fs.Stats): Facts | undefined {
  return table?.get(stats, { hashed: sha256 !== undefined });
}

export function hasAttributes(old: fs.Stats, { mtimeMs, executable = false, mode }: Attributes): boolean {
  return (
    Math.floor(old.mtimeMs) === mtimeMs &&
    (isWindows || (mode === undefined ? isExecutable(old) === executable : (old.mode & 0o7777) === mode))
  );
}

/** For a file that has the right bytes already: gives it the wanted time and mode. */
export function keepFile(
  { fd, stats }: { fd: number; stats: fs.Stats },
  target: Target,
  fromServer: Attributes,
): void {
  const { mode, executable = false, mtimeMs } = attributesFor(target, fromServer);
  if (mode !== undefined) {
    if ((stats.mode & 0o7777) !== mode) setMode(fd, mode);
  } else if (executable !== isExecutable(stats)) setExecutable(fd, executable);
  if (Math.floor(stats.mtimeMs) !== mtimeMs) setModifiedIfAllowed(fd, mtimeMs);
}

/** The result for a file that was not fetched, and has all its bytes from this machine. */
export function unchangedResult(
  { name, path }: { name: string; path: string },
  { size, mtimeMs, sha256 }: Pick<FileFacts, "size" | "mtimeMs" | "sha256">,
  verified: Checked["verified"] = "sha256",
): FetchResult {
  return {
    name,
    path,
    status: "unchanged",
    size,
    mtimeMs,
    sha256,
    verified,
    resumedBytes: 0,
    reusedBytes: size,
    wireBytes: 0,
    sources: [],
  };
}
