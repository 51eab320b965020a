import type { ListReply } from "../../../codec/native/directory-messages.ts";
import { refusal } from "../../../codec/native/refusals.ts";
import { errorOf } from "../../../codec/native/upstream-messages.ts";
import { upstreamOf } from "../../../core/cached-names.ts";
import { quoted } from "../../../core/names.ts";
import { retry } from "../../../core/time.ts";
import type { Content } from "../../../model/entry.ts";
import { listFiles } from "../../listing.ts";
import { MemberSlots } from "../member-slots.ts";
import { S3Error } from "./errors.ts";
import type { S3Request } from "./request.ts";

/** Names that no server has, but an upstream may. */

/** The server goes on fetching after this, so the client's next try is likely to succeed. */
const UPSTREAM_WAIT_MS = 10_000;
const POLL_MS_MAX = 250;

/** Has a server start to fetch the file. Resolves to undefined if no upstream has it. */
export async function upstreamContent(
  { store, signal }: S3Request,
  name: string,
): Promise<Content | undefined> {
  const slots = new MemberSlots(store);
  const untilMs = performance.now() + UPSTREAM_WAIT_MS;
  try {
    const { content } = await retry({ pauseMsMax: POLL_MS_MAX, signal }, async () => {
      const { location, upstreamFault, upstreamPending } = await slots.peek({ name });
      if (upstreamFault && upstreamFault.kind !== "not-found") throw errorOf(upstreamFault);
      // The directory also offers the other Unicode spelling, which is another key.
      if (!upstreamPending) return { content: location?.name === name ? location.content : undefined };
      if (performance.now() > untilMs) throw refusal("settling", name);
      return undefined;
    });
    return content;
  } finally {
    await slots.close();
  }
}

/** Throws if an upstream's names are missing from the page. */
export function refuseGaps({ gaps: [gap] = [] }: ListReply): void {
  // A web server has no listing, so there is no point in trying again.
  if (gap) throw gap.kind === "other" ? new S3Error("InvalidRequest", gap.message) : errorOf(gap);
}

/** A delete must not succeed while the key can still be read. */
export async function refuseUpstreamName({ store }: S3Request, name: string): Promise<void> {
  const { files, gaps = [] } = await listFiles(store, { prefix: name, limit: 1, upstreams: true });
  if (files[0]?.name === name || upstreamOf(gaps, name))
    throw new S3Error("AccessDenied", `${quoted(name)} comes from an upstream. Delete it there.`);
}
