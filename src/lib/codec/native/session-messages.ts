import * as v from "valibot";
import { Id, PositiveCount, Sha256 } from "../../core/fields.ts";
import { FeatureList } from "./features.ts";

export const Hello = v.object({ version: PositiveCount, features: FeatureList });

export const HelloReply = v.object({
  version: PositiveCount,
  features: FeatureList,
  /** Either side drops the other after this much silence. */
  timeoutMs: v.pipe(PositiveCount, v.minValue(100), v.maxValue(3_600_000)),
  /** Present when the server wants a sign-in. */
  challenge: v.optional(Id),
});

export const SignIn = v.object({
  proof: Sha256,
  /** The public part of a scoped token. */
  claims: v.optional(v.string()),
});

export const SignInReply = v.object({ role: v.picklist(["ro", "rw"]), maskedShareKey: Sha256 });
