import { Buffer } from "node:buffer";
import { parseAddress } from "../../../core/address.ts";
import { withFlags } from "../../../core/flag-advice.ts";
import { within } from "../../../core/time.ts";
import type { Exchange } from "../../../net/http/exchange.ts";
import type { Headers } from "../../../net/http/refusal.ts";
import type { Store } from "../../../repository/store.ts";
import { randomHex } from "../../../runtime/hash.ts";
import type { GatewayWriter } from "../writer.ts";
import { S3Error, s3ErrorOf } from "./errors.ts";
import { type ObjectAddress, parseAddressPath } from "./keys.ts";
import type { Signer } from "./signature.ts";
import { type Fields, formatXml, XML_DECLARATION } from "./xml.ts";

/** Clients give up on a silent server after a minute, or sooner. */
const KEEP_ALIVE_MS = 5000;
const XML_TYPE = { "Content-Type": "application/xml" };
export const OWNER: Fields = { ID: "dfr", DisplayName: "dfr" };

export interface Services {
  /** The repository as this client may see it. */
  readonly store: Store;
  readonly writer: GatewayWriter;
  readonly signer: Signer;
  readonly domain: string | undefined;
}

function bucketInHost(header: string | undefined, domain: string | undefined): string | undefined {
  const host = parseAddress(header ?? "", 0)?.host.toLowerCase();
  return domain && host?.endsWith(`.${domain}`) ? host.slice(0, -domain.length - 1) : undefined;
}

export function errorFields({ code, message }: S3Error): Fields {
  return { Code: code, Message: withFlags(message) };
}

export function replyError(exchange: Exchange, error: S3Error, headers: Headers): Promise<void> {
  const text = XML_DECLARATION + formatXml("Error", errorFields(error));
  return exchange.reply(error.status, { ...XML_TYPE, ...error.headers, ...headers }, text);
}

/** One request whose signature has passed. */
export class S3Request implements ObjectAddress {
  readonly exchange: Exchange;
  readonly store: Store;
  readonly writer: GatewayWriter;
  readonly signer: Signer;
  readonly scope: Signer["scope"];
  readonly signal: AbortSignal;
  readonly bucket: string;
  readonly key: string;
  readonly query: Readonly<Record<string, string | undefined>>;
  /** By lower-case name, one character for each byte. A presigned address has its `x-amz-…` in the query. */
  readonly headers = new Map<string, string>();

  constructor(exchange: Exchange, { store, writer, signer, domain }: Services) {
    this.exchange = exchange;
    this.store = store;
    this.writer = writer;
    this.signer = signer;
    this.scope = signer.scope;
    this.signal = exchange.signal;
    this.query = exchange.target.query;
    const address = parseAddressPath(exchange.target.path, bucketInHost(exchange.header("host"), domain));
    this.bucket = address.bucket;
    this.key = address.key;
    for (const [name, value] of Object.entries(exchange.target.query))
      if (/^x-amz-/i.test(name)) this.headers.set(name.toLowerCase(), Buffer.from(value).toString("latin1"));
    for (const [name, values] of exchange.headerLists()) this.headers.set(name, values.join(","));
  }

  /** A query parameter that is a count. Larger values than `max` count as `max`. */
  count(name: string, { fallback, max = fallback }: { fallback: number; max?: number }): number {
    const text = this.query[name];
    if (text === undefined) return fallback;
    if (!/^\d+$/.test(text))
      throw new S3Error("InvalidArgument", `${name} must be a whole number, 0 or more.`);
    return Math.min(max, Number(text));
  }

  reply(status: number, headers: Headers = {}): Promise<void> {
    const length = status === 204 || status === 304 ? undefined : 0;
    return this.exchange.reply(status, {
      "x-amz-request-id": randomHex(8),
      "Content-Length": length,
      ...headers,
    });
  }

  replyXml(root: string, fields: Fields, headers: Headers = {}): Promise<void> {
    const all = { ...XML_TYPE, "x-amz-request-id": randomHex(8), ...headers };
    return this.exchange.reply(200, all, XML_DECLARATION + formatXml(root, fields));
  }

  /** For work that may take long. As S3 does, it then answers 200, sends spaces, and ends with the result or an error. */
  async replyWhenDone(root: string, work: Promise<Fields>): Promise<void> {
    const early = await within(KEEP_ALIVE_MS, work);
    if (early) return this.replyXml(root, early);
    const ending = work.then(
      (fields) => formatXml(root, fields),
      (error) =>
        formatXml(
          "Error",
          errorFields(s3ErrorOf(error) ?? new S3Error("InternalError", "The server failed.")),
        ),
    );
    async function* texts(): AsyncGenerator<string> {
      yield XML_DECLARATION;
      do yield " ";
      while ((await within(KEEP_ALIVE_MS, ending)) === undefined);
      yield await ending;
    }
    try {
      await this.exchange.replyInParts(XML_TYPE, texts());
    } finally {
      await ending;
    }
  }
}
