// Generates sequences of steps. A step is plain data, and `player.ts` gives it its meaning.
import fc from "fast-check";

const [KiB, MiB] = [2 ** 10, 2 ** 20];
/** Above each of these, some push or fetch takes another route. */
const ROUTE_SIZES = [511, 128 * KiB, 256 * KiB, 512 * KiB, MiB];
const LARGE_ROUTE_SIZES = [8 * MiB, 32 * MiB];

const oneOf = (...values) => fc.constantFrom(...values);
const weighted = (...pairs) => fc.oneof(...pairs.map(([weight, arbitrary]) => ({ weight, arbitrary })));
const sometimes = (arbitrary, odds = 3) => weighted([odds - 1, oneOf(undefined)], [1, arbitrary]);
const around = (sizes) => oneOf(...sizes.flatMap((size) => [size, size + 1]));
const never = oneOf(undefined);

/**
 * Each sequence has only some of these. With all at once, the few steps that make a fault would
 * seldom meet, and the commonest fault would hide the others.
 */
export const FEATURES = [
  "files",
  "trees",
  "links",
  "modes",
  "sizes",
  "delete",
  "filters",
  "copies",
  "conditions",
  "expiry",
  "remove",
  "keep",
  "doors",
  "hand",
  "loss",
  "tokens",
  "unreadable",
  "outages",
  "restarts",
  "disks",
  "retire",
  "cuts",
  "races",
];

function stepsFor(has, { isNarrow }) {
  const when = (feature, arbitrary, odds) => (has(feature) ? sometimes(arbitrary, odds) : never);
  const folder = isNarrow ? oneOf("p") : oneOf("p", "p", "p", "p/a", "p/a", "p/b", "q");
  const name = isNarrow
    ? oneOf("p/a", "p/a", "p/b")
    : oneOf("p/a", "p/b", "p/a/a", "p/a/b", "p/b/a", "q/a", "q");
  const anyName = weighted([1, folder], [1, name]);
  const server = fc.nat(2);

  const size = has("sizes")
    ? weighted([30, oneOf(0, 3)], [60, around(ROUTE_SIZES)], [1, around(LARGE_ROUTE_SIZES)])
    : oneOf(3);
  const mode = has("modes") ? oneOf(0o644, 0o755, 0o600, 0o444, 0o750) : oneOf(0o644);
  const folderMode = has("modes") ? oneOf(0o755, 0o775, 0o700, 0o1777) : oneOf(0o755);
  const content = { version: fc.integer({ min: 1, max: 4 }), size, mode };
  const file = fc.record(content);
  const path = oneOf("a", "a", "b", "b", "a/a", "a/b", "b/a");
  const target = oneOf(
    "a",
    "a",
    "b",
    "b",
    "a/a",
    "../a",
    "../q",
    "../p/b",
    "..",
    "nowhere",
    "../../../../outside",
  );
  const entry = weighted(
    [5, fc.record({ kind: oneOf("file"), path, ...content })],
    [has("links") ? 4 : 0, fc.record({ kind: oneOf("link"), path, target })],
    [has("modes") ? 1 : 0, fc.record({ kind: oneOf("folder"), path, mode: folderMode })],
  );
  const tree = fc.record({
    entries: fc.array(entry, { minLength: 1, maxLength: 5, size: "max" }),
    mode: folderMode,
  });

  const token = when(
    "tokens",
    fc.record({ access: oneOf("add", "write"), prefix: oneOf("p", "p", "p/a", "q") }),
    2,
  );
  const copies = when("copies", oneOf(2, 2, 2, 1), 2);
  const expire = when("expiry", oneOf("soon", "soon", "never"));
  /** Picks one of the names that can be read when the step is played, in place of the drawn one. */
  const aim = sometimes(fc.nat(30), 2);
  const terms = {
    copies,
    insists: when("conditions", oneOf(true)),
    expire,
    token,
    ifAbsent: when("conditions", oneOf(true)),
  };
  const filter = () => when("filters", oneOf("a", "b"), 4);
  const archive = has("links") || has("modes") ? oneOf(true, true, true, undefined) : sometimes(oneOf(true));
  /** A server or the directory is killed this long after the write has begun. */
  const cut = when("cuts", fc.record({ victim: oneOf(0, 1, 2, "directory", "client"), afterMs: fc.nat(80) }));
  const fetchOptions = {
    archive: sometimes(oneOf(true), 2),
    mirror: sometimes(oneOf(true), 2),
    delete: sometimes(oneOf(true), 2),
    share: sometimes(oneOf(true), 6),
    pinned: sometimes(oneOf(true), 6),
  };
  const race = when("races", fc.record({ ...fetchOptions, wait: fc.boolean(), afterMs: fc.nat(40) }), 2);
  const door = oneOf("http", "ftp", "gateway", "s3");

  const step = (weight, kind, fields = {}) => [weight, fc.record({ kind: oneOf(kind), ...fields })];
  const weight = (feature, value) => (has(feature) ? value : 0);
  return weighted(
    step(has("files") || !has("trees") ? 8 : 0, "push", { name, file, ...terms, cut }),
    step(weight("trees", 10), "pushTree", {
      name: folder,
      tree,
      archive,
      delete: when("delete", oneOf(true), 2),
      include: filter(),
      exclude: filter(),
      unreadable: when("unreadable", content.version),
      ...terms,
      cut,
      race,
    }),
    step(6, "repeat", { back: fc.nat(3) }),
    step(weight("remove", 4), "remove", {
      name: anyName,
      aim,
      recursive: oneOf(true, undefined),
      token,
      cut,
    }),
    step(weight("keep", 4), "keep", { name: anyName, aim, copies, expire, token }),
    step(weight("doors", 5), "doorPut", { door, server, name, file, token, ifAbsent: terms.ifAbsent }),
    step(weight("doors", 2), "doorRemove", { door, server, name, aim, token }),
    step(weight("doors", 1), "ftpRename", { server, name, aim, to: name }),
    step(weight("doors", 3), "doorGet", { door, server, name, aim }),
    step(weight("hand", 3), "editByHand", { server, name, file }),
    step(weight("loss", 3), "deleteByHand", { name, aim: fc.nat(30), server: sometimes(server) }),
    step(weight("outages", 4), "down", { server, signal: oneOf("KILL", "TERM") }),
    step(weight("outages", 1), "up"),
    step(weight("outages", 5), "swap", { restart: fc.boolean() }),
    step(weight("restarts", 1), "restart"),
    step(weight("disks", 1), "loseDisk", { server }),
    step(weight("disks", 2), "fillDisk", { server }),
    step(weight("retire", 2), "retire", { server }),
    step(2, "fetch", { name, aim, share: fetchOptions.share, pinned: fetchOptions.pinned }),
    step(5, "fetchTree", { name: weighted([6, folder], [1, oneOf("")]), ...fetchOptions }),
    step(1, "list"),
    step(1, "calm"),
  );
}

const SHAPE = fc.record({
  features: fc.oneof(
    fc.shuffledSubarray(FEATURES, { minLength: 1, maxLength: 3 }),
    fc.shuffledSubarray(FEATURES, { minLength: 4, maxLength: 12 }),
  ),
  /** Most faults need folders, and servers that come and go. */
  usual: fc
    .subarray([["trees"], ["trees", "links"], ["copies", "outages"], ["remove"]])
    .map((sets) => sets.flat()),
  isNarrow: oneOf(false, false, true),
  servers: oneOf(1, 2, 2, 2, 3),
  forgets: oneOf(false, false, true),
});

/** The same for the same seed. With `only`, it has just those features. */
export function sequenceOf(seed, only) {
  const sequences = SHAPE.chain(({ features, usual, isNarrow, ...setup }) => {
    const has = (feature) => (only ?? [...features, ...usual]).includes(feature);
    const steps = fc.array(stepsFor(has, { isNarrow }), { minLength: 8, maxLength: 24, size: "max" });
    return fc.record({ setup: oneOf(setup), steps });
  });
  return JSON.parse(JSON.stringify(fc.sample(sequences, { seed, numRuns: 1, unbiased: true })[0]));
}

const OPTIONAL_FIELDS = [
  "cut",
  "race",
  "insists",
  "token",
  "unreadable",
  "include",
  "exclude",
  "ifAbsent",
  "expire",
  "copies",
  "delete",
  "share",
  "pinned",
  "mirror",
  "archive",
];

/** Sequences that are a little shorter or plainer than this one, the shortest first. */
export function* simplerThan({ setup, steps }) {
  for (let count = Math.ceil(steps.length / 2); count >= 1; count = count === 1 ? 0 : Math.ceil(count / 2))
    for (let first = 0; first + count <= steps.length; first += count)
      yield { setup, steps: steps.toSpliced(first, count) };
  if (setup.servers > 1) yield { setup: { ...setup, servers: setup.servers - 1 }, steps };
  if (setup.forgets) yield { setup: { ...setup, forgets: false }, steps };
  for (const [index, step] of steps.entries()) {
    const changed = (fields) => ({ setup, steps: steps.with(index, { ...step, ...fields }) });
    for (const field of OPTIONAL_FIELDS) if (step[field] !== undefined) yield changed({ [field]: undefined });
    if (step.file?.size > 3) yield changed({ file: { ...step.file, size: 3 } });
    const entries = step.tree?.entries ?? [];
    for (const [at, entry] of entries.entries()) {
      const tree = (others) => changed({ tree: { ...step.tree, entries: others } });
      if (entries.length > 1) yield tree(entries.toSpliced(at, 1));
      if (entry.size > 3) yield tree(entries.with(at, { ...entry, size: 3 }));
    }
  }
}
