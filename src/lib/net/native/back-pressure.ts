import { Turns } from "../../core/time.ts";
import type { Socket } from "../../runtime/socket.ts";
import type { ReplyWriter } from "./reply-writer.ts";

/** Past this, no more is read from a peer, or answered, until it has caught up. */
const BACKLOG_BYTES = 256 * 1024;

/** Keeps one peer from filling the server's memory or taking all its time. */
export class BackPressure {
  inputPaused = false;
  readonly #socket: Socket;
  readonly #writer: ReplyWriter;
  readonly #turns = new Turns();

  constructor(socket: Socket, writer: ReplyWriter) {
    this.#socket = socket;
    this.#writer = writer;
  }

  /** Stops reading when too many bytes of commands are waiting for their turn. */
  limitInput(waitingBytes: number): void {
    if (waitingBytes <= BACKLOG_BYTES || this.inputPaused) return;
    this.inputPaused = true;
    this.#socket.pause();
  }

  resumeInput(): void {
    if (this.inputPaused) this.#socket.resume();
    this.inputPaused = false;
  }

  beginTurn(): void {
    this.#turns.begin();
  }

  /** Returns a promise if the peer must read its replies before it gets more. */
  waitForReader(): Promise<void> | undefined {
    if (this.#writer.gatheredBytes > BACKLOG_BYTES) this.#writer.flush();
    return this.#socket.unsentBytes > BACKLOG_BYTES ? this.#socket.drained() : undefined;
  }

  /** Returns a promise if this peer has had its turn, and others should be heard. */
  waitForTurn(): Promise<void> | undefined {
    return this.#turns.isOver ? this.#turns.next() : undefined;
  }
}
