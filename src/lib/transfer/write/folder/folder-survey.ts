import type { AwayServer } from "../../../codec/native/away-messages.ts";
import type { Location, RepositoryStatus } from "../../../codec/native/directory-messages.ts";
import { isManifestName, manifestNameOf } from "../../../core/names.ts";
import { ignoreFailure } from "../../../core/tasks.ts";
import { timeToBeat } from "../../../model/change.ts";
import { isAlias, isLeaf } from "../../../model/entry.ts";
import type { WriteContext } from "../context.ts";
import { copiesOf, pageAt, pagesBelow } from "../context.ts";
/** What the servers have in a folder, before it is pushed. */
export interface Survey {
  /** By server id. */
  readonly heldBytes: Map<string, number>;
  /** The copies of each name that may outlast the push: they are read-only or away, or they differ. */
  readonly rivals: Map<string, readonly Location[]>;
  /** Every copy of the folder's own manifest. */
  readonly manifests: Location[];
  /** The servers that are away, and whose names the directory does not know. */
  readonly unlisted: Map<string, AwayServer>;
  highestMs: number;
  hasLeaves: boolean;
}

/** The only server of a repository tells us all that matters by itself, so nothing is listed then, unless `always`. */
export async function surveyFolder(
  context: WriteContext,
  folder: string,
  { servers, away = [] }: RepositoryStatus,
  always = false,
): Promise<Survey> {
  const survey: Survey = {
    heldBytes: new Map(),
    rivals: new Map(),
    manifests: [],
    unlisted: new Map(),
    highestMs: 0,
    hasLeaves: false,
  };
  if (servers.length + away.length < 2 && !always) return survey;
  const writable = new Set(servers.flatMap(({ id, writable }) => (writable ? [id] : [])));
  const own = folder === "" ? undefined : pageAt(context, folder);
  if (own) ignoreFailure(own);
  for await (const { files, unlisted = [] } of pagesBelow(context, folder)) {
    for (const server of unlisted) survey.unlisted.set(server.id, server);
    for (const file of files) {
      const { name, locations = [], awayCopies = [], conflict } = file;
      for (const { server, content } of copiesOf(file)) {
        survey.heldBytes.set(
          server,
          (survey.heldBytes.get(server) ?? 0) +
            (content?.lost || isAlias(content) ? 0 : (content?.size ?? 0)),
        );
        survey.highestMs = Math.max(survey.highestMs, timeToBeat(content));
        survey.hasLeaves ||= !isManifestName(name) && !content?.lost && (isLeaf(content) || isAlias(content));
      }
      // An alias of a recorded link follows that link.
      const copies = [...locations, ...awayCopies].filter(
        ({ content }) => !isAlias(content) || content?.rankMs === undefined,
      );
      if (name === manifestNameOf(folder)) survey.manifests.push(...copies);
      else if (!isManifestName(name) && (conflict || copies.some(({ server }) => !writable.has(server))))
        survey.rivals.set(name, copies);
    }
  }
  // Only its own server can replace a file that was put in the folder's place by hand.
  for (const { server, content } of copiesOf((await own)?.files[0]))
    if (isLeaf(content) && !survey.heldBytes.has(server)) survey.heldBytes.set(server, 0);
  return survey;
}
