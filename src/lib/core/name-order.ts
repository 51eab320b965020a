/**
 * Names are listed in the order of their UTF-8 bytes, as Redis sorts them. JavaScript compares UTF-16
 * units, which differs in one way: it puts surrogates before U+E000 to U+FFFF, not after them.
 */

const HIGH_UNIT = /[\ud800-\uffff]/;
const HIGH_UNITS = /[\ud800-\uffff]/g;

function shifted(text: string, shift: (unit: number) => number): string {
  if (!HIGH_UNIT.test(text)) return text;
  return text.replace(HIGH_UNITS, (unit) => String.fromCharCode(shift(unit.charCodeAt(0))));
}

/** A string that `<` compares in listing order. For most names it is the name itself. */
export function sortKey(name: string): string {
  return shifted(name, (unit) => (unit < 0xe000 ? unit + 0x2000 : unit - 0x800));
}

export function nameOfSortKey(key: string): string {
  return shifted(key, (unit) => (unit < 0xf800 ? unit + 0x800 : unit - 0x2000));
}

export function compareNames(a: string, b: string): number {
  const keyOfA = sortKey(a);
  const keyOfB = sortKey(b);
  return keyOfA < keyOfB ? -1 : Number(keyOfA > keyOfB);
}

/** Sorts in place. It is several times faster than `compareNames` for names that are their own keys. */
export function sortByName<Item>(items: Item[], nameOf: (item: Item) => string): void {
  if (items.some((item) => HIGH_UNIT.test(nameOf(item))))
    items.sort((a, b) => compareNames(nameOf(a), nameOf(b)));
  else items.sort((a, b) => (nameOf(a) < nameOf(b) ? -1 : 1));
}

/** In a sorted list, the index of the first item that is not `isBefore`. */
export function firstNotBefore<Item>(items: ArrayLike<Item>, isBefore: (item: Item) => boolean): number {
  let low = 0;
  for (let high = items.length; low < high; ) {
    const middle = (low + high) >>> 1;
    if (isBefore(items[middle] as Item)) low = middle + 1;
    else high = middle;
  }
  return low;
}
