import { Buffer } from "node:buffer";
import { firstNotBefore } from "../../core/name-order.ts";
import { compressNow, decompress } from "../../runtime/zstd.ts";

/** Up to this many items, packing would cost more time than its memory is worth. */
const PLAIN_ITEMS_MAX = 128 * 1024;
const PACKED_ITEMS = 2048;
const LEVEL = 1;

interface Pack<Item> {
  readonly compressed: Uint8Array;
  readonly bytes: number;
  readonly last: Item;
}

/**
 * A list of plain data that stays small when it is long. Its items are then kept as compressed
 * JSON, at about a tenth of the memory, so iterating may give copies of them. Do not push to a
 * list while it is being iterated.
 */
export class CompactList<Item> implements Iterable<Item> {
  length = 0;
  readonly #packs: Pack<Item>[] = [];
  #unpacked: { pack: Pack<Item>; items: Item[] } | undefined;
  /** The items after the packed ones. */
  readonly #tail: Item[] = [];

  push(item: Item): void {
    this.#tail.push(item);
    if (++this.length <= PLAIN_ITEMS_MAX) return;
    while (this.#tail.length >= PACKED_ITEMS) this.#pack(this.#tail.splice(0, PACKED_ITEMS));
  }

  filter(keeps: (item: Item) => boolean): CompactList<Item> {
    const kept = new CompactList<Item>();
    for (const item of this) if (keeps(item)) kept.push(item);
    return kept;
  }

  /** For a sorted list: the first item that is not `isBefore`. Searches that follow the order unpack each part once. */
  search(isBefore: (item: Item) => boolean): Item | undefined {
    const pack = this.#packs[firstNotBefore(this.#packs, ({ last }) => isBefore(last))];
    const items = pack ? this.#itemsOf(pack) : this.#tail;
    return items[firstNotBefore(items, isBefore)];
  }

  #itemsOf(pack: Pack<Item>): Item[] {
    if (this.#unpacked?.pack !== pack)
      this.#unpacked = {
        pack,
        items: JSON.parse(new TextDecoder().decode(decompress(pack.compressed, pack.bytes))) as Item[],
      };
    return this.#unpacked.items;
  }

  [Symbol.iterator](): Iterator<Item, undefined> {
    return this.length <= PLAIN_ITEMS_MAX ? this.#tail.values() : this.#unpack();
  }

  *#unpack(): Generator<Item, undefined> {
    for (const pack of this.#packs) yield* this.#itemsOf(pack);
    yield* this.#tail;
  }

  #pack(items: Item[]): void {
    const json = Buffer.from(JSON.stringify(items));
    // A copy, because the result may be a view of a much larger buffer.
    this.#packs.push({
      compressed: new Uint8Array(compressNow(json, LEVEL)),
      bytes: json.length,
      last: items.at(-1) as Item,
    });
  }
}
