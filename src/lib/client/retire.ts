import { Command } from "../codec/native/codes.ts";
import { RetireReply } from "../codec/native/repair-messages.ts";
import { type Address, formatAddress, parseAddress } from "../core/address.ts";
import { option } from "../core/advice.ts";
import { DfrError } from "../core/errors.ts";
import { Empty } from "../core/fields.ts";
import { quoted } from "../core/names.ts";
import { sleep } from "../core/time.ts";
import type { Job } from "../transfer/job.ts";
import { repositoryStatus } from "../transfer/locate/listing.ts";
import { ifItRepairs } from "./check.ts";

const POLL_MS = 200;

export interface RetireProgress {
  /** How many names the server has, and how many of those are safe without it. */
  readonly names: number;
  readonly safe: number;
  /** Sent to other servers so far. */
  readonly bytes: number;
}

export interface RetireOptions {
  /** Forget a server that is away, with whatever only it had. */
  readonly force?: boolean;
  /** Aborting puts the server back in service. */
  readonly signal?: AbortSignal;
  onProgress?(progress: RetireProgress): void;
}

export interface RetireResult extends RetireProgress {
  readonly address: string;
  readonly status: "retired" | "forgotten";
}

/** A port of 0 matches every port. */
function at<Server extends Address>(servers: readonly Server[], { host, port }: Address): Server[] {
  return servers.filter((server) => server.host === host && server.port === (port || server.port));
}

export async function retireServer(job: Job, text: string, options: RetireOptions): Promise<RetireResult> {
  const wanted = typeof text === "string" ? parseAddress(text, 0) : undefined;
  if (!wanted) throw new DfrError("invalid", `${quoted(String(text))} is not host, host:port or [v6]:port.`);
  const { servers, away = [] } = await repositoryStatus(job);
  const [running, lost] = [at(servers, wanted), at(away, wanted)];
  const [address, ...others] = new Set([...running, ...lost].map(formatAddress));
  if (address === undefined)
    throw new DfrError(
      "not-found",
      `There is no server at ${text}. Give the address as the status lists it.`,
    );
  if (others.length > 0)
    throw new DfrError(
      "invalid",
      `Several servers are at ${text}: ${[address, ...others].join(", ")}. Name one.`,
    );

  // A new server may have taken the address of the one that is to be forgotten.
  if (options.force && lost.length > 0) {
    for (const { id } of lost) await job.ask(Command.forgetServer, (to) => ifItRepairs(to, { id }), Empty);
    return { address, status: "forgotten", names: 0, safe: 0, bytes: 0 };
  }
  const [server] = running;
  if (options.force)
    throw new DfrError(
      "other",
      `${address} is running. Retire it without ${option("force")}, or stop it first.`,
    );
  if (!server) {
    throw new DfrError(
      "unreachable",
      `${address} is away, so its files cannot be copied. Start it again, or forget it with ${option("force")}.`,
    );
  }
  return job.pool.with(server, async (connection) => {
    for (;;) {
      const { done, ...progress } = await connection.call(
        Command.retire,
        ifItRepairs(connection, {}),
        RetireReply,
      );
      options.onProgress?.(progress);
      if (done) return { address, status: "retired", ...progress };
      await sleep(POLL_MS, job.signal);
    }
  });
}
