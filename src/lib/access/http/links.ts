import { hmacHex, isSameSecret } from "../../runtime/hash.ts";
import type { Tokens } from "../tokens.ts";
import type { Target } from "./target.ts";

/** Signed links: leave to read one name for a short while, which any server with the token can check. */

function signatureOf(tokens: Tokens, name: string, expires: string): string | undefined {
  const key = tokens.deriveKey("link");
  return key && hmacHex(key, JSON.stringify([expires, name]));
}

/** The query that signs a link. It is empty where no token is set. */
export function signLink(tokens: Tokens, name: string, expiresAtMs: number): Record<string, string> {
  const expires = String(Math.ceil(expiresAtMs / 1000));
  const signature = signatureOf(tokens, name, expires);
  return signature === undefined ? {} : { expires, signature };
}

export function checkLink(
  tokens: Tokens,
  name: string,
  { expires = "", signature = "" }: Target["query"],
  nowMs: number,
): "good" | "expired" | "wrong" {
  const expected = signatureOf(tokens, name, expires);
  if (expected === undefined || !isSameSecret(expected, signature)) return "wrong";
  return nowMs <= Number(expires) * 1000 ? "good" : "expired";
}
