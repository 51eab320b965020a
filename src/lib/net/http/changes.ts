import { allows } from "../../auth/roles.ts";
import { DfrError } from "../../core/errors.ts";
import { FILE_BYTES_MAX } from "../../core/fields.ts";
import type { Exchange } from "./exchange.ts";
import type { Identity } from "./login.ts";
import { HttpRefusal } from "./refusal.ts";
import { pathOfName } from "./target.ts";

/** What PUT and DELETE have in common on the door and on the gateway. */

export function demandWriter({ role }: Identity): void {
  if (allows(role, "rw")) return;
  throw new DfrError("denied", "This login may only read. Use the servers' DFR_TOKEN, or a user with rw.");
}

/** Returns undefined for a chunked body. Throws unless the body is the whole file, as it is to be stored. */
export function announcedSize(exchange: Exchange): number | undefined {
  exchange.demandBody();
  // With either header, the body is not the whole file as it should be stored.
  if (exchange.header("content-range") !== undefined) {
    throw new DfrError(
      "invalid",
      "A PUT takes the whole file. Leave out Content-Range, or push it with a DFR client.",
    );
  }
  if ((exchange.header("content-encoding") ?? "identity") !== "identity") {
    throw new HttpRefusal(415, "A PUT stores the bytes as they are. Leave out Content-Encoding.");
  }
  const length = exchange.header("content-length");
  if (length === undefined) return undefined;
  if (Number(length) <= FILE_BYTES_MAX) return Number(length);
  throw new HttpRefusal(413, `A file may have at most ${FILE_BYTES_MAX} bytes.`);
}

/** `lacking` is how many of the copies that the name should have could not be made. */
export function replyStored(
  exchange: Exchange,
  {
    name,
    ETag,
    created,
    lacking,
  }: { name: string; ETag: string | undefined; created: boolean; lacking: number },
): Promise<void> {
  const headers = { ETag, "DFR-Copies-Lacking": lacking || undefined };
  return created
    ? exchange.reply(201, { ...headers, Location: pathOfName(name) }, "")
    : exchange.reply(204, headers);
}
