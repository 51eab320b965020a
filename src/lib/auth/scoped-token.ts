import { Buffer } from "node:buffer";
import * as v from "valibot";
import { Name, Time } from "../core/fields.ts";
import { hmacHex } from "../runtime/hash.ts";
import { type Prefixes, Scope } from "./scope.ts";

/**
 * A scoped token is `dfr1.CLAIMS.SECRET`. The claims are JSON in base64url, and are no secret. The
 * secret is their HMAC under the full token, so any server can work the token out from the claims.
 */

/** With this, a token still fits in an HTTP header. */
export const CLAIMS_LENGTH_MAX = 4096;
const CLAIMS = /^dfr1\.([\w-]+)$/;
const TOKEN = /^(dfr1\.[\w-]+)\.[0-9a-f]{64}$/;

const PrefixList = v.optional(v.array(v.union([v.literal(""), Name])), []);
// Strict, so that a limit which a later version adds is refused here and not ignored.
const Claims = v.strictObject({ read: PrefixList, add: PrefixList, write: PrefixList, expires: Time });

export function encodeClaims(prefixes: Partial<Prefixes>, expiresAtMs: number): string {
  const given = Object.entries(prefixes).filter(([, list]) => list.length > 0);
  const json = JSON.stringify({ ...Object.fromEntries(given), expires: expiresAtMs });
  return `dfr1.${Buffer.from(json).toString("base64url")}`;
}

/** Returns undefined for text that is not claims. Whether anybody signed them is not checked here. */
export function decodeClaims(claims: string): Scope | undefined {
  const [, encoded] = claims.length <= CLAIMS_LENGTH_MAX ? (CLAIMS.exec(claims) ?? []) : [];
  if (encoded === undefined) return undefined;
  try {
    const { expires, ...prefixes } = v.parse(
      Claims,
      JSON.parse(Buffer.from(encoded, "base64url").toString()),
    );
    return new Scope(prefixes, expires, claims);
  } catch {
    return undefined;
  }
}

export function signClaims(fullToken: string, claims: string): string {
  return `${claims}.${hmacHex(fullToken, `dfr scoped token ${claims}`)}`;
}

/** Returns undefined for a token that is not a scoped one. */
export function claimsOf(token: string): string | undefined {
  return TOKEN.exec(token)?.[1];
}
