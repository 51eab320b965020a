import fs from "node:fs";
import { Command } from "../../../codec/native/codes.ts";
import type { FileFacts } from "../../../codec/native/file-messages.ts";
import type { ByteRange } from "../../../codec/native/range-messages.ts";
import { IndexDigest } from "../../../codec/native/swarm-messages.ts";
import { isKind } from "../../../core/errors.ts";
import { debug, debugError } from "../../../core/log.ts";
import { quoted } from "../../../core/names.ts";
import { ignoreFailure } from "../../../core/tasks.ts";
import { Turns } from "../../../core/time.ts";
import type { Connection } from "../../../net/native/connection.ts";
import { readAt, readAtSync } from "../../../runtime/files.ts";
import { readIndexSection } from "../../delta/remote-index.ts";
import type { Job } from "../../job.ts";
import { awaitHashing } from "../../locate/hash-wait.ts";
import type { ServerFinder } from "../../locate/server-finder.ts";
import type { PartialFile } from "../partial/partial-file.ts";
import { type Plan, wholePieces } from "../parts/plan.ts";
import { BlockCheck, BlockPlan, type BlockStore } from "./block-check.ts";
import { BlockHashes, type HashSource } from "./block-hashes.ts";
import { BlockSet } from "./block-set.ts";
import type { BlockReader } from "./offer.ts";
import type { PieceServer } from "./piece-server.ts";
import { SwarmMember } from "./swarm-member.ts";

/** The hashes of a larger file would take more than 32 MiB of memory. */
const CHECKED_BYTES_MAX = 128 * 1024 ** 3;
const INDEX_TRIES = 2;

export interface SharedFile {
  readonly name: string;
  readonly facts: FileFacts;
}

/** `plan` is what a delta has left to fetch. Pieces that `partial` holds are not fetched either way. */
export type BeginSwarm = (partial: PartialFile, plan?: Plan) => SwarmMember;

/** Gets ready to share one file. */
export async function prepareFileSwarm(
  parts: Omit<Prepared, "hashSource">,
  finder: ServerFinder,
): Promise<BeginSwarm> {
  const hashSource = await findHashes(parts.job, finder, parts.file);
  if (!hashSource)
    debug(`There are no block hashes for ${quoted(parts.file.name)}, so only the whole is checked.`);
  return (partial, plan) => beginSwarm({ ...parts, hashSource }, partial, plan);
}

interface Prepared {
  readonly job: Job;
  readonly server: PieceServer;
  readonly file: SharedFile;
  /** Without it, only the check of the whole file finds wrong bytes. */
  readonly hashSource: HashSource | undefined;
}

function beginSwarm(
  { job, server, file, hashSource }: Prepared,
  partial: PartialFile,
  delta: Plan | undefined,
): SwarmMember {
  const { name, facts } = file;
  const plan = new BlockPlan(facts.size, missingRanges(delta ?? wholePieces(facts.size), partial.held));
  const store = openStore(partial.path);
  const hashes = new BlockHashes({ name, sha256: facts.sha256, blocks: plan.parts }, hashSource);
  const check = new BlockCheck({ hashes, plan, store });
  const passed = new BlockSet(plan.parts);
  const verify = (block: number, bytes: Uint8Array): boolean => {
    if (!hashes.bytes) return true;
    const passes = check.passes(block, bytes);
    if (passes) passed.add(block);
    return passes;
  };
  const member = new SwarmMember(job, server, {
    ...file,
    plan,
    unwanted: plan.present,
    sink: partial,
    reader: store,
    hashes,
    verify,
  });
  // A server's bytes are kept even if they fail, and the whole hash judges them. They are not passed on.
  partial.onPartStored = ({ index, bytes }) => {
    if (hashes.bytes ? passed.has(index) : bytes === plan.blockBytes(index)) member.offer(index);
  };

  /** Blocks from an earlier run, or from an old file. The latter are never offered unchecked. */
  const offerPresent = async (): Promise<void> => {
    await hashes.load(member.transfer.signal);
    if (!hashes.bytes && delta) return;
    const turns = new Turns();
    for (const block of plan.present) {
      if (turns.isOver) await turns.next();
      if (member.isWithdrawn) return;
      if (!hashes.bytes || check.storedPasses(block)) member.offer(block);
      else debug(`Block ${block} of ${quoted(name)} was on the disk, but does not match the index.`);
    }
  };
  if (plan.present.size > 0) ignoreFailure(offerPresent());
  return member;
}

/** Returns undefined if the server has no index, as one of the first release. */
async function findHashes(
  job: Job,
  finder: ServerFinder,
  { name, facts }: SharedFile,
): Promise<HashSource | undefined> {
  const { size, sha256 } = facts;
  if (size > CHECKED_BYTES_MAX) return undefined;
  const askServer = async <T>(
    signal: AbortSignal,
    ask: (server: Connection, name: string) => Promise<T>,
  ): Promise<T | undefined> => {
    for (let tries = 0; tries < INDEX_TRIES; tries++) {
      const location = await finder.locate(signal);
      const startedMs = performance.now();
      try {
        return await job.pool.with(location, (server) => ask(server, location.name), signal);
      } catch (error) {
        signal.throwIfAborted();
        if (isKind(error, "busy")) throw error;
        debugError(`read the index of ${quoted(name)}`, error);
        finder.failed(location, error, startedMs);
      }
    }
    return undefined;
  };
  const digest = await askServer(job.signal, async (server, nameThere) => {
    if (!server.supports("index-digest")) return undefined;
    const ask = async (wait: boolean): Promise<string | undefined> =>
      (await server.call(Command.getIndexDigest, { name: nameThere, sha256, wait }, IndexDigest)).digest;
    return (await ask(false)) ?? awaitHashing(job, name, ask(true), job.signal);
  });
  const fromServer = (signal: AbortSignal): Promise<Uint8Array | undefined> =>
    askServer(signal, async (server, nameThere) => {
      const request = { name: nameThere, sha256, section: "hashes", wait: true } as const;
      return (await readIndexSection(server, request))?.entries;
    });
  return digest === undefined ? undefined : { digest, fromServer };
}

function* missingRanges(plan: Plan, heldPieces: ReadonlySet<number>): Generator<ByteRange> {
  for (let index = 0; index < plan.parts; index++) {
    const { piece, ranges } = plan.part(index);
    if (!heldPieces.has(piece)) yield* ranges;
  }
}

/** It has a descriptor of its own, so that it can outlast the download. */
function openStore(path: string): BlockStore & BlockReader {
  const fd = fs.openSync(path, "r");
  return {
    read: (buffer, position) => readAt(fd, buffer, position),
    readSync: (buffer, position) => readAtSync(fd, buffer, position),
    close: () => fs.closeSync(fd),
  };
}
