import { option } from "../../../core/advice.ts";
import { required } from "../../../core/assert.ts";
import { Limiter } from "../../../core/limiter.ts";
import type { Exchange } from "../../../net/http/exchange.ts";
import { serveHttp } from "../../../net/http/server.ts";
import type { OpenPort } from "../../../net/listener.ts";
import { scopedStore } from "../../../repository/scoped-store.ts";
import type { S3Options } from "../options.ts";
import { GatewayWriter } from "../writer.ts";
import { S3Error, s3ErrorOf } from "./errors.ts";
import { BUSY_WAIT_MS } from "./open-object.ts";
import { operationOf } from "./operations.ts";
import { replyError, S3Request } from "./request.ts";
import { authenticate, type Signer } from "./signature.ts";

/** Serves the whole repository as S3: a bucket is a top-level folder, and a key is the rest of the name. */
export function serveS3(options: S3Options): Promise<OpenPort> {
  const { host, port, store, gate, relaysMax } = options;
  const domain = options.domain?.toLowerCase();
  const writer = new GatewayWriter(options);
  const relays = new Limiter(relaysMax);
  const signers = new WeakMap<Exchange, Signer>();

  const answer = async (exchange: Exchange): Promise<void> => {
    const signer = required(signers.get(exchange), "the request's signer");
    const request = new S3Request(exchange, {
      store: scopedStore(store, signer.scope),
      writer,
      signer,
      domain,
    });
    const operation = operationOf(request);
    if (signer.role !== "rw" && exchange.method !== "GET" && exchange.method !== "HEAD")
      throw new S3Error("AccessDenied", "This token may only read.");
    if (!operation.relays) return operation.run(request);
    if (!(await relays.acquire({ timeoutMs: BUSY_WAIT_MS, signal: exchange.signal })))
      throw new S3Error(
        "SlowDown",
        `The gateway is at its limit of ${relaysMax} transfers. Try again, or raise ${option("maxRelays")}.`,
      );
    try {
      await operation.run(request);
    } finally {
      relays.release();
    }
  };

  return serveHttp(
    { host, port },
    {
      gate,
      responses: new Map(),
      portOption: option("s3Port"),
      async logIn(exchange) {
        const signer = await authenticate(exchange, gate);
        signers.set(exchange, signer);
        return signer;
      },
      answer: (exchange) => answer(exchange).catch((error) => Promise.reject(s3ErrorOf(error) ?? error)),
      refuse: (exchange, refusal, headers) =>
        replyError(exchange, required(s3ErrorOf(refusal), "S3's error"), headers),
    },
  );
}
