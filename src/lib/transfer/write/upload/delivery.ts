import type { SourceFile } from "./source-file.ts";

/** One file on its way to one server. */
export interface Delivery {
  readonly file: SourceFile;
  readonly name: string;
  readonly mtimeMs: number;
  /** Whether it may be built from files that the server has. */
  readonly reuse: boolean;
  /** In a folder's push: whether the file can stay unsent if the name has these bytes, with that time. */
  keeps?(presentMs: number): boolean;
  /** How much of the file the server has stored so far. */
  onProgress(bytes: number): void;
  /** The file has been read for the last time, though the server has yet to confirm it. */
  onRead(): void;
}

/** The server has put the file in place. */
export interface Receipt {
  /** As the server's disk has it, which may be coarser than what was asked for. */
  readonly mtimeMs: number;
  readonly reusedBytes: number;
  readonly wireBytes: number;
}
