import type { List, ListedFile, ListReply, RepositoryStatus } from "../../codec/native/directory-messages.ts";
import { childName } from "../../core/names.ts";
import { ignoreFailure } from "../../core/tasks.ts";
import type { Copy } from "../../model/entry.ts";
import type { ConnectionPool } from "../../net/native/connection-pool.ts";
import type { Job } from "../job.ts";
import { listPage, repositoryStatus } from "../locate/listing.ts";
/** What a write needs of the repository. A client's job provides it, and so does a gateway. */
export interface WriteContext {
  readonly pool: ConnectionPool;
  readonly signal: AbortSignal;
  /** These two wait a moment for a directory that has just started. */
  status(): Promise<RepositoryStatus>;
  page(query: Partial<List>): Promise<ListReply>;
  notice(message: string): void;
}

/** Shows every copy of every kind of entry. */
export const EVERYTHING = {
  settling: true,
  locations: true,
  away: true,
  records: true,
  notes: true,
} as const;

export function writeContextOf(job: Job): WriteContext {
  return {
    pool: job.pool,
    signal: job.signal,
    status: () => repositoryStatus(job),
    page: (query) => listPage(job, query),
    notice: (message) => job.notice(message),
  };
}

/** Every page of what lies below a folder, with its manifests. */
export async function* pagesBelow(
  context: Pick<WriteContext, "page">,
  folder: string,
): AsyncGenerator<ListReply> {
  const query = { ...EVERYTHING, manifests: true, prefix: childName(folder, "") };
  for (let page: Promise<ListReply> | undefined = context.page(query); page; ) {
    const reply: ListReply = await page;
    page = reply.next === undefined ? undefined : context.page({ ...query, after: reply.next });
    if (page) ignoreFailure(page);
    yield reply;
  }
}

/** A page that has `name` as its only entry, if any server has it. */
export async function pageAt(context: Pick<WriteContext, "page">, name: string): Promise<ListReply> {
  const page = await context.page({ ...EVERYTHING, prefix: name, limit: 1 });
  return { ...page, files: page.files.filter((file) => file.name === name) };
}

/** Every server's entry for a name, connected or away. */
export function copiesOf(known: Partial<ListedFile> | undefined): Copy[] {
  return [...(known?.locations ?? []), ...(known?.awayCopies ?? []), ...(known?.notes ?? [])];
}
