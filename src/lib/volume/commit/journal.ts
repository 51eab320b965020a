import fs from "node:fs";
import path from "node:path";
import * as v from "valibot";
import { DfrError } from "../../core/errors.ts";
import { Count, Flag, Id, Name, Sha256, Time } from "../../core/fields.ts";
import { Copies } from "../../model/entry.ts";
import type { Manifest } from "../../model/manifest.ts";
import { ManifestDecoder, type ManifestEntry } from "../../model/manifest.ts";
import { readRange, syncFolder, writeAt } from "../../runtime/files.ts";
import { syncAndClose } from "../../runtime/group-sync.ts";
import { createSha256 } from "../../runtime/hash.ts";

export const JOURNAL_BASE = "journal";
const FORMAT = "dfr-journal 1";
const MANIFEST_READ_BYTES = 128 * 1024;

/** `path` is relative to the folder. */
const Removal = v.object({
  path: v.union([v.literal(""), Name]),
  isFolder: Flag,
  /** It stands in the way of an entry. */
  first: Flag,
});
export type Removal = v.InferOutput<typeof Removal>;

/** With the staged files beside it, this is all that a restarted server needs to finish a publish. */
const Journal = v.object({
  format: v.literal(FORMAT),
  folder: v.union([v.literal(""), Name]),
  /** Of the staged manifest. Without it, the folder is being removed. */
  digest: v.optional(Sha256),
  /** Also those that only other servers have. Each comes before its folder. */
  removals: v.array(Removal),
  /** The version's rank. */
  mtimeMs: v.optional(Time),
  terms: v.optional(
    v.object({
      copies: v.optional(Copies),
      expiresMs: v.nullish(Count),
      ifAbsent: v.optional(Id),
      writer: v.optional(v.string()),
    }),
  ),
  /** The paths of folders that keep their mode and their record, since the token may only add. */
  untouched: v.optional(v.array(v.string())),
});
export type Journal = Omit<v.InferOutput<typeof Journal>, "format">;

/** Once this resolves, the publish will happen, whatever becomes of the server. */
export async function writeJournal(areaPath: string, journal: Journal): Promise<void> {
  const draft = path.join(areaPath, `${JOURNAL_BASE}.new`);
  const fd = fs.openSync(draft, "w");
  try {
    await writeAt(fd, [new TextEncoder().encode(JSON.stringify({ format: FORMAT, ...journal }))], 0);
  } finally {
    await syncAndClose(fd, { inMemory: false });
  }
  // The staged files' names must be on the disk before the journal's is.
  await Promise.all([syncFolder(areaPath), syncFolder(path.dirname(areaPath))]);
  fs.renameSync(draft, path.join(areaPath, JOURNAL_BASE));
  await syncFolder(areaPath);
}

export function hasJournal(areaPath: string): boolean {
  return fs.existsSync(path.join(areaPath, JOURNAL_BASE));
}

export function readJournal(areaPath: string): Journal {
  return v.parse(Journal, JSON.parse(fs.readFileSync(path.join(areaPath, JOURNAL_BASE), "utf8")));
}

/** Reads a manifest, and closes `fd`. Throws `corrupt` unless it has that digest. */
export async function loadManifest(fd: number, digest: string): Promise<Manifest> {
  try {
    const [decoder, hasher] = [new ManifestDecoder(), createSha256()];
    const entries: ManifestEntry[] = [];
    const range = { start: 0, end: fs.fstatSync(fd).size };
    for await (const bytes of readRange(fd, range, new Uint8Array(MANIFEST_READ_BYTES))) {
      hasher.update(bytes);
      for (const entry of decoder.push(bytes)) entries.push(entry);
    }
    if (hasher.digest("hex") !== digest) throw new DfrError("corrupt", "The folder's manifest is damaged.");
    return { header: decoder.finish(), entries };
  } finally {
    fs.closeSync(fd);
  }
}
