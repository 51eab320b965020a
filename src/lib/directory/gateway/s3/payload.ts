import { Buffer } from "node:buffer";
import { required } from "../../../core/assert.ts";
import { Turns } from "../../../core/time.ts";
import { createSha256, isSameSecret, sha256Hex } from "../../../runtime/hash.ts";
import { countGarbage } from "../../../runtime/memory.ts";
import { AwsChunkedDecoder } from "./aws-chunked.ts";
import {
  ALGORITHMS,
  type Algorithm,
  badDigest,
  type Digester,
  digestOf,
  headerOf,
  parseAlgorithm,
  startDigest,
} from "./checksums.ts";
import { notImplemented, S3Error } from "./errors.ts";
import type { S3Request } from "./request.ts";
import { readXml, XML_BYTES_MAX, type XmlShape } from "./xml.ts";

const SHA256 = /^[0-9a-f]{64}$/i;
const SIGNED_CHUNKS = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD";
const SIGNED_TRAILER = `${SIGNED_CHUNKS}-TRAILER`;
const CHUNKED_MODES = ["STREAMING-UNSIGNED-PAYLOAD-TRAILER", SIGNED_CHUNKS, SIGNED_TRAILER];
const TRAILER_SIGNATURE = "x-amz-trailer-signature";

const UNPACED_BYTES_MAX = 16 * 1024;

// Hashing is most of an upload's work. All uploads share one turn, so that other clients are heard however many run.
const turns = new Turns();
let pause: Promise<void> | undefined;

function nextSharedTurn(): Promise<void> {
  pause ??= turns.next().then(() => {
    pause = undefined;
  });
  return pause;
}

/** Bytes on their way to be stored, and what is known of them at their end. */
export class Digests {
  readonly #digesters = new Map<Algorithm, Digester>();
  readonly #results = new Map<Algorithm, Buffer>();

  constructor(algorithms: readonly (Algorithm | undefined)[]) {
    for (const each of ["md5" as const, ...algorithms])
      if (each) this.#digesters.set(each, startDigest(each));
  }

  async update(bytes: Uint8Array): Promise<void> {
    while (bytes.length > UNPACED_BYTES_MAX && turns.isOver) await nextSharedTurn();
    countGarbage(bytes.length);
    for (const digester of this.#digesters.values()) digester.update(bytes);
  }

  of(algorithm: Algorithm): Buffer {
    const digest =
      this.#results.get(algorithm) ?? required(this.#digesters.get(algorithm), algorithm).digest();
    this.#results.set(algorithm, digest);
    return digest;
  }

  /** The ETag, and the checksums that are to be kept. */
  attributes(kept: readonly (Algorithm | undefined)[]): Record<string, string> {
    const checksums = kept.flatMap((each) =>
      each ? [[headerOf(each), this.of(each).toString("base64")]] : [],
    );
    return { etag: this.of("md5").toString("hex"), ...Object.fromEntries(checksums) };
  }
}

interface PayloadOptions {
  /** Is worked out even if the client does not send it. */
  readonly algorithm?: Algorithm;
  /** The `x-amz-checksum-…` headers are about an object, and not about this body. */
  readonly checksumsAreOthers?: boolean;
}

/** A request's body, without its framing. Reading it throws at the end unless every checksum and signature holds. */
export class Payload {
  /** Undefined if the client has not said. */
  readonly size: number | undefined;
  readonly #request: S3Request;
  readonly #mode: string;
  readonly #isChunked: boolean;
  readonly #digests: Digests;
  readonly #kept: (Algorithm | undefined)[];
  /** The value is undefined until its trailer has come. */
  readonly #claims = new Map<Algorithm, string | undefined>();

  constructor(request: S3Request, { algorithm, checksumsAreOthers }: PayloadOptions = {}) {
    const { headers, exchange } = request;
    this.#request = request;
    this.#mode = headers.get("x-amz-content-sha256") ?? "UNSIGNED-PAYLOAD";
    this.#isChunked =
      CHUNKED_MODES.includes(this.#mode) || /\baws-chunked\b/i.test(headers.get("content-encoding") ?? "");
    if (!SHA256.test(this.#mode) && ![...CHUNKED_MODES, "UNSIGNED-PAYLOAD"].includes(this.#mode)) {
      if (this.#mode.startsWith("STREAMING-")) throw notImplemented(this.#mode);
      throw new S3Error(
        "InvalidArgument",
        "x-amz-content-sha256 must be a SHA-256 in hex, or UNSIGNED-PAYLOAD.",
      );
    }
    const length = headers.get(this.#isChunked ? "x-amz-decoded-content-length" : "content-length");
    if (length !== undefined && !/^\d{1,15}$/.test(length))
      throw new S3Error("InvalidArgument", "The body's length must be a whole number.");
    this.size = length === undefined ? undefined : Number(length);
    const md5 = headers.get("content-md5");
    if (md5 !== undefined && !/^[A-Za-z0-9+/]{22}==$/.test(md5))
      throw new S3Error("InvalidDigest", "Content-MD5 must be 16 bytes in base64.");

    for (const each of checksumsAreOthers ? [] : ALGORITHMS) {
      const value = headers.get(headerOf(each));
      // The JavaScript SDK presigns an upload with the checksum of no bytes, as it has none yet.
      const isPlaceholder = (): boolean =>
        exchange.header(headerOf(each)) === undefined && value === digestOf(each, []).toString("base64");
      if (value !== undefined && !isPlaceholder()) this.#claims.set(each, value);
    }
    for (const name of headers.get("x-amz-trailer")?.split(",") ?? []) {
      const announced = parseAlgorithm(name.trim().replace(/^x-amz-checksum-/i, ""));
      if (announced) this.#claims.set(announced, undefined);
    }
    this.#kept = [...this.#claims.keys(), algorithm];
    this.#digests = new Digests([...this.#kept, SHA256.test(this.#mode) ? "sha256" : undefined]);
  }

  async *bytes(): AsyncGenerator<Uint8Array> {
    let size = 0;
    for await (const bytes of this.#isChunked ? this.#unframed() : this.#request.exchange.body()) {
      size += bytes.length;
      if (size > (this.size ?? size)) break;
      await this.#digests.update(bytes);
      yield bytes;
    }
    if (size !== (this.size ?? size))
      throw new S3Error(
        "IncompleteBody",
        `The body does not have the ${this.size} bytes that were announced.`,
      );
    this.#verify();
  }

  /** Call it after the last byte. */
  attributes(): Record<string, string> {
    return this.#digests.attributes(this.#kept);
  }

  #verify(): void {
    const digests = this.#digests;
    if (SHA256.test(this.#mode) && digests.of("sha256").toString("hex") !== this.#mode.toLowerCase())
      throw new S3Error(
        "XAmzContentSHA256Mismatch",
        "The body does not match x-amz-content-sha256. Send it again.",
      );
    const md5 = this.#request.headers.get("content-md5");
    if (md5 !== undefined && md5 !== digests.of("md5").toString("base64")) throw badDigest("Content-MD5");
    for (const [algorithm, claimed] of this.#claims) {
      const name = headerOf(algorithm);
      const value = claimed ?? this.#request.exchange.trailer(name);
      if (value === undefined)
        throw new S3Error("MalformedTrailerError", `The trailer ${name} did not come.`);
      if (value !== digests.of(algorithm).toString("base64")) throw badDigest(name);
    }
  }

  /** A chunk's bytes go on before its signature is checked. That is safe, as nothing is stored before the end. */
  async *#unframed(): AsyncGenerator<Uint8Array> {
    const { exchange, signer } = this.#request;
    const decoder = new AwsChunkedDecoder();
    const key = this.#mode.startsWith(SIGNED_CHUNKS) ? signer.seed?.key : undefined;
    let previous = signer.seed?.signature ?? "";
    const demandSignature = (expected: string, given = ""): void => {
      if (!isSameSecret(expected, given))
        throw new S3Error("SignatureDoesNotMatch", "A chunk's signature is wrong, so nothing was stored.");
      previous = expected;
    };
    let hasher = key && createSha256();
    for await (const input of exchange.body()) {
      for (const event of decoder.push(input)) {
        if (event.kind === "bytes") {
          hasher?.update(event.bytes);
          yield event.bytes;
        } else if (key && hasher) {
          demandSignature(
            key.sign("-PAYLOAD", [previous, sha256Hex(""), hasher.digest("hex")]),
            event.signature,
          );
          hasher = createSha256();
        }
      }
    }
    const trailers = new Map(decoder.end());
    const signature = trailers.get(TRAILER_SIGNATURE);
    trailers.delete(TRAILER_SIGNATURE);
    if (key && this.#mode === SIGNED_TRAILER) {
      const text = Array.from(trailers, ([name, value]) => `${name}:${value}\n`).join("");
      demandSignature(key.sign("-TRAILER", [previous, sha256Hex(text)]), signature);
    }
    for (const [name, value] of trailers) {
      const algorithm = [...this.#claims.keys()].find((each) => headerOf(each) === name);
      if (!algorithm) throw new S3Error("MalformedTrailerError", `Announce ${name} in x-amz-trailer.`);
      this.#claims.set(algorithm, value);
    }
  }
}

/** A body that is small enough to hold. */
export async function readBody(request: S3Request, options?: PayloadOptions): Promise<Buffer> {
  const payload = new Payload(request, options);
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of payload.bytes()) {
    size += chunk.length;
    if (size > XML_BYTES_MAX)
      throw new S3Error("MaxMessageLengthExceeded", `XML may have at most ${XML_BYTES_MAX} bytes.`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

export async function readXmlBody<T>(
  request: S3Request,
  shape: XmlShape<T>,
  options?: PayloadOptions,
): Promise<T> {
  return readXml(await readBody(request, options), shape);
}
