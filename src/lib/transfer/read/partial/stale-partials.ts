import fs from "node:fs";
import path from "node:path";
import { debug, debugError } from "../../../core/log.ts";
import { temporaryName } from "../../../core/names.ts";
import { sleep } from "../../../core/time.ts";
import { createLock, lockState } from "../../../runtime/file-lock.ts";
import { absolutePath, removeQuietly } from "../../../runtime/files.ts";
import { crc32 } from "../../../runtime/hash.ts";
import { replacedFile, setMode } from "../../../runtime/permissions.ts";
import { isLinux, isProcessAlive } from "../../../runtime/platform.ts";

// A working file is named `.dfr-KEY-OWNER-SERIAL.part`. With an owner of 0, it is in use while its
// lock file is locked. Any other owner is a process number: the first release writes those, and so
// do we on a disk without locks. That release takes process 0 to be alive, and leaves our files alone.
const BY_LOCK = 0;
const WORKING_FILE = /^\.dfr-(([0-9a-f]{16})-(\d+)-[0-9a-f]+)(?:_lock)?\.(?:part|state)$/;

/** Where no lock can tell, a file that has not been written for this long is free. */
const ABANDONED_MS = 10 * 60_000;
/** A fetch in another container shows only by writing. This is how long we watch for that. */
const QUIET_MS = 2000;

const encoder = new TextEncoder();
/** By the path of the data. The value releases the lock. */
const inUseHere = new Map<string, (() => void) | undefined>();
/** It need only differ between runs, and starting the secure generator takes half a millisecond. */
const runId = Math.floor(Math.random() * 2 ** 48)
  .toString(16)
  .padStart(12, "0");
let issued = 0;

/** The two files of one partial download. No other fetch ever writes under the same names. */
export interface WorkingFiles {
  readonly data: string;
  readonly state: string;
}

interface LockedFiles extends WorkingFiles {
  readonly lock: string;
}

/** Two destinations with one key would cost each other a resume, and nothing else. */
function keyOf(destination: string): string {
  const bytes = encoder.encode(path.basename(destination));
  return hex32(crc32(bytes)) + hex32(crc32(bytes.reverse()));
}

function hex32(value: number): string {
  return value.toString(16).padStart(8, "0");
}

function newStem(destination: string, owner: number): string {
  return `${keyOf(destination)}-${owner}-${runId}${(issued++).toString(16)}`;
}

function filesOf(folder: string, stem: string): LockedFiles {
  return {
    data: folder + path.sep + temporaryName(stem, "part"),
    state: folder + path.sep + temporaryName(stem, "state"),
    lock: folder + path.sep + temporaryName(`${stem}_lock`, "state"),
  };
}

/** Names for a download, which other fetches leave alone until `doneWith` or the end of this process. */
export function newWorkingFiles(destination: string): WorkingFiles {
  const folder = path.dirname(destination);
  const locked = filesOf(folder, newStem(destination, BY_LOCK));
  const unlock = createLock(locked.lock);
  const files = unlock ? locked : filesOf(folder, newStem(destination, process.pid));
  inUseHere.set(files.data, unlock);
  return files;
}

export function doneWith({ data }: WorkingFiles): void {
  inUseHere.get(data)?.();
  inUseHere.delete(data);
}

/**
 * A name for a file that is written and renamed at once. A lock would cost more than the file, so
 * another fetch of the same destination may remove it. The rename then fails, and the caller starts again.
 */
export function briefWorkingFile(destination: string): string {
  return path.dirname(destination) + path.sep + temporaryName(newStem(destination, BY_LOCK), "part");
}

/** For each key, the owner of each stem. */
type FolderContents = Map<string, Map<string, number>>;

/** Finds the partial downloads that earlier runs left. Each folder is read once. */
export class StalePartials {
  readonly #byFolder = new Map<string, FolderContents>();

  /** Whether this destination has working files that `take` has not looked at. They may be in use. */
  has(destination: string): boolean {
    const byKey = this.#read(path.dirname(absolutePath(destination)));
    return byKey.size > 0 && byKey.has(keyOf(destination));
  }

  /** Those for this destination that no running fetch is using. Each is given out once. */
  async take(destination: string): Promise<WorkingFiles[]> {
    const folder = path.dirname(absolutePath(destination));
    const byKey = this.#read(folder);
    if (byKey.size === 0) return [];
    const key = keyOf(destination);
    const stems = [...(byKey.get(key) ?? [])];
    byKey.delete(key);
    const stale = await Promise.all(
      stems.map(async ([stem, owner]) => {
        const files = filesOf(folder, stem);
        const inUse = await isInUse(files, owner);
        debug(`The partial download ${files.data} is ${inUse ? "in use" : "free"}.`);
        if (inUse) return [];
        removeQuietly(files.lock);
        if (replacedFile(destination)) makePrivate(files.data);
        return [files];
      }),
    );
    return stale.flat();
  }

  /** For a destination that has been written without them. */
  async remove(destination: string): Promise<void> {
    for (const { data, state } of await this.take(destination)) {
      removeQuietly(data);
      removeQuietly(state);
    }
  }

  /** For a destination whose partial download this job has just left behind. */
  lookAgain(destination: string): void {
    this.#byFolder.delete(path.dirname(absolutePath(destination)));
  }

  #read(folder: string): FolderContents {
    let byKey = this.#byFolder.get(folder);
    if (byKey) return byKey;
    byKey = new Map();
    this.#byFolder.set(folder, byKey);
    try {
      for (const base of fs.readdirSync(folder)) {
        const [, stem, key, owner] = WORKING_FILE.exec(base) ?? [];
        if (key) byKey.set(key, (byKey.get(key) ?? new Map()).set(stem, Number(owner)));
      }
    } catch (error) {
      // A folder that cannot be listed may still be written to.
      debugError(`look for partial downloads in ${folder}`, error);
    }
    return byKey;
  }
}

function statOf(file: string): fs.Stats | undefined {
  return fs.lstatSync(file, { throwIfNoEntry: false });
}

function isYoungerThan(ms: number, stats: fs.Stats | undefined): stats is fs.Stats {
  return stats !== undefined && Date.now() - stats.mtimeMs < ms;
}

function isLocked({ data, state, lock }: LockedFiles): boolean {
  const stats = statOf(data) ?? statOf(state);
  // A lock by itself may be so new that its owner is about to take it, and asking would get in the way.
  if (!stats && isYoungerThan(QUIET_MS, statOf(lock))) return true;
  const answer = lockState(lock);
  return answer === "held" || (answer === "unknown" && isYoungerThan(ABANDONED_MS, stats));
}

/** The number may come from another PID namespace, so on Linux we look for signs of the writer itself. */
async function isUsedByProcess({ data }: WorkingFiles, pid: number): Promise<boolean> {
  const stats = statOf(data);
  if (!isYoungerThan(ABANDONED_MS, stats)) return false;
  if (!isLinux || stats.uid !== process.getuid?.()) return pid !== process.pid && isProcessAlive(pid);
  const { pathsOpenForWriting } = await import("../../../runtime/open-writers.ts");
  const realPath = path.join(fs.realpathSync(path.dirname(data)), path.basename(data));
  if ((await pathsOpenForWriting(realPath)).has(realPath)) return true;
  await sleep(Math.min(QUIET_MS, stats.mtimeMs + QUIET_MS - Date.now()));
  return statOf(data)?.mtimeMs !== stats.mtimeMs;
}

/** The earlier run may have let more people read it than the destination does. */
function makePrivate(file: string): void {
  const { O_RDONLY, O_NOFOLLOW, O_NONBLOCK } = fs.constants;
  try {
    const fd = fs.openSync(file, O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
    const stats = fs.fstatSync(fd);
    if (stats.isFile() && stats.nlink === 1) setMode(fd, stats.mode & 0o700);
    fs.closeSync(fd);
  } catch (error) {
    debugError(`make ${file} private`, error);
  }
}

/** In a folder that others can write to, a planted file could otherwise pass for our own. */
export function isOurs(stats: fs.Stats): boolean {
  return stats.isFile() && stats.nlink === 1 && stats.uid === (process.getuid?.() ?? stats.uid);
}

/** Removes a working file, whatever it was for, unless a running fetch is using it. Resolves to whether it has gone. */
export async function removeIfStale(file: string, { sparesNew }: { sparesNew: boolean }): Promise<boolean> {
  const [, stem, , owner] = WORKING_FILE.exec(path.basename(file)) ?? [];
  if (!stem) return false;
  const files = filesOf(path.dirname(absolutePath(file)), stem);
  // A brief working file has no lock.
  if ((sparesNew && isYoungerThan(QUIET_MS, statOf(file))) || (await isInUse(files, Number(owner))))
    return false;
  for (const each of Object.values(files)) removeQuietly(each);
  return true;
}

async function isInUse(files: LockedFiles, owner: number): Promise<boolean> {
  return inUseHere.has(files.data) || (owner === BY_LOCK ? isLocked(files) : isUsedByProcess(files, owner));
}
