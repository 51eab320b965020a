import { execFileSync, spawnSync } from "node:child_process";
import fs from "node:fs";
import os from "node:os";

/** Whether this user may mount a file system in memory with these options. */
export function canMount(options) {
  const folder = fs.mkdtempSync(`${os.tmpdir()}/dfr-mount-`);
  const mounted = spawnSync("mount", ["-t", "tmpfs", "-o", options, "none", folder]).status === 0;
  if (mounted) execFileSync("umount", [folder]);
  fs.rmdirSync(folder);
  return mounted;
}

const realDisks = canMount("size=1m");

/**
 * A folder in which writing stops at `mebibytes`. It is a real, small file system where one can be
 * mounted. Elsewhere `prefix` caps the size of the program's files instead.
 */
export function smallDisk(lab, mebibytes) {
  const folder = lab.folder();
  if (!realDisks)
    return { folder, prefix: ["sh", "-c", `trap '' XFSZ; ulimit -f ${mebibytes * 2048}; exec "$@"`, "sh"] };
  execFileSync("mount", ["-t", "tmpfs", "-o", `size=${mebibytes}m`, "none", folder]);
  lab.defer(() => execFileSync("umount", ["--lazy", folder]));
  return { folder, prefix: [] };
}
