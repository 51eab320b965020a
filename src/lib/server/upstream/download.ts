import { pipeline, Readable, type Transform } from "node:stream";
import { PIECE_BYTES, pieceCount } from "../../codec/native/pieces.ts";
import type { ByteRange } from "../../codec/native/range-messages.ts";
import { DfrError } from "../../core/errors.ts";
import { FILE_BYTES_MAX } from "../../core/fields.ts";
import { quoted } from "../../core/names.ts";
import { nodeZlib } from "../../runtime/builtins.ts";
import { readRange } from "../../runtime/files.ts";
import { createSha256 } from "../../runtime/hash.ts";
import { Transfer } from "../../transfer/read/parts/transfer.ts";
import { HttpSource, Stretches } from "../../transfer/read/sources/http-source.ts";
import type { Arrival } from "./arrival.ts";
import { DigestCheck } from "./digests.ts";
import type { Remote } from "./remote.ts";
import type { Reply } from "./reply.ts";
import {
  checkingHeaders,
  holdingHeaders,
  isSameVersion,
  type Validators,
  validatorsOf,
} from "./validators.ts";

const STRETCH_BYTES_MIN = 4 * PIECE_BYTES;
const STRETCH_BYTES_MAX = 64 * PIECE_BYTES;
/** A file is cut into about this many stretches, so that readers wait for little behind a slow one. */
const STRETCHES = 64;
const REQUESTS_AT_ONCE = 4;

const DECODERS = new Map<string, () => Transform>([
  ["gzip", () => nodeZlib().createGunzip()],
  ["x-gzip", () => nodeZlib().createGunzip()],
  ["deflate", () => nodeZlib().createInflate()],
  ["br", () => nodeZlib().createBrotliDecompress()],
  ["zstd", () => nodeZlib().createZstdDecompress()],
]);

export interface UpstreamFile {
  readonly remote: Remote;
  readonly key: string;
  readonly signal: AbortSignal;
}

function rangeOf({ status, headers }: Reply): (ByteRange & { size: number }) | undefined {
  const match = /^bytes (\d{1,15})-(\d{1,15})\/(\d{1,15})$/.exec(headers.get("content-range") ?? "");
  if (status !== 206 || !match) return undefined;
  return { start: Number(match[1]), end: Number(match[2]) + 1, size: Number(match[3]) };
}

function encodingToUndo({ remote, key }: UpstreamFile, { headers }: Reply): string | undefined {
  const encoding = headers.get("content-encoding")?.toLowerCase();
  return encoding && encoding !== "identity" && !remote.keepsEncoding(key) ? encoding : undefined;
}

/** One version of one file, on its way from an upstream. */
export class Download {
  /** Undefined if that is known only at the end. */
  readonly size: number | undefined;
  readonly mtimeMs: number;
  readonly validators: Validators;
  readonly #file: UpstreamFile;
  readonly #first: Reply;
  readonly #encoding: string | undefined;

  private constructor(file: UpstreamFile, first: Reply) {
    this.#file = file;
    this.#first = first;
    this.#encoding = encodingToUndo(file, first);
    this.size = this.#encoding ? undefined : (rangeOf(first)?.size ?? first.length);
    this.validators = validatorsOf(first.headers);
    this.mtimeMs =
      Date.parse(first.headers.get("last-modified") ?? "") || Math.floor(Date.now() / 1000) * 1000;
  }

  /**
   * Resolves to undefined if the upstream still has the `known` version. With `whole`, no range is asked
   * for. Close what it resolves to.
   */
  static async begin(
    file: UpstreamFile,
    { known, whole }: { known?: Validators; whole: boolean },
  ): Promise<Download | undefined> {
    const { remote, key, signal } = file;
    const conditions = known ? checkingHeaders(known) : {};
    const headers = whole ? conditions : { ...conditions, range: `bytes=0-${STRETCH_BYTES_MIN - 1}` };
    // A cached copy is served at once if the upstream has trouble.
    const first = await remote.get(key, { headers, signal, hurried: known !== undefined });
    const { status } = first;
    if (known && (status === 304 || (status < 300 && isSameVersion(known, first.headers)))) {
      first.close();
      return undefined;
    }
    const range = rangeOf(first);
    const canGoOn = range?.end === range?.size || holdingHeaders(validatorsOf(first.headers)) !== undefined;
    if (status === 200 || (range?.start === 0 && canGoOn && !encodingToUndo(file, first))) {
      const download = new Download(file, first);
      if ((download.size ?? 0) <= FILE_BYTES_MAX) return download;
    }
    first.close();
    // An empty file has no first byte, and ranges that nothing ties to one version cannot be joined.
    if (!whole && (status === 206 || status === 416)) return Download.begin(file, { known, whole: true });
    throw new DfrError(
      "other",
      `${remote.who} gave an answer for ${quoted(key)} that makes no sense (${status}).`,
    );
  }

  /** Resolves to the file's SHA-256 once its length and digests are right. `grow` makes room for that many bytes in all. */
  async into(arrival: Arrival, grow: (bytes: number) => Promise<void>): Promise<string> {
    const { remote, key, signal } = this.#file;
    const check = new DigestCheck(await remote.digestsOf(key, this.#first, signal));
    let decodedSha256: string | undefined;
    if (this.size === undefined) decodedSha256 = await this.#stream(arrival, check, grow);
    else await this.#transfer(arrival, check);
    const { sha256, wrong } = check.finish();
    if (!wrong) return decodedSha256 ?? sha256;
    throw new DfrError(
      "corrupt",
      `${remote.who} sent bytes for ${quoted(key)} that do not have the ${wrong.algorithm} digest that it gave.`,
    );
  }

  close(): void {
    this.#first.close();
  }

  async #transfer(arrival: Arrival, check: DigestCheck): Promise<void> {
    const { entry: facts } = arrival;
    const { size } = facts;
    const holding = this.#first.status === 206 ? holdingHeaders(this.validators) : undefined;
    const even = Math.ceil(size / STRETCHES / PIECE_BYTES) * PIECE_BYTES;
    const stretchBytes = holding
      ? Math.min(STRETCH_BYTES_MAX, Math.max(STRETCH_BYTES_MIN, even))
      : Math.max(1, size);
    const picker = new Stretches(pieceCount(size), stretchBytes);
    const transfer = new Transfer(this.#file, { name: facts.name, facts, sink: arrival, picker });
    const openRange = holding && ((range: ByteRange) => this.#openRange(range, holding, transfer.signal));
    const lanes = Math.min(REQUESTS_AT_ONCE, Math.max(1, Math.ceil(size / stretchBytes)));
    const failed = new AbortController();
    const moving = transfer.run(() => {
      for (let lane = 0; lane < lanes; lane++) {
        const first = lane === 0 ? this.#first : undefined;
        const source = new HttpSource({
          address: this.#file.remote.url,
          facts,
          stretchBytes,
          first,
          openRange,
        });
        const depth = { least: 1, most: 1 };
        transfer.spawn(() =>
          transfer.readFrom({ id: `${lane}`, source, sharer: false, depth, isFinished: () => true }),
        );
      }
    });
    moving.catch((error) => failed.abort(error));
    // Both must have ended before the caller closes the file.
    const hashing = hashAsWritten(arrival, check, failed.signal);
    await Promise.allSettled([moving, hashing]);
    await moving;
    await hashing;
  }

  async #openRange(wanted: ByteRange, holding: Record<string, string>, signal: AbortSignal): Promise<Reply> {
    const { remote, key } = this.#file;
    const headers = { ...holding, range: `bytes=${wanted.start}-${wanted.end - 1}` };
    const reply = await remote.get(key, { headers, signal });
    const range = rangeOf(reply);
    const isOurs =
      isSameVersion(this.validators, reply.headers) &&
      reply.headers.get("content-encoding") === this.#first.headers.get("content-encoding");
    if (isOurs && range?.start === wanted.start && range.size === this.size) return reply;
    reply.close();
    throw new DfrError("changed", `${remote.who} changed ${quoted(key)} while it was fetched.`);
  }

  /** For a response without a length. Digests are of the bytes as sent, so it resolves to the file's own SHA-256. */
  async #stream(
    arrival: Arrival,
    check: DigestCheck,
    grow: (bytes: number) => Promise<void>,
  ): Promise<string> {
    const { remote, key } = this.#file;
    const first = this.#first;
    const sent = (async function* () {
      for await (const chunk of first) {
        check.update(chunk);
        yield chunk;
      }
    })();
    const decoder = this.#encoding && DECODERS.get(this.#encoding)?.();
    if (this.#encoding && !decoder)
      throw new DfrError(
        "other",
        `${remote.who} sent ${quoted(key)} in the unknown encoding ${quoted(this.#encoding)}.`,
      );
    // Its errors come out of the decoder.
    if (decoder) pipeline(Readable.from(sent), decoder, () => {});
    const hasher = createSha256();
    try {
      for await (const chunk of (decoder || sent) as AsyncIterable<Uint8Array>) {
        await grow(arrival.writtenBytes + chunk.length);
        arrival.append(chunk);
        hasher.update(chunk);
      }
    } catch (error) {
      if (error instanceof DfrError) throw error;
      throw new DfrError(
        "corrupt",
        `${remote.who} sent ${quoted(key)} with a broken ${this.#encoding} encoding.`,
        error,
      );
    }
    return hasher.digest("hex");
  }
}

async function hashAsWritten(arrival: Arrival, check: DigestCheck, signal: AbortSignal): Promise<void> {
  const { size } = arrival.entry;
  const buffer = new Uint8Array(Math.min(size, PIECE_BYTES));
  for (let start = 0; start < size; ) {
    const end = await arrival.writtenEnd(start, signal);
    for await (const chunk of readRange(arrival.fd, { start, end }, buffer)) check.update(chunk);
    start = end;
  }
}
