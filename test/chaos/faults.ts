/** Strikes at random. Each fault heals by itself, and counts only once it has really happened. */
export class Faults {
  counts = {};
  #healing = new Map();

  constructor({ cluster, workload, random }) {
    Object.assign(this, { cluster, workload, random });
  }

  get total() {
    return Object.values(this.counts).reduce((sum, count) => sum + count, 0);
  }

  #count(kind) {
    this.counts[kind] = (this.counts[kind] ?? 0) + 1;
  }

  #pick(items) {
    return items[Math.floor(this.random() * items.length)];
  }

  /** Most outages are short; some outlast the peer timeout and the lease. */
  #outage(victim, kind, begin, heal) {
    const ms = this.random() < 0.15 ? 2000 + this.random() * 2000 : this.random() * 400;
    if (!victim || this.#healing.has(victim)) return;
    this.#count(kind);
    const outage = Promise.try(begin)
      .then(() => Bun.sleep(ms))
      .then(heal);
    this.#healing.set(
      victim,
      outage.then(() => this.#healing.delete(victim)),
    );
  }

  #freeze(victim, kind) {
    this.#outage(
      victim,
      kind,
      () => victim.signal("SIGSTOP"),
      () => victim.signal("SIGCONT"),
    );
  }

  #restart(victim, kind) {
    this.#outage(
      victim,
      kind,
      () => victim.kill(),
      () => victim.start(),
    );
  }

  #tamper(nodes, kind) {
    const struck = () => this.#count(kind === "cut" ? "connection cut" : "connection corrupted");
    this.#pick(nodes).proxy.arm(this.#pick(["up", "down", "down"]), { kind, struck });
  }

  strike() {
    const { redis, directories, servers } = this.cluster;
    const client = this.#pick([...this.workload.running]);
    const weighted = [
      [
        3,
        () =>
          this.#outage(
            client,
            "client killed",
            () => client.kill(),
            () => {},
          ),
      ],
      [2, () => this.#freeze(client, "client frozen")],
      [2, () => this.#restart(this.#pick(servers), "server killed")],
      [2, () => this.#freeze(this.#pick(servers), "server frozen")],
      [1, () => this.#restart(this.#pick(directories), "directory killed")],
      [1, () => this.#freeze(this.#pick(directories), "directory frozen")],
      [3, () => this.#tamper(servers, "cut")],
      [6, () => this.#tamper(servers, "corrupt")],
      [1, () => this.#tamper(directories, "cut")],
      [2, () => this.#tamper(directories, "corrupt")],
      [3, () => this.workload.replaceFile() && this.#count("file replaced")],
      // What was saved comes back at the next restart: a Redis that has lost its later writes.
      [
        redis ? 0.3 : 0,
        () =>
          this.#outage(
            redis,
            "Redis restarted",
            () => redis.kill(),
            () => redis.start(),
          ),
      ],
      [redis ? 0.2 : 0, () => this.#healing.has(redis) || redis.call("SAVE").catch(() => {})],
      [redis ? 0.3 : 0, () => this.#freeze(redis, "Redis frozen")],
    ];
    let roll = this.random() * weighted.reduce((sum, [weight]) => sum + weight, 0);
    weighted.find(([weight]) => (roll -= weight) < 0)[1]();
  }

  async stop() {
    for (const { proxy } of [...this.cluster.directories, ...this.cluster.servers]) proxy.calm = true;
    await Promise.all(this.#healing.values());
  }
}
