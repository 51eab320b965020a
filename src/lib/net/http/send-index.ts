import { DfrError, isKind } from "../../core/errors.ts";
import { baseName, quoted } from "../../core/names.ts";
import { retry } from "../../core/time.ts";
import { type Exchange, PLAIN_TEXT } from "./exchange.ts";
import { formatFor, type IndexEntry, type IndexFormat } from "./index-formats.ts";
import { percentEncode, waitMsOf } from "./target.ts";

/** An index up to this long is made whole before it is sent, so any fault can still be told in words. */
const PART_CHARACTERS = 256 * 1024;
/** Even without `?wait=`, for a server that is starting or a push that is being published. */
const SETTLING_MS = 3000;
const RETRY_MS_MAX = 1000;

export function publishingError(folder: string): DfrError {
  return new DfrError("settling", `A push is changing the folder ${quoted(folder)}. Try again in a moment.`);
}

async function* partsOf(
  folder: string,
  format: IndexFormat,
  entries: AsyncIterable<IndexEntry>,
): AsyncGenerator<string> {
  let text = format.start(folder);
  let isFirst = true;
  for await (const entry of entries) {
    text += format.entry(entry, isFirst);
    isFirst = false;
    if (text.length < PART_CHARACTERS) continue;
    yield text;
    text = "";
  }
  yield text + format.end;
}

/**
 * Answers GET or HEAD with all of a folder's entries, since mirroring tools know no pages. `read` must
 * throw unless it has given them all. It is called again while the request may wait.
 */
export async function sendIndex(
  exchange: Exchange,
  folder: string,
  read: () => AsyncIterable<IndexEntry>,
): Promise<void> {
  const format = formatFor(exchange);
  const waitMs = waitMsOf(exchange.target);
  const startedMs = performance.now();
  let leftMs = 0;
  await retry({ pauseMsMax: RETRY_MS_MAX, signal: exchange.signal, leftMs: () => leftMs }, async () => {
    try {
      await exchange.replyInParts(format.headers, partsOf(folder, format, read()));
      return true;
    } catch (error) {
      if (exchange.status !== undefined || !isKind(error, "settling", "unreachable", "not-found"))
        throw error;
      const limitMs = error.kind === "settling" ? Math.max(waitMs, SETTLING_MS) : waitMs;
      leftMs = startedMs + limitMs - performance.now();
      if (leftMs <= 0) throw error;
      return undefined;
    }
  });
}

/** An index's links are relative, so they work only at an address that ends with a slash. */
export function redirectToFolder(exchange: Exchange, name: string): Promise<void> {
  const { format, wait } = exchange.target.query;
  const query = String(new URLSearchParams({ ...(format && { format }), ...(wait && { wait }) }));
  const Location = `${percentEncode(baseName(name))}/${query && `?${query}`}`;
  return exchange.reply(302, { ...PLAIN_TEXT, Location }, 'It is a folder. Add a "/" to the address.\n');
}
