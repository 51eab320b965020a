import type { Buffer } from "node:buffer";
import { type AnyEvent, decodeEvent, FrameSplitter } from "../../codec/cm/events.ts";
import { type Address, formatAddress, plainHost } from "../../core/address.ts";
import { option } from "../../core/advice.ts";
import { DfrError, messageOf } from "../../core/errors.ts";
import { debug } from "../../core/log.ts";
import type { MaybePromise } from "../../core/tasks.ts";
import { Turns, within } from "../../core/time.ts";
import type { BufferHolder, Gate } from "../../net/gate.ts";
import { Liveness, type Verdict } from "../../net/liveness.ts";
import { SocketReader } from "../../net/socket-reader.ts";
import type { Socket } from "../../runtime/socket.ts";

/** Past this much that a peer has not read, whoever causes more must wait. */
const BACKLOG_BYTES = 256 * 1024;

const OVERDUE: Partial<Record<Verdict, string>> = {
  dead: "It has stopped reading.",
  "no sign-in": `No login came in time. If it needs longer, raise ${option("signInTimeout")}.`,
  "half a frame": "The rest of an event never came.",
};

export interface EventHandler {
  /** The next event waits for this one. Throwing ends the connection. */
  handle(event: AnyEvent, frame: Buffer): MaybePromise<void>;
  tick(elapsedMs: number): void;
  /** Called once, after the last event. */
  finish(): Promise<void>;
}

let accepted = 0;

/** One TCP connection to the CM port: order, back-pressure and deadlines. It may become a data channel. */
export class Connection implements BufferHolder {
  /** Higher for one that was accepted later. */
  readonly serial = ++accepted;
  readonly socket: Socket;
  readonly reader: SocketReader;
  readonly remote: Address;
  readonly closed: Promise<void>;
  /** How many of the unsent bytes belong to a file. The volume bounds those, so the buffer limit leaves them out. */
  fileBytes = 0;
  readonly #gate: Gate;
  readonly #splitter = new FrameSplitter();
  readonly #abort = new AbortController();
  readonly #turns = new Turns();
  #liveness: Liveness;
  #handler: EventHandler | undefined;
  #state: "anonymous" | "logged in" | "channel" | "dropped" = "anonymous";
  #listening = false;
  #silentMs = 0;
  #silentMsMax = Number.POSITIVE_INFINITY;

  constructor(socket: Socket, gate: Gate) {
    const { promise, resolve } = Promise.withResolvers<void>();
    this.socket = socket;
    this.remote = { host: plainHost(socket.remote.host), port: socket.remote.port };
    this.closed = promise;
    this.#gate = gate;
    this.#liveness = new Liveness(gate.limits);
    this.reader = new SocketReader(socket, {
      onEnd: () => this.#state === "channel" && socket.destroy(),
      onClose: () => {
        this.#abort.abort(new DfrError("unreachable", "The connection has closed."));
        gate.hold(this, 0);
        resolve();
      },
    });
  }

  get label(): string {
    return formatAddress(this.remote);
  }

  /** With a keep-alive time of K seconds, CM drops a client that is silent for 1.5 K. */
  loggedIn(keepAliveSeconds: number): void {
    this.#state = "logged in";
    this.#silentMsMax = keepAliveSeconds > 0 ? keepAliveSeconds * 1500 : Number.POSITIVE_INFINITY;
  }

  loggedOut(): void {
    if (this.#state === "logged in") this.#state = "anonymous";
    this.#silentMsMax = Number.POSITIVE_INFINITY;
    this.#liveness = new Liveness(this.#gate.limits);
  }

  /** From here on it carries file bytes alone, which a transfer takes from `reader`. */
  becomeChannel(): void {
    if (this.#splitter.heldBytes > 0) throw new DfrError("denied", "It sent file bytes without a permit.");
    this.#state = "channel";
    if (this.reader.ended) this.socket.destroy();
  }

  /** Returns undefined if `reader` keeps up. Otherwise the promise ends when it has caught up, or either side has gone. */
  paceBy(reader: Connection): Promise<void> | undefined {
    if (reader.socket.unsentBytes <= BACKLOG_BYTES) return undefined;
    return within(Number.POSITIVE_INFINITY, reader.socket.drained(), this.#abort.signal);
  }

  async serve(handler: EventHandler): Promise<void> {
    this.#handler = handler;
    try {
      await this.#handleEvents(handler);
    } catch (error) {
      if (error !== this.#abort.signal.reason) this.evict(messageOf(error));
    }
    if (this.#state === "channel") return;
    await handler.finish();
    await this.socket.drained();
    this.socket.destroy();
  }

  async #handleEvents(handler: EventHandler): Promise<void> {
    const takesEvents = (): boolean => this.#state !== "channel" && this.#state !== "dropped";
    while (takesEvents()) {
      this.#listening = true;
      const chunks = await this.reader.read(Number.POSITIVE_INFINITY);
      this.#listening = false;
      this.#silentMs = 0;
      if (chunks.length === 0) return;
      this.#splitter.push(chunks);
      this.#turns.begin();
      for (let frame = this.#splitter.next(); frame && takesEvents(); frame = this.#splitter.next()) {
        this.#liveness.completedFrame();
        const handling = handler.handle(decodeEvent(frame), frame);
        if (handling) await handling;
        const pacing = this.paceBy(this);
        if (pacing) await pacing;
        if (this.#turns.isOver) await this.#turns.next();
      }
    }
  }

  /** CM cannot tell a client why, so the log does. */
  evict(reason: string): void {
    if (this.#state === "dropped") return;
    this.#state = "dropped";
    debug(`CM ${this.label}: dropped. ${reason}`);
    // By the reason's first words, so that a flood of one kind neither hides another nor adds topics.
    const topic = `cm ${reason
      .split(" ", 4)
      .join(" ")
      .replace(/[^a-z ].*/i, "")}`;
    this.#gate.warnRarely(topic, `Dropped the CM client at ${this.label}. ${reason}`);
    this.socket.destroy();
  }

  /** Called every `elapsedMs`. */
  tick(elapsedMs: number): void {
    const { unsentBytes, sentBytes, closed } = this.socket;
    if (closed) return;
    this.#handler?.tick(elapsedMs);
    if (this.#listening) this.#silentMs += elapsedMs;
    const verdict = this.#liveness.tick(elapsedMs, {
      finished: false,
      signedIn: this.#state !== "anonymous",
      heartbeats: false,
      listening: this.#listening,
      awaitingRestOfFrame: this.#listening && this.#splitter.heldBytes > 0,
      unsentBytes,
      sentBytes,
    });
    // The first tick of a silence may come at its very start.
    const isSilent = this.#silentMs - elapsedMs > this.#silentMsMax;
    const reason = isSilent ? "It was silent for longer than its keep-alive time." : OVERDUE[verdict];
    if (reason) this.evict(reason);
    else if (this.#state === "channel") this.#gate.hold(this, 0);
    else {
      const heldBytes = this.reader.heldBytes + this.#splitter.heldBytes;
      this.#gate.hold(this, heldBytes + Math.max(0, unsentBytes - this.fileBytes));
    }
  }
}
