import fs from "node:fs";
import { bytesOf, MiB, sha256 } from "../support/lab.ts";
import { RawPeer } from "../support/raw.ts";

const SERVED = ["tree/small", "tree/other", "tree/edge", "big", "bigger"];
const SIZES = {
  "tree/small": 3000,
  "tree/other": 3000,
  "tree/edge": MiB + 1,
  big: 3 * MiB,
  bigger: 5 * MiB + 7,
};

/** The clients, and the books that their results are checked against. */
export class Workload {
  running = new Set();
  violations = [];
  /** By kind of work: how many runs ended with each exit code. */
  outcomes = {};
  /** By name: every content that it has ever been given. */
  #versions = new Map();
  /** By name: the last acknowledged content, then those tried since. */
  #pushes = new Map();
  #awaited = [];
  #serial = 0;
  #stopping = false;

  constructor({ lab, cluster, random }) {
    Object.assign(this, { lab, cluster, random });
    for (const name of SERVED) this.#publish(name, cluster.servers);
  }

  #pick(items) {
    return items[Math.floor(this.random() * items.length)];
  }

  /** Versions of a name have the same size, so that a mix of two would look whole. */
  #newVersion(name) {
    const bytes = bytesOf(SIZES[name] ?? 2 * MiB + 5, ++this.#serial);
    this.#versions.set(name, [...(this.#versions.get(name) ?? []), sha256(bytes)]);
    return bytes;
  }

  #publish(name, servers) {
    const bytes = this.#newVersion(name);
    for (const { folder } of servers) this.lab.put(folder, name, bytes);
  }

  replaceFile() {
    const name = this.#pick(SERVED);
    const { servers } = this.cluster;
    if (this.random() < 0.7) this.#publish(name, servers.slice(Math.floor(this.random() * 2)));
    else fs.writeFileSync(`${this.#pick(servers).folder}/${name}`, this.#newVersion(name), { flag: "r+" });
    if (this.#awaited.length > 0) this.#publish(this.#awaited.shift(), [this.#pick(servers)]);
    return true;
  }

  #violated(rule, detail) {
    this.violations.push(`${rule}: ${detail}`);
  }

  #checkBytes(name, bytes, only) {
    const right = only ? [only] : this.#versions.get(name);
    if (!right?.includes(sha256(bytes)))
      this.#violated("wrong bytes", `${name} was delivered as ${sha256(bytes)}`);
  }

  async #cl(kind, cwd, args, options) {
    const client = this.lab.start("cl", [...args, "--dfr", this.cluster.addresses()], { cwd, ...options });
    this.running.add(client);
    await client.done;
    this.running.delete(client);
    this.outcomes[kind] ??= {};
    this.outcomes[kind][client.code] = (this.outcomes[kind][client.code] ?? 0) + 1;
    if (
      client.code === 2 ||
      client.code === 8 ||
      /^\s+at |TypeError|is not a function|undefined/m.test(client.stderr)
    ) {
      this.#violated("a client broke down", `${args.join(" ")}: ${client.stderr}`);
    }
    return client;
  }

  /** Always to the same file, so that runs which were killed are resumed. */
  async #fetch(kind, folder, name, flags = [], only) {
    const output = `${folder}/${name.startsWith("late") ? "late" : name.replace("/", "-")}`;
    const { code } = await this.#cl(kind, folder, ["fetch", name, "-o", output, ...flags]);
    if (code === 0) this.#checkBytes(name, fs.readFileSync(output), only);
    return code;
  }

  async #push(folder, name) {
    const input = this.#newVersion(name);
    const hash = sha256(input);
    this.#pushes.get(name)?.push(hash);
    const run = await this.#cl(
      "push",
      folder,
      ["push", "-", name, "--json", "--copies", this.#pick([1, 2])],
      { input, env: { TMPDIR: folder } },
    );
    if (run.code !== 0) return;
    this.#pushes.set(name, [hash]);
    for (const { folder, proxy } of this.cluster.servers) {
      const stored = fs.existsSync(`${folder}/${name}`) && sha256(fs.readFileSync(`${folder}/${name}`));
      if (run.json[0].servers.includes(proxy.address) && stored !== hash)
        this.#violated("lost push", `${name} is not on ${proxy.address}`);
    }
  }

  /** Clients that never ask the directory, so that only the server's own count holds them back. */
  async #gatecrash() {
    const { port } = this.#pick(this.cluster.servers).lives.at(-1);
    const visit = async () => {
      const peer = await RawPeer.connect(this.lab, port);
      const reply = await peer.ask(7, { name: "big" });
      if (reply?.code === 11) this.#checkBytes("big", reply.bytes);
      await peer.close();
    };
    await Promise.allSettled([visit(), visit(), visit()]);
  }

  async #work(index) {
    const folder = this.lab.folder();
    const jobs = [
      () => this.#fetch("fetch", folder, this.#pick(SERVED)),
      () => this.#fetch("share", folder, this.#pick(["big", "bigger"]), ["--share", "--linger", 1]),
      () => this.#push(folder, `pushed/${index}`),
      () => this.#fetch("fetch", folder, this.#pick([...SERVED, ...this.#pushes.keys()])),
      () => {
        this.#awaited.push(`late/${++this.#serial}`);
        return this.#fetch("wait", folder, this.#awaited.at(-1), ["--wait"]);
      },
      async () => {
        const name = this.#pick(SERVED);
        const hash = this.#versions.get(name).at(-1);
        await this.#fetch("--sha256", folder, name, ["--sha256", hash], hash);
        const streamed = await this.#cl("stdout", folder, ["fetch", name, "-o", "-"]);
        if (streamed.code === 0) this.#checkBytes(name, streamed.bytes);
        if ((await this.#cl("tree", folder, ["fetch", "-r", "tree"])).code !== 0) return;
        for (const each of SERVED.filter((served) => served.startsWith("tree/"))) {
          if (fs.existsSync(`${folder}/${each}`))
            this.#checkBytes(each, fs.readFileSync(`${folder}/${each}`));
        }
      },
    ];
    while (!this.#stopping) {
      await (index === 0 ? this.#gatecrash() : jobs[index % jobs.length]());
      await Bun.sleep(this.random() * 600);
    }
  }

  start(clients) {
    this.workers = Promise.all(Array.from({ length: clients }, (_, index) => this.#work(index)));
  }

  /** Starts no more, and gives the waiting ones their files. */
  stop() {
    this.#stopping = true;
    for (const name of this.#awaited.splice(0)) this.#publish(name, this.cluster.servers.slice(0, 1));
    return this.workers;
  }

  /** In calm, everything can be fetched, and no name is older than its last acknowledged push. */
  async audit() {
    const folder = this.lab.folder();
    for (const name of [...SERVED, ...this.#pushes.keys()]) {
      const run = await this.#cl("audit", folder, ["fetch", name, "-o", "-"]);
      if (run.code !== 0) this.#violated("no recovery", run.stderr);
      else if (!(this.#pushes.get(name) ?? this.#versions.get(name)).includes(sha256(run.bytes))) {
        this.#violated(this.#pushes.has(name) ? "lost push" : "wrong bytes", `${name} has gone back`);
      }
    }
  }
}
