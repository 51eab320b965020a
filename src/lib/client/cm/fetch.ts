import fs from "node:fs";
import { joinParts } from "../../codec/native/frame.ts";
import { formatAddress } from "../../core/address.ts";
import { option } from "../../core/advice.ts";
import { DfrError, isKind } from "../../core/errors.ts";
import { quoted } from "../../core/names.ts";
import { within } from "../../core/time.ts";
import { prepareFile } from "../../transfer/read/landing.ts";
import { withSpool } from "../../transfer/spool.ts";
import type { ByteWriter, FetchResult } from "../../transfer/types.ts";
import { withStreams } from "../fetch/streams.ts";
import { CmJob, type CmOptions } from "./job.ts";
import { Pull } from "./pull.ts";
import { FileReceiver } from "./receiver.ts";

const TRIES_MAX = 5;

export interface CmFetchOptions extends CmOptions {
  readonly to: string | ByteWriter;
  readonly sha256?: string;
}

interface Fetched {
  readonly size: number;
  readonly resumedBytes: number;
}

/** Fetches one file from a CM server. Without `sha256`, only its size is checked. */
export function fetchOverCm(name: string, options: CmFetchOptions): Promise<FetchResult> {
  return withStreams(async (open) => fetchTo(name, { ...options, to: await open(options.to) }));
}

async function fetchTo(name: string, options: CmFetchOptions): Promise<FetchResult> {
  const { to, sha256, login } = options;
  const job = new CmJob(name, options);
  const { size, resumedBytes } = await (typeof to === "string"
    ? toFile(job, to, sha256)
    : toWriter(job, to, sha256));
  const result: FetchResult = {
    name,
    path: typeof to === "string" ? to : undefined,
    status: "fetched",
    size,
    mtimeMs: Date.now(),
    sha256,
    verified: sha256 ? "sha256" : "none",
    resumedBytes,
    reusedBytes: 0,
    wireBytes: size - resumedBytes,
    sources: [{ address: formatAddress(login.server), bytes: size - resumedBytes, sharer: false }],
  };
  if (!sha256) job.notice(`CM carries no checksum. Pass ${option("sha256")} to verify ${quoted(name)}.`);
  job.emit({ type: "done", result });
  return result;
}

/** Logs in, gets the permit, and cancels if `use` fails by our own doing. */
function withPull<T>(job: CmJob, use: (pull: Pull) => Promise<T>): Promise<T> {
  return job.withSession(async (session) => {
    const pull = await Pull.request(job, session);
    try {
      return await use(pull);
    } catch (error) {
      if (!isKind(error, "unreachable", "changed")) await session.cancel("receives");
      throw error;
    }
  });
}

async function toFile(job: CmJob, destination: string, sha256: string | undefined): Promise<Fetched> {
  prepareFile(destination);
  for (let tries = 1; ; tries++) {
    try {
      return await withPull(job, (pull) => oneVersionToFile(job, pull, { destination, sha256 }));
    } catch (error) {
      if (!isKind(error, "changed") || tries === TRIES_MAX) throw error;
      job.notice(`${error.message} Starting again.`);
    }
  }
}

async function oneVersionToFile(
  job: CmJob,
  pull: Pull,
  { destination, sha256 }: { destination: string; sha256?: string },
): Promise<Fetched> {
  const receiver = await FileReceiver.open(job, destination, pull, sha256);
  const { partial, offset } = receiver;
  try {
    await pull.receive(offset, (chunks) => receiver.write(chunks)).finally(() => receiver.flush());
    const actual = await partial.digest();
    if (actual !== sha256) {
      const what = `${quoted(job.name)} has the SHA-256 ${actual}, not ${sha256}`;
      throw offset > 0
        ? new DfrError("changed", `${what}, with bytes from an earlier run.`)
        : new DfrError("corrupt", `${what}.`);
    }
    partial.commit({ sha256, verified: sha256 ? "sha256" : "none" });
    return { size: pull.size, resumedBytes: offset };
  } catch (error) {
    const keeps = job.signal.aborted || isKind(error, "unreachable", "disk");
    if (keeps) partial.keep();
    else partial.discard();
    if (keeps && partial.held.size > 0 && !pull.version && !sha256) {
      job.notice(
        `To go on from what has arrived, fetch again with ${option("sha256")} or ${option("resume")}.`,
      );
    }
    throw error;
  }
}

function toWriter(job: CmJob, write: ByteWriter, sha256: string | undefined): Promise<Fetched> {
  // A reader that has stopped must not keep Ctrl-C from cancelling.
  const hand = async (bytes: Uint8Array): Promise<void> => {
    await within(Number.POSITIVE_INFINITY, Promise.resolve(write(bytes)), job.signal);
  };
  if (!sha256) {
    return withPull(job, async (pull) => {
      await pull.receive(0, (chunks) => hand(joinParts(chunks)));
      return { size: pull.size, resumedBytes: 0 };
    });
  }
  // No byte may be handed on before the hash of the whole is known.
  return withSpool(async (spoolPath) => {
    const fetched = await toFile(job, spoolPath, sha256);
    for await (const chunk of fs.createReadStream(spoolPath, { highWaterMark: 1024 * 1024 }))
      await hand(chunk);
    return fetched;
  });
}
