import type { Exchange } from "../../access/http/exchange.ts";
import { HttpRefusal } from "../../access/http/refusal.ts";
import { nameInPath, waitMsOf } from "../../access/http/target.ts";
import type { Grant, Location } from "../../codec/directory-messages.ts";
import { DfrError, isKind } from "../../codec/errors.ts";
import { quoted } from "../../codec/names.ts";
import { refusal } from "../../codec/refusals.ts";
import { Guest } from "./guest.ts";
import { HandOvers } from "./hand-overs.ts";
import type { GatewayOptions } from "./options.ts";
import { doorFor, redirect } from "./redirect.ts";
import { Relay } from "./relay.ts";

const SERVERS_TRIED_MAX = 4;

interface Download {
  readonly exchange: Exchange;
  readonly name: string;
  readonly guest: Guest;
  readonly waitMs: number;
  /** When `?wait=` runs out, by `performance.now()`. */
  readonly untilMs: number;
}

/** `/files/NAME` on the gateway: takes a slot as `cl` does, then redirects or relays. */
export class Downloads {
  readonly relay: Relay;
  redirects = 0;
  readonly #options: GatewayOptions;
  readonly #handOvers = new HandOvers();

  constructor(options: GatewayOptions) {
    this.#options = options;
    this.relay = new Relay(options);
  }

  async answer(exchange: Exchange): Promise<void> {
    const name = nameInPath(exchange.target.path);
    const waitMs = waitMsOf(exchange.target);
    const guest = new Guest(this.#options.store, name, exchange.signal);
    let handedOver: Grant | undefined;
    try {
      handedOver = await this.#serve({ exchange, name, guest, waitMs, untilMs: performance.now() + waitMs });
    } finally {
      if (handedOver) this.#handOvers.keep(handedOver, () => void guest.leave());
      else await guest.leave();
    }
  }

  /** Resolves to the slot that the client is on its way to, if any. */
  async #serve(download: Download): Promise<Grant | undefined> {
    const { exchange, name, guest, waitMs } = download;
    const isHead = exchange.method === "HEAD";
    const patience = this.#handOvers.patience(name, waitMs);
    const hasDoor = async (location: Location): Promise<boolean> =>
      (await doorFor(exchange, location, this.#options)) !== undefined;
    let fault: Error | undefined;
    for (let tried = 0; tried < SERVERS_TRIED_MAX; tried++) {
      // HEAD needs no slot, except on a server that can tell a size only by sending the file.
      const seen = isHead ? await guest.look() : undefined;
      const slot = seen?.content
        ? undefined
        : await guest.takeSlot(patience).then(
            (grant) => guest.prefer(grant, hasDoor),
            (error) => Promise.reject(fault && isKind(error, "not-found") ? fault : error),
          );
      const location = slot ?? (seen as Location);
      try {
        return (await this.#sendTo(location, download)) === "redirected" && !isHead ? slot : undefined;
      } catch (error) {
        if (exchange.signal.aborted) throw error;
        fault = this.#relayFault(error, name);
        if (exchange.status !== undefined) break;
        await guest.shun(location);
      }
    }
    throw fault;
  }

  /** What to answer if no other server does better. Throws what another server would not help with. */
  #relayFault(error: unknown, name: string): Error {
    if (!(error instanceof DfrError) || ["busy", "settling", "changed"].includes(error.kind)) throw error;
    if (error.kind === "not-found") return refusal("unknown", name);
    const message = `Cannot relay ${quoted(name)}: ${error.message}`;
    this.#options.gate.warnRarely("relay", message);
    return new HttpRefusal(502, message);
  }

  async #sendTo(location: Location, { exchange, untilMs }: Download): Promise<"redirected" | "relayed"> {
    const origin = await doorFor(exchange, location, this.#options);
    if (origin === undefined) {
      await this.relay.send(exchange, location, untilMs);
      return "relayed";
    }
    await redirect(
      exchange,
      { origin, name: location.name, waitMs: untilMs - performance.now() },
      this.#options,
    );
    this.redirects++;
    return "redirected";
  }
}
