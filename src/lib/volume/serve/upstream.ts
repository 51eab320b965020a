import type {
  AskUpstream,
  ListUpstream,
  UpstreamAnswer,
  UpstreamPage,
  UpstreamStatus,
} from "../../codec/native/upstream-messages.ts";
import type { Content } from "../../model/entry.ts";
import type { CatalogEntry } from "../table/catalog.ts";

/** A file that can be read while it is still being fetched. */
export interface ArrivingFile {
  readonly entry: CatalogEntry;
  /** A descriptor, which the caller closes. Throws if the file has failed. */
  open(): number;
  /** Waits for the byte at `position`, and resolves to the end of those that can be read from there. */
  readableEnd(position: number, signal?: AbortSignal): Promise<number>;
}

export interface Demand {
  readonly signal?: AbortSignal;
  /** A file that is still arriving will not do. */
  readonly whole?: boolean;
  /** The file is about to be read, which counts as a use of the cache. */
  readonly reading?: boolean;
  /** The client has not come through the directory, so another server may have the name. */
  readonly direct?: boolean;
}

/** What a volume and its doors need from the upstreams of their server. */
export interface VolumeUpstreams {
  covers(name: string): boolean;
  /**
   * Fetches or checks the name, if that is needed. It returns undefined, or resolves to it, when the
   * catalog has the answer. It rejects with the upstream's fault.
   */
  prepare(name: string, demand: Demand): Promise<ArrivingFile | undefined> | undefined;
  /** Whether this server fetched the file from an upstream, and nobody has changed it since. */
  isCached(entry: CatalogEntry): boolean;
  /** What to register under the name's cached key. Returns undefined if nothing is cached or arriving. */
  registrationOf(name: string): { readonly content: Content | undefined } | undefined;
  arrivingNames(): Iterable<string>;
  ask(request: AskUpstream): Promise<UpstreamAnswer>;
  list(request: ListUpstream): Promise<UpstreamPage>;
  status(): UpstreamStatus[];
}
