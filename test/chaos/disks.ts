import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { isTemporaryName } from "../../src/lib/core/names.ts";
import { RECORDS_BASE } from "../../src/lib/volume/table/record-log.ts";
import { sha256 } from "../support/lab.ts";

/** The folders that clients push to. */
const PUSHED = ["kept", "pushed", "removed", "set"];
/** What is put on the servers by hand. DFR keeps no copies of it, so it is spared when a disk is lost. */
const PLACED = ["big", "bigger", "late", "tree"];

/** Returns undefined if there is no such file. */
export function hashOfFile(file) {
  try {
    return sha256(fs.readFileSync(file));
  } catch (error) {
    if (error.code !== "ENOENT") throw error;
  }
}

/** The paths of the files below `folder`, relative to it, without DFR's own. */
export function filesBelow(folder) {
  return fs
    .readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => path.relative(folder, path.join(entry.parentPath, entry.name)))
    .filter((name) => !name.split("/").some(isTemporaryName));
}

function lastRecord(folder, name) {
  const log = `${folder}/${RECORDS_BASE}`;
  const lines = fs.existsSync(log) ? fs.readFileSync(log, "utf8").split("\n") : [];
  return lines.findLast((line) => line.includes(`"${name}"`))?.slice(0, 500) ?? "no record";
}

/** The pushed names that are on fewer than two disks, or that differ between disks. */
export function unrepairedNames(servers) {
  const names = new Set(servers.flatMap(({ folder }) => filesBelow(folder)));
  return [...names]
    .filter((name) => PUSHED.includes(name.split("/")[0]))
    .flatMap((name) => {
      const hashes = servers.map(({ folder }) => hashOfFile(`${folder}/${name}`)?.slice(0, 8));
      const held = hashes.filter(Boolean);
      return held.length >= 2 && new Set(held).size === 1
        ? []
        : `${name} (${hashes.map((hash) => hash ?? "none")}; ${servers.map(({ folder }) => lastRecord(folder, name))})`;
    });
}

/** Removes all that DFR has stored there, its records included. */
export function loseDisk(folder) {
  for (const name of fs.readdirSync(folder))
    if (!PLACED.includes(name)) fs.rmSync(`${folder}/${name}`, { recursive: true });
}

/** Flips a bit and leaves the file's times alone. On tmpfs, a write through a mapping that has been read does that. */
export function rot(file, random) {
  const before = fs.statSync(file);
  Bun.mmap(file)[Math.floor(random() * before.size)] ^= 1;
  assert.equal(fs.statSync(file).ctimeMs, before.ctimeMs, "rot needs the lab to be on tmpfs");
}
