import fs from "node:fs";
import { DfrError } from "../../core/errors.ts";
import { quoted } from "../../core/names.ts";
import type { Terms } from "../../model/change.ts";
import type { TransferMeter } from "../../net/transfer-log.ts";
import { isExecutable, removeQuietly, setExecutable, setModifiedIfAllowed } from "../../runtime/files.ts";
import { syncAndClose } from "../../runtime/group-sync.ts";
import { inheritPermissions } from "../../runtime/permissions.ts";
import type { Step } from "../commit/commit.ts";
import { storeError } from "../paths.ts";
import type { Target } from "./targets.ts";

/** A file under a working name, beside its target. */
export interface WorkingFile {
  readonly name: string;
  readonly path: string;
  /** In a staging area, what its base name is made from. */
  readonly key?: string;
  /** As it was when the upload began. */
  readonly target: Target;

  /** False when no later upload could find it. */
  readonly resumable: boolean;
  readonly transfer: TransferMeter;
  /** Called once, when the working name is no longer in use. `kept` means that the file is still there. */
  onEnd(kept: boolean): void;
}

export interface Attributes {
  /** The time that the client has given every server. A later one that comes meanwhile stays in place. */
  readonly mtimeMs?: number;
  readonly executable?: boolean;
  readonly check?: Step["check"];
  /** Copies, expiry, attributes and `ifAbsent`. */
  readonly terms?: Terms;
}

export function wrongHash(name: string): DfrError {
  return new DfrError("corrupt", `${quoted(name)} arrived with the wrong SHA-256.`);
}

/** Ends an upload that is not published. */
export function giveUp(file: WorkingFile, { keep }: { keep: boolean }): void {
  if (!keep) removeQuietly(file.path);
  file.onEnd(keep);
  file.transfer.finish(false);
}

/** A whole, checked file that nobody sees yet. End it with `Uploads.publish` or `abandon`. */
export class StagedFile {
  readonly working: WorkingFile;
  readonly name: string;
  readonly sha256: string | undefined;
  readonly mtimeMs: number;
  /** What puts it in place. */
  readonly step: Step;
  /** Resolves when the bytes are on the disk, or `fault` says why not. Undefined if that is so already. */
  readonly syncing: Promise<void> | undefined;
  fault: DfrError | undefined;

  /** Gives the file its time and permissions, and starts its sync. It closes `fd`, whatever happens. */
  constructor(working: WorkingFile, fd: number, sha256: string | undefined, attributes: Attributes) {
    this.working = working;
    this.name = working.name;
    this.sha256 = sha256;
    this.mtimeMs = attributes.mtimeMs ?? Date.now();
    const { mtimeMs: askedMs, executable, terms, check } = attributes;
    const entry = { size: 0, mtimeMs: this.mtimeMs, sha256, executable };
    this.step = { name: working.name, entry, from: working.path, askedMs, terms, check };
    const { old, folder } = working.target;
    const fail = (error: unknown): void => {
      this.fault ??= storeError(working.name, error);
    };
    try {
      if (attributes.executable !== undefined) setExecutable(fd, attributes.executable);
      if (old) inheritPermissions(fd, old, isExecutable(fs.fstatSync(fd)));
      setModifiedIfAllowed(fd, this.mtimeMs);
    } catch (error) {
      fail(error);
    }
    try {
      this.syncing = syncAndClose(fd, folder)?.catch(fail);
    } catch (error) {
      fail(error);
    }
  }

  /** With `keep`, a later upload by the same owner finds it whole. */
  async abandon({ keep }: { keep: boolean }): Promise<void> {
    await this.syncing;
    giveUp(this.working, { keep: keep && this.working.resumable && !this.fault });
  }
}
