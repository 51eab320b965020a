import {
  BUNDLE_BYTES_MAX,
  BUNDLE_FILES_MAX,
  BUNDLED_FILE_BYTES_MAX,
} from "../../../codec/native/bundle-messages.ts";
import type { ListedFile } from "../../../codec/native/directory-messages.ts";
import { DfrError } from "../../../core/errors.ts";
import { debugError } from "../../../core/log.ts";
import { nameAt, parentName, quoted } from "../../../core/names.ts";
import { forEachConcurrently } from "../../../core/tasks.ts";
import type { Content } from "../../../model/entry.ts";
import { aliasesIn } from "../../../model/links.ts";
import type { ManifestEntry, ManifestFile, ManifestHeader } from "../../../model/manifest.ts";
import { ManifestDecoder } from "../../../model/manifest.ts";
import { requestBundle } from "../../../net/native/bundle-requests.ts";
import { createSha256, sha256Hex } from "../../../runtime/hash.ts";
import type { Job } from "../../job.ts";
import type { Slots } from "../../locate/locator.ts";
import { NameFetcher } from "../alone/name-fetcher.ts";
import { fileBatches } from "../destination.ts";
import type { Listing } from "./folder-listing.ts";

/** Each waits a round trip or two for its turn, so many are asked for at once. */
const MANIFESTS_AT_ONCE = 32;

const PREFETCHED_BYTES_MAX = 64 * 1024 * 1024;
const BUNDLE_LIMITS = { files: BUNDLE_FILES_MAX, bytes: BUNDLE_BYTES_MAX, nameLength: 64 * 1024 };

/** One pushed version of a folder. */
export interface Version {
  /** The name of its manifest. */
  readonly name: string;
  readonly digest: string;
  readonly content: Content;
  /** All copies of its manifest. */
  readonly listed: ListedFile;
  readonly texts: Listing["texts"];
}

function versionOf({ texts }: Listing, listed: ListedFile, content: Content | undefined): Version[] {
  return content?.sha256 ? [{ name: listed.name, digest: content.sha256, content, listed, texts }] : [];
}

/** The current version of each manifest. */
export function versionsOf(listing: Listing): Version[] {
  return listing.manifests.flatMap((listed) => versionOf(listing, listed, listed.content));
}

/** The version with this digest of the listed folder, or of one above it, whether or not it is current. */
export function versionWith(listing: Listing, digest: string): Version | undefined {
  const { manifests, start } = listing;
  return manifests
    .filter(({ name }) => start !== undefined && covers(name, start))
    .flatMap((listed) =>
      [listed, ...(listed.locations ?? [])].flatMap(({ content }) => versionOf(listing, listed, content)),
    )
    .find((each) => each.digest === digest);
}

/** Gets the small manifests in bundles, so that many pushed folders cost as few round trips as one. What fails is read by itself later. */
export async function prefetchManifests(job: Job, listing: Listing): Promise<void> {
  let room = PREFETCHED_BYTES_MAX;
  const small = versionsOf(listing).filter(({ content: { size } }) => {
    if (size <= BUNDLED_FILE_BYTES_MAX) room -= size;
    return size <= BUNDLED_FILE_BYTES_MAX && room >= 0;
  });
  const readFrom = async ({ grant, indexes, release }: Slots, batch: readonly Version[]): Promise<void> => {
    const asked = indexes
      .flatMap((index) => batch[index] ?? [])
      .map(({ name, content }): [string, number] => [name, content.size]);
    const bundle = await job.pool
      .with(grant, (server) => requestBundle(server, asked, job.options.compress ?? "auto"))
      .catch((error) => debugError("read manifests in a bundle", error));
    release();
    for (const file of bundle?.files ?? [])
      if (file) listing.texts.set(sha256Hex(file.bytes), Buffer.from(file.bytes));
    bundle?.free();
  };
  await forEachConcurrently(
    small.length > 1 ? fileBatches(small, BUNDLE_LIMITS) : [],
    MANIFESTS_AT_ONCE,
    async (batch) => {
      const all = await job.locator.takeSlots(
        batch.map(({ name }) => name),
        [],
      );
      await Promise.all(all.map((slots) => readFrom(slots, batch)));
    },
  );
}

/** Whether that manifest is of the folder that `start` names, or of one above it. */
export function covers(manifestName: string, start: string): boolean {
  const folder = parentName(manifestName);
  return folder === "" || start.startsWith(`${folder}/`);
}

/**
 * Hands on a version's entries with their names, as they arrive. They count only if it resolves.
 * Throws `not-found` or `corrupt` if that version has gone.
 */
export async function readManifest(
  job: Job,
  { name, digest, texts }: Version,
  onEntry: (name: string, entry: ManifestEntry) => void,
): Promise<ManifestHeader> {
  const [folder, decoder, hasher] = [parentName(name), new ManifestDecoder(), createSha256()];
  const take = (bytes: Uint8Array): void => {
    hasher.update(bytes);
    for (const entry of decoder.push(bytes)) onEntry(nameAt(folder, entry.path), entry);
  };
  const text = texts.get(digest);
  if (text) take(text);
  else await new NameFetcher(job, { name, sha256: digest, listed: true }).toWriter(take);
  if (hasher.digest("hex") !== digest)
    throw new DfrError("corrupt", `The manifest of ${quoted(folder || ".")} does not have its digest.`);
  return decoder.finish();
}

export function eachVersion(
  versions: readonly Version[],
  work: (version: Version) => Promise<void>,
): Promise<void> {
  return forEachConcurrently(versions, Math.min(MANIFESTS_AT_ONCE, versions.length), work);
}

/** The files that a version's links lead to, by their names. Undefined if they are too many. */
export async function aliasesOf(job: Job, version: Version): Promise<Map<string, ManifestFile> | undefined> {
  const entries: ManifestEntry[] = [];
  await readManifest(job, version, (_, entry) => entries.push(entry));
  const aliases = aliasesIn(entries);
  return (
    aliases && new Map(Array.from(aliases, ([path, file]) => [nameAt(parentName(version.name), path), file]))
  );
}
