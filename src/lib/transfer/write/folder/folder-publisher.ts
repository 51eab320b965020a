import fs from "node:fs";
import { kindOf } from "../../../codec/native/codes.ts";
import type { ServerStatus } from "../../../codec/native/directory-messages.ts";
import type { Runs } from "../../../codec/native/pieces.ts";
import { toRuns } from "../../../codec/native/pieces.ts";
import { required } from "../../../core/assert.ts";
import { DfrError, diskError } from "../../../core/errors.ts";
import { debugError } from "../../../core/log.ts";
import { quoted } from "../../../core/names.ts";
import type { ManifestHeader } from "../../../model/manifest.ts";
import { nextRank } from "../../../model/order.ts";
import type { Portion } from "../../../model/placement.ts";
import { isInPortion } from "../../../model/placement.ts";
import { withSpool } from "../../spool.ts";
import type { Team } from "../team.ts";
import { byId } from "../writer.ts";
import type { Checked } from "./folder-connection.ts";
import type { FolderContext, FolderUpload } from "./folder-upload.ts";
import type { FoundFile } from "./local-folder.ts";
import type { LocalVersion } from "./version-text.ts";
import { entriesOf, writeManifest } from "./version-text.ts";

/** A server's check can find files missing when another client has changed them since we asked. */
const CHECKS_PER_SERVER = 8;

/** One server's part in a push. */
export interface Participant {
  readonly upload: FolderUpload;
  readonly portion: Portion;
  /** What it has yet to be sent. A list of files is sent even if the server seems to have them. */
  pending: "all" | FoundFile[];
  checks: number;
  /** Of the check that passed. */
  checked?: Checked;
  /** The version's rank there, once it has it. */
  publishedMs?: number;
}

export interface PublishContext extends FolderContext {
  readonly team: Team;
  /** Set if no server gets all the files. */
  readonly portions: ReadonlyMap<ServerStatus, Portion> | undefined;
  /** The names that have failed. */
  readonly leftOut: LocalVersion["leftOut"];
  /** A manifest with other entries has this time, on some server. */
  rivalManifestMs(digest: string): number;
  /** It depends on whether anything has failed. */
  header(): ManifestHeader;
  uploadTo(server: ServerStatus): FolderUpload;
}

/**
 * Gets one version onto its team: it stages the files on all, has each check the version and reserve
 * the folder, and only then commits on all. Whatever goes wrong on the way starts another round.
 */
export class FolderPublisher {
  /** Set once it is published. */
  digest: string | undefined;
  readonly #context: PublishContext;
  readonly #participants = new Map<ServerStatus, Participant>();
  #spooled: { failures: number; digest: string } | undefined;

  constructor(context: PublishContext) {
    this.#context = context;
  }

  get participants(): Participant[] {
    return this.#context.team.members.map((server) => this.#participantOn(server));
  }

  /** Resolves to false, with nothing published, if an entry has failed and may not be left out. */
  async run(): Promise<boolean> {
    const { team, leftOut, options, mtimeMs } = this.#context;
    if (await this.#renew()) return true;
    return withSpool(async (spoolPath) => {
      while (this.#unfinished.length > 0) {
        if (!this.digest) team.demandEnough();
        const isStaged = await this.#each((each) => this.#stage(each));
        if (leftOut.size > 0 && !options.allowPartial && !options.dryRun && !this.digest) return false;
        if (!isStaged) continue;
        const digest = await this.#spool(spoolPath);
        if (
          (await this.#each(({ upload }) => upload.stageManifest(spoolPath, digest, mtimeMs))) &&
          (await this.#reserveAll(digest))
        )
          await this.#commitAll(digest);
      }
      return true;
    });
  }

  /** In the order in which they are locked. */
  get #unfinished(): ServerStatus[] {
    return this.#context.team.members
      .filter((server) => this.#participantOn(server).publishedMs === undefined)
      .sort(byId);
  }

  get #version(): LocalVersion {
    const { folder, leftOut } = this.#context;
    return { folder, leftOut, header: this.#context.header() };
  }

  #participantOn(server: ServerStatus): Participant {
    const { uploadTo, portions, folder } = this.#context;
    const participant = this.#participants.get(server) ?? {
      upload: uploadTo(server),
      portion: portions?.get(server) ?? { first: 0, count: folder.files.length },
      pending: "all",
      checks: 0,
    };
    this.#participants.set(server, participant);
    return participant;
  }

  /** The short way for a folder that nobody has touched, here or there. Only the ranks change, and the terms. */
  async #renew(): Promise<boolean> {
    const { folder, keepAfterMs, rivalManifestMs, options, leftOut } = this.#context;
    const all = this.participants;
    if (leftOut.size > 0 || !all.every(({ upload }) => upload.earlyCheck)) return false;
    if (!folder.files.every((file) => file.sha256 && keepAfterMs(file) === Number.NEGATIVE_INFINITY))
      return false;
    const digest = await writeManifest(this.#version);
    const times: number[] = [];
    for (const { upload } of all) {
      const checked = await upload.earlyCheck?.catch(
        (error) => void debugError("check the present version", error),
      );
      const sinceMs = upload.connection.digest === digest ? checked?.unchangedSinceMs : undefined;
      if (sinceMs === undefined || sinceMs <= rivalManifestMs(digest)) return false;
      times.push(sinceMs);
    }
    const renew = async (participant: Participant, index: number): Promise<void> => {
      const { connection } = participant.upload;
      participant.publishedMs = times[index];
      if (options.dryRun || !connection.server.supports("notes")) return;
      participant.publishedMs = undefined;
      // Sent together: the commit is refused unless the check has passed.
      [participant.checked, participant.publishedMs] = await Promise.all([
        connection.check({ digest, commits: true }),
        connection.commit(this.#context.mtimeMs),
      ]);
    };
    for (const [index, outcome] of (await Promise.allSettled(all.map(renew))).entries()) {
      if (outcome.status === "fulfilled") this.digest = digest;
      else all[index]?.upload.close();
    }
    return this.#unfinished.length === 0;
  }

  /** Resolves to whether it worked for all of them. */
  async #each(
    step: (participant: Participant) => Promise<unknown>,
    servers = this.#unfinished,
  ): Promise<boolean> {
    const attempt = (server: ServerStatus): Promise<unknown> => {
      const participant = this.#participantOn(server);
      return step(participant).catch((error) => {
        participant.pending = "all";
        participant.upload.close();
        throw error;
      });
    };
    return this.#context.team.each(attempt, servers);
  }

  async #stage(participant: Participant): Promise<void> {
    const { upload, portion, pending } = participant;
    const { folder, leftOut, options } = this.#context;
    if (!(await upload.connect()))
      throw new DfrError("other", "It is too old to publish a folder as one version.");
    const isDue = ({ name }: FoundFile, file: number): boolean =>
      !leftOut.has(name) && isInPortion(portion, file, folder.files.length);
    if (!options.dryRun)
      await upload.stage(pending === "all" ? folder.files.filter(isDue) : pending, this.#context, {
        force: pending !== "all",
      });
    participant.pending = [];
  }

  async #spool(spoolPath: string): Promise<string> {
    const failures = this.#context.leftOut.size;
    if (this.#spooled?.failures === failures) return this.#spooled.digest;
    try {
      const fd = fs.openSync(spoolPath, "w", 0o600);
      const writing = writeManifest(this.#version, (bytes) => fs.writeFileSync(fd, bytes));
      this.#spooled = { failures, digest: await writing.finally(() => fs.closeSync(fd)) };
    } catch (error) {
      throw diskError(`write the folder's manifest to ${spoolPath} (set TMPDIR)`, error);
    }
    return this.#spooled.digest;
  }

  /** Resolves to false, with nothing reserved, if some server is not ready. */
  async #reserveAll(digest: string): Promise<boolean> {
    const reserved: ServerStatus[] = [];
    for (const server of this.#unfinished) {
      const participant = this.#participantOn(server);
      participant.checked = undefined;
      await this.#each((each) => this.#check(each, digest), [server]);
      if (!participant.checked) {
        await this.#each(({ upload }) => upload.connection.release({ keep: true }), reserved);
        return false;
      }
      reserved.push(server);
    }
    return true;
  }

  async #check(participant: Participant, digest: string): Promise<void> {
    const { folder, options, leftOut, onFailure } = this.#context;
    if (++participant.checks > CHECKS_PER_SERVER)
      throw new DfrError("busy", `Other clients keep changing ${quoted(folder.prefix)} there. Try again.`);
    const checked = await participant.upload.connection.check({
      digest,
      elsewhere: this.#elsewhere(participant.portion),
      peek: options.dryRun,
      commits: true,
    });
    const failures = leftOut.size;
    const missing = new Set<string>();
    let isRefused = false;
    for (const finding of checked.findings) {
      if (finding[0] === "missing") missing.add(folder.nameOf(finding[1]));
      if (finding[0] !== "refused") continue;
      isRefused = true;
      const error = new DfrError(kindOf(finding[2]), finding[3]);
      // Leaving it out has not helped, so it stands in the way of the folder itself.
      if (leftOut.size === failures && leftOut.has(folder.nameOf(finding[1])) && participant.checks > 2)
        throw error;
      onFailure(folder.nameOf(finding[1]), error);
    }
    if (!isRefused && (missing.size === 0 || options.dryRun)) participant.checked = checked;
    else participant.pending = folder.files.filter(({ name }) => missing.has(name));
  }

  #elsewhere(portion: Portion): Runs {
    const files = this.#context.folder.files.length;
    if (portion.count === files) return [];
    const numbers: number[] = [];
    let [number, isElsewhere] = [0, false];
    for (const { file } of entriesOf(this.#version)) {
      // The server ignores the numbers of links and folders, so they need not cut a run.
      if (file !== undefined) isElsewhere = !isInPortion(portion, file, files);
      if (isElsewhere) numbers.push(number);
      number++;
    }
    return toRuns(numbers);
  }

  async #commitAll(digest: string): Promise<void> {
    const { options, rivalManifestMs, mtimeMs } = this.#context;
    const checks = this.#unfinished.map((server) =>
      required(this.#participantOn(server).checked, "the check"),
    );
    const rivalMs = rivalManifestMs(digest);
    const isUnchanged = checks.every(({ unchangedSinceMs = rivalMs }) => unchangedSinceMs > rivalMs);
    // We hold every server's lock, so of two pushes at once, the second gets the later rank on all of them.
    const highestMs = Math.max(...checks.map((checked) => checked.newestMs));
    const rankMs = highestMs < mtimeMs ? mtimeMs : nextRank(Date.now(), highestMs);
    this.digest = digest;
    await this.#each(async (participant) => {
      const { connection } = participant.upload;
      // A released server would only write the same manifest again.
      const isNeedless = options.dryRun || (isUnchanged && !connection.server.supports("notes"));
      if (isNeedless) await connection.release({ keep: false });
      participant.publishedMs = isNeedless
        ? (participant.checked?.unchangedSinceMs ?? rankMs)
        : await connection.commit(rankMs);
    });
  }
}
