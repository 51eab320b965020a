import { Buffer } from "node:buffer";
import { codeOf, DfrError } from "../../core/errors.ts";
import { debugError } from "../../core/log.ts";
import { ignoreFailure } from "../../core/tasks.ts";
import { within } from "../../core/time.ts";
import type { HttpBody } from "../../transfer/read/sources/http-source.ts";

export interface SendOptions {
  /** Names the other end in messages, as in "The upstream https://example.com/". */
  readonly who: string;
  readonly method?: string;
  readonly headers: Readonly<Record<string, string>>;
  readonly timeoutMs: number;
  readonly signal?: AbortSignal;
  onBytes?(count: number): void;
}

/** The other end did not answer in time. That took too long to be tried again. */
export class SilenceError extends DfrError {
  constructor({ who, timeoutMs }: SendOptions) {
    super("unreachable", `${who} has been silent for ${timeoutMs / 1000} s.`);
  }
}

/** The runtime's own message may quote the address, and the query of that can be a secret. */
function reasonOf(error: unknown): string {
  const cause = error instanceof Error ? error.cause : undefined;
  const text = `${error} ${cause}`;
  const known = /connection refused|dns error|invalid peer certificate: \w+|connection reset/i.exec(
    text,
  )?.[0];
  return codeOf(error) ?? codeOf(cause) ?? known ?? "the connection failed";
}

/** The answer to one HTTP request. Close it, whether or not it was read to its end. */
export class Reply implements HttpBody {
  readonly status: number;
  readonly headers: Headers;
  readonly #reader: ReadableStreamDefaultReader<Uint8Array> | undefined;
  readonly #abort: AbortController;
  readonly #options: SendOptions;
  #unreadBytes: number;

  private constructor(response: Response, abort: AbortController, options: SendOptions) {
    this.status = response.status;
    this.headers = response.headers;
    this.#reader = response.body?.getReader() as ReadableStreamDefaultReader<Uint8Array> | undefined;
    this.#abort = abort;
    this.#options = options;
    this.#unreadBytes = this.length ?? Number.POSITIVE_INFINITY;
  }

  /** Follows no redirect and decodes nothing. The runtime applies `HTTPS_PROXY` and `NO_PROXY`. */
  static async send(url: URL, options: SendOptions): Promise<Reply> {
    const { who, method = "GET", headers, timeoutMs, signal } = options;
    const abort = new AbortController();
    const init = {
      method,
      headers: { "accept-encoding": "identity", "user-agent": "dfr", ...headers },
      redirect: "manual",
      signal: abort.signal,
      decompress: false,
    } as const;
    try {
      const response = await within(timeoutMs, fetch(url, init), signal);
      if (!response) throw new SilenceError(options);
      return new Reply(response, abort, options);
    } catch (error) {
      abort.abort();
      signal?.throwIfAborted();
      if (error instanceof DfrError) throw error;
      throw new DfrError("unreachable", `${who} cannot be reached: ${reasonOf(error)}.`);
    }
  }

  get length(): number | undefined {
    const text = this.headers.get("content-length") ?? "";
    return /^\d{1,15}$/.test(text) ? Number(text) : undefined;
  }

  async read(): Promise<Uint8Array | undefined> {
    const { who, timeoutMs, signal, onBytes } = this.#options;
    for (;;) {
      if (!this.#reader) return undefined;
      const next = await within(timeoutMs, this.#reader.read(), signal).catch((error) => {
        signal?.throwIfAborted();
        throw new DfrError("unreachable", `${who} broke off: ${reasonOf(error)}.`);
      });
      if (!next) throw new SilenceError(this.#options);
      if (next.done) return undefined;
      this.#unreadBytes -= next.value.length;
      onBytes?.(next.value.length);
      if (next.value.length > 0) return next.value;
    }
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Uint8Array> {
    for (let chunk = await this.read(); chunk; chunk = await this.read()) yield chunk;
  }

  /** Reads a small body and closes the reply. Resolves to undefined if it is longer than `bytesMax`. */
  async text(bytesMax: number): Promise<string | undefined> {
    const chunks: Uint8Array[] = [];
    let bytes = 0;
    try {
      for await (const chunk of this) {
        bytes += chunk.length;
        if (bytes > bytesMax) return undefined;
        chunks.push(chunk);
      }
      return Buffer.concat(chunks).toString();
    } finally {
      this.close();
    }
  }

  close(): void {
    // A response that is read to its end leaves its connection for the next request.
    if (this.#unreadBytes === 0) ignoreFailure(this.read());
    else {
      this.#reader?.cancel().catch((error) => debugError("close a response", error && reasonOf(error)));
      this.#abort.abort();
    }
  }
}
