import * as v from "valibot";
import { CLAIMS_LENGTH_MAX, claimsOf, encodeClaims, signClaims } from "../auth/scoped-token.ts";
import { REMEDIES } from "../core/advice.ts";
import { DfrError } from "../core/errors.ts";
import { nameFault, quoted } from "../core/names.ts";
import { validate } from "../core/validate.ts";
import { LIFETIME_MS_MAX } from "../model/entry.ts";
import type { Job } from "../transfer/job.ts";

export interface TokenOptions {
  /** Names and folders that may be fetched, listed, waited for and shared. "." is everything. */
  readonly read?: readonly string[];
  /** Those in which names that do not exist may also be created. */
  readonly add?: readonly string[];
  /** Those in which names may also be replaced and removed. */
  readonly write?: readonly string[];
  /** How long the token is good for. */
  readonly expireMs: number;
}

export interface ScopedToken {
  readonly token: string;
  /** These two are the same token, for an S3 client. */
  readonly accessKeyId: string;
  readonly secretAccessKey: string;
  readonly expiresAtMs: number;
}

const Prefixes = v.optional(v.array(v.string()), []);
const Options = v.object({
  read: Prefixes,
  add: Prefixes,
  write: Prefixes,
  expireMs: v.pipe(v.number(), v.minValue(1), v.maxValue(LIFETIME_MS_MAX)),
});

/** An empty prefix is refused: it is what a script's unset variable gives, and it would cover everything. */
function checkedPrefix(typed: string): string {
  const prefix = typed.replace(/\/+$/, "");
  if (prefix === ".") return "";
  const fault = nameFault(prefix);
  if (fault)
    throw new DfrError("invalid", `${quoted(typed)} cannot be a prefix: ${fault}. "." is everything.`);
  return prefix;
}

/** The token is made here. The directory is asked only so that a token which cannot work is refused now. */
export async function makeToken(job: Job, options: TokenOptions): Promise<ScopedToken> {
  const { expireMs, read, add, write } = validate(Options, options, "the options");
  if (read.length + add.length + write.length === 0)
    throw new DfrError("invalid", "A token needs at least one prefix.");
  const expiresAtMs = Math.round(Date.now() + expireMs);
  const prefixes = {
    read: read.map(checkedPrefix),
    add: add.map(checkedPrefix),
    write: write.map(checkedPrefix),
  };
  const claims = encodeClaims(prefixes, expiresAtMs);
  if (claims.length > CLAIMS_LENGTH_MAX) {
    throw new DfrError(
      "invalid",
      "The prefixes are too long for one token: together they may have about 3,000 bytes.",
    );
  }
  const { token: own } = job.directories;
  if (own === undefined)
    throw new DfrError("denied", `Making a token takes the servers' own. ${REMEDIES.giveToken}`);
  const directory = await job.directory.connection();
  if (directory.role === undefined) {
    throw new DfrError(
      "denied",
      `${directory.label} has no token, so it lets everybody do everything. Start it with DFR_TOKEN.`,
    );
  }
  if (directory.role !== "rw" || claimsOf(own))
    throw new DfrError("denied", "Only the servers' DFR_TOKEN can make tokens.");
  if (!directory.supports("scopes")) {
    throw new DfrError(
      "denied",
      `${directory.label} is too old for tokens that are limited to prefixes. Upgrade it.`,
    );
  }
  const token = signClaims(own, claims);
  return { token, accessKeyId: claims, secretAccessKey: token, expiresAtMs };
}
