import { Buffer } from "node:buffer";

/** Disks keep holes in pages of this size. */
const PAGE_BYTES = 4096;
/** A shorter run saves little, and cuts the bytes around it into parts that compress worse. */
const ZERO_RUN_BYTES_MIN = 16 * 1024;
const ZEROS_BYTES = 64 * 1024;
let zeros: Buffer | undefined;

export function isAllZero(bytes: Uint8Array): boolean {
  zeros ??= Buffer.alloc(ZEROS_BYTES);
  for (let at = 0; at < bytes.length; at += ZEROS_BYTES) {
    const length = Math.min(ZEROS_BYTES, bytes.length - at);
    // A view, because Deno checks the offsets of `compare` against the wrong buffer.
    if (bytes[at] !== 0 || zeros.compare(bytes.subarray(at, at + length), 0, length, 0, length) !== 0)
      return false;
  }
  return true;
}

/** A stretch of a buffer that is all zeros, or that has no long run of them. */
export interface Stretch {
  readonly zero: boolean;
  readonly bytes: Uint8Array;
}

/** Cuts `bytes` at its long runs of zeros. Runs are whole pages, counted from the start of `bytes`. */
export function splitAtZeros(bytes: Uint8Array): Stretch[] {
  if (bytes.length >= ZERO_RUN_BYTES_MIN && isAllZero(bytes)) return [{ zero: true, bytes }];
  const stretches: Stretch[] = [];
  let done = 0;
  for (let start = 0; start < bytes.length; start += PAGE_BYTES) {
    let end = start;
    while (bytes[end] === 0 && isAllZero(bytes.subarray(end, end + PAGE_BYTES)))
      end = Math.min(bytes.length, end + PAGE_BYTES);
    if (end - start >= ZERO_RUN_BYTES_MIN) {
      if (start > done) stretches.push({ zero: false, bytes: bytes.subarray(done, start) });
      stretches.push({ zero: true, bytes: bytes.subarray(start, end) });
      done = end;
    }
    start = end;
  }
  if (done < bytes.length) stretches.push({ zero: false, bytes: bytes.subarray(done) });
  return stretches;
}
