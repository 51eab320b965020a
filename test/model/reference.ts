// What the repository should hold after each command: a map from names to entries. It knows nothing
// of servers, and imports nothing from src/.
//
//   { kind: "file", version, size, executable, mode?, time? }
//   { kind: "link", target, time }
//   { kind: "folder", mode?, time? }       A folder above any entry exists without one.
//
// Every entry also has `copies`, the fewest that there may be, and can have these marks:
//   expires    the moment, as { earliestMs, latestMs }
//   byHand     the number of the server on whose disk it was put
//   lost       "known" if DFR must say so, "unknown" if its records went with it
//   optional   an empty folder that a door may have left behind

export const isWithin = (name, folder) => folder === "" || name === folder || name.startsWith(`${folder}/`);
export const join = (folder, path) => [folder, path].filter(Boolean).join("/");
export const parentOf = (name) => name.slice(0, Math.max(0, name.lastIndexOf("/")));
export const foldersAbove = (name) =>
  parentOf(name) ? [parentOf(name), ...foldersAbove(parentOf(name))] : [];
export const relativeTo = (folder, name) => (folder === "" ? name : name.slice(folder.length + 1));

const LINK_HOPS_MAX = 8;

/** The name that `name` leads to through the links of `entries`. Undefined if that leaves them, or loops. */
export function resolve(entries, name, hops = 0) {
  let real = "";
  for (const part of name.split("/").filter(Boolean)) {
    if (real !== "" && !isFolder(entries, real)) return undefined;
    if (part === ".." && real === "") return undefined;
    real = part === ".." ? parentOf(real) : join(real, part);
    const entry = entries.get(real);
    if (entry?.kind !== "link") continue;
    if (entry.target.startsWith("/") || hops === LINK_HOPS_MAX) return undefined;
    real = resolve(entries, join(parentOf(real), entry.target), hops + 1);
    if (real === undefined) return undefined;
  }
  return real;
}

function isFolder(entries, name) {
  return entries.get(name)?.kind === "folder" || entries.keys().some((each) => each.startsWith(`${name}/`));
}

/** The files that `push -r` makes of a tree, and the links that it skips. */
function followLinks(tree) {
  const [files, skipped] = [new Map(), []];
  const visit = (name, real, inside) => {
    const below = [...tree.keys()].filter((each) => each !== real && isWithin(each, real));
    for (const base of new Set(below.map((each) => relativeTo(real, each).split("/")[0]))) {
      const to = resolve(tree, join(real, base));
      if (tree.get(to)?.kind === "file") files.set(join(name, base), tree.get(to));
      else if (to === undefined || inside.includes(to) || !isFolder(tree, to)) skipped.push(join(name, base));
      else visit(join(name, base), to, [...inside, to]);
    }
  };
  visit("", "", [""]);
  return { files, skipped };
}

/** Each pattern is one base name, which matches at any depth and covers all below it. */
export function takes({ include, exclude }, path) {
  const parts = path.split("/");
  return (!include || parts.includes(include)) && !(exclude && parts.includes(exclude));
}

const isSame = (a, b) =>
  a.kind === b.kind &&
  a.target === b.target &&
  a.size === b.size &&
  (a.size === 0 || a.version === b.version) &&
  a.executable === b.executable;

/** What a command must do. With `either`, it may also be refused. */
const refused = (why) => ({ refused: why });
const done = (after, either = false) => ({ after, either });

export class Reference {
  entries = new Map();
  /** The folders that were pushed as one version, with their expiry. Such a folder exists even if it is empty. */
  pushed = new Map();

  clone() {
    const copy = new Reference();
    copy.entries = new Map(this.entries);
    copy.pushed = new Map(this.pushed);
    return copy;
  }

  /** The entry at `name`, and all below it. */
  within(name) {
    return [...this.entries].filter(([each]) => isWithin(each, name));
  }

  leavesWithin(name) {
    return this.within(name).filter(([, entry]) => entry.kind !== "folder");
  }

  leafAbove(name) {
    return foldersAbove(name).find((above) => (this.entries.get(above)?.kind ?? "folder") !== "folder");
  }

  #removeWithin(name) {
    for (const [each] of this.within(name)) this.entries.delete(each);
    for (const folder of this.pushed.keys()) if (isWithin(folder, name)) this.pushed.delete(folder);
  }

  #put(name, entry, { copies, expires, isBlind }) {
    const old = this.entries.get(name);
    const inherited = old?.kind === entry.kind && !old.lost && !isBlind ? old.copies : 1;
    if (entry.kind !== "folder") this.#removeWithin(name);
    this.entries.set(name, { ...entry, copies: copies ?? inherited, expires });
  }

  /** `token` is { access: "add" | "write", prefix }. */
  putFile(name, file, terms = {}) {
    const { token, ifAbsent } = terms;
    const old = this.entries.get(name);
    const isLeaf = old !== undefined && old.kind !== "folder";
    if (token && !isWithin(name, token.prefix)) return refused("it is outside the token's scope");
    if (this.leafAbove(name)) return refused("it lies below a file or a link");
    if (!isLeaf && this.leavesWithin(name).length > 0) return refused("a folder has that name");
    if (isLeaf && token?.access === "add" && !ifAbsent && isSame(old, file) && !old.lost)
      return done(this, true);
    const mustBeNew = ifAbsent || token?.access === "add";
    if (mustBeNew && isLeaf && !old.lost) return refused("the name exists");
    const after = this.clone();
    after.#put(name, file, terms);
    return done(after, mustBeNew && (this.within(name).length > 0 || this.pushed.has(name)));
  }

  /** The entries, by path, that a push of `tree` sends, and the paths that it skips. */
  static sentOf(tree, terms) {
    const { files, skipped } = terms.archive ? { files: tree, skipped: [] } : followLinks(tree);
    const taken = [...files].filter(([path]) => path !== "" && takes(terms, path));
    if (!terms.archive) {
      const plain = taken.map(([path, file]) => [path, { ...file, mode: undefined, time: undefined }]);
      return { sent: new Map(plain), skipped: skipped.filter((path) => takes(terms, path)) };
    }
    const folders = ["", ...taken.flatMap(([path]) => foldersAbove(path))];
    return { sent: new Map([...folders.map((path) => [path, tree.get(path)]), ...taken]), skipped };
  }

  putTree(folder, tree, terms) {
    const { token, ifAbsent, unreadable } = terms;
    const { sent, skipped } = Reference.sentOf(tree, terms);
    if (token && !isWithin(folder, token.prefix)) return refused("it is outside the token's scope");
    if (!sent.keys().some((path) => path !== "")) return refused("there is nothing to push");
    if (sent.values().some((entry) => entry.kind === "file" && entry.version === unreadable))
      return refused("a file cannot be read");
    if (this.leafAbove(folder)) return refused("it lies below a file or a link");
    const present = this.leavesWithin(folder).filter(([, entry]) => !entry.lost);
    if (ifAbsent && present.length > 0) return refused("the folder holds something");

    const after = this.clone();
    if (terms.delete) after.#removeExtras(folder, sent, (path) => takes(terms, path), skipped);
    for (const [path, entry] of sent) {
      const name = join(folder, path);
      for (const above of [...(entry.kind === "folder" ? [name] : []), ...foldersAbove(name)]) {
        const kind = after.entries.get(above)?.kind;
        if (kind === "link" && above !== folder) after.entries.delete(above);
        else if (kind === "link" || kind === "file") return refused(`${above} is in the way`);
      }
      const isInTheWay = ([each, other]) =>
        each !== name && (other.kind !== "folder" || (terms.delete && !other.optional));
      if (entry.kind !== "folder" && after.within(name).some(isInTheWay))
        return refused(`the folder ${name} is in the way`);
      after.#put(name, entry, terms);
    }
    after.pushed.set(folder, { expires: terms.expires });
    const wasUsed =
      this.within(folder).length > 0 || this.pushed.keys().some((each) => isWithin(each, folder));
    if (token?.access !== "add") return done(after, Boolean(ifAbsent) && wasUsed);

    if (present.some(([name, entry]) => !after.entries.has(name) || !isSame(entry, after.entries.get(name))))
      return refused("the token may only add");
    for (const [name, entry] of this.within(folder))
      if (!entry.lost && !entry.optional && after.entries.has(name)) after.entries.set(name, entry);
    // Nor does it give a mode to a folder that is there only for what it holds.
    for (const [name, { kind }] of after.within(folder)) {
      const isImplied = !this.entries.has(name) && this.within(name).some(([, entry]) => !entry.optional);
      if (kind === "folder" && isImplied) after.entries.delete(name);
    }
    return done(after, wasUsed);
  }

  /** What `--delete` removes. A folder stays while something in it does. */
  #removeExtras(folder, sent, isTaken, skipped) {
    const needed = new Set(["", ...sent.keys().flatMap(foldersAbove)]);
    for (const [name, entry] of this.within(folder).sort(([a], [b]) => b.length - a.length)) {
      const path = relativeTo(folder, name);
      const isWanted = entry.kind === "folder" && (needed.has(path) || sent.get(path)?.kind === "folder");
      const isReplaced = entry.kind !== "folder" && (sent.get(path)?.kind ?? "folder") !== "folder";
      const isSpared = path !== "" && (!isTaken(path) || skipped.some((each) => isWithin(path, each)));
      if (isWanted || isReplaced || isSpared || this.within(name).length > 1) continue;
      this.entries.delete(name);
    }
  }

  remove(name, { recursive, token } = {}) {
    if (token && !(token.access === "write" && isWithin(name, token.prefix)))
      return refused("the token may not remove it");
    const found = this.within(name).filter(
      ([each, { kind }]) => recursive || (each === name && kind !== "folder"),
    );
    const after = this.clone();
    after.#removeWithin(name);
    if (found.length > 0)
      return done(
        after,
        found.every(([, entry]) => entry.optional || entry.lost === "unknown"),
      );
    const mayBeEmpty = recursive && this.pushed.keys().some((each) => isWithin(each, name));
    return mayBeEmpty ? done(after, true) : refused("there is no such entry");
  }

  /** Of `copies` and `expires`, what is undefined stays. An `expires` of null lifts the expiry. */
  keep(name, { copies, expires, token }) {
    if (token && !(token.access === "write" && isWithin(name, token.prefix)))
      return refused("the token may not change it");
    const after = this.clone();
    const changed = (old) => (expires === undefined ? old : (expires ?? undefined));
    for (const [each, entry] of this.within(name)) {
      if (entry.optional) continue;
      const kept = { copies: copies ?? entry.copies, expires: changed(entry.expires), byHand: undefined };
      after.entries.set(each, { ...entry, ...kept });
    }
    for (const [folder, version] of this.pushed)
      if (isWithin(folder, name)) after.pushed.set(folder, { expires: changed(version.expires) });
    if (this.within(name).some(([, entry]) => !entry.optional)) return done(after);
    const mayBeEmpty =
      this.within(name).length > 0 || this.pushed.keys().some((each) => isWithin(each, name));
    return mayBeEmpty ? done(after, true) : refused("there is no such entry");
  }

  /** The moments at which something is going to expire. */
  get expiries() {
    return [...this.entries.values(), ...this.pushed.values()].flatMap(({ expires }) => expires ?? []);
  }

  expireAll() {
    for (const map of [this.entries, this.pushed])
      for (const [name, { expires }] of map) if (expires) map.delete(name);
  }

  /** For a door that leaves the folders above a removed file. */
  mayKeepFoldersAbove(name) {
    for (const above of foldersAbove(name))
      if (!this.entries.has(above)) this.entries.set(above, { kind: "folder", optional: true, copies: 0 });
  }

  mark(name, marks) {
    this.entries.set(name, { ...this.entries.get(name), ...marks });
  }

  /** The file that reading `name` gives, also through links. */
  fileAt(name) {
    const entry = this.entries.get(resolve(this.entries, name));
    return entry?.kind === "file" ? entry : undefined;
  }

  /** Whether `name` is a link, or lies below one. */
  isThroughLink(name) {
    return [name, ...foldersAbove(name)].some((each) => this.entries.get(each)?.kind === "link");
  }
}
