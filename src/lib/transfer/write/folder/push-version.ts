import type { Location, RepositoryStatus, ServerStatus } from "../../../codec/native/directory-messages.ts";
import { describeAway, NameExistsError } from "../../../codec/native/refusals.ts";
import { formatAddress } from "../../../core/address.ts";
import { required } from "../../../core/assert.ts";
import { asDfrError, DfrError } from "../../../core/errors.ts";
import { debugError } from "../../../core/log.ts";
import { nameFilter } from "../../../core/name-filter.ts";
import { quoted } from "../../../core/names.ts";
import { forEachConcurrently, ignoreFailure } from "../../../core/tasks.ts";
import { timeToBeat } from "../../../model/change.ts";
import type { ManifestHeader } from "../../../model/manifest.ts";
import { nextRank } from "../../../model/order.ts";
import type { Portion } from "../../../model/placement.ts";
import { isInPortion, place, spread, usualCopies } from "../../../model/placement.ts";
import { clearsFolder } from "../../../model/version.ts";
import { FileTable } from "../../files/file-table.ts";
import type { Job } from "../../job.ts";
import type { PushResult, PushTreeOptions, PushTreeResult } from "../../types.ts";
import { writeContextOf } from "../context.ts";
import type { Outcomes } from "../outcomes.ts";
import { Removal } from "../removal.ts";
import { LocalFault, Team } from "../team.ts";
import { PushTerms } from "../terms.ts";
import { SourceFile } from "../upload/source-file.ts";
import { outdatedAmong, Writer } from "../writer.ts";
import { FolderPublisher, type Participant } from "./folder-publisher.ts";
import { type Survey, surveyFolder } from "./folder-survey.ts";
import { FolderUpload } from "./folder-upload.ts";
import { type FoundFile, type LocalFolder, WORKING_FILE } from "./local-folder.ts";

/** With the user's own patterns, they must fit in a manifest's header. */
const SKIPPED_PATTERNS_MAX = 500;
const PROGRESS_MS = 50;
const HASHED_AT_ONCE = 2;

type Servers = Awaited<ReturnType<Writer["servers"]>>;
type VersionResult = Pick<PushTreeResult, "digest" | "removed" | "entries">;

/** Pushes a folder as one version. It asks the directory and the server while the folder is still being walked. */
export class VersionPush {
  readonly #job: Job;
  readonly #folder: LocalFolder;
  readonly #options: PushTreeOptions;
  readonly #outcomes: Outcomes<PushResult>;
  readonly #terms: PushTerms;
  readonly #writer: Writer;
  readonly #table: FileTable;
  readonly #uploads = new Map<string, FolderUpload>();
  readonly #failed = new Set<string>();
  readonly #asking: Promise<Servers & { survey: Survey }>;
  #reportedAtMs = 0;

  constructor(job: Job, folder: LocalFolder, options: PushTreeOptions, outcomes: Outcomes<PushResult>) {
    this.#job = job;
    this.#folder = folder;
    this.#options = options;
    this.#outcomes = outcomes;
    this.#terms = new PushTerms(
      { ...options, attributes: undefined },
      { isLimited: job.scope !== undefined },
    );
    this.#table = new FileTable(folder.realPath);
    const checkEarly = !options.whole && !this.#table.isEmpty;
    this.#writer = new Writer(writeContextOf(job));
    this.#asking = this.#writer.servers().then(async (servers) => {
      const { status, writable } = servers;
      const survey = await surveyFolder(this.#writer.context, folder.prefix, status, options.ifAbsent);
      for (const server of writable)
        if (writable.length === 1 || survey.heldBytes.has(server.id))
          ignoreFailure(this.#uploadTo(server).connect({ checkEarly }));
      return { ...servers, survey };
    });
    ignoreFailure(this.#asking);
  }

  /** Call it after the walk. Resolves to the address of a server that is too old for this, if one must get the folder. */
  async run(): Promise<VersionResult | { readonly olderServer: string }> {
    const [job, folder, options] = [this.#job, this.#folder, this.#options];
    const { survey, ...servers } = await this.#asking;
    // The servers decide this. Here it saves sending the folder.
    if (options.ifAbsent && survey.hasLeaves) throw new NameExistsError(folder.prefix);
    const bytes = folder.files.reduce((sum, { size }) => sum + size, 0);
    try {
      const { team, portions } = await this.#formTeam(servers, survey);
      const olderServer = await this.#findOlderServer(team);
      if (olderServer) return { olderServer };
      this.#demandReach(team, survey);
      const unknown = this.#recallHashes();
      if (options.dryRun) await this.#hashAll();
      const publisher: FolderPublisher = new FolderPublisher({
        job,
        folder,
        options,
        team,
        portions,
        leftOut: this.#failed,
        mtimeMs: nextRank(Date.now() + 1, survey.highestMs),
        keepAfterMs: ({ name, sha256 }) => newestOther(survey.rivals.get(name), sha256),
        rivalManifestMs: (digest) => newestOther(survey.manifests, digest),
        header: () => this.#header(),
        uploadTo: (server) => this.#uploadTo(server),
        onFailure: (name, error) => this.#fail(name, error),
        onProgress: () => this.#reportProgress(publisher.participants, bytes),
      });
      const isPublished = await publisher.run().finally(() => options.dryRun || this.#saveHashes(unknown));
      job.emit({ type: "progress", name: folder.prefix, bytes: 0, size: bytes, files: 0 });
      if (!isPublished) return { removed: [], entries: [] };
      const result =
        team.members.length > 0
          ? await this.#report(publisher, survey, servers.status)
          : { removed: [], entries: [] };
      try {
        // Where one server has it all already, the others' refusals of a token that may only add are no trouble.
        if (publisher.participants.some(({ checked }) => checked?.needless))
          this.#terms.noteNeedless(this.#job, this.#folder.prefix || ".");
        else team.conclude();
      } catch (error) {
        this.#outcomes.failed(folder.prefix, error);
      }
      return result;
    } catch (error) {
      if (!(error instanceof DfrError) || error instanceof LocalFault) throw error;
      this.#outcomes.failed(folder.prefix, error);
      return { removed: [], entries: [] };
    }
  }

  /** Every server that holds some of the folder gets all of it. Only if too few have room for that is it spread. */
  async #formTeam(
    { writable, away }: Servers,
    { heldBytes, manifests }: Survey,
  ): Promise<{ team: Team; portions: Map<ServerStatus, Portion> | undefined }> {
    const { files, sparse, prefix: name } = this.#folder;
    const { copies } = this.#options;
    const sizes = files.map((file) => sparse.get(file) ?? file.size);
    const bytes = sizes.reduce((sum, size) => sum + size, 0);
    // With no choice, trying tells best: the server may have most of the bytes already.
    const placement = place(writable, heldBytes, writable.length === 1 ? 0 : bytes);
    const portions =
      writable.length - placement.full.length < (copies ?? 1)
        ? spread(writable, heldBytes, sizes, copies ?? 1)
        : undefined;
    const plan = portions
      ? {
          placement: { holders: [...portions.keys()], spares: [], full: [] },
          required: portions.size,
          wanted: portions.size,
        }
      : { placement, required: copies ?? 1, wanted: copies ?? usualCopies(manifests, placement) };
    const team = new Team(this.#writer.context, { ...plan, name, away });
    await team.preferResuming(
      bytes,
      async (server) =>
        (await this.#uploadTo(server).connect()) && this.#uploadTo(server).connection.canResume,
    );
    for (const upload of this.#uploads.values()) if (!team.members.includes(upload.status)) upload.close();
    return { team, portions };
  }

  /** Only the removal of all else can be remembered for a server whose names nobody knows. */
  #demandReach({ members }: Team, { unlisted }: Survey): void {
    const header = this.#header();
    if (
      !header.mirror ||
      unlisted.size === 0 ||
      (clearsFolder(header) && members.some(({ copies }) => copies !== undefined))
    )
      return;
    throw new DfrError(
      "unreachable",
      `Cannot tell what to remove from ${quoted(this.#folder.prefix || ".")}: ${describeAway([...unlisted.values()])}. Try again later.`,
    );
  }

  #uploadTo(server: ServerStatus): FolderUpload {
    const upload =
      this.#uploads.get(server.id) ??
      new FolderUpload(this.#job, server, this.#folder, this.#options, this.#terms);
    this.#uploads.set(server.id, upload);
    return upload;
  }

  /** An older server that holds nothing of the folder gives way to a spare. */
  async #findOlderServer(team: Team): Promise<string | undefined> {
    const isOlder = (server: ServerStatus): Promise<boolean> =>
      this.#uploadTo(server)
        .connect()
        .then(
          (isNew) => !isNew,
          // The publisher tries again, and reports it.
          (error) => Boolean(debugError(`connect to ${formatAddress(server)}`, error)),
        );
    for (;;) {
      const answers = await Promise.all(team.members.map(isOlder));
      const older = team.members.find((_, index) => answers[index]);
      if (!older || !team.replace(older)) return older && formatAddress(older);
    }
  }

  /** Returns the files that have to be read. A write through a memory map may leave a file's times as they are, so `whole` reads all. */
  #recallHashes(): readonly FoundFile[] {
    const { files } = this.#folder;
    if (this.#options.whole) return files;
    for (const file of files) file.sha256 = this.#table.get(file, { hashed: true })?.sha256;
    return files.filter(({ sha256 }) => !sha256);
  }

  #saveHashes(files: readonly FoundFile[]): void {
    for (const file of files)
      if (file.sha256)
        this.#table.set(file, { sha256: file.sha256, verified: "sha256" }, this.#folder.startedMs);
    this.#table.save();
  }

  #hashAll(): Promise<void> {
    const folder = this.#folder;
    const unhashed = folder.files.filter(({ sha256 }) => !sha256);
    return forEachConcurrently(unhashed, HASHED_AT_ONCE, async (found) => {
      let file: SourceFile | undefined;
      try {
        file = new SourceFile(folder.shownPath(found.name), folder.fullPath(found.name));
        found.sha256 = await file.hash(this.#job.signal);
      } catch (error) {
        this.#fail(found.name, asDfrError(error));
      } finally {
        file?.release();
      }
    });
  }

  #fail(name: string, error: DfrError): void {
    if (this.#failed.has(name)) return;
    this.#failed.add(name);
    this.#outcomes.failed(name, error);
  }

  /** What was skipped is still in the source, so it is not removed. After a failure, nothing is. */
  #header(): ManifestHeader {
    const { archive, include = [], exclude = [] } = this.#options;
    if (!this.#options.delete || this.#outcomes.failures.length > 0) return { archive };
    const skipped = this.#folder.skipped.filter(({ reason }) => reason !== WORKING_FILE);
    if (skipped.length > SKIPPED_PATTERNS_MAX) {
      const why = `more than ${SKIPPED_PATTERNS_MAX} entries were skipped. Exclude them, or push them too`;
      this.#outcomes.failed(this.#folder.prefix, new DfrError("other", `Nothing is removed, since ${why}.`));
      return { archive };
    }
    const kept = [
      ...exclude,
      ...skipped.map(({ name }) => exactPattern(this.#folder.relativeOf(name))).sort(),
    ];
    const listed = (patterns: readonly string[]): string[] | undefined =>
      patterns.length > 0 ? [...patterns] : undefined;
    return { archive, mirror: { include: listed(include), exclude: listed(kept) } };
  }

  #reportProgress(participants: readonly Participant[], size: number): void {
    const nowMs = performance.now();
    if (nowMs - this.#reportedAtMs < PROGRESS_MS) return;
    this.#reportedAtMs = nowMs;
    const share =
      participants.reduce((sum, { portion }) => sum + portion.count, 0) / this.#folder.files.length;
    const sum = (what: "files" | "bytes"): number =>
      Math.floor(participants.reduce((total, { upload }) => total + upload.progress[what], 0) / share);
    this.#job.emit({
      type: "progress",
      name: this.#folder.prefix,
      bytes: sum("bytes"),
      size,
      files: sum("files"),
    });
  }

  async #report(
    { participants, digest }: FolderPublisher,
    survey: Survey,
    status: RepositoryStatus,
  ): Promise<VersionResult> {
    const [job, folder] = [this.#job, this.#folder];
    const found = {
      missing: new Set<string>(),
      mode: new Set<string>(),
      removed: new Set<string>(),
      link: new Set<string>(),
      folder: new Set<string>(),
    };
    for (const { checked } of participants)
      for (const [what, relative] of checked?.findings ?? [])
        if (what !== "refused") found[what].add(folder.nameOf(relative));
    const reached = participants.map(({ upload }) => upload.status);
    const expiresMs = participants.some(({ checked }) => checked?.needless)
      ? undefined
      : this.#terms.expiresMs;
    const storedMs = Math.max(...participants.map(({ publishedMs = 0 }) => publishedMs));
    const everywhere = participants.map(({ upload }) => upload.address);
    const isSpread = participants.some(({ portion }) => portion.count < folder.files.length);
    const serversOf = (file: number): string[] =>
      everywhere.filter((_, index) =>
        isInPortion(required(participants[index], "the server").portion, file, folder.files.length),
      );

    for (const [index, file] of folder.files.entries()) {
      const { name } = file;
      const rivals = survey.rivals.get(name);
      survey.rivals.delete(name);
      if (this.#failed.has(name)) continue;
      try {
        const left =
          rivals &&
          outdatedAmong(rivals, {
            name,
            sha256: file.sha256,
            reached,
            storedMs: this.#options.dryRun ? Number.POSITIVE_INFINITY : storedMs,
          });
        const isChanged = file.reusedBytes !== undefined || found.missing.has(name) || found.mode.has(name);
        const plain = resultOf(file, isChanged, isSpread ? serversOf(index) : everywhere, digest);
        const result = expiresMs === undefined ? plain : { ...plain, expiresMs };
        this.#outcomes.done(left?.length ? { ...result, outdated: left.map(formatAddress) } : result);
      } catch (error) {
        this.#outcomes.failed(name, error);
      }
    }
    const removed = Array.from(found.removed, (name) => ({ name }));
    for (const each of removed) job.emit({ type: "removed", ...each });
    await this.#removeUnreached(survey, status, reached);
    const entries = (["link", "folder"] as const).flatMap((kind) =>
      Array.from(found[kind], (name) => ({ name, kind })),
    );
    return { digest, removed, entries };
  }

  /** `survey.rivals` now holds only names that the source lacks. */
  async #removeUnreached(
    { rivals, manifests }: Survey,
    { servers, away = [] }: RepositoryStatus,
    reached: readonly ServerStatus[],
  ): Promise<void> {
    const { mirror } = this.#header();
    if (!mirror) return;
    const { takes } = nameFilter(mirror);
    const writable = new Set([...servers, ...away].flatMap(({ id, writable }) => (writable ? id : [])));
    // Readers know from the two manifests that such a server's files are left over.
    const hasManifest = new Set(manifests.map(({ server }) => server));
    const recorded: string[] = [];
    for (const [name, copies] of rivals) {
      const unreached = takes(this.#folder.relativeOf(name))
        ? copies.filter(({ server }) => !reached.some(({ id }) => id === server))
        : [];
      const others = unreached.filter(({ server, content }) => !content?.record || !writable.has(server));
      if (others.length < unreached.length) recorded.push(name);
      const left = others.filter(({ server }) => !hasManifest.has(server)).map(formatAddress);
      if (left.length > 0)
        this.#outcomes.failed(
          name,
          new DfrError(
            "denied",
            `Cannot remove ${quoted(name)} from ${left.join(", ")}, which is read-only or cannot be reached.`,
          ),
        );
    }
    // Only released servers leave no tombstones for what they did not have themselves.
    if (recorded.length === 0 || reached.some(({ copies }) => copies !== undefined)) return;
    if (
      await new Removal(this.#writer.context, this.#folder.prefix, this.#options).leaveTombstones(
        recorded,
        servers,
      )
    )
      return;
    for (const name of recorded)
      this.#outcomes.failed(
        name,
        new DfrError("unreachable", `Cannot remove ${quoted(name)} from a server that is away.`),
      );
  }
}

function resultOf(
  file: FoundFile,
  isChanged: boolean,
  servers: readonly string[],
  digest: string | undefined,
): PushResult {
  const { name, size, reusedBytes = size } = file;
  const sha256 = required(file.sha256, "a file's hash");
  const status = isChanged ? "pushed" : "unchanged";
  return { name, status, size, sha256, servers, reusedBytes, wireBytes: Math.round(file.wireBytes), digest };
}

/** The latest time of a copy with other bytes. */
function newestOther(copies: readonly Location[] | undefined, sha256: string | undefined): number {
  if (!copies) return Number.NEGATIVE_INFINITY;
  return Math.max(
    ...copies.filter(({ content }) => content?.sha256 !== sha256).map(({ content }) => timeToBeat(content)),
  );
}

function exactPattern(relative: string): string {
  return `/${relative.replace(/[\\*?[\]{}, ]/g, "\\$&")}`;
}
