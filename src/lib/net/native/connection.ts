import type * as v from "valibot";
import { claimsOf } from "../../auth/scoped-token.ts";
import { maskShareKey, proofOf } from "../../auth/tokens.ts";
import { Command, isStatus, PROTOCOL_VERSION, Status } from "../../codec/native/codes.ts";
import { FEATURES, type Feature } from "../../codec/native/features.ts";
import {
  encodeFrame,
  encodeHeader,
  type Frame,
  FrameDecoder,
  fillsItsBuffer,
  REPLY_BYTES_MAX,
} from "../../codec/native/frame.ts";
import { decodeError, decodePayload } from "../../codec/native/payload.ts";
import { HelloReply, SignInReply } from "../../codec/native/session-messages.ts";
import { type Address, formatAddress, plainHost } from "../../core/address.ts";
import { option, REMEDIES } from "../../core/advice.ts";
import { DfrError, messageOf } from "../../core/errors.ts";
import { debug } from "../../core/log.ts";
import { onAbort } from "../../core/tasks.ts";
import { freeChunks } from "../../runtime/memory.ts";
import type { Socket } from "../../runtime/socket.ts";
import { type DialOptions, dial, speaksTls } from "../dial.ts";
import { BEATS_PER_TIMEOUT } from "../liveness.ts";

const HELLO_MS = 10_000;

export interface ConnectionOptions extends DialOptions {
  readonly token?: string;
  /**
   * Sends the first requests in one packet with the hello or the sign-in, which saves a round trip.
   * It is called before `supports` can tell, and their replies reject if the greeting fails.
   */
  readonly sendEarly?: (connection: Connection) => void;
}

interface Pending extends PromiseWithResolvers<Frame> {
  /** Gets the payloads of the `segment` frames that come before the reply. */
  onSegment?: (bytes: Uint8Array) => void;
}

/** The asking end of a native connection. Requests may overlap; replies come in order. */
export class Connection {
  readonly address: Address;
  /** The address, as messages show it. */
  readonly label: string;
  /** Why the connection has ended, once it has. */
  failure: DfrError | undefined;
  /** What sharers use as their token among themselves. Given at sign-in. */
  shareKey: string | undefined;
  /** Undefined where no sign-in was needed. */
  role: "ro" | "rw" | undefined;
  /** As measured by the hello. */
  roundTripMs = 0;
  receivedBytes = 0;
  onNotice: (frame: Frame) => void = () => {};
  onBytes: (count: number) => void = () => {};
  /** Told of all that arrives. Nothing more is read until the promise that it may return has resolved. */
  pace: ((count: number) => Promise<void> | undefined) | undefined;
  readonly #socket: Socket;
  readonly #decoder = new FrameDecoder(REPLY_BYTES_MAX);
  readonly #endListeners = new Set<() => void>();
  #pending: Pending[] = [];
  #features: readonly string[] = [];
  #output = "";
  #ticker: ReturnType<typeof setInterval> | undefined;
  #silentTicks = 0;
  #paused = false;

  private constructor(socket: Socket, address: Address) {
    this.#socket = socket;
    this.address = address;
    this.label = formatAddress(address);
    this.#keepAlive(HELLO_MS, { beats: false });
    const hungUp = (): void => this.#fail("closed the connection");
    socket.receive({ data: (chunk) => this.#receive(chunk), end: hungUp, close: hungUp });
  }

  /** Connects, says hello and signs in. `signal` covers these steps only. */
  static async open(address: Address, options: ConnectionOptions): Promise<Connection> {
    const connection = new Connection(await dial(address, options), address);
    const unwatch = onAbort(options.signal, () => connection.close());
    try {
      await connection.#greet(options);
      debug(
        () =>
          `Connected to ${connection.label}, with a round trip of ${connection.roundTripMs.toFixed(1)} ms.`,
      );
      return connection;
    } catch (error) {
      connection.close();
      options.signal?.throwIfAborted();
      const hungUp = error === connection.failure && connection.#silentTicks < BEATS_PER_TIMEOUT;
      if (hungUp && !options.tls && (await speaksTls(address))) {
        const advice = `Reach the directory by a dfrs:// address, or pass ${option("ca")}.`;
        throw new DfrError("unreachable", `${connection.label} expects TLS. ${advice}`);
      }
      throw error;
    } finally {
      unwatch();
    }
  }

  get localHost(): string {
    return plainHost(this.#socket.local.host);
  }

  supports(feature: Feature): boolean {
    return this.#features.includes(feature);
  }

  /** Returns a function that stops listening. */
  onEnd(listener: () => void): () => void {
    this.#endListeners.add(listener);
    return () => this.#endListeners.delete(listener);
  }

  /** Resolves with an OK frame, and rejects with any other. */
  request(code: number, payload?: object): Promise<Frame> {
    this.send(code, payload);
    return this.#expectReply();
  }

  async call<T>(code: number, payload: object | undefined, schema: v.GenericSchema<unknown, T>): Promise<T> {
    return this.decode(await this.request(code, payload), schema);
  }

  /** `parts` must stay untouched until the reply, or until `drained` resolves. */
  requestWithBytes(code: number, ...parts: Uint8Array[]): Promise<Frame> {
    this.#output += encodeHeader(
      code,
      parts.reduce((sum, part) => sum + part.length, 0),
    );
    this.#flush();
    for (const part of parts) this.#socket.write(part);
    return this.#expectReply();
  }

  /** Resolves when the system has taken all that was sent, or the connection has ended. */
  drained(): Promise<void> {
    return this.#socket.drained();
  }

  /**
   * For a request whose reply comes after `segment` frames. `onSegment` gets their payloads, cut
   * anywhere, and valid only during the call. If it throws, the request fails and the connection ends.
   */
  requestSegments(code: number, payload: object, onSegment: (bytes: Uint8Array) => void): Promise<Frame> {
    this.send(code, payload);
    return this.#expectReply(onSegment);
  }

  /** Reads nothing until `ready` resolves. The peer's silence does not count meanwhile. */
  pauseUntil(ready: Promise<void>): void {
    if (this.#paused) return;
    this.#paused = true;
    this.#socket.pause();
    void ready.then(() => {
      this.#paused = false;
      this.#socket.resume();
    });
  }

  /** For frames that get no reply. All that is sent in one turn leaves in one packet. */
  send(code: number, payload?: object): void {
    if (this.#output === "") queueMicrotask(() => this.#flush());
    this.#output += encodeFrame(code, payload);
  }

  /** A peer that sends nonsense is dropped, like one that has died. */
  decode<T>(frame: Frame, schema: v.GenericSchema<unknown, T>): T {
    try {
      return decodePayload(frame, schema);
    } catch (error) {
      this.#fail(`sent a bad reply. ${messageOf(error).replace(/\.$/, "")}`);
      throw this.failure;
    }
  }

  close(): void {
    this.#flush();
    this.#fail("is no longer connected");
  }

  async #greet({ token, sendEarly }: ConnectionOptions): Promise<void> {
    try {
      const startedMs = performance.now();
      const hello = this.request(Command.hello, { version: PROTOCOL_VERSION, features: FEATURES });
      // With a token, a sign-in may have to come first, and that needs the reply to the hello.
      if (token === undefined) sendEarly?.(this);
      const reply = await hello;
      this.roundTripMs = performance.now() - startedMs;
      const { timeoutMs, challenge, features } = this.decode(reply, HelloReply);
      this.#features = features;
      this.#keepAlive(timeoutMs, { beats: true });
      if (token === undefined) {
        if (challenge === undefined) return;
        throw new DfrError("denied", `It needs a token. ${REMEDIES.giveToken}`);
      }
      if (challenge === undefined) return sendEarly?.(this);
      const claims = claimsOf(token);
      if (claims && !this.supports("scopes")) {
        throw new DfrError("denied", "It is too old for a token that is limited to prefixes. Upgrade it.");
      }
      const signingIn = this.call(Command.signIn, { proof: proofOf(token, challenge), claims }, SignInReply);
      sendEarly?.(this);
      const { role, maskedShareKey } = await signingIn;
      this.role = role;
      this.shareKey = maskShareKey(maskedShareKey, token, challenge);
    } catch (error) {
      if (error === this.failure || !(error instanceof DfrError)) throw error;
      const kind = error.kind === "denied" ? "denied" : "unreachable";
      throw new DfrError(kind, `${this.label} turned us away. ${error.message}`);
    }
  }

  #keepAlive(timeoutMs: number, { beats }: { beats: boolean }): void {
    clearInterval(this.#ticker);
    if (this.failure) return;
    this.#ticker = setInterval(() => {
      if (this.#paused) this.#silentTicks = 0;
      if (++this.#silentTicks > BEATS_PER_TIMEOUT) this.#fail(`was silent for ${timeoutMs / 1000} s`);
      else if (beats) this.send(Command.heartbeat);
    }, timeoutMs / BEATS_PER_TIMEOUT);
  }

  #expectReply(onSegment?: Pending["onSegment"]): Promise<Frame> {
    if (this.failure) return Promise.reject(this.failure);
    const reply: Pending = Promise.withResolvers<Frame>();
    reply.onSegment = onSegment;
    this.#pending.push(reply);
    return reply.promise;
  }

  #flush(): void {
    this.#socket.write(this.#output);
    this.#output = "";
  }

  #receive(chunk: Uint8Array): void {
    const { length } = chunk;
    const decoder = this.#decoder;
    this.#silentTicks = 0;
    this.receivedBytes += length;
    decoder.push(chunk);
    let chunkInUse = false;
    while (!this.failure) {
      const header = decoder.header();
      if (header.kind === "incomplete") break;
      const onSegment = this.#pending[0]?.onSegment;
      if (header.kind === "header" && header.code === Command.segment && onSegment) {
        if (this.#streamSegment(onSegment)) continue;
        break;
      }
      const frame = decoder.next();
      // The checksum that follows segments is copied, so that it does not keep their chunk alive.
      const copied = frame.kind === "frame" && onSegment !== undefined;
      chunkInUse ||= !copied;
      if (frame.kind === "incomplete") break;
      if (frame.kind === "broken") this.#fail("does not speak the DFR protocol");
      else
        this.#dispatch(copied ? { ...frame, parts: frame.parts.map((part) => new Uint8Array(part)) } : frame);
    }
    if (!chunkInUse && !this.failure && fillsItsBuffer(chunk)) freeChunks([chunk]);
    this.onBytes(length);
    const pause = this.pace?.(length);
    if (pause) this.pauseUntil(pause);
  }

  /** Returns whether the frame has ended. */
  #streamSegment(onSegment: (bytes: Uint8Array) => void): boolean {
    try {
      return this.#decoder.streamPayload(onSegment);
    } catch (error) {
      this.#pending.shift()?.reject(error);
      this.#fail("sent a bad segment");
      return false;
    }
  }

  #dispatch(frame: Frame): void {
    if (isStatus(frame.code)) this.#answer(frame);
    else if (frame.code !== Command.heartbeat) this.#notice(frame);
  }

  #notice(frame: Frame): void {
    try {
      this.onNotice(frame);
    } catch (error) {
      this.#fail(`sent a bad notice (${messageOf(error)})`);
    }
  }

  #answer(frame: Frame): void {
    const reply = this.#pending.shift();
    if (!reply) this.#fail(`ended the connection (${decodeError(frame).message})`);
    else if (frame.code === Status.ok) reply.resolve(frame);
    else reply.reject(decodeError(frame));
  }

  #fail(what: string): void {
    if (this.failure) return;
    this.failure = new DfrError("unreachable", `${this.label} ${what}.`);
    clearInterval(this.#ticker);
    this.#socket.destroy();
    for (const reply of this.#pending) reply.reject(this.failure);
    this.#pending = [];
    for (const listener of this.#endListeners) listener();
  }
}
