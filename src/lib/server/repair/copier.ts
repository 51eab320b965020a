import {
  BUNDLE_BYTES_MAX,
  BUNDLED_FILE_BYTES_MAX,
  type GetBundle,
} from "../../codec/native/bundle-messages.ts";
import { Command } from "../../codec/native/codes.ts";
import type { ServerStatus } from "../../codec/native/directory-messages.ts";
import { changedError } from "../../codec/native/refusals.ts";
import { splitAtZeros } from "../../codec/native/zeros.ts";
import { formatAddress } from "../../core/address.ts";
import { required } from "../../core/assert.ts";
import { asDfrError, DfrError, isKind } from "../../core/errors.ts";
import { debugError } from "../../core/log.ts";
import { quoted } from "../../core/names.ts";
import { forEachConcurrently } from "../../core/tasks.ts";
import { Turns } from "../../core/time.ts";
import type { Recorded } from "../../model/entry.ts";
import { type Bundle, requestBundle } from "../../net/native/bundle-requests.ts";
import type { Connection } from "../../net/native/connection.ts";
import type { ConnectionPool } from "../../net/native/connection-pool.ts";
import { isNear } from "../../net/request-window.ts";
import type { Requester } from "../../net/transfer-log.ts";
import { readRange } from "../../transfer/read-range.ts";
import { NativeSource } from "../../transfer/sources/source.ts";
import type { Attributes, StagedFile } from "../../volume/stage/staged-file.ts";
import type { StagingArea } from "../../volume/stage/staging-area.ts";
import type { Upload } from "../../volume/stage/upload.ts";
import type { Volume } from "../../volume/volume.ts";

const TRANSFERS_AT_ONCE = 2;
/** Parts have 1 MiB. On a short link, few keep up, and they stay in the processor's cache. */
const WINDOW_PARTS = { near: 3, far: 32 };
/** Each holds a descriptor until it is synced. */
const BUNDLE_FILES = 250;
const TURN_MS = 4;

/** One version of a name, and the servers that have it. */
export interface Wanted {
  readonly name: string;
  readonly content: Recorded;
  readonly sha256: string;
  /** Never empty. */
  readonly sources: readonly ServerStatus[];
}

function attributesOf({ content, sha256 }: Wanted): Attributes & { sha256: string } {
  const { mtimeMs, executable = false } = content;
  return { sha256, mtimeMs, executable, restores: { ...content, sha256, damaged: undefined } };
}

/** Groups small files that have the same first source. A large file is a group of its own. */
function groupsOf(files: readonly Wanted[]): Wanted[][] {
  const groups: Wanted[][] = [];
  const open = new Map<ServerStatus | undefined, { files: Wanted[]; bytes: number }>();
  for (const file of files) {
    const { size } = file.content;
    let group = open.get(file.sources[0]);
    if (size > BUNDLED_FILE_BYTES_MAX) groups.push([file]);
    else {
      if (!group || group.files.length === BUNDLE_FILES || group.bytes + size > BUNDLE_BYTES_MAX) {
        group = { files: [], bytes: 0 };
        open.set(file.sources[0], group);
        groups.push(group.files);
      }
      group.files.push(file);
      group.bytes += size;
    }
  }
  return groups;
}

/** Copies files from other servers into the volume. Each is checked by its SHA-256, and stored as an upload is. */
export class Copier {
  readonly #volume: Volume;
  readonly #pool: ConnectionPool;
  readonly #signal: AbortSignal;
  readonly #introduced = new WeakSet<Connection>();
  /** Sources that could not be connected to. They are not tried for each further file. */
  readonly #down = new Map<string, unknown>();

  constructor(volume: Volume, pool: ConnectionPool, signal: AbortSignal) {
    this.#volume = volume;
    this.#pool = pool;
    this.#signal = signal;
  }

  /** Resolves to the failures, by name. One file's failure does not stop the rest. */
  async copy(files: readonly Wanted[]): Promise<Map<string, DfrError>> {
    const failures = new Map<string, DfrError>();
    await forEachConcurrently(groupsOf(files), TRANSFERS_AT_ONCE, async (group) => {
      const staged = await this.#stageBundle(group);
      try {
        for (const file of group) {
          try {
            if (!staged.has(file)) staged.set(file, await this.stage(file));
          } catch (error) {
            this.#signal.throwIfAborted();
            failures.set(file.name, asDfrError(error));
          }
        }
      } finally {
        const all = [...staged.values()];
        for (const [index, outcome] of (
          await this.#volume.uploads.publish(all, { door: "repair", peer: "" })
        ).entries())
          if (outcome instanceof DfrError)
            failures.set(required(all[index], "the staged file").name, outcome);
      }
    });
    return failures;
  }

  /** Tries each source in turn. What a broken-off try has received is kept for the next. */
  async stage(file: Wanted, area?: StagingArea): Promise<StagedFile> {
    let failure: unknown;
    for (const server of file.sources) {
      try {
        return await this.#stageFrom(server, file, area);
      } catch (error) {
        this.#signal.throwIfAborted();
        if (isKind(error, "disk", "denied")) throw error;
        debugError(`get ${quoted(file.name)} from ${formatAddress(server)}`, error);
        failure = error;
      }
    }
    throw failure;
  }

  /** A connection on which the source keeps to the pace of repair. Give it back to the pool, or close it. */
  async #connect(server: ServerStatus): Promise<Connection> {
    if (this.#down.has(server.id)) throw this.#down.get(server.id);
    const connection = await this.#pool.take(server).catch((error) => {
      this.#down.set(server.id, error);
      throw error;
    });
    if (connection.supports("repair") && !this.#introduced.has(connection))
      await connection.request(Command.beginRepair);
    this.#introduced.add(connection);
    return connection;
  }

  #requester(server: ServerStatus): Requester {
    return { door: "repair", peer: formatAddress(server), signal: this.#signal };
  }

  async #stageFrom(server: ServerStatus, file: Wanted, area: StagingArea | undefined): Promise<StagedFile> {
    const { name, sha256 } = file;
    const { size } = file.content;
    const signal = this.#signal;
    const { uploads, repairPace } = this.#volume;
    const owner = area ? sha256 : `repair ${sha256}`;
    const request = { name, size, sha256, owner, area, makeFolders: true };
    const upload = await uploads.begin({ ...request, from: "partial" }, this.#requester(server));
    try {
      if (upload.size < size) {
        const source = await NativeSource.open(await this.#connect(server), { name }, { pool: this.#pool });
        if (source.facts.size !== size || (source.facts.sha256 ?? sha256) !== sha256) {
          source.close();
          throw changedError(name);
        }
        const range = { start: upload.size, end: size };
        for await (const bytes of readRange(source, {
          name,
          range,
          signal,
          windowParts: () => WINDOW_PARTS[isNear(source.roundTripMs) ? "near" : "far"],
        })) {
          await repairPace.admit("received", bytes.length, signal);
          await repairPace.step(() => writeSparsely(upload, bytes), signal);
        }
      }
      return await upload.stage(attributesOf(file));
    } finally {
      await upload.suspend();
    }
  }

  /** Whatever it leaves out is then asked for by itself, which also tells what is wrong with it. */
  async #stageBundle(group: readonly Wanted[]): Promise<Map<Wanted, StagedFile>> {
    const staged = new Map<Wanted, StagedFile>();
    const server = group[0]?.sources[0];
    if (!server || group.length === 1) return staged;
    const { repairPace } = this.#volume;
    const asked: GetBundle["files"] = group.map(({ name, content }) => [name, content.size]);
    try {
      const connection = await this.#connect(server);
      const bytes = asked.reduce((sum, [, size]) => sum + size, 0);
      const [bundle] = await Promise.all([
        connection.supports("bundles") ? requestBundle(connection, asked, "auto") : undefined,
        repairPace.admit("received", bytes, this.#signal),
      ]);
      this.#pool.giveBack(connection);
      if (bundle) await repairPace.step(() => this.#unpack(bundle, group, server, staged), this.#signal);
    } catch (error) {
      debugError(`get small files from ${formatAddress(server)}`, error);
    }
    return staged;
  }

  async #unpack(
    bundle: Bundle,
    group: readonly Wanted[],
    server: ServerStatus,
    staged: Map<Wanted, StagedFile>,
  ): Promise<void> {
    const requester = this.#requester(server);
    const turns = new Turns(TURN_MS);
    turns.begin();
    for (const [index, file] of group.entries()) {
      const bytes = bundle.files[index]?.bytes;
      try {
        if (bytes)
          staged.set(
            file,
            this.#volume.uploads.stageWhole(file.name, [bytes], attributesOf(file), requester),
          );
      } catch (error) {
        debugError(`store ${quoted(file.name)} from a bundle`, error);
      }
      if (turns.isOver) await turns.next();
    }
    bundle.free();
  }
}

async function writeSparsely(upload: Upload, bytes: Uint8Array): Promise<void> {
  for (const stretch of splitAtZeros(bytes))
    await (stretch.zero ? upload.writeZeros(stretch.bytes.length) : upload.write(stretch.bytes));
}
