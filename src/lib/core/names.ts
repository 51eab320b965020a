import { Buffer } from "node:buffer";

export const NAME_BYTES_MAX = 4096;

/** The usual disks of these systems take `A` and `a` for one name. */
export const IGNORES_CASE: boolean = process.platform === "win32" || process.platform === "darwin";

const ODD_SEGMENT = /(?:^|\/)\.{0,2}(?:\/|$)/;
const NOT_ASCII = /[\u0080-\uffff]/;
const SYSTEM_LEFTOVER = /(?:^|\/)\.(?:fuse_hidden[0-9a-f]{16}|nfs[0-9a-f]{16,24})$/i;
const TEMPORARY = /(?:^|\/)\.dfr-[0-9a-f]{16}[-\w]*\.(?:part|state|upload|hashes)(?:\/|$)/i;

/** Returns why `name` cannot be a file's name, or undefined if it can. A good name never leaves its folder. */
export function nameFault(name: string): string | undefined {
  if (name.length * 3 > NAME_BYTES_MAX && Buffer.byteLength(name) > NAME_BYTES_MAX) {
    return `a name may have at most ${NAME_BYTES_MAX} bytes`;
  }
  if (ODD_SEGMENT.test(name)) {
    return 'a name is a path below the served folder, with no leading "/" and no empty, "." or ".." part';
  }
  if (name.includes("\0") || !name.isWellFormed()) return "a name must be UTF-8 text without NUL";
  return undefined;
}

/** The same for the composed and the decomposed spelling of a name. */
export function canonicalName(name: string): string {
  return NOT_ASCII.test(name) ? name.normalize("NFC") : name;
}

/** The same for all names that some disk takes for one. */
export function foldedName(name: string): string {
  return canonicalName(name.toUpperCase().toLowerCase());
}

/** Whether `name` is that folder or lies below it. "" is the top, and `pr-10` is not within `pr-1`. */
export function isWithin(name: string, folder: string): boolean {
  return (
    folder === "" ||
    (name.startsWith(folder) && (name.length === folder.length || name[folder.length] === "/"))
  );
}

export function baseName(name: string): string {
  return name.slice(name.lastIndexOf("/") + 1);
}

/** The folder part of a name; "" is the top folder. */
export function parentName(name: string): string {
  return name.slice(0, Math.max(0, name.lastIndexOf("/")));
}

/** The folders above a name, the nearest first, without the top. */
export function foldersAbove(name: string): string[] {
  const folders: string[] = [];
  for (let folder = parentName(name); folder !== ""; folder = parentName(folder)) folders.push(folder);
  return folders;
}

/** Adds `folder` and those above it, the top too. It stops at the first that the set has. */
export function addFolders(folders: Set<string>, folder: string): void {
  for (let each = folder; !folders.has(each); each = parentName(each)) folders.add(each);
}

/** The name at `path` in a folder. "" is the folder itself. */
export function nameAt(folder: string, path: string): string {
  return path === "" ? folder : childName(folder, path);
}

/** The reverse of `nameAt`. */
export function pathIn(folder: string, name: string): string {
  return folder === "" ? name : name.slice(folder.length + 1);
}

export function childName(folder: string, base: string): string {
  return folder === "" ? base : `${folder}/${base}`;
}

export type TemporaryKind = "part" | "state" | "upload" | "hashes";

/** `key` is 16 hex digits, then any letters, digits and dashes. */
export function temporaryName(key: string, kind: TemporaryKind): string {
  return `.dfr-${key}.${kind}`;
}

/** Our own working files, which are never listed or served. */
export function isTemporaryName(name: string): boolean {
  return TEMPORARY.test(name);
}

/** The base name of the file that lists a pushed folder's version. It is a working file to all but the native protocol. */
export const MANIFEST_BASE = ".dfr-0000000000000000-manifest.state";

export function manifestNameOf(folder: string): string {
  return childName(folder, MANIFEST_BASE);
}

/** The names that the manifests of this folder and of those above it would have, the nearest first. */
export function manifestNamesOver(folder: string): string[] {
  return [manifestNameOf(folder), ...(folder === "" ? [] : manifestNamesOver(parentName(folder)))];
}

/** `parentName` gives its folder. */
export function isManifestName(name: string): boolean {
  return (
    name.endsWith(MANIFEST_BASE) && baseName(name) === MANIFEST_BASE && !isTemporaryName(parentName(name))
  );
}

const CLEARED_BASE = ".dfr-0000000000000000-cleared.state";

/** No file has this name. Its tombstone covers every entry in the folder, also on servers that nobody knows of. */
export function clearedNameOf(folder: string): string {
  return childName(folder, CLEARED_BASE);
}

export function isClearedName(name: string): boolean {
  return baseName(name) === CLEARED_BASE;
}

/** No file has this name. Its note says why a server leaves out `name`, or names below it. */
export function skippedNameOf(name: string): string {
  return childName(name, ".dfr-0000000000000000-skipped.state");
}

/** Nor this one. Its note says that the folder holds something whose name cannot be one. */
export function unnamedNameOf(folder: string): string {
  return childName(folder, ".dfr-0000000000000000-unnamed.state");
}

/** A name as messages show it: its ends are visible, and it stays on one line. */
export function quoted(name: string): string {
  return JSON.stringify(name);
}

/** What FUSE and NFS rename a removed file to while it is still open. */
export function isSystemLeftover(name: string): boolean {
  return SYSTEM_LEFTOVER.test(name);
}
