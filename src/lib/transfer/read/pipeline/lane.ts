import { BUNDLE_BYTES_MAX, BUNDLED_FILE_BYTES_MAX } from "../../../codec/native/bundle-messages.ts";
import { Command } from "../../../codec/native/codes.ts";
import { isKind } from "../../../core/errors.ts";
import { debugError } from "../../../core/log.ts";
import { quoted } from "../../../core/names.ts";
import { Turns } from "../../../core/time.ts";
import { type Bundle, requestBundle } from "../../../net/native/bundle-requests.ts";
import type { Connection } from "../../../net/native/connection.ts";
import type { RequestWindow } from "../../../net/request-window.ts";
import type { Task } from "../../task.ts";
import type { FetchResult } from "../../types.ts";
import type { KnownFile } from "../destination.ts";
import { bytesOf, fileBatches } from "../destination.ts";
import type { Checked } from "../landing.ts";
import { writeWhole } from "../landing.ts";
import { IncomingFile, type Received } from "./incoming-file.ts";

const BUNDLE_LIMITS = { files: 250, bytes: BUNDLE_BYTES_MAX, nameLength: Number.POSITIVE_INFINITY };
/** Writing small files blocks. On a slow disk, the connections must still get their heartbeats. */
const TURN_MS = 50;

/** What became of a file. One that gets no verdict may be asked of another server. */
export interface Verdicts {
  done(file: KnownFile, result: FetchResult): void;
  failed(file: KnownFile, error: unknown): void;
  /** It must be fetched by itself. */
  needsCare(file: KnownFile): void;
}

/** Fetches files over one connection, with all their requests sent at once. Calls may overlap. */
export class Lane {
  readonly connection: Connection;
  hasDelivered = false;
  readonly #task: Task;
  readonly #window: RequestWindow;
  readonly #turns = new Turns(TURN_MS);

  constructor(task: Task, connection: Connection, window: RequestWindow) {
    this.connection = connection;
    this.#task = task;
    this.#window = window;
    connection.onBytes = () => task.bytesMoved();
  }

  /** When it resolves, the server holds no slot for these files any more. */
  async fetch(files: readonly KnownFile[], verdicts: Verdicts): Promise<void> {
    const { connection } = this;
    const bundles = connection.supports("bundles");
    const isBundled = ({ content }: KnownFile): boolean => bundles && content.size <= BUNDLED_FILE_BYTES_MAX;
    const work = [
      ...fileBatches(files.filter(isBundled), BUNDLE_LIMITS).map((batch) =>
        this.#fetchBundle(batch, verdicts),
      ),
      // Opening a file closes the one before, so the server counts one slot at a time.
      ...files.filter((file) => !isBundled(file)).map((file) => this.#fetchFile(file, verdicts)),
      connection.request(Command.closeFile).catch((error) => debugError("close the last file", error)),
    ];
    await Promise.allSettled(work);
    await Promise.all(work);
  }

  async #fetchBundle(files: readonly KnownFile[], verdicts: Verdicts): Promise<void> {
    const bytes = bytesOf(files);
    const task = this.#task;
    const askedMs = performance.now();
    let bundle: Bundle;
    try {
      const wanted = files.map(({ name, content }): [string, number] => [name, content.size]);
      bundle = await requestBundle(this.connection, wanted, task.options.compress ?? "auto");
    } catch (error) {
      debugError(`fetch a bundle of ${files.length} files from ${this.connection.label}`, error);
      this.#closeIfServerIsGoing(error);
      return;
    }
    this.#window.answered({ bytes, askedMs }, performance.now());
    // Each file counts for its share of the bundle. One is added to each size, for the empty ones.
    const wireBytesPerByte = bundle.wireBytes / (bytes + files.length);
    for (const [index, file] of files.entries()) {
      const bundled = bundle.files[index];
      if (!bundled) continue;
      if (this.#turns.isOver) await this.#turns.next();
      task.signal.throwIfAborted();
      let checked: Checked;
      try {
        if (!file.fresh && task.stalePartials.has(file.path)) await task.stalePartials.remove(file.path);
        checked = writeWhole(file, bundled, [bundled.bytes]);
      } catch (error) {
        if (isKind(error, "disk")) verdicts.failed(file, error);
        continue;
      }

      const wireBytes = Math.round((file.content.size + 1) * wireBytesPerByte);
      verdicts.done(file, this.#resultOf(file, { mtimeMs: bundled.mtimeMs, checked, wireBytes }));
    }
    bundle.free();
  }

  async #fetchFile(file: KnownFile, verdicts: Verdicts): Promise<void> {
    const incoming = new IncomingFile(this.#task, this.connection, file);
    const askedMs = performance.now();
    let received: Received;
    try {
      received = await incoming.receive((bytes) =>
        this.#window.answered({ bytes, askedMs }, performance.now()),
      );
    } catch (error) {
      debugError(`fetch ${quoted(file.name)} from ${this.connection.label}`, error);
      this.#closeIfServerIsGoing(error);
      // The server's own disk faults have the same kind, and another server may do better.
      if (error === incoming.diskFault) verdicts.failed(file, error);
      else if (incoming.canResume) verdicts.needsCare(file);
      return;
    }
    verdicts.done(file, this.#resultOf(file, received));
  }

  /** Other servers then get the rest. */
  #closeIfServerIsGoing(error: unknown): void {
    if (isKind(error, "unreachable")) this.connection.close();
  }

  #resultOf({ name, path, content: { size, sha256: listed } }: KnownFile, received: Received): FetchResult {
    const {
      mtimeMs,
      checked: { sha256, verified },
      wireBytes,
    } = received;
    this.hasDelivered = true;
    return {
      name,
      path,
      status: "fetched",
      size,
      mtimeMs,
      // The listing's own string, so that a large tree does not keep each hash twice.
      sha256: sha256 === listed ? listed : sha256,
      verified,
      resumedBytes: 0,
      reusedBytes: 0,
      wireBytes,
      sources: [{ address: this.connection.label, bytes: size, sharer: false }],
    };
  }
}
