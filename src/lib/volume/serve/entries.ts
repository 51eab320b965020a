import fs from "node:fs";
import path from "node:path";
import type { EntryRow } from "../../codec/native/entry-messages.ts";
import { diskError } from "../../core/errors.ts";
import { debugError } from "../../core/log.ts";
import { childName, isSystemLeftover, isTemporaryName, MANIFEST_BASE, quoted } from "../../core/names.ts";
import { Turns } from "../../core/time.ts";
import { STICKY, usualMode } from "../../model/entry.ts";
import { isCovered } from "../../model/order.ts";
import { isExecutable } from "../../runtime/files.ts";
import { readLinkText } from "../../runtime/links.ts";
import type { VolumeCore } from "../core.ts";
import { hidesContent } from "../scan/unreadable.ts";

export interface FolderEntries {
  /** The folder's own row comes first, if it has one. */
  readonly rows: EntryRow[];
  readonly isEmpty: boolean;
}

/**
 * What a list of files cannot tell about `top` and each folder below it: links, folders and unusual
 * modes. A link below `top` is only text, and is never followed. If `top` is a file, only its mode is told.
 */
export async function* entriesBelow(
  volume: Pick<VolumeCore, "paths" | "catalog" | "records">,
  top: string,
  { unrecorded = false } = {},
): AsyncGenerator<FolderEntries> {
  const realTop = volume.paths.resolve(top);
  if (realTop === undefined) return;
  if (unlessGone(top, () => fs.statSync(realTop).isFile())) {
    const row = unlessGone(top, () => rowOf(realTop, "", undefined));
    if (row) yield { rows: [row], isEmpty: false };
    return;
  }
  const turns = new Turns();
  const folders = [""];
  for (let folder = folders.pop(); folder !== undefined; folder = folders.pop()) {
    const realPath = path.join(realTop, folder);
    const name = folder === "" ? top : childName(top, folder);
    const found = unlessGone(name, () => readFolder(realPath));
    if (!found) continue;
    const sticky = (found.stats.mode & STICKY) !== 0 || undefined;
    const rows: EntryRow[] = [{ kind: "folder", path: folder, ...attributesOf(found.stats), sticky }];
    let isEmpty = true;
    for (const child of found.children) {
      if (turns.isOver) await turns.next();
      const relative = childName(folder, child.name);
      const childsName = childName(name, child.name);
      const entry = volume.catalog.get(childsName);
      if (
        child.isFile() &&
        entry?.settling === false &&
        (unrecorded || entry.mode === usualMode(entry.executable))
      ) {
        isEmpty = false;
        continue;
      }
      const childPath = path.join(realPath, child.name);
      if (!volume.paths.isVisible(childsName) || volume.paths.nameOf(childPath) === undefined) continue;
      isEmpty = false;
      if (child.isDirectory()) folders.push(relative);
      else if (!(unrecorded && volume.records.entryAt(childsName))) {
        const row = unlessGone(childsName, () => rowOf(childPath, relative, entry?.mtimeMs));
        if (row) rows.push(row);
      }
    }
    const isGone = name !== "" && isLeftOverFolder(volume, name, found);
    if (isGone || (unrecorded && volume.records.entryAt(name)?.mode !== undefined)) rows.shift();
    yield { rows, isEmpty };
    if (turns.isOver) await turns.next();
  }
}

/** Whether the folder is on the disk only for what is hidden in it. */
export function isLeftOver(volume: Pick<VolumeCore, "paths" | "records">, name: string): boolean {
  const listed = unlessGone(name, () => readFolder(volume.paths.pathOf(name)));
  return listed !== undefined && isLeftOverFolder(volume, name, listed);
}

/** A folder that has been removed, or whose last entry has, may be kept on the disk by what is hidden in it. */
function isLeftOverFolder(
  volume: Pick<VolumeCore, "paths" | "records">,
  name: string,
  { stats, children }: Listed,
): boolean {
  const { paths, records } = volume;
  if (children.length === 0 || records.entryAt(name)) return false;
  const wasRemoved = records.wasRemoved(name, stats);
  const isHidden = (child: fs.Dirent): boolean => {
    if (isTemporaryName(child.name)) return wasRemoved || child.name !== MANIFEST_BASE;
    const below = childName(name, child.name);
    if (!paths.isVisible(below)) return wasRemoved || isSystemLeftover(below);
    // Its entries may go a moment after the folder's own record.
    if (!child.isDirectory())
      return wasRemoved && isCovered(records.entryAt(below), records.tombstoneOf(name));
    return isLeftOver(volume, below);
  };
  // The files first, since they need no look at the disk.
  return (
    children.every((child) => child.isDirectory() || isHidden(child)) &&
    children.every((child) => !child.isDirectory() || isHidden(child))
  );
}

interface Listed {
  readonly stats: fs.Stats;
  readonly children: fs.Dirent[];
}

function readFolder(realPath: string): Listed | undefined {
  // The folder, or one above it, may have been swapped for a link since it was listed.
  if (fs.realpathSync(realPath) !== realPath) return undefined;
  const stats = fs.lstatSync(realPath);
  return stats.isDirectory()
    ? { stats, children: fs.readdirSync(realPath, { withFileTypes: true }) }
    : undefined;
}

function rowOf(realPath: string, relative: string, fileMtimeMs: number | undefined): EntryRow | undefined {
  const stats = fs.lstatSync(realPath);
  const { mode, mtimeMs } = attributesOf(stats);
  if (stats.isSymbolicLink()) {
    const target = readLinkText(realPath);
    return { kind: "link", path: relative, target, mtimeMs, fileMtimeMs };
  }
  if (!stats.isFile() || mode === usualMode(isExecutable(stats))) return undefined;
  return { kind: "file", path: relative, mode, mtimeMs };
}

function attributesOf(stats: fs.Stats): { mode: number; mtimeMs: number } {
  return { mode: stats.mode & 0o777, mtimeMs: Math.floor(stats.mtimeMs) };
}

/** What has gone, or may not be read, is left out, as the scanner leaves it out. A disk fault fails the listing. */
function unlessGone<T>(name: string, read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (hidesContent(error)) throw diskError(`list ${quoted(name)} on the server`, error);
    debugError(`list ${quoted(name)}`, error);
    return undefined;
  }
}
