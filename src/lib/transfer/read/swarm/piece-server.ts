import type { ThrowawayIdentity } from "../../../auth/throwaway-identity.ts";
import { Tokens } from "../../../auth/tokens.ts";
import { Command } from "../../../codec/native/codes.ts";
import { encodeIndexPage, GetIndex } from "../../../codec/native/file-index.ts";
import { GetPiece, OpenFile } from "../../../codec/native/file-messages.ts";
import { GetRanges } from "../../../codec/native/range-messages.ts";
import { formatAddress } from "../../../core/address.ts";
import { REMEDIES } from "../../../core/advice.ts";
import { required } from "../../../core/assert.ts";
import { Condition } from "../../../core/condition.ts";
import { DfrError } from "../../../core/errors.ts";
import { debug, debugError, silentLog } from "../../../core/log.ts";
import { quoted } from "../../../core/names.ts";
import { ignoreFailure, onAbort } from "../../../core/tasks.ts";
import { sleep } from "../../../core/time.ts";
import { DEFAULT_LIMITS, Gate } from "../../../net/gate.ts";
import type { OpenPort } from "../../../net/listener.ts";
import type { Connection } from "../../../net/native/connection.ts";
import { noOpenFile, replyPiece } from "../../../net/native/piece-frames.ts";
import { replyRanges } from "../../../net/native/range-replies.ts";
import { serveNative } from "../../../net/native/server.ts";
import { type CommandRow, command, type Session } from "../../../net/native/server-session.ts";
import type { Job } from "../../job.ts";
import type { ShareOptions } from "../../types.ts";
import { TAKERS_MAX } from "./neighbours.ts";
import type { Offer } from "./offer.ts";

export const DEFAULT_LINGER_MS = 15_000;
/** Others find a sharer only when they next ask the directory. */
const DISCOVERY_MS = 400;
const CONNECTIONS_MAX = 128;
/** Finished files stay on offer, and open, up to this many. */
const OFFERS_MAX = 64;

/** A connection from another sharer. */
interface Taker {
  readonly session: Session;
  offer?: Offer;
}

async function throwawayIdentity(directory: Connection): Promise<ThrowawayIdentity> {
  if (!directory.supports("fingerprints")) {
    throw new DfrError(
      "other",
      `With this older directory, sharing over TLS needs this client's own ${REMEDIES.shareCertificate}.`,
    );
  }
  return (await import("../../../auth/throwaway-identity.ts")).makeThrowawayIdentity();
}

/** A client's own small server, for the pieces of one job. */
export class PieceServer {
  /** Of the throw-away certificate, if there is one. The directory passes it on to other sharers. */
  readonly fingerprint: string | undefined;
  readonly #job: Job;
  readonly #options: ShareOptions;
  readonly #offers = new Map<string, Offer>();
  readonly #takerLeft = new Condition();
  #port: OpenPort | undefined;
  /** Set once anybody else has been seen to want one of the files. */
  hasCompany = false;

  private constructor(job: Job, options: ShareOptions, fingerprint: string | undefined) {
    this.fingerprint = fingerprint;
    this.#job = job;
    this.#options = options;
  }

  /** Listens on the address by which the directory was reached, until the job ends. */
  static async start(job: Job, directory: Connection): Promise<PieceServer> {
    const options = typeof job.options.share === "object" ? job.options.share : {};
    const throwaway = job.directories.tls && !options.tls ? await throwawayIdentity(directory) : undefined;
    const server = new PieceServer(job, options, throwaway?.fingerprint);
    const gate = new Gate({
      tokens: new Tokens({ token: directory.shareKey }),
      limits: { ...DEFAULT_LIMITS, connections: CONNECTIONS_MAX },
      tls: job.directories.tls && (options.tls ?? throwaway),
      log: silentLog,
    });
    const port = await serveNative<Taker>({ host: directory.localHost, port: options.port ?? 0 }, gate, {
      commands: server.#commands(),
      features: ["ranges", "blocks", "index"],
      open: (session) => ({ session }),
      close: (taker) => server.#leave(taker),
    });
    server.#port = port;
    onAbort(job.signal, () => {
      port.close();
      for (const offer of server.#offers.values()) server.withdraw(offer);
    });
    return server;
  }

  get port(): number {
    return required(this.#port, "the open port").port;
  }

  add(offer: Offer): void {
    const surplus =
      this.#offers.size >= OFFERS_MAX ? this.#offers.values().find(({ held }) => held.isFull) : undefined;
    for (const old of [this.#offers.get(offer.name), surplus]) if (old) this.withdraw(old);
    this.#offers.set(offer.name, offer);
  }

  withdraw(offer: Offer): void {
    if (this.#offers.get(offer.name) !== offer) return;
    this.#offers.delete(offer.name);
    if (offer.listedAt) ignoreFailure(offer.listedAt.request(Command.unshare, { name: offer.name }));
    offer.close();
  }

  /** Stays while others are fetching from us, up to the limit. They disconnect when they have everything. */
  async linger(): Promise<void> {
    const { lingerMs = DEFAULT_LINGER_MS } = this.#options;
    const { signal } = this.#job;
    const untilMs = performance.now() + lingerMs;
    const isAlone = (): boolean => this.#offers.values().every((offer) => offer.takers === 0);
    try {
      if (this.hasCompany && isAlone()) await sleep(Math.min(lingerMs, DISCOVERY_MS), signal);
      if (isAlone() || lingerMs === 0) return;
      this.#job.notice(`Staying up to ${lingerMs / 1000} s while others fetch from this client.`);
      await this.#takerLeft.until(isAlone, untilMs - performance.now(), signal);
    } catch (error) {
      // The job was cancelled, but its own files are whole.
      debugError("stay for other sharers", error);
    }
  }

  #leave(taker: Taker): void {
    taker.offer?.dismiss(taker.session);
    taker.offer = undefined;
    this.#takerLeft.notify();
  }

  #commands(): Map<number, CommandRow<Taker>> {
    const open = command("ro", OpenFile, (taker: Taker, { name, sha256 }) => {
      this.#leave(taker);
      const offer = this.#offers.get(name);
      if (!offer || offer.facts.sha256 !== sha256 || !taker.session.extended) {
        throw new DfrError("not-found", "This client does not share that.");
      }
      if (offer.takers >= TAKERS_MAX)
        throw new DfrError("busy", `This client shares that with ${TAKERS_MAX} others already.`);
      debug(`Sharing ${quoted(name)} with ${formatAddress(taker.session.remote)}.`);
      taker.offer = offer;
      offer.admit(taker.session);
      return offer.facts;
    });
    const piece = command("ro", GetPiece, ({ session, offer }: Taker, { index }) => {
      if (!offer) throw noOpenFile();
      if (!offer.held.hasPiece(index))
        throw new DfrError("not-found", `This client does not have piece ${index}.`);
      return replyPiece(session, { name: offer.name, facts: offer.facts, index }, (range) =>
        offer.read(session, range),
      );
    });
    const ranges = command("ro", GetRanges, ({ session, offer }: Taker, request) => {
      if (!offer) throw noOpenFile();
      for (const [start, length] of request.ranges) offer.assertHeld({ start, end: start + length });
      const { name, facts } = offer;
      return replyRanges(session, { name, facts, read: (range) => offer.read(session, range) }, request);
    });
    const index = command("ro", GetIndex, ({ session, offer }: Taker, request) => {
      if (!offer) throw noOpenFile();
      const page = request.section === "hashes" ? offer.hashPage(request.first) : undefined;
      return session.replyBytes(page ? encodeIndexPage(page, request) : []);
    });
    return new Map([
      [Command.getIndex, index],
      [Command.openFile, open],
      [Command.getPiece, piece],
      [Command.getRanges, ranges],
    ]);
  }
}
