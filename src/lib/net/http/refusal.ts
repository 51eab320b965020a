import { codeOf, type DfrError, type ErrorKind } from "../../core/errors.ts";

export type Headers = Readonly<Record<string, string | number | undefined>>;

const RETRY_AFTER_SECONDS = 1;

/** A refusal with an HTTP status of its own. Its message becomes the body. */
export class HttpRefusal extends Error {
  override name = "HttpRefusal";
  readonly status: number;
  readonly headers: Headers;

  constructor(status: number, message: string, headers: Headers = {}) {
    super(message);
    this.status = status;
    this.headers = status === 503 ? { "Retry-After": RETRY_AFTER_SECONDS, ...headers } : headers;
  }
}

const STATUSES: Partial<Record<ErrorKind, number>> = {
  invalid: 400,
  corrupt: 400,
  denied: 403,
  "not-found": 404,
  busy: 503,
  settling: 503,
  changed: 503,
  unreachable: 503,
};

const DISK_STATUSES: Record<string, number> = {
  ENAMETOOLONG: 400,
  EACCES: 403,
  EPERM: 403,
  EROFS: 403,
  EEXIST: 409,
  EISDIR: 409,
  ENOTDIR: 409,
  EFBIG: 413,
  EMFILE: 503,
  EDQUOT: 507,
  ENOSPC: 507,
};

export function httpRefusalOf(error: DfrError): HttpRefusal {
  const { kind, message, cause } = error;

  const status = kind === "disk" ? DISK_STATUSES[codeOf(cause) ?? ""] : STATUSES[kind];
  return new HttpRefusal(status ?? 500, message);
}
