import fs from "node:fs";
import path from "node:path";
import { debugError } from "../../core/log.ts";
import { quoted, temporaryName } from "../../core/names.ts";
import { removeQuietly } from "../../runtime/files.ts";
import { sha256Hex } from "../../runtime/hash.ts";
import type { Paths } from "../paths.ts";

/** Repair, if it is going to bring the new version here, has begun by then. */
const KEPT_MS = 120_000;

/** It is named as a partial upload, so a scan removes one that a crash has left. */
function pathOfCopy(paths: Paths, name: string): string {
  return path.join(paths.root, temporaryName(`${sha256Hex(name).slice(0, 32)}-replaced`, "upload"));
}

/** Takes an outdated file out of sight, and keeps it a moment for a delta. Returns false if it has to be deleted instead. */
export function setAside(paths: Paths, name: string): boolean {
  try {
    fs.renameSync(paths.pathOf(name), pathOfCopy(paths, name));
  } catch (error) {
    debugError(`set ${quoted(name)} aside`, error);
    return false;
  }
  setTimeout(() => dropReplacedCopy(paths, name), KEPT_MS);
  return true;
}

export function replacedCopyOf(paths: Paths, name: string): string | undefined {
  return fs.existsSync(pathOfCopy(paths, name)) ? pathOfCopy(paths, name) : undefined;
}

export function dropReplacedCopy(paths: Paths, name: string): void {
  removeQuietly(pathOfCopy(paths, name));
}
