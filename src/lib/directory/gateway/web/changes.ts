import type { Scope } from "../../../auth/scope.ts";
import { refusal } from "../../../codec/native/refusals.ts";
import { BodyDigests } from "../../../net/http/body-digests.ts";
import { announcedSize, replyStored } from "../../../net/http/changes.ts";
import type { Exchange } from "../../../net/http/exchange.ts";
import { assertReplaceable, tagsOf } from "../../../net/http/file-plan.ts";
import { scopedStore } from "../../../repository/scoped-store.ts";
import type { Store } from "../../../repository/store.ts";
import { currentOf } from "../lookup.ts";
import type { GatewayOptions } from "../options.ts";
import { type Conditions, GatewayWriter } from "../writer.ts";

const CONDITION_HEADERS = ["if-match", "if-none-match", "if-unmodified-since"];

async function* checkedBody(exchange: Exchange, digests: BodyDigests): AsyncGenerator<Uint8Array> {
  for await (const chunk of exchange.body()) {
    digests.update(chunk);
    yield chunk;
  }
  digests.verify((key) => exchange.trailer(key));
}

/** PUT and DELETE on the gateway. The caller has checked the login's role. */
export class Changes {
  readonly #store: Store;
  readonly #writer: GatewayWriter;

  constructor(options: GatewayOptions) {
    this.#store = options.store;
    this.#writer = new GatewayWriter(options);
  }

  async put(exchange: Exchange, name: string, scope: Scope | undefined): Promise<void> {
    scope?.demand("add", name);
    const size = announcedSize(exchange);
    const body = checkedBody(exchange, new BodyDigests((key) => exchange.header(key)));
    const conditions = await this.#checkConditions(exchange, name, scope);
    const { signal } = exchange;
    const { created, sha256, lacking } = await this.#writer.store(
      { name, size, body, ...conditions },
      { scope, signal },
    );
    return replyStored(exchange, { name, created, lacking, ETag: tagsOf({ sha256 })[0] });
  }

  async delete(exchange: Exchange, name: string, scope: Scope | undefined): Promise<void> {
    scope?.demand("write", name);
    await this.#checkConditions(exchange, name, scope);
    if (!(await this.#writer.remove(name, { scope, signal: exchange.signal })))
      throw refusal("unknown", name);
    return exchange.reply(204, {});
  }

  /** Throws 412 if one fails now. Resolves to what the servers must check again when they store the file. */
  async #checkConditions(exchange: Exchange, name: string, scope: Scope | undefined): Promise<Conditions> {
    if (CONDITION_HEADERS.every((key) => exchange.header(key) === undefined)) return {};
    const file = await currentOf(scopedStore(this.#store, scope), name);
    assertReplaceable((key) => exchange.header(key), file && (file.content ?? { size: 0 }));
    const expectsVersion = (exchange.header("if-match") ?? "*") !== "*";
    return {
      ifAbsent: exchange.header("if-none-match") === "*",
      ifSha256: expectsVersion ? file?.content?.sha256 : undefined,
    };
  }
}
