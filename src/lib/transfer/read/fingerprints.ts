import { textHash } from "../../core/text-hash.ts";

/** 52 bits, which a float holds exactly. */
const HEX_DIGITS = 13;

/** The first or second 52 bits of a SHA-256. */
export function hashPart(sha256: string, index: 0 | 1): number {
  return Number.parseInt(sha256.slice(index * HEX_DIGITS, (index + 1) * HEX_DIGITS), 16);
}

/** One number for a name with a content. */
export function fingerprint(name: string, sha256: string): number {
  return hashPart(sha256, 0) + textHash(name);
}

/** Numbers in 8 bytes each, where a `Set` takes about 50. */
export class SortedNumbers {
  readonly #numbers: Float64Array;

  constructor(numbers: readonly number[]) {
    this.#numbers = new Float64Array(numbers).sort();
  }

  has(number: number): boolean {
    const numbers = this.#numbers;
    let low = 0;
    for (let high = numbers.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if ((numbers[middle] ?? 0) < number) low = middle + 1;
      else high = middle;
    }
    return numbers[low] === number;
  }

  /** Those that were given more than once. */
  repeated(): Set<number> {
    return new Set(this.#numbers.filter((number, index, all) => number === all[index + 1]));
  }
}
