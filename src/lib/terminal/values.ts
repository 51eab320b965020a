import * as v from "valibot";
import { parseAddress, parseDirectories } from "../core/address.ts";
import { required } from "../core/assert.ts";
import { COPIES_MAX } from "../model/entry.ts";

/** The kinds of value that flags take. Each message completes "it must be …". */

export type Value<T> = v.GenericSchema<string, T>;

/** `read` returns undefined for text that it does not accept. */
export function parsed<T>(expected: string, read: (text: string) => T | undefined): Value<T> {
  return v.pipe(
    v.string(),
    v.rawTransform(({ dataset, addIssue, NEVER }) => {
      const value = read(dataset.value.trim());
      if (value !== undefined) return value;
      addIssue({ message: `it must be ${expected}` });
      return NEVER;
    }),
  );
}

function scaled(text: string, pattern: RegExp, factors: Record<string, number>): number | undefined {
  const [, amount, unit = ""] = pattern.exec(text) ?? [];
  return amount === undefined
    ? undefined
    : Number(amount) * required(factors[unit.toLowerCase()], "the unit's factor");
}

function between(low: number, high: number, value: number | undefined): number | undefined {
  return value !== undefined && value >= low && value <= high ? value : undefined;
}

export function readCount(text: string): number | undefined {
  return between(1, 1e9, /^\d+$/.test(text) ? Number(text) : undefined);
}

export const text: Value<string> = v.pipe(v.string(), v.nonEmpty("it must not be empty"));

export const count = parsed("a whole number, 1 or more", readCount);

export const copies = parsed(`a whole number from 1 to ${COPIES_MAX}`, (value) =>
  between(1, COPIES_MAX, readCount(value)),
);

export const port = parsed("a port from 0 (any free one) to 65535", (value) =>
  between(0, 65535, /^\d+$/.test(value) ? Number(value) : undefined),
);

export const size = parsed("a number of bytes, such as 500K, 20M or 1.5G", (value) => {
  const factors = { "": 1, k: 2 ** 10, m: 2 ** 20, g: 2 ** 30, t: 2 ** 40 };
  const bytes = scaled(value, /^(\d+(?:\.\d+)?) ?(?:([kmgt])i?)?b?(?:\/s)?$/i, factors);
  return between(1, Number.MAX_SAFE_INTEGER, bytes && Math.round(bytes));
});

const DAY_MS = 86_400_000;
/** The longest that a timer can wait. */
const DURATION_MS_MAX = 24 * DAY_MS;

/** In milliseconds. */
export function duration(minimumMs = 0, maximumMs = DURATION_MS_MAX): Value<number> {
  const least = minimumMs > 0 ? `, from ${minimumMs / 1000}s` : "";
  const most = maximumMs % DAY_MS === 0 ? `${maximumMs / DAY_MS}d` : `${maximumMs / 3_600_000}h`;
  return parsed(`a duration such as 30, 1.5s, 10m, 2h or 7d${least} up to ${most}`, (value) => {
    const factors = { "": 1000, ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: DAY_MS };
    const ms = scaled(value, /^(\d*\.?\d+) ?(ms|s|m|h|d)?$/i, factors);
    return between(minimumMs, maximumMs, ms && Math.round(ms));
  });
}

/** For a time that is compared with a clock, and never given to a timer. */
export const lifetime = duration(1000, 3650 * DAY_MS);

/** `null` for "never". */
export const expiry = parsed<number | null>("a duration from 1s, such as 12h or 7d, or never", (value) => {
  const read = v.safeParse(lifetime, value);
  return value === "never" ? null : read.success ? read.output : undefined;
});

export const host = parsed("a host name or an IP address, with no port", (value) => {
  const address = parseAddress(value, -1);
  return address?.port === -1 ? address.host : undefined;
});

/** The port is 0 when none is given. */
export const address = parsed("host, host:port or [v6]:port", (value) => parseAddress(value, 0));

export const directories = parsed(
  "host, host:port or [v6]:port, with dfrs:// in front for TLS and commas between several",
  parseDirectories,
);

export const sha256 = parsed("64 hex digits, as sha256sum prints them", (value) =>
  /^[0-9a-f]{64}$/i.test(value) ? value.toLowerCase() : undefined,
);

export function oneOf<const T extends string>(...choices: T[]): Value<T> {
  return parsed(choices.join(" or "), (value) => choices.find((choice) => choice === value));
}
