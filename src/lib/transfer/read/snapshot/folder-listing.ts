import type { AwayServer } from "../../../codec/native/away-messages.ts";
import type { ListedFile } from "../../../codec/native/directory-messages.ts";
import { errorOf, type UpstreamGap } from "../../../codec/native/upstream-messages.ts";
import {
  baseName,
  childName,
  isManifestName,
  isTemporaryName,
  manifestNamesOver,
  parentName,
  quoted,
  unnamedNameOf,
} from "../../../core/names.ts";
import type { Content } from "../../../model/entry.ts";
import { contentOfTraits } from "../../../model/entry.ts";
import { Clashes } from "../../../model/version.ts";
import type { Job } from "../../job.ts";
import { Gaps } from "../../locate/away.ts";
import { currentStatus, listPage, listPages, pageOf, spellingsOf } from "../../locate/listing.ts";
import { CompactList } from "../compact-list.ts";

/** What the directory says of a folder at one time. */
export interface Listing {
  /** What all the names start with: "", or the folder and a slash. Undefined if the name is that of one file. */
  readonly start: string | undefined;
  /** With the aliases. */
  readonly files: CompactList<ListedFile>;
  /** The recorded links and folders, the folder's own too, and what is lost or skipped. Undefined from a released directory. */
  readonly notes: ReadonlyMap<string, Content> | undefined;
  /** Set if names were left out, since a later write has put them below a file or a link, or a folder in their place. */
  readonly isClashing?: Clashes["losers"];
  /** The names that are both a file or a link, and a folder. */
  readonly clashes?: readonly string[];
  /** Those in the folder, below it and above it. */
  readonly manifests: readonly ListedFile[];
  /** The bytes of those that have been read ahead, by their digests. */
  readonly texts: Map<string, Uint8Array>;
  /** The servers without which it is incomplete or out of date. */
  readonly away: readonly AwayServer[];
  /** Why it is incomplete or out of date, if it is. */
  readonly gap: string | undefined;
  /** The ids of the servers that were there, or away. */
  readonly servers: readonly string[];
  /** While the directory's status shows this revision, nothing has changed. */
  readonly revision: string | undefined;
}

export function relativeName({ start }: Pick<Listing, "start">, name: string): string {
  return start === undefined ? baseName(name) : name.slice(start.length);
}

/** Every file below `prefix`, or the file of that name. Resolves to "loading" while a server is starting. */
export async function listFolder(job: Job, prefix: string): Promise<Listing | "loading"> {
  const gaps = new Gaps();
  // The status is asked for first, so its revision is no later than any page.
  const [status, above, own, below, hasNotes] = await Promise.all([
    currentStatus(job),
    manifestsAbove(job, prefix, gaps),
    prefix === "" ? undefined : pageOf(job, prefix, { notes: true }),
    listBelow(job, prefix, gaps),
    job.directory.connection().then(
      (directory) => directory.supports("notes"),
      () => false,
    ),
  ]);
  if (below === "loading") return below;
  const { upstreamGap, notes, ...found } = below;
  const entry = own?.files.find(({ name }) => name === prefix)?.entry;
  if (entry) notes.set(prefix, entry);
  // Only an upstream that is down is worth waiting for.
  if (upstreamGap && upstreamGap.kind !== "unreachable" && !job.options.allowPartial)
    throw errorOf(upstreamGap);
  const unlisted = upstreamGap && `an upstream cannot be listed (${upstreamGap.message})`;

  return {
    ...found,
    notes: hasNotes ? notes : undefined,
    manifests: [...above, ...below.manifests],
    texts: new Map(),
    away: gaps.away,
    gap: gaps.why(status.servers, childName(prefix, "")) ?? unlisted,
    servers: [...status.servers, ...(status.away ?? [])].map(({ id }) => id),
    revision: status.starting ? undefined : status.revision,
  };
}

const QUERY = { settling: true, away: true, manifests: true, notes: true };

async function manifestsAbove(job: Job, prefix: string, gaps: Gaps): Promise<ListedFile[]> {
  if (prefix === "") return [];
  const names = new Set([...spellingsOf(parentName(prefix))].flatMap(manifestNamesOver));
  const found = await Promise.all(
    Array.from(names, async (name) => {
      const page = await listPage(job, { ...QUERY, prefix: name, limit: 1 });
      const manifests = page.files.filter((file) => file.name === name);
      if (manifests[0]?.away) gaps.note({ away: page.away });
      return manifests;
    }),
  );
  return found.flat();
}

async function listBelow(
  job: Job,
  prefix: string,
  gaps: Gaps,
): Promise<
  | (Pick<Listing, "start" | "files" | "manifests" | "isClashing" | "clashes"> & {
      notes: Map<string, Content>;
      upstreamGap?: UpstreamGap;
    })
  | "loading"
> {
  const manifests: ListedFile[] = [];
  const notes = new Map<string, Content>();
  let upstreamGap: UpstreamGap | undefined;
  for (const start of spellingsOf(prefix === "" ? "" : `${prefix}/`)) {
    const files = new CompactList<ListedFile>();
    const clashes = new Clashes();
    for await (const page of listPages(job, { ...QUERY, upstreams: true, prefix: start })) {
      if (page.loading) return "loading";
      upstreamGap ??= page.gaps?.[0];
      if (page.leftOut !== undefined)
        notes.set(
          unnamedNameOf(prefix),
          contentOfTraits({
            kind: "skipped",
            text: `the key ${quoted(page.leftOut)} cannot be a file's name`,
          }),
        );
      gaps.note(page);
      for (const file of page.files) {
        const { name, entry, content } = file;
        if (entry) notes.set(name, entry);
        if (isTemporaryName(name)) {
          if (isManifestName(name)) manifests.push(file);
          continue;
        }
        clashes.add(name, entry ?? content);
        if (!entry || content || file.away) files.push(file);
      }
    }
    const { losers } = clashes;
    for (const name of losers ? notes.keys() : []) if (losers?.(name, notes.get(name))) notes.delete(name);
    if (files.length > 0 || notes.values().some(({ kind }) => kind !== "skipped"))
      return {
        start,
        files: losers ? files.filter(({ name, content }) => !losers(name, content)) : files,
        notes,
        manifests,
        upstreamGap,
        isClashing: losers,
        clashes: clashes.names,
      };
  }
  const page = prefix === "" ? undefined : await pageOf(job, prefix, { upstreams: true, notes: true });
  const files = new CompactList<ListedFile>();
  const single = page?.files.find((file) => file.name === prefix);
  if (single && (!single.entry || single.content)) files.push(single);
  if (single?.away) gaps.note({ away: page?.away });
  return files.length > 0
    ? { start: undefined, files, notes, manifests: [] }
    : { start: prefix && `${prefix}/`, files, notes, manifests, upstreamGap };
}
