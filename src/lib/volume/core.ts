import { DfrError } from "../core/errors.ts";
import type { Log } from "../core/log.ts";
import type { Locks } from "./commit/locks.ts";
import type { VolumeHealth } from "./health.ts";
import type { Paths } from "./paths.ts";
import type { Scanner } from "./scan/scanner.ts";
import type { Catalog, CatalogEntry } from "./table/catalog.ts";
import type { Records } from "./table/records.ts";
/** `no-directory`: there is none to tell. `timed-out`: there is one, and it has not confirmed in time. */
export type Announced = "told" | "no-directory" | "timed-out";

/** What the parts of a volume that change it have in common. */
export interface VolumeCore {
  readonly paths: Paths;
  readonly catalog: Catalog;
  readonly scanner: Scanner;
  readonly records: Records;
  readonly health: VolumeHealth;
  readonly locks: Locks;
  readonly log: Log;
  readonly writable: boolean;
  /** Resolves when the directory has heard of every change so far, or cannot be told. */
  announced(): Promise<Announced>;
  /** Serves, without settling, a file that we ourselves have just put in place whole. `record` runs before anyone hears of it. */
  publish(name: string, sha256: string | undefined, record?: () => void): CatalogEntry;
  /** Shows the name as settling, whatever is on the disk, until it is published or the returned function is called. */
  hold(name: string): () => void;
  /** A descriptor for exactly this version. Throws `changed`. */
  openVersion(entry: CatalogEntry): number;
  /** Removes a partial upload, unless it is under way. */
  dropPartial(partialPath: string): void;
  readonly reviewer: {
    readonly isBusy: boolean;
    /** The directory has said that another server outranks our record of the name. */
    isPending(name: string): boolean;
    clearWay(names: Iterable<string>): Promise<void>;
  };
}

/** For a client that came through the directory, and counts on finding there what it has written. */
export function demandAnnounced(announced: Announced): void {
  if (announced === "timed-out")
    throw new DfrError(
      "unreachable",
      "The change is stored, but the directory has not confirmed it, so readers may not see it yet. Try again.",
    );
}
