import { allows } from "../../auth/roles.ts";
import type { User } from "../../auth/users.ts";
import { formatAddress, plainHost } from "../../core/address.ts";
import { assert, required } from "../../core/assert.ts";
import { DfrError, messageOf } from "../../core/errors.ts";
import { debug, debugStack } from "../../core/log.ts";
import { nextTurn } from "../../core/time.ts";
import type { Requester } from "../../net/transfer-log.ts";
import type { Socket } from "../../runtime/socket.ts";
import type { TlsContext } from "../../runtime/upgradable-network.ts";
import type { Algorithm } from "../../volume/hash/digests.ts";
import { resolvePath } from "./arguments.ts";
import type { FtpContext } from "./context.ts";
import { Control } from "./control.ts";
import { type Client, DataPort } from "./data-ports.ts";
import type { CommandLine } from "./lines.ts";
import { FtpError, type Reply, reply, replyToError } from "./replies.ts";
import { FACTS, type Fact } from "./rows.ts";
import { type Command, type CommandTable, refusalOf } from "./table.ts";
import { Transfer } from "./transfer.ts";
import type { ToldSize } from "./uploaders.ts";

/** All that a client has set. REIN starts it afresh. */
export class Settings {
  user: User | undefined;
  folder = "";
  isAscii: boolean;
  /** From REST, for the next transfer. */
  offset = 0;
  /** From ALLO, for the next transfer. */
  announcedBytes: number | undefined;
  toldSize: ToldSize | undefined;
  onlyEpsv = false;
  sawPbsz = false;
  protectsData = false;
  facts: readonly Fact[] = FACTS;
  algorithm: Algorithm = "SHA-256";

  constructor(context: FtpContext) {
    this.isAscii = context.options.defaultType === "ascii";
  }
}

/** One client. Its commands run one at a time, in order. */
export class Session implements Client {
  readonly context: FtpContext;
  readonly commands: CommandTable<Session>;
  readonly control: Control;
  readonly host: string;
  readonly ownHost: string;
  readonly peer: string;
  settings: Settings;
  failedPasswords = 0;
  /** The last command, if it asked for more (3xx). */
  previous: CommandLine | undefined;
  readonly #gone = new AbortController();
  #dataPort: DataPort | undefined;
  #transfer: Transfer | undefined;
  #running: Promise<void> | undefined;
  #runningVerb: string | undefined;
  #idleMs = 0;
  #loggedOutMs = 0;

  constructor(
    socket: Socket,
    context: FtpContext,
    { commands, closed }: { commands: CommandTable<Session>; closed(): void },
  ) {
    this.commands = commands;
    this.context = context;
    this.host = plainHost(socket.remote.host);
    this.ownHost = plainHost(socket.local.host);
    this.peer = formatAddress({ host: this.host, port: socket.remote.port });
    this.settings = new Settings(context);
    this.control = new Control(socket, context.gate, {
      heard: () => this.#answerMidTransfer(),
      ended: () => {
        const reason = new FtpError(426, "The control connection has closed.");
        this.#gone.abort(reason);
        this.#transfer?.abort(reason);
        this.closeDataPort();
      },
      closed,
    });
  }

  /** Aborts when the client has gone. */
  get signal(): AbortSignal {
    return this.#gone.signal;
  }

  get isSecure(): boolean {
    return this.control.isSecure;
  }

  /** Only for commands that need a login. */
  get user(): User {
    return required(this.settings.user, "the user of a command that needs a login");
  }

  get mayWrite(): boolean {
    return this.context.volume.writable && allows(this.user.role, "rw");
  }

  /** Set while a command that uses the data connection runs. */
  get transfer(): Transfer | undefined {
    return this.#transfer;
  }

  /** Only for commands that use the data connection. */
  get runningTransfer(): Transfer {
    return required(this.#transfer, "the transfer of a data command");
  }

  get hasDataPort(): boolean {
    return this.#dataPort !== undefined;
  }

  dataTls(): TlsContext | undefined {
    return this.settings.protectsData ? this.context.tlsContext : undefined;
  }

  get requester(): Requester {
    return { door: "ftp", peer: this.peer, user: this.user.name, signal: this.signal };
  }

  nameOf(path: string): string {
    return resolvePath(this.settings.folder, path);
  }

  /** Closes the last data port, since a session has at most one, and hands a new one to `setUp`. */
  async newDataPort<T>(setUp: (port: DataPort) => T | Promise<T>): Promise<T> {
    this.closeDataPort();
    this.#dataPort = new DataPort(this.context.ports, this);
    try {
      return await setUp(this.#dataPort);
    } catch (error) {
      this.closeDataPort();
      throw error;
    }
  }

  closeDataPort(): void {
    this.#dataPort?.close();
    this.#dataPort = undefined;
  }

  /** Resolves when the session is over. */
  async serve(): Promise<void> {
    const { control } = this;
    control.start();
    control.send(reply(220, "DFR file server ready."));
    for (let line = await control.next(); line; line = await control.next()) {
      this.#runningVerb = line.verb;
      this.#running = this.#answer(line);
      await this.#running;
      this.#running = this.#runningVerb = undefined;
      this.#idleMs = 0;
      // A long run of commands that never wait would hold up every other client.
      if (control.waiting.length > 0) await nextTurn();
    }
    control.end();
  }

  tick(elapsedMs: number): void {
    const { gate, options } = this.context;
    this.control.tick(elapsedMs);
    if (!this.#running) this.#idleMs += elapsedMs;
    // The time that we take over a password is not the client's.
    if (this.settings.user) this.#loggedOutMs = 0;
    else if (this.#runningVerb !== "PASS") this.#loggedOutMs += elapsedMs;
    if (this.#loggedOutMs > gate.limits.signInMs) this.control.end(reply(421, "You did not log in in time."));
    else if (this.#idleMs > options.idleMs) this.control.end(reply(421, "Idle for too long. Connect again."));
  }

  /** An upload that is already in place still gets its 226. */
  async shutDown(): Promise<void> {
    const message = "The server is shutting down.";
    this.#transfer?.abort(new FtpError(426, message));
    await this.#running;
    this.control.end(reply(421, message));
    await this.control.drained();
  }

  async #answer(line: CommandLine): Promise<void> {
    const { tlsPolicy } = this.context;
    const { commands, settings } = this;
    const command = commands.get(line.verb);
    const previous = this.previous?.verb;
    // REST outlasts the commands that may follow it, and REST 0 asks for nothing.
    const pending = settings.offset > 0 ? "REST" : previous === "REST" ? undefined : previous;
    const refusal = refusalOf(commands, line, {
      role: settings.user?.role,
      previous,
      pending,
      hasDataPort: this.hasDataPort,
      tls: tlsPolicy,
      isSecure: this.isSecure,
      isDataSecure: settings.protectsData,
    });
    const answer = refusal ?? (await this.#run(required(command, "an accepted command"), line));
    // Never the argument, nor an unknown verb: either may be a password.
    debug(() => `FTP ${this.peer}: ${command ? line.verb : "unknown command"} → ${answer?.code ?? "done"}.`);
    this.previous = answer && answer.code >= 300 && answer.code < 400 ? line : undefined;
    if (refusal?.code === 503 || command?.data) settings.offset = 0;
    if (command?.data) {
      // Even after a refusal: data sent ahead for one command must never be taken for the next one's.
      this.closeDataPort();
      settings.announcedBytes = undefined;
    }
    if (answer?.code === 221 || answer?.code === 421) this.control.end(answer);
    else if (answer) this.control.send(answer);
  }

  async #run(command: Command<Session>, { verb, argument }: CommandLine): Promise<Reply | undefined> {
    if (command.data) {
      this.#transfer = new Transfer(required(this.#dataPort, "the data port"), {
        direction: command.data,
        requester: this.requester,
        announce: (text) => {
          this.control.send(reply(150, text));
          this.#answerMidTransfer();
        },
      });
    }
    try {
      return await command.run?.(this, argument);
    } catch (error) {
      if (error instanceof DfrError) return replyToError(error, { begun: this.#transfer?.begun === true });
      this.context.log.warn(`Unexpected fault in ${verb}: ${messageOf(error)}`, { event: "fault" });
      debugStack(error);
      return reply(451, "The server met a fault. Its log says more.");
    } finally {
      this.#transfer = undefined;
    }
  }

  #answerMidTransfer(): void {
    const { control, transfer } = this;
    if (!transfer?.begun) return;
    for (let line = control.waiting[0]; line; line = control.waiting[0]) {
      const command = this.commands.get(line.verb);
      if (!command?.midTransfer || line.argument !== "" || line.fault || !control.isKeepingUp) break;
      control.take();
      const answer = command.run?.(this, "");
      assert(answer && !(answer instanceof Promise), "a mid-transfer command answers at once");
      control.send(answer);
    }
    const isWaiting = (verb: string): boolean => control.waiting.some((line) => line.verb === verb);
    // A client may say QUIT and shut its side, and still read. But an uploader looks the same when killed.
    const hasLeft = control.inputEnded && (transfer.direction === "in" || !isWaiting("QUIT"));
    if (isWaiting("ABOR") || hasLeft) transfer.abort(new FtpError(426, "The transfer was aborted."));
  }
}
