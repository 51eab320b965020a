import fs from "node:fs";
import path from "node:path";
import { changedError } from "../../codec/native/refusals.ts";
import { required } from "../../core/assert.ts";
import { codeOf, DfrError } from "../../core/errors.ts";
import { debugError } from "../../core/log.ts";
import { parentName, quoted, temporaryName } from "../../core/names.ts";
import type { Requester, TransferLog } from "../../net/transfer-log.ts";
import {
  freeBytes,
  hashRange,
  readRange,
  removeQuietly,
  totalBytes,
  writeAt,
  writeAtSync,
} from "../../runtime/files.ts";
import { createSha256, randomHex, sha256Hex } from "../../runtime/hash.ts";
import { defaultMode, setMode } from "../../runtime/permissions.ts";
import type { Outcome } from "../commit/commit.ts";
import { commitSteps } from "../commit/commit.ts";
import type { VolumeCore } from "../core.ts";
import { demandAnnounced } from "../core.ts";
import { storeError } from "../paths.ts";
import type { RateLimit } from "../rate-limit.ts";
import { isUnchanged } from "../serve/open-file.ts";
import type { CatalogEntry } from "../table/catalog.ts";
import { type Attributes, giveUp, StagedFile, type WorkingFile, wrongHash } from "./staged-file.ts";
import type { StagingArea } from "./staging-area.ts";
import { existingFolders } from "./staging-area.ts";
import { type Folder, type Target, Targets } from "./targets.ts";
import { type Expected, Upload } from "./upload.ts";

const { O_CREAT, O_EXCL, O_RDWR, O_TRUNC, O_WRONLY, O_NOFOLLOW = 0 } = fs.constants;
const PRIVATE_MODE = 0o600;

export interface UploadRequest extends Expected {
  readonly name: string;
  /** Only an upload with the same owner finds this one's partial file. Without one, it cannot be resumed. */
  readonly owner?: string;
  /** What to start from: nothing; the owner's partial file; or that, or else a copy of the published file. */
  readonly from: "nothing" | "partial" | "partial-or-file";
  /** Keep only this much of it. Having less is an `invalid` error. */
  readonly offset?: number;
  /** Make the folders above the name, and take the name from a folder that holds no file. */
  readonly makeFolders: boolean;
  /** Hash it, though `sha256` is not known yet. It may be given at the end. */
  readonly hashed?: boolean;
  /** The room that it needs, if less than `size`. */
  readonly diskBytes?: number;
  /** For a file of a folder's version. It is kept there under `owner`, and cannot be committed by itself. */
  readonly area?: StagingArea;
  /** For a part of a multipart upload: the folder that it is written in. It cannot be committed either. */
  readonly place?: Folder;
}

export interface UploadsOptions {
  readonly rate: RateLimit;
  readonly transfers: TransferLog;
  /** How long an untouched partial file is kept. */
  readonly partialMs: number;
  assertWritable(): void;
  /** The published version of a name, opened, if there is one. */
  openPublished(name: string): Promise<{ fd: number; entry: CatalogEntry } | undefined>;
}

/** Starts the uploads of every door, and looks after their partial files. */
export class Uploads {
  readonly #core: VolumeCore;
  readonly #options: UploadsOptions;
  readonly #targets: Targets;
  /** Partial files in use, by their base name, which is unique. */
  readonly #active = new Set<string>();
  /** By folder: partial files that an older client has left, or that a scan has found. */
  readonly #stalePartials = new Map<string, Set<string>>();
  /** How many uploads of each name are under way. */
  readonly #receiving = new Map<string, number>();
  readonly #privateKey = randomHex(16);
  #privateCount = 0;

  constructor(core: VolumeCore, options: UploadsOptions) {
    this.#core = core;
    this.#options = options;
    this.#targets = new Targets(core);
  }

  get isIdle(): boolean {
    return this.#receiving.size === 0;
  }

  isReceiving(name: string): boolean {
    return this.#receiving.has(name);
  }

  /** The unpublished upload that `owner` left under that name, if any. */
  partial(name: string, owner: string): { path: string; size: number; mtimeMs: number } | undefined {
    try {
      const partialPath = this.#partialPathOf(this.#targets.find(name, { makeFolders: true }), owner);
      const { size, mtimeMs } = fs.lstatSync(partialPath);
      return { path: partialPath, size, mtimeMs };
    } catch (error) {
      if (codeOf(error) !== "ENOENT") debugError(`find a partial upload of ${quoted(name)}`, error);
      return undefined;
    }
  }

  /** The size of the partial upload that `begin` would go on with; 0 if there is none. */
  resumableBytes(name: string, owner: string): number {
    const partial = this.partial(name, owner);
    return partial && !this.#isInUse(partial.path) ? partial.size : 0;
  }

  /** Whether the folder of `name` may hold a partial upload that is found only by its SHA-256. */
  mayHaveHashedPartial(name: string): boolean {
    if (this.#stalePartials.size === 0) return false;
    for (const { path: folder } of existingFolders(this.#core.paths, parentName(name))) {
      const partials = this.#stalePartials.get(folder);
      for (const partialPath of partials ?? []) {
        if (fs.existsSync(partialPath)) return true;
        partials?.delete(partialPath);
      }
      this.#stalePartials.delete(folder);
    }
    return false;
  }

  /** Waits for the files' syncs, and commits them. One that fails does not stop the rest. */
  async publish(
    files: readonly StagedFile[],
    requester: Requester,
  ): Promise<(Readonly<CatalogEntry> | DfrError)[]> {
    for (const { syncing } of files) if (syncing) await syncing;
    const sound = files.filter(({ fault }) => !fault);
    const results = new Map<StagedFile, Outcome>();
    try {
      // Once it is whole, a file is committed even if its sender has gone.
      const { outcomes, announced } = await commitSteps(this.#core, {
        steps: sound.map(({ step }) => step),
        requester: { ...requester, signal: undefined },
      });
      for (const [index, file] of sound.entries()) results.set(file, outcomes[index]);
      if (requester.door === "native") demandAnnounced(announced);
    } catch (error) {
      if (!(error instanceof DfrError)) throw error;
      for (const file of sound) results.set(file, error);
    } finally {
      for (const file of files) {
        const isPlaced = results.get(file) !== undefined && !(results.get(file) instanceof DfrError);
        if (!isPlaced) removeQuietly(file.working.path);
        file.working.onEnd(false);
        file.working.transfer.finish(isPlaced);
      }
    }
    return files.map((file) => file.fault ?? required(results.get(file), "the outcome"));
  }

  async begin(request: UploadRequest, requester: Requester): Promise<Upload> {
    this.#options.assertWritable();
    try {
      return await this.#begin(request, requester);
    } catch (error) {
      throw storeError(request.name, error);
    }
  }

  /** The short way for a small file whose bytes are all here. It is not paced. */
  stageWhole(
    name: string,
    parts: readonly Uint8Array[],
    attributes: Attributes & { sha256: string },
    requester: Requester,
    area?: StagingArea,
  ): StagedFile {
    this.#options.assertWritable();
    const hasher = createSha256();
    for (const part of parts) hasher.update(part);
    if (hasher.digest("hex") !== attributes.sha256) throw wrongHash(name);
    let fd: number | undefined;
    let working: WorkingFile | undefined;
    try {
      const request = { name, makeFolders: true };
      const { sha256: key } = attributes;
      const target = this.#targetOf(request, area, requester);
      const workingPath = area?.pathOf(name, key) ?? this.#privatePath(target);
      const flags = O_CREAT | O_WRONLY | (area ? O_TRUNC | O_NOFOLLOW : O_EXCL);
      fd = fs.openSync(workingPath, flags, target.old ? PRIVATE_MODE : 0o666);
      working = this.#track(
        request,
        { path: workingPath, key, target, resumable: area !== undefined },
        requester,
      );
      writeAtSync(fd, parts, 0);
      working.transfer.moved(totalBytes(parts));
    } catch (error) {
      if (fd !== undefined) fs.closeSync(fd);
      if (working) giveUp(working, { keep: false });
      throw storeError(name, error);
    }
    return new StagedFile(working, fd, attributes.sha256, attributes);
  }

  async #begin(request: UploadRequest, requester: Requester): Promise<Upload> {
    const { name, owner, area } = request;

    const target = request.place ? targetIn(request.place) : this.#targetOf(request, area, requester);
    const ownPath =
      owner === undefined ? undefined : (area?.pathOf(name, owner) ?? this.#partialPathOf(target, owner));
    // A second upload of the same name by the same owner goes its own way, so each stays whole.
    const resumable = ownPath !== undefined && (area !== undefined || !this.#isInUse(ownPath));
    const partialPath = resumable ? ownPath : this.#privatePath(target);
    const hadPartial = fs.existsSync(partialPath);
    // A replacement is private until it is whole. It then gets the permissions of the old file.
    const fd = fs.openSync(partialPath, O_CREAT | O_RDWR | O_NOFOLLOW, target.old ? PRIVATE_MODE : 0o666);
    this.#active.add(path.basename(partialPath));
    try {
      if (hadPartial) setMode(fd, target.old ? PRIVATE_MODE : defaultMode(false));
      const size = await this.#prepare(fd, request, hadPartial);
      if ((request.diskBytes ?? request.size ?? 0) - size > freeBytes(target.folder.path)) {
        throw Object.assign(new Error("no room"), { code: "ENOSPC" });
      }
      const hasher = request.hashed || request.sha256 ? await hashRange(fd, size) : undefined;
      return new Upload({
        working: this.#track(request, { path: partialPath, target, resumable }, requester),
        fd,
        size,
        expected: request,
        hasher,
        rate: this.#options.rate,
        publish: async (file) => required((await this.publish([file], requester))[0], "the outcome"),
        signal: requester.signal,
      });
    } catch (error) {
      fs.closeSync(fd);
      this.#active.delete(path.basename(partialPath));
      if (!hadPartial) removeQuietly(partialPath);
      throw error;
    }
  }

  #targetOf(
    request: Pick<UploadRequest, "name" | "makeFolders">,
    area: StagingArea | undefined,
    { scope }: Requester,
  ): Target {
    // A folder's push is checked as a whole, when its links are known.
    if (!area) return this.#targets.find(request.name, { makeFolders: request.makeFolders, scope });
    area.admit(request.name);
    return targetIn(area.place);
  }

  #track(
    { name, sha256 }: Pick<UploadRequest, "name" | "sha256">,
    { path: workingPath, key, target, resumable }: Pick<WorkingFile, "path" | "key" | "target" | "resumable">,
    requester: Requester,
  ): WorkingFile {
    const base = path.basename(workingPath);
    this.#active.add(base);
    this.#receiving.set(name, (this.#receiving.get(name) ?? 0) + 1);
    return {
      name,
      path: workingPath,
      key,
      target,

      resumable,
      transfer: this.#options.transfers.begin("received", name, requester),
      onEnd: (kept) => {
        this.#active.delete(base);
        const left = (this.#receiving.get(name) ?? 1) - 1;
        if (left > 0) this.#receiving.set(name, left);
        else this.#receiving.delete(name);
        if (kept && sha256) this.#noteStalePartial(workingPath);
      },
    };
  }

  /** Folders above the target may have been made since the upload broke off. */
  #partialPathOf({ path: target, folder }: Target, owner: string): string {
    const base = temporaryName(sha256Hex(`${target}\0${owner}`).slice(0, 32), "upload");
    for (let above = folder.path; above.length >= this.#core.paths.root.length; above = path.dirname(above)) {
      if (fs.existsSync(path.join(above, base))) return path.join(above, base);
      if (above === path.dirname(above)) break;
    }
    return folder.prefix + base;
  }

  /** A working name that no other upload has, or will find. */
  #privatePath({ folder }: Target): string {
    return folder.prefix + temporaryName(`${this.#privateKey}-${this.#privateCount++}`, "upload");
  }

  #isInUse(partialPath: string): boolean {
    return this.#active.has(path.basename(partialPath));
  }

  #noteStalePartial(partialPath: string): void {
    const folder = path.dirname(partialPath);
    this.#stalePartials.set(folder, (this.#stalePartials.get(folder) ?? new Set<string>()).add(partialPath));
  }

  /** Brings the partial file to where the upload goes on from, and returns its size. */
  async #prepare(
    fd: number,
    { name, from, offset, size }: UploadRequest,
    hadPartial: boolean,
  ): Promise<number> {
    let held = from === "nothing" ? 0 : fs.fstatSync(fd).size;
    if (from === "partial-or-file" && !hadPartial) held = await this.#copyPublished(name, fd, offset);
    if (offset !== undefined && offset > held) {
      throw new DfrError(
        "invalid",
        `Cannot go on with ${quoted(name)} from byte ${offset}: the server has ${held}.`,
      );
    }
    const kept = offset ?? (size !== undefined && held > size ? 0 : held);
    fs.ftruncateSync(fd, kept);
    return kept;
  }

  async #copyPublished(name: string, toFd: number, bytesMax = Number.POSITIVE_INFINITY): Promise<number> {
    const published = await this.#options.openPublished(name);
    if (!published) return 0;
    const { fd, entry } = published;
    try {
      let position = 0;
      for await (const chunk of readRange(fd, { start: 0, end: Math.min(entry.size, bytesMax) })) {
        await writeAt(toFd, [chunk], position);
        position += chunk.length;
      }
      if (!isUnchanged(fd, entry)) throw changedError(name);
      return position;
    } finally {
      fs.closeSync(fd);
    }
  }

  /** Removes a working file if it is a partial upload that nobody has touched for long enough. */
  clearIfStale(filePath: string, staleMs: number = this.#options.partialMs): void {
    if (!filePath.endsWith(".upload") || this.#isInUse(filePath)) return;
    const stats = fs.lstatSync(filePath, { throwIfNoEntry: false });
    if (stats && Date.now() - stats.mtimeMs >= staleMs) removeQuietly(filePath);
    else if (stats) this.#noteStalePartial(filePath);
  }
}

function targetIn(place: Folder): Target {
  return { path: place.path, folder: place, old: undefined };
}
