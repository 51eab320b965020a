import { Command } from "../../../codec/native/codes.ts";
import { formatAddress } from "../../../core/address.ts";
import { option } from "../../../core/advice.ts";
import { Limiter } from "../../../core/limiter.ts";
import { debugError } from "../../../core/log.ts";
import type { Exchange } from "../../../net/http/exchange.ts";
import type { Version } from "../../../net/http/file-plan.ts";
import { HttpRefusal } from "../../../net/http/refusal.ts";
import { type Readable, sendFile } from "../../../net/http/send-file.ts";
import { TransferLog } from "../../../net/transfer-log.ts";
import type { RemoteFile } from "../../../transfer/read/remote-file.ts";
import type { GatewayOptions } from "../options.ts";
import type { ReadingParts } from "../reading.ts";
import { Reading } from "../reading.ts";
import { ServerPool } from "../server-pools.ts";

/** Passes files on from servers that the client cannot be sent to. */
export class Relay {
  readonly transfers: TransferLog;
  readonly #options: GatewayOptions;
  readonly #limiter: Limiter;

  constructor(options: GatewayOptions) {
    this.#options = options;
    this.#limiter = new Limiter(options.relaysMax);
    this.transfers = new TransferLog(options.logTransfers ? options.gate.log : undefined);
  }

  get running(): number {
    return this.#limiter.running;
  }

  /** Waits for room, here and on the server, until `parts.untilMs`. */
  async send(exchange: Exchange, parts: Omit<ReadingParts, "pool" | "signal">): Promise<void> {
    const { relaysMax } = this.#options;
    const timeoutMs = Math.max(0, parts.untilMs - performance.now());
    if (!(await this.#limiter.acquire({ timeoutMs, signal: exchange.signal }))) {
      const remedy = `Try again, start the file servers with ${option("httpPort")}, or raise ${option("maxRelays")}.`;
      throw new HttpRefusal(503, `The gateway is at its limit of ${relaysMax} relays. ${remedy}`);
    }
    try {
      await this.#pass(exchange, parts);
    } finally {
      this.#limiter.release();
    }
  }

  async #pass(exchange: Exchange, parts: Omit<ReadingParts, "pool" | "signal">): Promise<void> {
    const reading = new Reading({
      ...parts,
      signal: exchange.signal,
      pool: (signal) => new ServerPool(this.#options, undefined, signal),
    });
    try {
      await sendFile(exchange, parts.name, {
        // A server that knows only `get_file` tells the size by sending the file.
        describe: async () =>
          (await reading.finder.describe(reading.signal, { wait: false })) ?? versionOf(await reading.file()),
        open: async () => this.#counted(reading, await reading.file(), exchange),
      });
    } finally {
      await reading.close();
    }
  }

  #counted(reading: Reading, file: RemoteFile, { remote }: Exchange): Readable {
    const transfer = this.transfers.begin("sent", file.location.name, {
      door: "http",
      peer: formatAddress(remote),
    });
    return {
      entry: versionOf(file),
      async *chunks(range) {
        for await (const chunk of reading.chunks(range)) {
          yield chunk;
          transfer.moved(chunk.length);
        }
      },
      async close({ completed }) {
        transfer.finish(completed);
        if (!completed || !file.checked) return;
        file.close();
        // Hanging up before the server has answered would count as a broken download there.
        await reading.pool
          .with(file.location, (connection) => connection.request(Command.closeFile))
          .catch((error) => debugError("close a relayed file", error));
      },
    };
  }
}

/** The time and version of an unchecked file are made up, so they must not reach a header. */
function versionOf({ checked, facts }: RemoteFile): Version {
  return checked ? facts : { size: facts.size };
}
