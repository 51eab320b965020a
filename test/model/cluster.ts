// The real programs of one sequence. All that is done to them is also written down as shell commands.

import { execFileSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { freePort, Lab } from "../support/lab.ts";
import { WITHOUT_PRIVILEGE } from "../support/needs.ts";
import { eventually } from "../support/process.ts";
import { startRedis } from "../support/redis.ts";
import { canMount } from "../support/small-disk.ts";
import { BYTES_FUNCTION, makeTree, readFolder } from "./entries.ts";

export const TOKEN = "model-test-token";
export const LOGIN = "user:password";
export const CAN_FILL_DISKS = canMount("size=1m");
const DISK_SIZE = "2g";
const COMMAND_MS_MAX = 60_000;

const quote = (word) => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word}'`);

export class Cluster {
  /** What a person can paste into bash, with the programs on the PATH. */
  script = [];
  servers = [];
  /** Of each real port, the one that the script uses. */
  #shownPorts = new Map();
  #directoryFlags;

  constructor({ dist, store, forgets }) {
    const runtime = { command: (program) => [path.join(dist, program)] };
    const parent = fs.existsSync("/dev/shm") ? "/dev/shm" : undefined;
    this.lab = new Lab(runtime, { DFR_TOKEN: TOKEN }, parent);
    this.root = this.lab.root;
    this.store = store;
    this.forgets = forgets;
    this.note(`cd "$(mktemp -d)"; export DFR_TOKEN=${TOKEN}`);
    this.note(BYTES_FUNCTION);
  }

  note(line) {
    this.script.push(
      line.replace(/(?<=127\.0\.0\.1:)\d+/g, (port) => this.#shownPorts.get(Number(port)) ?? port),
    );
  }

  get up() {
    return this.servers.filter((server) => server.process);
  }

  get down() {
    return this.servers.filter((server) => !server.process);
  }

  async start(count, { smallDisks }) {
    this.#directoryFlags = this.forgets ? ["--away-timeout", "500ms"] : [];
    if (this.store === "redis") {
      const redis = await startRedis(this.lab);
      this.#shownPorts.set(redis.port, 6379);
      this.#directoryFlags.push("--store", redis.url, "--store-lease", "2s");
      this.note("redis-server --bind 127.0.0.1 --save '' >/dev/null & sleep 1");
    }
    this.smallDisks = smallDisks && CAN_FILL_DISKS;
    await this.#startDirectory(await freePort());
    await Promise.all(Array.from({ length: count }, () => this.addServer()));
  }

  async #startDirectory(port) {
    const { lab } = this;
    lab.directory = await lab.dfr([
      ...this.#directoryFlags,
      "--port",
      port,
      "--http-port",
      0,
      "--s3-port",
      0,
    ]);
    this.gateways = {};
    for (const [door, shown] of [
      ["native", 7450],
      ["http", 8080],
      ["s3", 8081],
    ]) {
      const real = await lab.directory.portOf(door);
      this.#shownPorts.set(real, shown);
      this.gateways[door] = `127.0.0.1:${real}`;
    }
    this.note(
      `${["dfr --http-port 8080 --s3-port 8081", ...this.#directoryFlags].join(" ")} & dfr=$!; sleep 1`,
    );
  }

  async killDirectory() {
    this.note("kill -KILL $dfr");
    await this.lab.directory.kill();
  }

  /** Resolves when the new directory has heard from every server that is up. */
  async restartDirectory() {
    if (this.lab.directory.code === undefined) await this.killDirectory();
    await this.#startDirectory(this.lab.directory.port);
    await this.untilKnown();
    this.note("sleep 2");
  }

  /** Resolves when the directory's status shows just the servers that are up. */
  untilKnown() {
    return eventually(async () => {
      const run = await this.lab.cl(["status", "--json"]);
      if (run.code !== 0) return false;
      const { servers, starting, away = [] } = run.json;
      const ports = (list) => String(list.map(({ port }) => port).sort());
      const isKnown = ports(servers) === ports(this.up.map((server) => server.process));
      const isStarted = !starting && !servers.some(({ loading }) => loading);
      const hasRoom = ({ port, freeBytes }) =>
        freeBytes > 2 ** 24 || this.up.some((server) => server.isFull && server.process.port === port);
      return (
        (isKnown && isStarted && servers.every(hasRoom) && !(this.forgets && away.length > 0)) ||
        void (await Bun.sleep(100))
      );
    }, "the directory knows which servers are up");
  }

  async addServer() {
    const number = (this.lastNumber ?? -1) + 1;
    this.lastNumber = number;
    const server = { number, name: `s${number}`, folder: this.lab.folder(`s${number}`) };
    this.servers.push(server);
    this.note(`mkdir ${server.name}`);
    if (this.smallDisks) {
      this.#system("mount", "-t", "tmpfs", "-o", `size=${DISK_SIZE},mode=755`, "none", server.name);
      this.lab.defer(() => execFileSync("umount", ["--lazy", server.folder]));
    }
    await this.startServer(server);
    return server;
  }

  async startServer(server) {
    const { number, name, folder } = server;
    const flags = ["--writable", "--user", `${LOGIN}:rw`];
    const doors = { native: ["--port", 9000], http: ["--http-port", 8000], ftp: ["--ftp-port", 2100] };
    const ports = Object.values(doors).map(([flag, first]) => `${flag} ${first + number}`);
    this.note(`fs ${[...flags, ...ports].join(" ")} ${name} & ${name}=$!; sleep 1`);
    const process = await this.lab.fs({}, [...flags, "--http-port", 0, "--ftp-port", 0], {
      folder,
      ready: false,
    });
    for (const [door, [, first]] of Object.entries(doors)) {
      const port = await process.portOf(door);
      this.#shownPorts.set(port, first + number);
      server[door] = `127.0.0.1:${port}`;
    }
    await process.said(/Registered \d+ file/);
    server.process = process;
  }

  async stopServer(server, signal) {
    this.note(`kill -${signal} $${server.name}; sleep 1`);
    const { process } = server;
    server.process = undefined;
    await process.kill(`SIG${signal}`);
  }

  emptyDisk({ name, folder }) {
    this.note(`find ${name} -mindepth 1 -delete`);
    for (const base of fs.readdirSync(folder)) fs.rmSync(path.join(folder, base), { recursive: true });
  }

  setFull(server, isFull) {
    const filler = `${server.name}/.dfr-0000000000000000-filler.state`;
    server.isFull = isFull;
    // A disk in memory can be shrunk to what it holds, but a size of 0 means no limit.
    if (isFull) this.#system("fallocate", "-l", "4096", filler);
    const { blocks, bfree, bsize } = fs.statfsSync(server.folder);
    this.#system("mount", "-o", `remount,size=${isFull ? (blocks - bfree) * bsize : DISK_SIZE}`, server.name);
  }

  #system(...words) {
    this.note(words.join(" "));
    execFileSync(words[0], words.slice(1), { cwd: this.root });
  }

  diskOf(server) {
    return readFolder(server.folder);
  }

  make(top, tree) {
    this.note(makeTree(this.root, top, tree));
  }

  /** Starts a client. `finish` resolves when it has ended, and notes how. */
  #run(program, args, { token, unprivileged } = {}) {
    const prefix = unprivileged ? WITHOUT_PRIVILEGE : [];
    const words = args.map(String);
    const command = program === "cl" ? this.lab.runtime.command("cl") : [program];
    const running = this.lab.spawn([...prefix, ...command, ...words], {
      cwd: this.root,
      env: token && { DFR_TOKEN: token.token },
    });
    const shown = [...prefix, program, ...words.filter((word) => word !== "-v" && word !== "--json")].map(
      quote,
    );
    this.note([...(token ? [`DFR_TOKEN=$(${token.command})`] : []), ...shown].join(" "));
    const line = this.script.length - 1;
    const timer = setTimeout(() => running.signal("SIGABRT"), COMMAND_MS_MAX);
    running.inBackground = () => {
      this.script[line] += " &";
    };
    running.done.then(() => {
      clearTimeout(timer);
      if (running.code !== 0) this.script[line] += `  # exit ${running.code}`;
    });
    return running;
  }

  cl(args, options) {
    return this.#run("cl", args, options);
  }

  curl(args) {
    return this.#run("curl", ["-q", "-sS", "--fail-with-body", "--noproxy", "*", ...args]);
  }

  /** A token for one job. It may read everything, so that only its right to write is in question. */
  async token({ access, prefix }) {
    const args = ["token", "--read", ".", `--${access}`, prefix, "--expire", "1h"];
    return { ...(await this.lab.ok([...args, "--json"])).json, command: `cl ${args.join(" ")}` };
  }

  async [Symbol.asyncDispose]() {
    // A disk that is full, or a kill, makes servers log faults that the other tests never expect.
    await this.lab[Symbol.asyncDispose]().catch(() => {});
  }
}
