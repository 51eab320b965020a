import type { MaybePromise } from "../../../core/tasks.ts";
import type { Part } from "./plan.ts";

/**
 * Where a transfer's bytes go. They are written as they arrive, before their check, and count only
 * once their part is accepted. Nothing is written to a part after that.
 */
export interface Sink {
  /** Pieces that it had before this run. Their parts are not fetched. */
  readonly held: ReadonlySet<number>;
  /** Only parts before this one may be asked for now. It moves on as `accept` calls resolve. */
  readonly frontier: number;
  /** Set while it can take no more bytes, and resolves when it can. */
  readonly backlog?: Promise<void> | undefined;
  /** `position` is in the file. `bytes` is valid only during the call. */
  write(part: Part, position: number, bytes: Uint8Array): void;
  writeZeros(part: Part, position: number, count: number): void;
  /** What was written to the part may be wrong. All of it will be written again. */
  reject(part: Part): void;
  /** All bytes of the part have been written, and are right. `crc` is their CRC-32. */
  accept(part: Part, crc: number): MaybePromise<void>;
  /** The content's hash has become known. */
  learnHash(sha256: string): void;
}
