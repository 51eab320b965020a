const BUCKET_MS = 60_000;

/** Names by the time at which each is due. Asking costs nothing while none is. No I/O. */
export class Schedule {
  readonly #buckets = new Map<number, { firstMs: number; readonly names: Map<string, number> }>();
  #firstMs = Number.POSITIVE_INFINITY;

  add(name: string, dueMs: number): void {
    const key = Math.floor(dueMs / BUCKET_MS);
    const bucket = this.#buckets.get(key) ?? { firstMs: dueMs, names: new Map() };
    this.#buckets.set(key, bucket);
    bucket.names.set(name, dueMs);
    bucket.firstMs = Math.min(bucket.firstMs, dueMs);
    this.#firstMs = Math.min(this.#firstMs, dueMs);
  }

  delete(name: string, dueMs: number): void {
    const key = Math.floor(dueMs / BUCKET_MS);
    const names = this.#buckets.get(key)?.names;
    if (names?.delete(name) && names.size === 0) this.#buckets.delete(key);
  }

  /** The names that are due. They stay until they are deleted. */
  due(nowMs: number): string[] {
    const due: string[] = [];
    if (nowMs < this.#firstMs) return due;
    this.#firstMs = Number.POSITIVE_INFINITY;
    for (const bucket of this.#buckets.values()) {
      if (bucket.firstMs <= nowMs) {
        bucket.firstMs = Number.POSITIVE_INFINITY;
        for (const [name, dueMs] of bucket.names) {
          if (dueMs <= nowMs) due.push(name);
          bucket.firstMs = Math.min(bucket.firstMs, dueMs);
        }
      }
      this.#firstMs = Math.min(this.#firstMs, bucket.firstMs);
    }
    return due;
  }
}
