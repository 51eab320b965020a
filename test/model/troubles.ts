// The steps that make servers, disks and the directory fail. Each returns "passed over" if it makes no sense just now.
import { difference } from "./entries.ts";
import { said, Violation } from "./judge.ts";

const PASSED_OVER = "passed over";

/** No removal reaches a file that was put by hand on a server that is away. DFR says so, and exits 5. */
const hasFilesByHand = ({ reference }) =>
  reference.entries.values().some(({ byHand }) => byHand !== undefined);

async function takeDown(player, servers, signal) {
  const { cluster } = player;
  await Promise.all(servers.map((server) => cluster.stopServer(server, signal)));
  await cluster.untilKnown();
  player.isBlind ||= cluster.forgets;
}

async function restart(player) {
  const { cluster } = player;
  // Only running servers can tell a new directory of those that are down.
  player.isBlind ||= cluster.store === "memory" && cluster.up.length === 0;
  await cluster.restartDirectory();
}

async function bringUp(player, servers) {
  for (const server of servers) await player.cluster.startServer(server);
  await player.cluster.untilKnown();
  if (player.isBlind && player.cluster.down.length === 0) await player.calm();
}

export const TROUBLES = {
  async down(player, { server: number, signal }) {
    const server = player.pick(number);
    if (player.cluster.up.length < 2 || hasFilesByHand(player) || server.isFull) return PASSED_OVER;
    await takeDown(player, [server], signal);
  },

  async up(player) {
    if (player.cluster.down.length === 0) return PASSED_OVER;
    await bringUp(player, player.cluster.down);
  },

  /** The servers that are up go down, and those that have missed their writes come back. */
  async swap(player, step) {
    const { up, down } = player.cluster;
    if (down.length === 0 || up.some(({ isFull }) => isFull)) return PASSED_OVER;
    await takeDown(player, up, "KILL");
    if (step.restart) await restart(player);
    await bringUp(player, down);
  },

  restart,

  async loseDisk(player, { server: number }) {
    if (hasFilesByHand(player)) return PASSED_OVER;
    await player.calm();
    const { cluster, reference } = player;
    const victim = player.pick(number);
    const others = cluster.up.filter((server) => server !== victim);
    await cluster.stopServer(victim, "KILL");
    for (const [name, entry] of reference.entries) {
      const survives = others.some((server) => !difference(player.has(server, name), entry));
      // Another disk may have the folder only for what is in it, and without its record.
      if (entry.kind === "folder" && Math.min(entry.copies, cluster.servers.length) < 2)
        reference.mark(name, {
          optional: true,
          mode: undefined,
          time: undefined,
          copies: 0,
          lost: "unknown",
        });
      else if (!survives) reference.mark(name, { lost: "unknown" });
    }
    cluster.emptyDisk(victim);
    await player.calm();
  },

  fillDisk(player, { server: number }) {
    const server = player.pick(number);
    // Only a write to its own server replaces a file that was put there by hand.
    if (!player.cluster.smallDisks || !server || server.isFull || hasFilesByHand(player)) return PASSED_OVER;
    player.cluster.setFull(server, true);
  },

  /** A new server takes the place of an old one. */
  async retire(player, { server: number }) {
    if (!player.isHealthy || hasFilesByHand(player)) return PASSED_OVER;
    const { cluster, reference } = player;
    if (
      reference.entries.values().some(({ copies, lost }) => copies > cluster.up.length || lost) ||
      player.setup.servers === 1
    )
      return PASSED_OVER;
    const old = player.pick(number);
    await cluster.addServer();
    await cluster.untilKnown();
    const run = await cluster.cl(["retire", old.native]).done;
    if (run.code !== 0) throw new Violation("a write fails", said(run));
    await cluster.stopServer(old, "TERM");
    cluster.servers.splice(cluster.servers.indexOf(old), 1);
    await player.calm();
  },

  /** Kills something while `run` is under way. */
  async cut(player, run, { victim, afterMs }) {
    const { cluster } = player;
    run.inBackground();
    cluster.note(`sleep ${afterMs / 1000}`);
    await Bun.sleep(afterMs);
    if (victim === "client") {
      cluster.note("kill -KILL $!");
      run.signal("SIGKILL");
    } else if (victim === "directory") {
      await cluster.killDirectory();
      await restart(player);
    } else if (cluster.up.length > 0 && !hasFilesByHand(player))
      await cluster.stopServer(player.pick(victim), "KILL");
  },
};
