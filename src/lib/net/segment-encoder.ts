import { Encoding, SEGMENT_BYTES_MAX, type Segment } from "../codec/native/segments.ts";
import { assert } from "../core/assert.ts";
import { Limiter } from "../core/limiter.ts";
import { splitAtZeros } from "../core/zeros.ts";
import { hasZstd } from "../runtime/builtins.ts";
import { compress } from "../runtime/zstd.ts";
import { type CompressionOptions, CompressionPolicy } from "./compression-policy.ts";

/** Fewer bytes gain less than a call to another thread costs. */
const COMPRESSED_BYTES_MIN = 512;
const SAMPLE_BYTES = 4096;
/** In random bytes, two of a sample are equal once in 256 times. This allows for chance. */
const RANDOM_MATCH_SHARE_MAX = 1.1 / 256;
const NO_BYTES = new Uint8Array(0);
/** For the whole process. It bounds the compressors' memory, and leaves threads for the disk. */
const compressors = new Limiter(2);

/** Encodes what one connection sends: runs of zeros as a count, and the rest raw or compressed. */
export class SegmentEncoder {
  readonly #policy: CompressionPolicy;
  readonly #auto: boolean;

  constructor(options: CompressionOptions) {
    this.#policy = new CompressionPolicy(hasZstd() ? options : { ...options, mode: "off" });
    this.#auto = options.mode === "auto";
  }

  /** While this is true, it pays to encode many bytes at once. */
  get compressing(): boolean {
    return this.#policy.level !== undefined;
  }

  /** The segments are views of `bytes`, which must stay untouched until they are sent. */
  async encode(bytes: Uint8Array): Promise<Segment[]> {
    assert(bytes.length <= SEGMENT_BYTES_MAX, "the bytes fit in one segment");
    const segments: Segment[] = [];
    for (const { zero, bytes: stretch } of splitAtZeros(bytes)) {
      const { level } = this.#policy;
      if (zero) {
        segments.push({ encoding: Encoding.zeros, bytes: stretch, body: NO_BYTES });
      } else if (level !== undefined && stretch.length >= COMPRESSED_BYTES_MIN) {
        segments.push(await this.#compress(stretch, level));
      } else {
        this.#policy.record({ bytes: stretch.length }, performance.now());
        segments.push({ encoding: Encoding.raw, bytes: stretch, body: stretch });
      }
    }
    return segments;
  }

  async #compress(bytes: Uint8Array, level: number): Promise<Segment> {
    // The wait for a free compressor counts too: a busy server is a slow compressor.
    const startedMs = performance.now();
    const body =
      this.#auto && looksRandom(bytes) ? bytes : await compressors.run(() => compress(bytes, level));
    const nowMs = performance.now();
    const compressed = { bytes: body.length, tookMs: nowMs - startedMs };
    this.#policy.record({ bytes: bytes.length, compressed }, nowMs);
    return body.length < bytes.length
      ? { encoding: Encoding.zstd, bytes, body }
      : { encoding: Encoding.raw, bytes, body: bytes };
  }
}

/** Spares the compressor bytes that are compressed or encrypted already: all values are equally common in them. */
function looksRandom(bytes: Uint8Array): boolean {
  if (bytes.length < 4 * SAMPLE_BYTES) return false;
  // An odd step does not keep meeting the same byte of an array's numbers.
  const step = (Math.floor(bytes.length / SAMPLE_BYTES) - 1) | 1;
  const counts = new Uint16Array(256);
  let matches = 0;
  for (let index = 0; index < SAMPLE_BYTES; index++) {
    const value = bytes[index * step] ?? 0;
    const count = counts[value] ?? 0;
    counts[value] = count + 1;
    matches += count;
  }
  return matches < (RANDOM_MATCH_SHARE_MAX * SAMPLE_BYTES * (SAMPLE_BYTES - 1)) / 2;
}
