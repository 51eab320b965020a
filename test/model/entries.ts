// The reference's entries as real files, and real folders read back for comparison.
import { createCipheriv, createHash } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { foldersAbove, join } from "./reference.ts";

/** The same as `bytesOf`, for a shell. */
export const BYTES_FUNCTION =
  'bytes() { { echo "v$1"; openssl enc -aes-128-ctr -K $(printf %032d $(($1 % 2))) -iv $(printf %032d 0) </dev/zero 2>/dev/null; } | head -c "$2"; }';

/** Versions of one parity differ only in their first line, so that deltas have something to find. */
export function bytesOf({ version, size }) {
  const key = Buffer.from(String(version % 2).padStart(32, "0"), "hex");
  const stream = createCipheriv("aes-128-ctr", key, Buffer.alloc(16)).update(Buffer.alloc(size));
  return Buffer.concat([Buffer.from(`v${version}\n`), stream]).subarray(0, size);
}

export const hashOfBytes = (bytes) => createHash("sha256").update(bytes).digest("hex");

const hashes = new Map();

export function hashOf(file) {
  const key = `${file.version} ${file.size}`;
  if (!hashes.has(key)) hashes.set(key, hashOfBytes(bytesOf(file)));
  return hashes.get(key);
}

const readFiles = new Map();

/** What is below `top`, by path, without DFR's working files. A file has `sha256` in place of `version`. */
export function readFolder(top, relative = "", found = new Map()) {
  const read = (action) => {
    try {
      return action();
    } catch (error) {
      // A server may be changing the folder.
      if (!["ENOENT", "ENOTDIR", "EISDIR", "EINVAL"].includes(error.code)) throw error;
    }
  };
  for (const base of read(() => fs.readdirSync(path.join(top, relative))) ?? []) {
    if (base.startsWith(".dfr-")) continue;
    const name = join(relative, base);
    const entry = read(() => readEntry(path.join(top, name)));
    if (entry) found.set(name, entry);
    if (entry?.kind === "folder") readFolder(top, name, found);
  }
  return found;
}

export function readEntry(file) {
  const stats = fs.lstatSync(file);
  const [mode, time] = [stats.mode & 0o1777, Math.round(stats.mtimeMs / 1000)];
  if (stats.isDirectory()) return { kind: "folder", mode, time };
  if (stats.isSymbolicLink()) return { kind: "link", target: fs.readlinkSync(file), time };
  // Disks are polled, and a large file is slow to hash.
  const stamp = `${file} ${stats.ino} ${stats.size} ${stats.ctimeMs}`;
  const sha256 = readFiles.get(stamp) ?? hashOfBytes(fs.readFileSync(file));
  if (stats.size > 2 ** 20) readFiles.set(stamp, sha256);
  return { kind: "file", size: stats.size, sha256, executable: (mode & 0o100) !== 0, mode, time };
}

export function describe(entry) {
  if (!entry) return "nothing";
  if (entry.kind === "link") return `a link to ${entry.target}`;
  if (entry.kind === "folder") return "a folder";
  const hash = (entry.sha256 ?? hashOf(entry)).slice(0, 8);
  return `${entry.executable ? "an executable" : "a"} file of ${entry.size} bytes (${hash})`;
}

/** Says how a real entry differs from the reference's, if it does. */
export function difference(real, wanted, { attributes = false } = {}) {
  if (describe(real) !== describe(wanted)) return `is ${describe(real)}, not ${describe(wanted)}`;
  if (!attributes || !real) return undefined;
  if (wanted.mode !== undefined && real.mode !== wanted.mode)
    return `has the mode ${real.mode.toString(8)}, not ${wanted.mode.toString(8)}`;
  if (wanted.time !== undefined && real.time !== wanted.time)
    return `has the time ${real.time}, not ${wanted.time}`;
  return undefined;
}

const timeOf = (version) => 1_600_000_000 + version;

export function fileOf({ version, size, mode }) {
  return { kind: "file", version, size, executable: (mode & 0o100) !== 0, mode, time: timeOf(version) };
}

/** A local folder, by path, with "" for itself. Of two drawn entries that cannot both exist, the first stays. */
export function treeOf({ entries, mode }) {
  const tree = new Map([["", { kind: "folder", mode, time: timeOf(0) }]]);
  for (const { path: name, ...drawn } of entries) {
    const above = foldersAbove(name).reverse();
    if (tree.has(name) || above.some((each) => (tree.get(each)?.kind ?? "folder") !== "folder")) continue;
    for (const each of above)
      if (!tree.has(each)) tree.set(each, { kind: "folder", mode: 0o755, time: timeOf(0) });
    tree.set(name, drawn.kind === "file" ? fileOf(drawn) : { ...drawn, time: timeOf(1) });
  }
  return tree;
}

/** Makes `tree` at `top`, below `root`. Returns the shell commands that do the same. */
export function makeTree(root, top, tree) {
  const commands = [`rm -rf ${top}`];
  fs.rmSync(path.join(root, top), { recursive: true, force: true });
  for (const [relative, entry] of tree) {
    const [name, file] = [join(top, relative), path.join(root, top, relative)];
    if (entry.kind === "folder") fs.mkdirSync(file);
    else if (entry.kind === "link") fs.symlinkSync(entry.target, file);
    else fs.writeFileSync(file, bytesOf(entry));
    commands.push(
      {
        folder: `mkdir ${name}`,
        link: `ln -s ${entry.target} ${name}`,
        file: `bytes ${entry.version} ${entry.size} >${name}`,
      }[entry.kind],
    );
    if (entry.kind === "link") continue;
    fs.chmodSync(file, entry.mode);
    if (entry.mode !== (entry.kind === "file" ? 0o644 : 0o755))
      commands.push(`chmod ${entry.mode.toString(8)} ${name}`);
  }
  const timed = [...tree].filter(([, { time }]) => time !== undefined);
  for (const [time, entries] of Map.groupBy(timed, ([, entry]) => entry.time)) {
    for (const [relative] of entries) fs.lutimesSync(path.join(root, top, relative), time, time);
    commands.push(`touch -hd @${time} ${entries.map(([relative]) => join(top, relative)).join(" ")}`);
  }
  return commands.join("; ");
}
