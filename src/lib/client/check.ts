import { Command } from "../codec/native/codes.ts";
import { CheckReply, type Finding } from "../codec/native/repair-messages.ts";
import { DfrError, isKind } from "../core/errors.ts";
import { parentName } from "../core/names.ts";
import type { Connection } from "../net/native/connection.ts";
import type { Job } from "../transfer/job.ts";
import { Gaps } from "../transfer/locate/away.ts";
import { repositoryStatus, spellingsOf } from "../transfer/locate/listing.ts";

export interface CheckResult {
  /** How many names were looked at. */
  readonly names: number;
  readonly findings: Finding[];
  /** Why some names could not be looked at, if so. */
  readonly incomplete?: string;
}

/** Returns `payload`. Throws if that directory or server lacks the feature. */
export function ifItRepairs<T>(to: Connection, payload: T): T {
  if (to.supports("repair")) return payload;
  throw new DfrError("other", `${to.label} is too old to check, repair or retire. Upgrade it.`);
}

export async function checkNames(job: Job, prefix: string): Promise<CheckResult> {
  const { servers, starting } = await repositoryStatus(job);
  const findings: Finding[] = [];
  const gaps = new Gaps();
  gaps.note({ loading: starting });
  let names = 0;
  for (const spelling of spellingsOf(prefix)) {
    let after: string | undefined;
    do {
      const query = { prefix: spelling, after, notes: true };
      const { reply, from } = await job.ask(Command.check, (to) => ifItRepairs(to, query), CheckReply);
      if (reply.next !== undefined && reply.next === after)
        throw new DfrError("other", `${from.label} sent the same page again.`);
      names += reply.names;
      findings.push(...reply.findings);
      gaps.note({ loading: reply.loading, away: reply.unlisted });
      after = reply.next;
    } while (after !== undefined);
    if (names > 0) break;
  }
  const { faultsIn } = await import("../transfer/read/snapshot/snapshot.ts");
  // A prefix may end anywhere in a name, so the whole of its folder is read.
  const { lost, clashes } = await faultsIn(job, parentName(prefix)).catch((error) =>
    isKind(error, "denied") ? faultsIn(job, prefix) : Promise.reject(error),
  );
  for (const name of lost)
    if (name.startsWith(prefix))
      findings.push({ name, problems: ["lost"], copies: 0, wanted: 1, awayCopies: 0, damagedOn: [] });
  for (const name of clashes)
    if (name.startsWith(prefix))
      findings.push({ name, problems: ["conflict"], copies: 1, wanted: 1, awayCopies: 0, damagedOn: [] });
  const incomplete = gaps.why(servers, prefix);
  return { names, findings, ...(incomplete && { incomplete }) };
}
