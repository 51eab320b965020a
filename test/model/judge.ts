// Compares what the programs gave with the reference. Each function returns a `Violation`, or nothing.
import { describe, difference, hashOf } from "./entries.ts";
import { foldersAbove, isWithin, join, relativeTo, resolve } from "./reference.ts";

/** `rule` is one short phrase. A shrunk sequence must break the same rule. */
export class Violation extends Error {
  constructor(rule, detail) {
    super(`${rule}: ${detail}`);
    this.rule = rule;
  }
}

export const said = (run) =>
  `exit ${run.code}, ${JSON.stringify(
    run.stderr
      .replace(/^.*\bdebug\b.*\n/gim, "")
      .trim()
      .slice(-400),
  )}`;

const RETRY =
  /^.*(?:failed its check|Trying .* again|afresh| failed for |Going round again|Trouble with|Could not fetch a block).*$/m;

/** For a command that ran with -v while nothing was wrong. */
export function judgeRetries(run) {
  const [line] = RETRY.exec(run.stderr) ?? [];
  return line && new Violation("something was tried twice", line);
}

/** Through a link, a name is served only where one server has both the link and the file. */
function mustBeReadable(reference, name, { servers }) {
  if (!reference.isThroughLink(name)) return true;
  return servers === 1 && !isWithin(name, resolve(reference.entries, name) ?? "");
}

/** The names that a plain read of `folder` must give. */
export function filesBelow(reference, folder, setup) {
  const names = reference.leavesWithin(folder).flatMap(([name, entry]) => {
    if (entry.kind === "file") return [name];
    const real = resolve(reference.entries, name);
    if (real === undefined || isWithin(name, real)) return [];
    const files = reference.within(real).filter(([, { kind, lost }]) => kind === "file" && !lost);
    return files.map(([each]) => join(name, relativeTo(real, each)));
  });
  return names.filter((name) => mustBeReadable(reference, name, setup));
}

function wrongEntry(name, wrong, real, wanted) {
  const kind = (wanted ?? real).kind;
  const rule = !real ? `a ${kind} is missing` : !wanted ? `a removed ${kind} is there` : `a ${kind} is wrong`;
  return new Violation(rule, `${name} ${wrong}`);
}

/** For a read of one name. `real` is undefined if it failed. */
export function judgeFile(reference, name, real, { setup, isHealthy, why }) {
  const wanted = reference.fileAt(name);
  if (real && wanted?.lost) return new Violation("a lost file is served", `${name} is ${describe(real)}`);
  if (real) {
    const wrong = difference({ ...real, executable: real.executable ?? wanted?.executable }, wanted);
    return wrong && wrongEntry(name, wrong, real, wanted);
  }
  const mustWork = wanted && !wanted.lost && isHealthy && mustBeReadable(reference, name, setup);
  return mustWork ? new Violation("a read fails", `${name}: ${why}`) : undefined;
}

/** For `cl ls --json`. */
export function judgeListing(reference, rows, { setup, isHealthy, isCalm }) {
  for (const { name, sha256, size, outdated } of rows) {
    const wanted = reference.fileAt(name);
    const isRight =
      wanted && !wanted.lost && size === wanted.size && (sha256 ?? hashOf(wanted)) === hashOf(wanted);
    if (
      outdated &&
      isHealthy &&
      isCalm &&
      wanted?.byHand === undefined &&
      wanted &&
      !reference.isThroughLink(name)
    )
      return new Violation("a listing is wrong", `${name} has an outdated copy after a calm`);
    if (!isRight && !outdated && (isHealthy || wanted))
      return new Violation(
        "a listing is wrong",
        `${name} is listed with ${size} bytes, and is ${describe(wanted)}`,
      );
  }
  const isMissing = (name) => !reference.fileAt(name).lost && !rows.some((row) => row.name === name);
  const missing = isHealthy ? filesBelow(reference, "", setup).find(isMissing) : undefined;
  return missing && new Violation("a listing is wrong", `${missing} is not listed`);
}

/**
 * For a fetch of a folder. `before` and `after` are the destination's entries, by path.
 * `options` are those of the step.
 */
export function judgeFolder(reference, folder, { run, before, after }, options) {
  const { archive, setup, isHealthy } = options;
  const entries = reference.within(folder);
  const lost = entries.filter(([, entry]) => entry.lost);
  for (const [name, entry] of lost) {
    const path = relativeTo(folder, name);
    if (entry.lost === "known" && before.get(path)?.kind === "file" && !after.has(path))
      return new Violation("a lost file is removed from a mirror", `${name}: ${said(run)}`);
  }
  const wanted = archive
    ? entries.filter(([, entry]) => !entry.optional && !entry.lost).map(([name]) => name)
    : filesBelow(reference, folder, setup).filter((name) => !reference.fileAt(name).lost);

  for (const [path, old] of options.delete ? [] : before) {
    const isReplaced = [path, ...foldersAbove(path)].some(
      (each) => after.has(each) && after.get(each).kind !== "folder",
    );
    if (!after.has(path) && !isReplaced && old.kind !== "folder")
      return new Violation("a fetch without --delete removes something", join(folder, path));
  }
  if (typeof run.code !== "number" && !options.races) return new Violation("a fetch dies", said(run));
  if (run.code !== 0) {
    for (const [path, real] of after) {
      const isKnown =
        describe(real) === describe(before.get(path)) ||
        !difference(real, reference.fileAt(join(folder, path)));
      if (real.kind === "file" && !isKnown && isHealthy && !options.races)
        return new Violation("a failed fetch leaves a wrong file", `${join(folder, path)}: ${said(run)}`);
    }
    const mayBeInTheWay = !options.delete && before.size > 0 && run.code === 8;
    const mustWork = isHealthy && wanted.length > 0 && lost.length === 0 && !mayBeInTheWay;
    return mustWork ? new Violation("a read fails", `${folder}: ${said(run)}`) : undefined;
  }
  const [knownLoss] = lost.find(([, entry]) => entry.lost === "known") ?? [];
  if (knownLoss) return new Violation("a loss goes unnoticed", `${knownLoss} is lost: ${said(run)}`);
  if (
    entries.length === 0 &&
    !reference.pushed.keys().some((each) => isWithin(each, folder)) &&
    folder !== ""
  )
    return new Violation("a folder that does not exist is fetched", `${folder}: ${said(run)}`);

  const entryAt = (name) => (archive ? reference.entries.get(name) : reference.fileAt(name));
  for (const name of wanted) {
    const real = name === folder ? options.top : after.get(relativeTo(folder, name));
    const wrong = difference(real, entryAt(name), { attributes: archive });
    if (wrong) return wrongEntry(name, wrong, real, entryAt(name));
  }
  for (const [path, real] of after) {
    const name = join(folder, path);
    if (wanted.includes(name) || (!options.delete && describe(before.get(path)) === describe(real))) continue;
    const isImplied = archive
      ? reference.within(name).length > 0
      : after.keys().some((each) => foldersAbove(each).includes(path));
    if (real.kind === "folder" && isImplied) continue;
    const wrong = difference(real, entryAt(name));
    if (wrong) return wrongEntry(name, wrong, real, entryAt(name));
  }
  return undefined;
}

/** For a fetch that names a digest, or reports one. `version` has the pushed folder and its entries, by path. */
export function judgeDigest(version, folder, { before, after }, { archive, delete: deletes }) {
  const files = new Map(
    [...version.entries]
      .map(([path, entry]) => [join(version.folder, path), entry])
      .filter(([name, { kind }]) => isWithin(name, folder) && kind !== "folder")
      .map(([name, entry]) => [relativeTo(folder, name), entry]),
  );
  const isLinked = (path) =>
    !archive && [path, ...foldersAbove(path)].some((each) => files.get(each)?.kind === "link");
  for (const path of new Set([...files.keys(), ...after.keys()])) {
    const real = after.get(path);
    const isOld = !files.has(path) && !deletes && describe(before.get(path)) === describe(real);
    if (isOld || isLinked(path) || (real?.kind === "folder" && !files.has(path))) continue;
    const wrong = difference(real, files.get(path), { attributes: archive });
    if (wrong) return new Violation("a digest is given for other files", `${join(folder, path)} ${wrong}`);
  }
  return undefined;
}

/** `disks` has the entries of each server that is up. With `isWhole`, that is every server, and none is full. */
export function judgeDisks(reference, disks, { isWhole }) {
  for (const [server, disk] of disks) {
    for (const [name, real] of disk) {
      const wanted = reference.entries.get(name);
      // DFR leaves the older copies of a file that was changed by hand.
      if (real.kind === "folder" || (wanted?.byHand ?? server.number) !== server.number) continue;
      const wrong = difference(real, wanted);
      if (wrong)
        return new Violation(`a stale ${real.kind} stays on a disk`, `${server.name}/${name} ${wrong}`);
    }
  }
  for (const [name, wanted] of isWhole ? reference.entries : []) {
    const copies = [...disks.values()].filter((disk) => !difference(disk.get(name), wanted)).length;
    if (wanted.lost || copies >= Math.min(wanted.copies, disks.size)) continue;
    const rule =
      copies === 0 ? `a ${wanted.kind} is gone from every disk` : `a ${wanted.kind} is short of copies`;
    return new Violation(rule, `${name}, ${describe(wanted)}, has ${copies} of ${wanted.copies} copies`);
  }
  return undefined;
}
