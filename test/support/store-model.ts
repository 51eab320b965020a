import assert from "node:assert/strict";
import { isDeepStrictEqual } from "node:util";
import fc from "fast-check";
import { OFFER_MS } from "../../src/lib/repository/store.ts";

/** The copies that a client may be sent to, or why there are none, as docs/protocol.md gives the rule. */
function fittingCopies(all, { name, sha256, avoid = [], spare }) {
  const spelledAlike = all.filter((copy) => copy.name === name);
  const copies = spelledAlike.length > 0 ? spelledAlike : all;
  if (copies.length === 0) return "unknown";
  const whole = copies.filter(({ settling }) => !settling);
  const isAllowed = ({ server }) => !avoid.includes(server);
  const withHash = (hash) => whole.filter(({ content }) => content?.sha256 === hash);
  let right;
  if (sha256) {
    right = withHash(sha256);
    if (!spare && !right.some(isAllowed)) right.push(...withHash(undefined));
    if (right.length === 0) return whole.length < copies.length ? "settling" : "mismatch";
  } else {
    if (whole.length < copies.length) return "settling";
    const order = ({ content }) => `${content.mtimeMs.toFixed(4)} ${content.sha256 ?? ""}`;
    const [newest] = whole.filter(({ content }) => content).sort((a, b) => (order(a) < order(b) ? 1 : -1));
    const current = newest?.content.sha256 ? withHash(newest.content.sha256) : [newest];
    // A server of the base protocol tells nothing of its copy, so that is never ruled out.
    right = whole.filter((copy) => !copy.content || current.includes(copy));
  }
  return right.some(isAllowed) ? right.filter(isAllowed) : "avoided";
}

/**
 * The repository as plain lists that are searched whole. By construction it grants no slot over a
 * limit, leaks none, leaves none free that a waiter could use, and serves waiters in order. A store
 * must match it after every step. Where a store has a free choice, `choose` tries each option.
 */
class Model {
  constructor(state, choose) {
    this.state = state;
    this.choose = choose;
    this.notified = [];
  }

  used(copy) {
    return copy.busy + this.state.slots.filter((slot) => slot.copy === copy.id).length;
  }

  copiesOf(name) {
    return this.state.copies.filter((copy) => copy.name.normalize() === name.normalize());
  }

  queueOf(name) {
    return this.state.queue.filter(({ want }) => want.name.normalize() === name.normalize());
  }

  /** The least loaded of the copies that fit, or why there is none. */
  freest(want) {
    const fitting = fittingCopies(this.copiesOf(want.name), want);
    if (typeof fitting === "string") return fitting;
    const share = (copy) => this.used(copy) / copy.maxClients;
    const least = Math.min(...fitting.map(share));
    return least < 1 ? fitting.filter((copy) => share(copy) === least) : "busy";
  }

  serveQueue() {
    for (const waiter of this.state.queue) {
      const copies = this.freest(waiter.want);
      if (typeof copies === "string") continue;
      const { client, want } = waiter;
      this.state.queue = this.state.queue.filter((other) => other !== waiter);
      this.state.slots.push({ client, name: want.name, copy: this.choose(copies).id, offered: true });
      this.notified.push(`${client} ${want.name}`);
    }
  }

  free(slot) {
    this.state.slots = this.state.slots.filter((other) => other !== slot);
  }

  freeInAnyOrder(test) {
    const slots = this.state.slots.filter(test);
    while (slots.length > 0) {
      const key = slots[0].name.normalize();
      const slot = this.choose(slots.filter(({ name }) => name.normalize() === key));
      this.free(slots.splice(slots.indexOf(slot), 1)[0]);
      this.serveQueue();
    }
  }

  offer({ client, want }) {
    return this.state.slots.find((slot) => slot.client === client && slot.name === want.name && slot.offered);
  }

  ticket({ client, want }) {
    return this.state.queue.find((waiter) => waiter.client === client && waiter.want.name === want.name);
  }

  register({ server, name, file }) {
    const old = this.state.copies.find((copy) => copy.server === server && copy.name === name);
    if (old) Object.assign(old, file);
    else this.state.copies.push({ id: ++this.state.issued, server, name, ...file });
  }

  unregister({ server, name }) {
    const { copies } = this.state;
    this.state.copies = copies.filter((copy) => copy.server !== server || copy.name !== name);
    return this.state.copies.length < copies.length;
  }

  dropServer({ server }) {
    this.state.copies = this.state.copies.filter((copy) => copy.server !== server);
  }

  obtain({ client, want }) {
    const copies = this.freest(want);
    if (typeof copies === "string") return copies;
    if (want.spare && this.queueOf(want.name).length > 0) return "busy";
    const { id, server, name, content } = this.choose(copies);
    this.state.slots.push({ client, name: want.name, copy: id });
    return { server, name, content, copies: fittingCopies(this.copiesOf(name), want).length };
  }

  accept(step) {
    this.free(this.offer(step));
    return this.obtain(step);
  }

  release({ client, want, at }) {
    const fits = (slot) =>
      this.state.copies.some((copy) => copy.id === slot.copy && (at === undefined || copy.server === at));
    const held = this.state.slots.filter((slot) => slot.client === client && !slot.offered);
    const slot = held.find((each) => each.name === want.name && fits(each));
    this.free(slot);
    return slot !== undefined;
  }

  wait(step) {
    if (!this.ticket(step) && !this.offer(step))
      this.state.queue.push({ client: step.client, want: step.want });
  }

  decline(step) {
    this.free(this.offer(step));
  }

  cancelWait(step) {
    const ticket = this.ticket(step);
    this.state.queue = this.state.queue.filter((waiter) => waiter !== ticket);
    this.decline(step);
  }

  peek(step) {
    const copies = this.freest(step.want);
    const queue = this.queueOf(step.want.name);
    const position = queue.indexOf(this.ticket(step)) + 1 || undefined;
    return { state: typeof copies === "string" ? copies : "free", queued: queue.length, position };
  }

  dropClient({ client }) {
    this.state.queue = this.state.queue.filter((waiter) => waiter.client !== client);
    this.freeInAnyOrder((slot) => slot.client === client);
  }

  lapse() {
    this.freeInAnyOrder((slot) => slot.offered);
  }

  mishap() {}

  run(step) {
    const result = this[step.kind](step);
    this.serveQueue();
    const { copies } = this.state;
    const total = (some, measure) => some.reduce((sum, copy) => sum + measure(copy), 0);
    const inUse = (some) => total(some, (copy) => this.used(copy));
    const servers = SERVERS.map((id) => copies.filter((copy) => copy.server === id));
    return {
      result,
      notified: this.notified.sort(),
      names: new Set(copies.map((copy) => copy.name)).size,
      servers: servers.map((own) => [own.length, inUse(own)]),
      files: KEYS.map((key) => [inUse(this.copiesOf(key)), this.queueOf(key).length]),
    };
  }
}

/** Every way in which `step` may go from `state`. */
function* futures(state, step) {
  const pending = [[]];
  while (pending.length > 0) {
    const choices = pending.pop();
    let depth = 0;
    const model = new Model(structuredClone(state), (options) => {
      if (depth === choices.length) {
        for (let other = 1; other < options.length; other++) pending.push([...choices, other]);
        choices.push(0);
      }
      return options[choices[depth++]];
    });
    yield { seen: model.run(step), state: model.state };
  }
}

const SERVERS = ["north", "south", "east"];
const KEYS = ["\u00e9", "{a}b"];
const NAMES = ["\u00e9", "\u00e9", "e\u0301", "{a}b"];
const CLIENTS = 7;
const HASHES = ["a".repeat(64), "b".repeat(64)];

const oneOf = (...values) => fc.constantFrom(...values);
const rarely = (arbitrary) => fc.oneof({ weight: 4, arbitrary: oneOf(undefined) }, { weight: 1, arbitrary });
const byServer = { server: oneOf(...SERVERS), name: oneOf(...NAMES) };
const byClient = { client: fc.nat(CLIENTS - 1), name: oneOf(...NAMES) };
const narrowed = { ...byClient, sha256: rarely(oneOf(...HASHES)), avoid: rarely(fc.subarray(SERVERS)) };
const file = {
  maxClients: oneOf(1, 1, 2),
  busy: oneOf(0, 0, 0, 0, 1),
  mtimeMs: oneOf(1, 2),
  sha256: oneOf(HASHES[0], ...HASHES),
  state: oneOf("hashed", "hashed", "hashed", "unhashed", "bare", "settling"),
};
const pick = fc.nat(99);
const STEPS = {
  register: [12, { ...byServer, ...file }],
  unregister: [2, byServer],
  dropServer: [2, { ...byServer, lingers: fc.boolean() }],
  obtain: [12, { ...narrowed, spare: rarely(oneOf(true)) }],
  release: [16, { ...byClient, pick, at: rarely(oneOf(...SERVERS)) }],
  wait: [14, narrowed],
  accept: [12, { ...narrowed, pick }],
  decline: [3, { ...byClient, pick }],
  cancelWait: [2, byClient],
  peek: [6, narrowed],
  dropClient: [5, byClient],
  lapse: [2, {}],
  mishap: [2, { which: fc.nat(99) }],
};
const anyStep = fc.oneof(
  ...Object.entries(STEPS).map(([kind, [weight, fields]]) => ({
    weight,
    arbitrary: fc.record({ kind: oneOf(kind), ...fields }),
  })),
);

/** Most releases and answers are aimed at a client that has a slot to release or an offer to answer. */
function aim(drawn, { slots }) {
  if (drawn.pick === undefined || drawn.pick % 4 === 0) return drawn;
  const fitting = slots.filter((slot) => !slot.offered === (drawn.kind === "release")).slice(-4);
  const { client, name } = fitting[drawn.pick % fitting.length] ?? drawn;
  return { ...drawn, client, name };
}

function complete(drawn) {
  const { name, sha256, avoid, spare, state, maxClients, busy } = drawn;
  // Which of two unhashed copies with one time is the newer is left open, so those never tie.
  const unhashed = { size: 1, mtimeMs: drawn.mtimeMs + SERVERS.indexOf(drawn.server) / 8 };
  const content = { hashed: { size: 1, mtimeMs: drawn.mtimeMs, sha256 }, unhashed }[state];
  if (state === "unhashed" && name === "e\u0301") unhashed.mtimeMs += 1 / 16;
  const file = { maxClients, busy, content, settling: state === "settling" };
  return { ...drawn, want: { name, sha256, avoid, spare }, file };
}

async function perform(repository, { clients, servers }, step, mishap) {
  const { kind, want, name } = step;
  const [client, server] = [clients[step.client], servers[step.server]];
  if (kind === "register") return server.put({ [name]: step.file });
  if (kind === "unregister") return server.remove(name);
  if (kind === "lapse") return repository.clock.advanceMs(OFFER_MS);
  if (kind === "mishap") return void (await mishap?.(step.which));
  if (kind === "release") return client.release({ name, server: step.at });
  if (kind === "decline" || kind === "cancelWait") return client[kind](name);
  if (kind === "dropClient") {
    clients[step.client] = repository.join();
    return client.close();
  }
  if (kind === "dropServer") {
    if (!step.lingers) await server.close();
    servers[step.server] = await repository.server(step.server);
    return server.close();
  }
  const result = await client[kind](want);
  if (typeof result !== "object") return result;
  const { state, queued, position, server: at, content, copies } = result;
  return kind === "peek" ? { state, queued, position } : { server: at, name: result.name, content, copies };
}

/** Runs seeded random steps, and ends with all disconnected. Resolves with how often each outcome came up. */
export async function checkAgainstModel(repository, { seed, steps, mishap }) {
  const clients = Array.from({ length: CLIENTS }, () => repository.join());
  const servers = {};
  for (const id of SERVERS) servers[id] = await repository.server(id);
  const counts = {};
  let states = [{ copies: [], slots: [], queue: [], issued: 0 }];
  for (const [index, drawn] of fc.sample(anyStep, { seed, numRuns: steps, unbiased: true }).entries()) {
    const step = complete(aim(drawn, states[0]));
    const result = await perform(repository, { clients, servers }, step, mishap);
    const status = await repository.quiet();
    const seen = {
      result,
      notified: clients
        .flatMap((client, at) => client.notified.splice(0).map((name) => `${at} ${name}`))
        .sort(),
      names: status.names,
      servers: SERVERS.map((id) => status.servers.find((each) => each.id === id)).map((server) => [
        server.files,
        server.slotsInUse,
      ]),
      files: KEYS.map((key) => status.active.find((each) => each.name.normalize() === key)).map((active) => [
        active?.slotsInUse ?? 0,
        active?.queued ?? 0,
      ]),
    };
    const possible = states.flatMap((state) => [...futures(state, step)]);
    const matching = possible.filter((future) => isDeepStrictEqual(future.seen, seen));
    if (matching.length === 0)
      assert.deepEqual(seen, possible[0].seen, `seed ${seed}, step ${index}: ${JSON.stringify(step)}`);
    states = [...new Map(matching.map(({ state }) => [JSON.stringify(state), state])).values()];
    const outcome = typeof result === "object" ? (result.state ?? "granted") : String(result);
    for (const what of [outcome, ...seen.notified.map(() => "notified")])
      counts[what] = (counts[what] ?? 0) + 1;
  }
  for (const member of [...clients, ...Object.values(servers)]) await member.close();
  const empty = { names: 0, slotsInUse: 0, queued: 0, servers: [], active: [] };
  const { revision: _revision, ...status } = await repository.quiet();
  assert.deepEqual(status, empty);
  return counts;
}
