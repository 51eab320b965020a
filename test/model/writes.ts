// The steps that change the repository. Each returns "passed over" if it makes no sense just now.
import fs from "node:fs";
import path from "node:path";
import { ftpCommands, isGateway, reach } from "./doors.ts";
import { difference, fileOf, treeOf } from "./entries.ts";
import { flagsOf, READS } from "./reads.ts";
import { foldersAbove, parentOf, Reference } from "./reference.ts";

const PASSED_OVER = "passed over";

/** Whether the outcome depends on entries that DFR cannot see, or that it is free to have forgotten. */
function isUnknowable({ isBlind, reference, cluster }, step, outcome) {
  const near = [
    ...reference.within(step.name),
    ...foldersAbove(step.name).map((name) => [name, reference.entries.get(name)]),
  ];
  if (outcome.refused && near.some(([, entry]) => entry?.lost === "unknown")) return true;
  // A directory that restarts forgets what a server that is down holds.
  if (outcome.refused && step.cut && cluster.down.length > 0) return true;
  // So does one that gives up the server which the cut has killed.
  if (outcome.refused && typeof step.cut?.victim === "number" && cluster.forgets) return true;
  if (!isBlind) return false;
  const { ifAbsent, token, include, exclude, expire, cut, race } = step;
  return Boolean(outcome.refused || ifAbsent || token || include || exclude || expire || cut || race);
}

async function termsOf(player, step) {
  const { flags, expires } = player.expiryOf(step.expire);
  return {
    flags: [...flags, ...flagsOf(step, ["copies", "ifAbsent", "delete", "include", "exclude"])],
    terms: { ...step, expires: expires ?? undefined, isBlind: player.isBlind },
    expires,
    token: step.token && (await player.cluster.token(step.token)),
  };
}

function makeFile(player, drawn) {
  const file = fileOf(drawn);
  player.cluster.make("file", new Map([["", { ...file, time: undefined }]]));
  return { ...file, mode: undefined, time: undefined };
}

/** A door changes only its own server, and so cannot replace what was put on another by hand. */
function doorServer(player, step, test = () => true) {
  const byHand = player.reference.within(step.name).flatMap(([, entry]) => entry.byHand ?? []);
  return player.pick(
    step.server,
    (server) => byHand.every((number) => number === server.number) && test(server),
  );
}

const hasFolderOf = (player, name) => (server) =>
  parentOf(name) === "" || player.has(server, parentOf(name))?.kind === "folder";

const hasCurrent = (player, name) => (server) =>
  !difference(player.has(server, name), player.reference.entries.get(name));

/** The first part of a name is its bucket, which must hold a file. */
function hasBucket({ reference }, name) {
  const bucket = name.split("/")[0];
  const isFile = ([each, entry]) => each !== bucket && entry.kind === "file" && !entry.lost;
  return name !== bucket && reference.within(bucket).some(isFile);
}

export const WRITES = {
  async push(player, step) {
    player.writes.unshift(step);
    const { flags, terms, expires, token } = await termsOf(player, step);
    const outcome = player.reference.putFile(step.name, makeFile(player, step.file), terms);
    if (isUnknowable(player, step, outcome)) return PASSED_OVER;
    const start = () => player.cluster.cl(["push", "-v", "file", step.name, ...flags], { token });
    await player.write(outcome, start, { ...step, expires });
  },

  async pushTree(player, step) {
    player.writes.unshift(step);
    const { cluster, reference } = player;
    const tree = treeOf(step.tree);
    const isUnreadable = (entry) => entry.kind === "file" && entry.version === step.unreadable;
    const { flags, terms, expires, token } = await termsOf(player, step);
    const outcome = reference.putTree(step.name, tree, terms);
    const { sent, skipped } = Reference.sentOf(tree, terms);
    // Without a filter and without -a, a push of no files is allowed, and says little.
    const isEmpty =
      !sent.keys().some((each) => each !== "") && !step.include && !step.exclude && skipped.length === 0;
    // Links that are skipped spare their names from --delete, as filters do.
    const spares = step.delete && skipped.length > 0 && player.isBlind;
    if (isEmpty || spares || isUnknowable(player, step, outcome)) return PASSED_OVER;
    cluster.make(
      "tree",
      new Map([...tree].map(([name, entry]) => [name, isUnreadable(entry) ? { ...entry, mode: 0 } : entry])),
    );

    const judgeRace =
      step.race &&
      !step.cut &&
      !expires &&
      READS.beginRace(player, { ...step.race, name: step.name }, outcome);
    if (judgeRace) await Bun.sleep(step.race.afterMs);
    const args = ["push", "-v", "--json", step.archive ? "-a" : "-r", "tree", step.name, ...flags];
    const start = () => cluster.cl(args, { token, unprivileged: step.unreadable !== undefined });
    const run = await player.write(outcome, start, { ...step, expires });
    const digest = run?.json.find((row) => row.digest)?.digest;
    if (digest) {
      // The same entries have the same digest in any folder.
      const folders = [step.name, ...(player.versions.get(digest)?.folders ?? [])];
      player.versions.delete(digest);
      player.versions.set(digest, { folder: step.name, folders, entries: sent });
      const version = player.reference.pushed.get(step.name);
      if (version) version.digest = digest;
    }
    if (judgeRace) await judgeRace(run !== undefined);
  },

  /** An earlier push again: the same bytes, or bytes that have been replaced since. */
  repeat(player, { back }) {
    const earlier = player.writes[back % player.writes.length];
    return earlier
      ? WRITES[earlier.kind](
          player,
          player.fit({ ...earlier, cut: undefined, race: undefined, expire: undefined }),
        )
      : PASSED_OVER;
  },

  async remove(player, step) {
    const outcome = player.reference.remove(step.name, step);
    if (isUnknowable(player, step, outcome)) return PASSED_OVER;
    const token = step.token && (await player.cluster.token(step.token));
    const start = () =>
      player.cluster.cl(["rm", "-v", ...flagsOf(step, ["recursive"]), step.name], { token });
    await player.write(outcome, start, { cut: step.cut, needsRoom: false });
  },

  async keep(player, step) {
    const { reference, cluster } = player;
    const isUnsure = reference.within(step.name).some(([, entry]) => entry.lost || entry.optional);
    // With a server away, cl keep changes what it can reach, and names the rest.
    if (isUnsure || !player.isHealthy || (!step.copies && !step.expire)) return PASSED_OVER;
    const { flags, expires, token } = await termsOf(player, step);
    const outcome = reference.keep(step.name, { ...step, expires });
    await player.write(outcome, () => cluster.cl(["keep", "-v", step.name, ...flags], { token }), {
      expires,
    });
  },

  async doorPut(player, drawn) {
    const { door, name } = drawn;
    const step = door === "ftp" ? { ...drawn, token: undefined, ifAbsent: undefined } : drawn;
    const { cluster, reference } = player;
    // FTP makes no folders for a file, and puts none in the place of a folder, or of a link to one.
    const fitsFtp = (server) =>
      hasFolderOf(player, name)(server) && (player.has(server, name)?.kind ?? "file") === "file";
    const server = doorServer(player, step, door === "ftp" ? fitsFtp : undefined);
    const { terms, token } = await termsOf(player, step);
    const outcome = reference.putFile(name, makeFile(player, { ...step.file, mode: 0o644 }), terms);
    if (!server || (door === "s3" && !hasBucket(player, name)) || isUnknowable(player, step, outcome))
      return PASSED_OVER;
    const condition = step.ifAbsent ? ["-H", "If-None-Match: *"] : [];
    await player.write(outcome, () =>
      cluster.curl(["-T", "file", ...condition, ...reach(cluster, door, server, name, token)]),
    );
  },

  async doorRemove(player, drawn) {
    const { door, name } = drawn;
    const step = door === "ftp" ? { ...drawn, token: undefined } : drawn;
    const { cluster, reference } = player;
    const entry = reference.entries.get(name);
    const outcome = reference.remove(name, step);
    const server = player.pick(step.server, entry && !isGateway(door) ? hasCurrent(player, name) : undefined);
    const isOdd = entry?.lost || entry?.byHand !== undefined || (door === "s3" && !hasBucket(player, name));
    // FTP shows a link as what it leads to.
    const isHidden = door === "ftp" && entry?.kind === "link" && !reference.fileAt(name);
    // S3 keeps a bucket that loses its last key, with a marker file.
    const emptiesBucket = door === "s3" && outcome.after && !hasBucket({ reference: outcome.after }, name);
    if (
      !server ||
      isOdd ||
      isHidden ||
      emptiesBucket ||
      player.isBlind ||
      isUnknowable(player, step, outcome)
    )
      return PASSED_OVER;
    const token = step.token && (await cluster.token(step.token));
    const args =
      door === "ftp"
        ? ftpCommands(server, `DELE ${name}`)
        : ["-X", "DELETE", ...reach(cluster, door, server, name, token)];
    // S3 answers 204 for a key that is not there, and a server may still have a copy that has just been removed elsewhere.
    const isLate = !isGateway(door) && !entry && !step.token && player.has(server, name) !== undefined;
    const expected =
      (door === "s3" || isLate) && outcome.refused ? { after: reference, either: true } : outcome;
    if (door === "ftp") expected.after?.mayKeepFoldersAbove(name);
    await player.write(expected, () => cluster.curl(args), { needsRoom: false });
  },

  async ftpRename(player, step) {
    const { name, to } = step;
    const { cluster, reference } = player;
    const entry = reference.entries.get(name);
    const isPlain = (each) =>
      reference
        .within(each)
        .every(([, { kind, lost, byHand }]) => kind === "file" && !lost && byHand === undefined);
    if (entry?.kind !== "file" || name === to || !isPlain(name) || !isPlain(to) || player.isBlind)
      return PASSED_OVER;
    const fits = (server) =>
      hasCurrent(player, name)(server) &&
      hasFolderOf(player, to)(server) &&
      player.has(server, to)?.kind !== "folder";
    const server = player.pick(step.server, fits);
    if (!server || entry.expires) return PASSED_OVER;
    const put = reference.putFile(to, { ...entry, mode: undefined, time: undefined }, { copies: 1 });
    if (isUnknowable(player, { name: to }, put)) return PASSED_OVER;
    const outcome = put.after?.remove(name) ?? put;
    outcome.after?.mayKeepFoldersAbove(name);
    await player.write(outcome, () => cluster.curl(ftpCommands(server, `RNFR ${name}`, `RNTO ${to}`)));
  },

  async editByHand(player, step) {
    const { name } = step;
    const { cluster, reference } = player;
    const old = reference.within(name);
    const isPlain = old.every(
      ([each, entry]) => each === name && entry.kind === "file" && !entry.expires && !entry.lost,
    );
    const server = doorServer(player, step, hasFolderOf(player, name));
    if (!server || !isPlain || !player.isHealthy || reference.leafAbove(name)) return PASSED_OVER;
    // Repair may still be placing the old version.
    await player.untilDisksAreRight([reference]);
    const file = makeFile(player, step.file);
    cluster.note(`cp file ${server.name}/.draft; mv ${server.name}/.draft ${server.name}/${name}; sleep 1`);
    const draft = path.join(server.folder, ".dfr-0000000000000000-draft.part");
    fs.copyFileSync(path.join(cluster.root, "file"), draft);
    // The kernel's clock for files lags a little, and the last write may rank just ahead of the clock.
    await Bun.sleep(20);
    fs.utimesSync(draft, new Date(), new Date());
    fs.renameSync(draft, path.join(server.folder, name));
    player.reference = reference.putFile(name, { ...file, byHand: server.number }, { copies: 1 }).after;
    await player.until(() => READS.everything(player));
  },

  /** From one server's disk, or from all. */
  async deleteByHand(player, step) {
    const { name } = step;
    const { cluster, reference } = player;
    const entry = reference.entries.get(name);
    if (
      entry?.kind !== "file" ||
      entry.lost ||
      entry.byHand !== undefined ||
      entry.expires ||
      !player.isHealthy
    )
      return PASSED_OVER;
    await player.untilDisksAreRight([reference]);
    await READS.everything(player);
    const holders = cluster.up.filter((server) => player.has(server, name));
    const victims =
      step.server === undefined || entry.copies === 1 ? holders : [holders[step.server % holders.length]];
    cluster.note(`rm ${victims.map((server) => `${server.name}/${name}`).join(" ")}; sleep 2`);
    for (const server of victims) fs.unlinkSync(path.join(server.folder, name));
    if (victims.length === holders.length) reference.mark(name, { lost: "known" });
    await player.untilDisksAreRight([reference]);
    await player.until(() => READS.list(player));
    await READS.everything(player);
  },
};
