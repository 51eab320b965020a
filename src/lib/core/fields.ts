import * as v from "valibot";
import { NAME_BYTES_MAX, nameFault } from "./names.ts";

export const FILE_BYTES_MAX = 2 ** 44;

export const Name = v.pipe(
  v.string(),
  v.check(
    (name) => nameFault(name) === undefined,
    (issue) => nameFault(issue.input) as string,
  ),
);
export const Count = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
export const PositiveCount = v.pipe(v.number(), v.safeInteger(), v.minValue(1));
export const FileSize = v.pipe(Count, v.maxValue(FILE_BYTES_MAX));
/** Milliseconds since 1970, within what a `Date` can hold. */
export const Time = v.pipe(v.number(), v.minValue(-8e15), v.maxValue(8e15));
export const Port = v.pipe(PositiveCount, v.maxValue(65535));
export const Host = v.pipe(
  v.string(),
  v.regex(/^[\w.:%-]{1,255}$/, "it must be a host name or an IP address"),
);
export const Sha256 = v.pipe(v.string(), v.regex(/^[0-9a-f]{64}$/, "it must be 64 lower-case hex digits"));
export const Id = v.pipe(v.string(), v.regex(/^[\w.-]{1,96}$/, "it must be 1 to 96 letters, digits or -_."));
export const Flag = v.optional(v.boolean());

export const Empty = v.object({});
export const Named = v.object({ name: Name });

export const LinkTarget = v.pipe(v.string(), v.nonEmpty(), v.maxLength(NAME_BYTES_MAX), v.excludes("\0"));
/** The nine permission bits. */
export const Mode = v.pipe(Count, v.maxValue(0o777));
