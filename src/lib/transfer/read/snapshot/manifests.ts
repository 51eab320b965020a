import { DfrError } from "../../../core/errors.ts";
import { nameAt, parentName, quoted } from "../../../core/names.ts";
import { forEachConcurrently } from "../../../core/tasks.ts";
import type { Content } from "../../../model/entry.ts";
import { aliasesIn } from "../../../model/links.ts";
import type { ManifestEntry, ManifestFile, ManifestHeader } from "../../../model/manifest.ts";
import { ManifestDecoder } from "../../../model/manifest.ts";
import { createSha256 } from "../../../runtime/hash.ts";
import type { Job } from "../../job.ts";
import { NameFetcher } from "../../name-fetcher.ts";
import type { Listing } from "./folder-listing.ts";

/** Each waits a round trip or two for its turn, so many are asked for at once. */
const MANIFESTS_AT_ONCE = 32;

/** One pushed version of a folder. */
export interface Version {
  /** The name of its manifest. */
  readonly name: string;
  readonly digest: string;
  readonly content: Content;
}

function versionOf(name: string, content: Content | undefined): Version[] {
  return content?.sha256 ? [{ name, digest: content.sha256, content }] : [];
}

/** The current version of each manifest. */
export function versionsOf({ manifests }: Pick<Listing, "manifests">): Version[] {
  return manifests.flatMap(({ name, content }) => versionOf(name, content));
}

/** The version with this digest of the listed folder, or of one above it, whether or not it is current. */
export function versionWith({ manifests, start }: Listing, digest: string): Version | undefined {
  return manifests
    .filter(({ name }) => start !== undefined && covers(name, start))
    .flatMap((manifest) =>
      [manifest, ...(manifest.locations ?? [])].flatMap(({ content }) => versionOf(manifest.name, content)),
    )
    .find((each) => each.digest === digest);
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
  { name, digest }: Version,
  onEntry: (name: string, entry: ManifestEntry) => void,
): Promise<ManifestHeader> {
  const [folder, decoder, hasher] = [parentName(name), new ManifestDecoder(), createSha256()];
  await new NameFetcher(job, { name, sha256: digest, listed: true }).toWriter((bytes) => {
    hasher.update(bytes);
    for (const entry of decoder.push(bytes)) onEntry(nameAt(folder, entry.path), entry);
  });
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
