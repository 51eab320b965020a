import type { FileFacts } from "../../../codec/native/file-messages.ts";
import { pieceCount } from "../../../codec/native/pieces.ts";
import { messageOf } from "../../../core/errors.ts";
import { quoted } from "../../../core/names.ts";
import type { Job } from "../../job.ts";
import type { ServerFinder } from "../../locate/server-finder.ts";
import type { PlannedFile } from "../destination.ts";
import type { BeginSwarm } from "./file-swarm.ts";
import { prepareFileSwarm } from "./file-swarm.ts";
import type { SharedFolder } from "./folder/folder-swarm.ts";
import { shareFolder } from "./folder/folder-swarm.ts";
import type { SharingHost } from "./folder/run-swarm.ts";
import { PieceServer } from "./piece-server.ts";
import type { SwarmMember } from "./swarm-member.ts";

/** Older swarms of a job are withdrawn once the newer ones have more files than this. */
const OFFERED_FILES_MAX = 100_000;

/** All that one job shares with other clients: files and folders, from one small server. */
export class Sharing implements SharingHost {
  readonly job: Job;
  #server: Promise<PieceServer> | undefined;
  #offered: { member: SwarmMember; files: number }[] = [];

  constructor(job: Job) {
    this.job = job;
  }

  server(name: string): Promise<PieceServer> {
    const { job } = this;
    const starting =
      this.#server ?? job.awaitDirectory(name, (directory) => PieceServer.start(job, directory));
    this.#server = starting;
    // A failed start has been reported to the caller.
    job.linger = async () => (await starting.catch(() => undefined))?.linger();
    return starting;
  }

  keepOffered(member: SwarmMember, files: number): void {
    this.#offered = [...this.#offered.filter((swarm) => !swarm.member.isWithdrawn), { member, files }];
    while (this.#offered.reduce((sum, swarm) => sum + swarm.files, 0) > OFFERED_FILES_MAX)
      this.#offered.shift()?.member.withdraw();
  }

  /** Resolves to undefined if the file is too small to share, or the server cannot start. */
  async prepareFile(
    name: string,
    finder: ServerFinder,
  ): Promise<{ facts: FileFacts; begin: BeginSwarm } | undefined> {
    const { job } = this;
    const facts = await finder.describe(job.signal);
    if (!facts || pieceCount(facts.size) === 1) return undefined;
    const server = await this.server(name).catch((error) => {
      job.signal.throwIfAborted();
      job.notice(`Fetching ${quoted(name)} without sharing. ${messageOf(error)}`);
    });
    return server
      ? { facts, begin: await prepareFileSwarm({ job, server, file: { name, facts } }, finder) }
      : undefined;
  }

  shareFolder(folder: SharedFolder): Promise<PlannedFile[]> {
    return shareFolder(this, folder);
  }
}
