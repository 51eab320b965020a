import type { AwayServer } from "../../codec/native/away-messages.ts";
import type { ServerStatus } from "../../codec/native/directory-messages.ts";
import { describeAway } from "../../codec/native/refusals.ts";
import { formatAddress } from "../../core/address.ts";
import { option } from "../../core/advice.ts";
import { DfrError } from "../../core/errors.ts";
import { quoted } from "../../core/names.ts";

/** `what` reads like "the server 10.0.0.7:7000 (for 12 s) is away". */
export function incompleteError(name: string, what: string): DfrError {
  const remedy = `Use ${option("wait")} to wait, or ${option("allowPartial")} to take what there is.`;
  return new DfrError(
    "unreachable",
    `Cannot be sure to get all of ${quoted(name)} in its newest version: ${what}. ${remedy}`,
  );
}

export function awayError(name: string, servers: readonly AwayServer[] = []): DfrError {
  return incompleteError(name, describeAway(servers));
}

/** Says which servers cannot read names that start with `prefix`. Returns undefined if all can. */
export function describeUnreadable(servers: readonly ServerStatus[], prefix: string): string | undefined {
  const overlaps = (name: string): boolean =>
    name === "" || name.startsWith(prefix) || prefix.startsWith(`${name}/`);
  const faults = servers.flatMap((server) => {
    const name = server.unreadable?.find(overlaps);
    if (name === undefined) return [];
    return `the server ${formatAddress(server)} cannot read ${name === "" ? "its folder" : quoted(name)}`;
  });
  return faults.length > 0 ? faults.join(", and ") : undefined;
}

/** Collects, from the pages of a listing, why it may be incomplete or out of date. */
export class Gaps {
  isLoading = false;
  readonly #away = new Map<string, AwayServer>();

  note({ loading, away = [] }: { loading?: boolean; away?: readonly AwayServer[] }): void {
    this.isLoading ||= loading === true;
    for (const server of away) this.#away.set(server.id, server);
  }

  get away(): AwayServer[] {
    return [...this.#away.values()];
  }

  /** Returns undefined if it is complete. `prefix` is what the listed names start with. */
  why(servers: readonly ServerStatus[], prefix: string): string | undefined {
    const reasons = [
      this.#away.size > 0 && describeAway(this.away),
      this.isLoading && "a server is still starting",
      describeUnreadable(servers, prefix),
    ];
    return reasons.filter(Boolean).join(", and ") || undefined;
  }
}
