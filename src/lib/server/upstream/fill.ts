import { PIECE_BYTES } from "../../codec/native/pieces.ts";
import { changedError } from "../../codec/native/refusals.ts";
import { Condition } from "../../core/condition.ts";
import { asDfrError, type DfrError, isKind } from "../../core/errors.ts";
import { debug } from "../../core/log.ts";
import { Arrival } from "./arrival.ts";
import type { Cache, CachedFile, Reservation } from "./cache.ts";
import { Download, type UpstreamFile } from "./download.ts";
import type { Validators } from "./validators.ts";

/** Tries for a file that changes, or breaks off and cannot be resumed. The last asks for no range. */
const TRIES = 3;

export interface FillHost {
  readonly cache: Cache;
  /** Where the working file goes. It may be made first. */
  folder(): string;
  onDownload(): void;
  /** `offered` has changed. */
  onOffer(): void;
}

/** Brings one name up to date with its upstream, on behalf of all who want it. */
export class Fill {
  /** Notified when `offered` or `isOver` changes. */
  readonly changed = new Condition();
  /** Set while a file of known size is arriving. A small file is served only once it is whole. */
  offered: { readonly arrival: Arrival; readonly validators: Validators } | undefined;
  /** The upstream has shown that the cached copy, if there is one, is out of date. */
  hasNews = false;
  isOver = false;
  fault: DfrError | undefined;
  readonly #name: string;
  readonly #file: UpstreamFile;
  readonly #host: FillHost;

  constructor(name: string, file: UpstreamFile, host: FillHost) {
    this.#name = name;
    this.#file = file;
    this.#host = host;
  }

  /** Resolves to the current file: `known` or a new one. Resolves to undefined if a real file has come. */
  async run(known: CachedFile | undefined): Promise<CachedFile | undefined> {
    for (let tries = 1; ; tries++) {
      const validators = this.hasNews ? undefined : known?.validators;
      const download = await Download.begin(this.#file, { known: validators, whole: tries === TRIES });
      if (!download) return known;
      if (!this.hasNews) this.#host.onDownload();
      this.hasNews = true;
      const mayRetry = (error: unknown): boolean => tries < TRIES && isKind(error, "changed", "unreachable");
      try {
        return await this.#receive(download, mayRetry);
      } catch (error) {
        if (!mayRetry(error)) throw error;
        debug(`${asDfrError(error).message} Starting again.`);
      } finally {
        download.close();
      }
    }
  }

  async #receive(download: Download, mayRetry: (error: unknown) => boolean): Promise<CachedFile | undefined> {
    const { cache } = this.#host;
    const { remote, signal } = this.#file;
    const { size, mtimeMs, validators } = download;
    const name = this.#name;
    const room: Reservation = { bytes: 0 };
    const grow = async (bytes: number): Promise<void> => {
      if (bytes > room.bytes) await cache.reserve(room, { name, bytes, signal });
    };
    // Readers of a try that is given up start again, as they do when any file changes.
    let fault = changedError(name);
    try {
      await grow(size ?? 0);
      const arrival = new Arrival(this.#host.folder(), { name, size: size ?? 0, mtimeMs });
      room.arrival = arrival;
      if (arrival.entry.size > PIECE_BYTES) this.#offer({ arrival, validators });
      const sha256 = await download.into(arrival, grow);
      arrival.pass();
      return await cache.store(arrival, { sha256, url: remote.url, validators });
    } catch (error) {
      if (!mayRetry(error)) fault = asDfrError(error);
      throw error;
    } finally {
      cache.release(room);
      room.arrival?.end(fault);
      if (this.offered) this.#offer(undefined);
    }
  }

  #offer(offered: Fill["offered"]): void {
    this.offered = offered;
    this.#host.onOffer();
    this.changed.notify();
  }
}
