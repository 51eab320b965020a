import type { ServerStatus } from "../../../codec/native/directory-messages.ts";
import { formatAddress } from "../../../core/address.ts";
import { required } from "../../../core/assert.ts";
import { type DfrError, isKind } from "../../../core/errors.ts";
import { manifestNameOf } from "../../../core/names.ts";
import { ignoreFailure } from "../../../core/tasks.ts";
import type { Job } from "../../job.ts";
import type { PushTreeOptions } from "../../types.ts";
import { LocalFault } from "../team.ts";
import type { PushTerms } from "../terms.ts";
import { readAhead } from "../upload/read-ahead.ts";
import { changedLocally, SourceFile } from "../upload/source-file.ts";
import { Uploader } from "../upload/uploader.ts";
import { type Checked, FolderConnection } from "./folder-connection.ts";
import type { FoundFile, LocalFolder } from "./local-folder.ts";

/** What sending to one server needs of the whole push. */
export interface FolderContext {
  readonly job: Job;
  readonly folder: LocalFolder;
  readonly options: PushTreeOptions;
  readonly mtimeMs: number;
  /** A copy of the file with a later time than this wins over every other copy, and need not be sent again. */
  keepAfterMs(file: FoundFile): number;
  /** Fails the push, or with `allowPartial` leaves the file out of the version. */
  onFailure(name: string, error: DfrError): void;
  onProgress(): void;
}

/** Stages a folder's files on one server. After a lost connection it makes a new one, and what was staged is found again. */
export class FolderUpload {
  readonly status: ServerStatus;
  readonly address: string;
  /** Of the files that `stage` was last given. */
  readonly progress = { files: 0, bytes: 0 };
  /** A check of the version that the server had, made while we were still reading the folder. */
  earlyCheck: Promise<Checked> | undefined;
  readonly #job: Job;
  readonly #folder: LocalFolder;
  readonly #options: PushTreeOptions;
  readonly #terms: PushTerms;
  #opening: Promise<boolean> | undefined;
  #open: { connection: FolderConnection; uploader: Uploader; stagedDigest?: string } | undefined;

  constructor(
    job: Job,
    status: ServerStatus,
    folder: LocalFolder,
    options: PushTreeOptions,
    terms: PushTerms,
  ) {
    this.#terms = terms;
    this.status = status;
    this.address = formatAddress(status);
    this.#job = job;
    this.#folder = folder;
    this.#options = options;
  }

  get connection(): FolderConnection {
    return required(this.#open, "the connection").connection;
  }

  /** Resolves to false for a server that cannot take a folder as one version. */
  connect({ checkEarly = false } = {}): Promise<boolean> {
    if (this.#open?.uploader.isBroken) this.close();
    const { compress = "auto", dryRun } = this.#options;
    this.#opening ??= FolderConnection.open(this.#job.pool, this.status, this.#folder.prefix, {
      dryRun,
      terms: this.#terms,
    }).then(
      (connection) => {
        if (!connection) return false;
        this.#open = {
          connection,
          uploader: new Uploader(this.#job, this.status, connection.server, compress),
        };
        if (checkEarly && connection.digest) {
          this.earlyCheck = connection.check({ digest: connection.digest, peek: true });
          ignoreFailure(this.earlyCheck);
        }
        return true;
      },
      (error) => {
        this.#opening = undefined;
        throw error;
      },
    );
    return this.#opening;
  }

  close(): void {
    this.#open?.connection.server.close();
    this.#opening = this.#open = this.earlyCheck = undefined;
  }

  /** Rejects for a fault of the server. A fault of one file goes to `onFailure`. With `force`, none counts as present. */
  stage(files: Iterable<FoundFile>, context: FolderContext, { force }: { force: boolean }): Promise<void> {
    this.progress.files = this.progress.bytes = 0;
    return readAhead(files, this.#job.signal, (found, onRead) =>
      this.#stageFile(found, context, force, onRead),
    );
  }

  async stageManifest(spoolPath: string, digest: string, mtimeMs: number): Promise<void> {
    const open = required(this.#open, "the connection");
    if (open.stagedDigest === digest) return;
    const file = new SourceFile(spoolPath);
    try {
      file.sha256 = digest;
      const name = manifestNameOf(this.#folder.prefix);
      await open.uploader.upload({ file, name, mtimeMs, reuse: !file.isSmall, onProgress() {}, onRead() {} });
      open.stagedDigest = digest;
    } finally {
      file.release();
    }
  }

  async #stageFile(
    found: FoundFile,
    context: FolderContext,
    force: boolean,
    onRead: () => void,
  ): Promise<void> {
    const { name, size, sha256 } = found;
    const executable = (found.mode & 0o100) !== 0;
    const keepAfterMs = (): number => (force ? Number.POSITIVE_INFINITY : context.keepAfterMs(found));
    let counted = 0;
    const onProgress = (bytes: number): void => {
      this.progress.bytes += bytes - counted;
      counted = bytes;
      context.onProgress();
    };
    let file: SourceFile | undefined;
    try {
      const { uploader } = required(this.#open, "the connection");
      const presentMs =
        sha256 && !force ? await uploader.presentMs({ name, size, sha256, executable }) : undefined;
      if (presentMs === undefined || presentMs <= keepAfterMs()) {
        const source = new SourceFile(this.#folder.shownPath(name), this.#folder.fullPath(name));
        file = source;
        const release = (): void => {
          source.release();
          onRead();
        };
        const reuse = !this.#options.whole;
        const keeps = (timeMs: number): boolean => {
          found.sha256 ??= source.sha256;
          return timeMs > keepAfterMs();
        };
        const delivery = { file, name, mtimeMs: context.mtimeMs, reuse, keeps, onProgress, onRead: release };
        const receipt = await uploader.upload(delivery);
        // The manifest has one hash and one mode for it, whichever server it went to.
        if (file.sha256 !== (found.sha256 ?? file.sha256) || file.executable !== executable)
          throw changedLocally(file.path);
        found.sha256 = file.sha256;
        found.size = file.size;
        if (receipt) {
          found.reusedBytes = Math.min(found.reusedBytes ?? file.size, receipt.reusedBytes);
          found.wireBytes += receipt.wireBytes;
        }
      }
    } catch (error) {
      if (!(error instanceof LocalFault || isKind(error, "denied"))) throw error;
      context.onFailure(name, error);
    } finally {
      file?.release();
    }
    this.progress.files++;
    onProgress(size);
  }
}
