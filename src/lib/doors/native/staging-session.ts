import fs from "node:fs";
import { Command } from "../../codec/native/codes.ts";
import type { Frame } from "../../codec/native/frame.ts";
import { BLOCK_BYTES, PIECE_BYTES } from "../../codec/native/pieces.ts";
import {
  type ByteRun,
  decodeBatch,
  type FileFailure,
  type FilePart,
  type FileStart,
  failureOf,
  type Published,
  STAGED_FILES_MAX,
} from "../../codec/native/staging-messages.ts";
import { required } from "../../core/assert.ts";
import { asDfrError, DfrError, isKind } from "../../core/errors.ts";
import { quoted } from "../../core/names.ts";
import { Turns } from "../../core/time.ts";
import type { Terms } from "../../model/change.ts";
import type { Session } from "../../net/native/server-session.ts";
import type { Requester } from "../../net/transfer-log.ts";
import { isUnchanged } from "../../volume/serve/open-file.ts";
import type { StagedFile } from "../../volume/stage/staged-file.ts";
import type { StagingArea } from "../../volume/stage/staging-area.ts";
import type { Upload } from "../../volume/stage/upload.ts";
import type { Volume } from "../../volume/volume.ts";
import { ownerOfKey } from "./offer-command.ts";

/** Each holds a descriptor until it ends. */
const SYNCS_UNDER_WAY_MAX = 128;
/** For one step, so that a client that has gone is noticed soon. */
const COPIED_BYTES_MAX = 64 * PIECE_BYTES;

/** The files that one connection sends with `stage_files`, until it has them published. */
export class StagingSession {
  readonly #client: { readonly terms?: Terms };
  readonly #session: Session;
  readonly #volume: Volume;
  readonly #requester: Requester;
  /** With an area, the files are kept ready there for `commit_folder`, and not put in place. */
  readonly #area: StagingArea | undefined;
  readonly #turns = new Turns();
  readonly #syncs: Promise<void>[] = [];
  /** The file whose end has not come yet. */
  #open: { readonly id: number; readonly upload: Upload } | undefined;
  #staged: { readonly id: number; readonly file: StagedFile }[] = [];
  #publishing: Promise<void> | undefined;

  constructor(
    client: { session: Session; volume: Volume; requester: Requester; terms?: Terms },
    area?: StagingArea,
  ) {
    const { session, volume, requester } = client;
    this.#client = client;
    this.#area = area;
    this.#session = session;
    this.#volume = volume;
    this.#requester = requester;
  }

  /** Answers `stage_files`. A file that fails does not stop the rest, and its later parts are ignored. */
  async stage(frame: Frame): Promise<{ failed: FileFailure[] }> {
    const { parts, bytes } = decodeBatch(frame);
    if (this.#staged.length + parts.length > STAGED_FILES_MAX)
      throw new DfrError("other", `At most ${STAGED_FILES_MAX} files may wait for publish_files.`);
    const failed: FileFailure[] = [];
    this.#turns.begin();
    for (const part of parts) {
      const runs = part.steps.map((step) => (typeof step === "number" ? bytes.take(step) : []));
      try {
        const file = this.#stageWhole(part, runs) ?? (await this.#receive(part, runs));
        if (file) this.#staged.push({ id: part.id, file });
        if (file?.syncing && this.#syncs.push(file.syncing) > SYNCS_UNDER_WAY_MAX) await this.#syncs.shift();
      } catch (error) {
        this.#session.signal.throwIfAborted();
        if (this.#area && isKind(error, "disk")) this.#area.isWorthKeeping = false;
        failed.push(failureOf(part.id, asDfrError(error)));
        await this.#closeOpenFile({ keep: false });
      }
      if (this.#turns.isOver) await this.#turns.next();
    }
    return { failed };
  }

  /** Answers `publish_files`. The outcome follows as a notice, so that more files can arrive meanwhile. */
  async publish(): Promise<void> {
    await this.#publishing;
    const staged = this.#staged;
    this.#staged = [];
    const files = staged.map(({ file }) => file);
    this.#publishing = (
      this.#area?.accept(files) ?? this.#volume.staging.uploads.publish(files, this.#requester)
    ).then((outcomes) => {
      const published: Published = { files: [], failed: [] };
      for (const [index, outcome] of outcomes.entries()) {
        const { id } = required(staged[index], "the staged file");
        if (outcome instanceof DfrError) published.failed.push(failureOf(id, outcome));
        else published.files.push([id, outcome.mtimeMs]);
      }
      this.#session.notice(Command.published, published);
    });
    this.#publishing.catch(() => this.#session.close());
  }

  /** What can be resumed is kept. */
  async end(): Promise<void> {
    const abandoned = this.#staged.splice(0).map(({ file }) => file.abandon({ keep: true }));
    await Promise.allSettled([this.#closeOpenFile({ keep: true }), this.#publishing, ...abandoned]);
  }

  /** Returns undefined unless the part is all of a small file, in plain bytes. */
  #stageWhole({ start, end, source }: FilePart, runs: readonly ByteRun[][]): StagedFile | undefined {
    if (!start || !end || source || start.key || start.size > BLOCK_BYTES) return undefined;
    if (this.#open || this.#volume.traffic.receiveRate.limited) return undefined;
    const [parts = []] = runs;
    if (runs.length > 1 || !parts.every((run) => typeof run !== "number")) return undefined;
    const { sha256, mtimeMs, executable } = end;
    const attributes = { sha256, mtimeMs, executable, terms: this.#client.terms };
    return this.#volume.staging.uploads.stageWhole(
      start.name,
      parts,
      attributes,
      this.#requester,
      this.#area,
    );
  }

  async #receive(part: FilePart, runs: readonly ByteRun[][]): Promise<StagedFile | undefined> {
    const { id, start, end } = part;
    if (start) {
      const key = start.key ?? (this.#area && end?.sha256);
      await this.#closeOpenFile({ keep: true });
      this.#open = { id, upload: await this.#begin({ ...start, key }) };
    }
    if (this.#open?.id !== id) return undefined;
    const { upload } = this.#open;
    if (part.cancel) return void (await this.#closeOpenFile({ keep: false }));
    await this.#takeSteps(upload, part, runs);
    if (!end) return undefined;
    this.#open = undefined;
    return upload.stage({
      ...end,
      executable: end.executable ?? false,
      terms: this.#client.terms,
    });
  }

  async #begin({ name, size, key, offset = 0, diskBytes }: FileStart): Promise<Upload> {
    const area = this.#area;
    const owner = key && !area ? ownerOfKey(key) : key;
    const request = { name, size, owner, offset, diskBytes, area, makeFolders: true, hashed: true };
    try {
      return await this.#volume.staging.uploads.begin({ ...request, from: "partial" }, this.#requester);
    } catch (error) {
      // Another client has taken the partial file since the offer.
      throw isKind(error, "invalid") ? new DfrError("changed", error.message) : error;
    }
  }

  async #takeSteps(upload: Upload, { steps, source }: FilePart, runs: readonly ByteRun[][]): Promise<void> {
    const sourceGone = (): DfrError =>
      new DfrError("changed", `A file that ${quoted(upload.name)} is built from has changed.`);
    if (source) await this.#volume.staging.contents.ready();
    const entry =
      source === undefined ? undefined : this.#volume.staging.contents.withHash(source, this.#session.scope);
    const fd = entry && this.#volume.openVersion(entry);
    try {
      for (const [index, step] of steps.entries()) {
        if (typeof step === "number") await writeRuns(upload, runs[index] ?? []);
        else if (fd === undefined) throw sourceGone();
        else if (step[1] > COPIED_BYTES_MAX)
          throw new DfrError("invalid", `One step may copy at most ${COPIED_BYTES_MAX} bytes.`);
        else await upload.copy({ fd, position: step[0] }, step[1]);
      }
      // The bytes were read twice, for the hash and for the copy.
      if (entry && fd !== undefined && !isUnchanged(fd, entry)) throw sourceGone();
    } finally {
      if (fd !== undefined) fs.closeSync(fd);
    }
  }

  async #closeOpenFile({ keep }: { keep: boolean }): Promise<void> {
    const upload = this.#open?.upload;
    this.#open = undefined;
    await (keep ? upload?.suspend() : upload?.discard());
  }
}

async function writeRuns(upload: Upload, runs: readonly ByteRun[]): Promise<void> {
  let parts: Uint8Array[] = [];
  for (const run of runs) {
    if (typeof run !== "number") parts.push(run);
    else {
      if (parts.length > 0) await upload.write(...parts);
      parts = [];
      await upload.writeZeros(run);
    }
  }
  if (parts.length > 0) await upload.write(...parts);
}
