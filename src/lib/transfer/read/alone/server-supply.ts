import type { Location, Peek, Want } from "../../../codec/native/directory-messages.ts";
import { pieceCount } from "../../../codec/native/pieces.ts";
import { Condition } from "../../../core/condition.ts";
import { DfrError, isKind } from "../../../core/errors.ts";
import { debugError } from "../../../core/log.ts";
import { quoted } from "../../../core/names.ts";
import { ignoreFailure, onAbort } from "../../../core/tasks.ts";
import { backoffMs, sleep } from "../../../core/time.ts";
import { awaitHashing } from "../../locate/hash-wait.ts";
import { closeServerSource, type ServerFinder, type ServerSource } from "../../locate/server-finder.ts";
import type { Task } from "../../task.ts";
import { isSameContent } from "../partial/resume-state.ts";
import type { Supplier, Transfer } from "../parts/transfer.ts";

const SERVERS_MAX = 8;
const LOOK_MS = 250;
/** After this many looks, a transfer with one source and no swarm looks less often. */
const EAGER_LOOKS = 3;
const CALM_LOOK_MS = 1000;
const RETRY_MS_MAX = 1000;

/** What sharing changes about the use of real servers. */
export interface SwarmHooks {
  /** Resolves when a slot at a real server would be of use. */
  untilServerNeeded(): Promise<void>;
  /** Whether the transfer can go on for now with no real server. */
  readonly isProviding: boolean;
  /** How long to wait between looks at the directory. */
  readonly lookMs: number;
  steer(id: string): Partial<Supplier> & { onEnd(): void };
  /** In place of a plain look at the directory. It also finds other sharers. */
  look(want: Want): Promise<Peek>;
}

interface Active extends ServerSource {
  givenBack?: boolean;
}

/** Keeps a transfer supplied with real servers: always one, and more while nobody else wants them. */
export class ServerSupply {
  /** The servers that pieces came from. */
  readonly used = new Map<string, Location>();
  readonly #task: Task;
  readonly #transfer: Transfer;
  readonly #finder: ServerFinder;
  readonly #swarm: SwarmHooks | undefined;
  readonly #active = new Map<string, Active>();
  /** Servers whose extra slot is being opened, or was a moment ago. */
  readonly #opening = new Set<string>();
  /** Sources that have been asked for the hash and have not answered. */
  readonly #asking = new WeakSet<object>();
  readonly #sourceEnded = new Condition();
  #failures = 0;

  constructor(task: Task, transfer: Transfer, finder: ServerFinder, swarm?: SwarmHooks) {
    this.#task = task;
    this.#transfer = transfer;
    this.#finder = finder;
    this.#swarm = swarm;
  }

  start(first?: ServerSource): void {
    const transfer = this.#transfer;
    if (first) this.#use(first);
    transfer.spawn(() => this.#keepOne());
    if (pieceCount(transfer.facts.size) > 1 && first?.source.checked !== false) {
      transfer.spawn(() => this.#keepLooking({ atOnce: (first?.slot.grant.copies ?? 2) > 1 }));
    }
  }

  async #keepOne(): Promise<void> {
    const { signal, scheduler } = this.#transfer;
    for (;;) {
      await this.#sourceEnded.until(() => this.#active.size === 0 && !scheduler.done, undefined, signal);
      if (this.#failures > 0) await sleep(backoffMs(this.#failures - 1, RETRY_MS_MAX), signal);
      await this.#swarm?.untilServerNeeded();
      try {
        const opened = await this.#finder.next(signal, this.#transfer.facts.sha256);
        if (await this.#hasOurContent(opened)) this.#use(opened);
      } catch (error) {
        if (!this.#swarm?.isProviding) throw error;
        await sleep(LOOK_MS, signal);
      }
    }
  }

  /** Throws `changed` if it has other bytes, or if there is no way to tell. */
  async #hasOurContent(opened: ServerSource): Promise<boolean> {
    const { facts, name, signal } = this.#transfer;
    const theirs = opened.source.facts;
    if (isSameContent(facts, theirs)) return true;
    if (facts.sha256 && !theirs.sha256 && theirs.size === facts.size) {
      const startedMs = performance.now();
      const unwatch = onAbort(signal, () => opened.source.close());
      try {
        const sha256 = await awaitHashing(this.#task, name, opened.source.hash({ wait: true }), signal);
        if (sha256 === facts.sha256) return true;
      } catch (error) {
        closeServerSource(opened);
        signal.throwIfAborted();
        if (isKind(error, "busy") && this.#task.waitLeftMs <= 0) throw error;
        this.#finder.failed(opened.slot.grant, error, startedMs);
        return false;
      } finally {
        unwatch();
      }
    }
    closeServerSource(opened);
    throw new DfrError("changed", `${quoted(name)} has changed.`);
  }

  #use(opened: Active): void {
    const transfer = this.#transfer;
    const { grant } = opened.slot;
    const id = grant.server;
    if (this.#active.has(id) || transfer.signal.aborted) {
      closeServerSource(opened);
      return;
    }
    this.#active.set(id, opened);
    const steering = this.#swarm?.steer(id);
    let lastPartMs = performance.now();
    const onPart = (index: number): void => {
      lastPartMs = performance.now();
      this.#failures = 0;
      this.used.set(id, grant);
      // An unchecked source cannot be resumed, so its pieces are no sign that it will get to the end.
      if (opened.source.checked) this.#finder.health.clear(id);
      steering?.onPart?.(index);
    };
    const assertAlive = (): void => {
      lastPartMs = performance.now();
      if (opened.givenBack) throw new Error("given back");
    };
    transfer.spawn(async () => {
      try {
        await transfer.readFrom({
          ...steering,
          id,
          source: opened.source,
          sharer: false,
          onPart,
          assertAlive,
        });
      } catch (error) {
        if (opened.givenBack || transfer.signal.aborted || this.#task.signal.aborted) return;
        this.#failures++;
        this.#finder.failed(grant, error, lastPartMs);
      } finally {
        steering?.onEnd();
        opened.slot.release();
        this.#active.delete(id);
        this.#sourceEnded.notify();
        transfer.progress.notify();
      }
    });
  }

  async #keepLooking({ atOnce }: { atOnce: boolean }): Promise<void> {
    const { signal } = this.#transfer;
    if (!atOnce) await sleep(LOOK_MS, signal);
    for (let looks = 0; ; looks++) {
      // A running transfer does not need the directory, so its absence is no failure here.
      await this.#look().catch((error) => debugError("ask the directory for more sources", error));
      const calm = looks > EAGER_LOOKS && this.#active.size < 2;
      await sleep(this.#swarm?.lookMs ?? (calm ? CALM_LOOK_MS : LOOK_MS), signal);
    }
  }

  async #look(): Promise<void> {
    const transfer = this.#transfer;
    const { name, signal } = transfer;
    if (!transfer.facts.sha256) this.#askForHash();
    const { sha256 } = transfer.facts;
    const seen = await (this.#swarm?.look({ name, sha256 }) ?? this.#task.locator.peek({ name, sha256 }));
    signal.throwIfAborted();
    await this.#retakeLostSlots();
    if (seen.queued > 0) this.#giveBackExtras();
    else if (sha256 && seen.state === "free") await this.#takeExtras(sha256);
  }

  /** The answer queues behind pieces, so it is not waited for. */
  #askForHash(): void {
    for (const { source } of this.#active.values()) {
      if (this.#asking.has(source)) continue;
      this.#asking.add(source);
      const asked = source.hash({ wait: false }).then((sha256) => {
        this.#asking.delete(source);
        if (sha256) this.#transfer.learnHash(sha256);
      });
      ignoreFailure(asked);
    }
  }

  /** A restarted directory knows nothing of running transfers, and would hand their slots out again. */
  async #retakeLostSlots(): Promise<void> {
    const { name, facts } = this.#transfer;
    for (const opened of this.#active.values()) {
      if (!opened.slot.lost) continue;
      // The directory chooses, so the servers that it offers first are ruled out one by one.
      for (const avoid: string[] = []; avoid.length < SERVERS_MAX; ) {
        const slot = await this.#task.locator.trySlot({ name, sha256: facts.sha256, avoid });
        if (!slot) break;
        if (this.#active.get(slot.grant.server) === opened) {
          opened.slot = slot;
          break;
        }
        slot.release();
        avoid.push(slot.grant.server);
      }
    }
  }

  #giveBackExtras(): void {
    const nowMs = performance.now();
    const partMs = (id: string): number => this.#transfer.scheduler.partMs(id, nowMs);
    const keeping = [...this.#active].filter(([, opened]) => !opened.givenBack);
    const [, ...slower] = keeping.sort(([a], [b]) => partMs(a) - partMs(b));
    for (const [, opened] of slower) {
      opened.givenBack = true;
      opened.source.close();
    }
  }

  async #takeExtras(sha256: string): Promise<void> {
    const { signal } = this.#transfer;
    while (this.#active.size > 0 && this.#active.size + this.#opening.size < SERVERS_MAX && !signal.aborted) {
      const held = [...this.#active.keys(), ...this.#opening];
      const slot = await this.#finder.spareSlot(sha256, held);
      if (!slot) return;
      // Opened on the side: a frozen server must not delay the next one, or giving slots back.
      this.#opening.add(slot.grant.server);
      const opening = this.#finder.openSpare(slot, sha256, signal).then((opened) => {
        if (opened && isSameContent(opened.source.facts, this.#transfer.facts)) this.#use(opened);
        else if (opened) closeServerSource(opened);
      });
      ignoreFailure(
        opening.finally(() => sleep(LOOK_MS, signal)).finally(() => this.#opening.delete(slot.grant.server)),
      );
    }
  }
}
