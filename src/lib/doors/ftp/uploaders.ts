import type { User } from "../../auth/users.ts";
import { Condition } from "../../core/condition.ts";
import type { Uploads } from "../../volume/stage/uploads.ts";

/** How long to wait for an upload whose client has just gone to be put aside. */
const ENDING_WAIT_MS = 2000;

/** The last answer to SIZE. A client that resumes, or counts bytes, builds on it. */
export interface ToldSize {
  readonly name: string;
  /** On the disk, and on the wire. They differ in ASCII mode. */
  readonly bytes: number;
  readonly wireBytes: number;
  readonly isPartial: boolean;
}

export type PartialUpload = NonNullable<ReturnType<Uploads["partial"]>>;

export function ownerOf(user: User): string {
  return `ftp:${user.name}`;
}

/** Who is uploading what, so that a resume never builds on an upload that is still moving. */
export class Uploaders {
  readonly #uploads: Uploads;
  readonly #running = new Map<string, Set<{ user: User; signal: AbortSignal }>>();
  readonly #left = new Condition();

  constructor(uploads: Uploads) {
    this.#uploads = uploads;
  }

  isBusy(name: string): boolean {
    return this.#running.has(name);
  }

  /** Returns the function to call when the upload has ended. */
  enter(name: string, uploader: { user: User; signal: AbortSignal }): () => void {
    const uploaders = this.#running.get(name) ?? new Set();
    this.#running.set(name, uploaders.add(uploader));
    return () => {
      uploaders.delete(uploader);
      if (uploaders.size === 0) this.#running.delete(name);
      this.#left.notify();
    };
  }

  /** A client can be back to resume sooner than we have put its broken upload aside. */
  async untilPutAside(name: string): Promise<void> {
    const isEnding = (): boolean => [...(this.#running.get(name) ?? [])].some(({ signal }) => signal.aborted);
    await this.#left.until(() => !isEnding(), ENDING_WAIT_MS);
  }

  /** What `user` left of a broken-off upload. Returns undefined while that upload still runs. */
  kept(name: string, user: User): PartialUpload | undefined {
    const isMoving = [...(this.#running.get(name) ?? [])].some((each) => each.user.name === user.name);
    return isMoving ? undefined : this.#uploads.partial(name, ownerOf(user));
  }
}
