import fs from "node:fs";
import path from "node:path";

/** What `rsync -a` keeps of each entry below `top`, by path, with times to the millisecond. It is for small files. */
export function stateOf(top, relative = "") {
  const entries = fs.readdirSync(path.join(top, relative)).flatMap((base) => {
    const name = path.join(relative, base);
    const file = path.join(top, name);
    const stats = fs.lstatSync(file);
    const [mode, time] = [(stats.mode & 0o7777).toString(8), Math.floor(stats.mtimeMs)];
    if (stats.isSymbolicLink()) return [[name, `link to ${fs.readlinkSync(file)} at ${time}`]];
    if (stats.isFile()) return [[name, `file ${mode} at ${time}: ${fs.readFileSync(file, "utf8")}`]];
    return [[name, `folder ${mode} at ${time}`], ...Object.entries(stateOf(top, name))];
  });
  return Object.fromEntries(entries);
}
