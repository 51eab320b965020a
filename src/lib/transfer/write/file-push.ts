import type { ListedFile, Location, ServerStatus } from "../../codec/native/directory-messages.ts";
import { formatAddress } from "../../core/address.ts";
import { required } from "../../core/assert.ts";
import { DfrError } from "../../core/errors.ts";
import { Limiter } from "../../core/limiter.ts";
import { debugError } from "../../core/log.ts";
import { timeToBeat } from "../../model/change.ts";
import { isAlias } from "../../model/entry.ts";
import { isSameEntry } from "../../model/order.ts";
import { timeToWin } from "../../model/placement.ts";
import type { Connection } from "../../net/native/connection.ts";
import type { Job } from "../job.ts";
import type { PushOptions, PushResult } from "../types.ts";
import { copiesOf, writeContextOf } from "./context.ts";
import type { Kept } from "./keep.ts";
import { keepOn } from "./keep.ts";
import { PushTerms } from "./terms.ts";
import type { Receipt } from "./upload/delivery.ts";
import type { SourceFile } from "./upload/source-file.ts";
import { Uploader } from "./upload/uploader.ts";
import type { Stored } from "./writer.ts";
import { Writer } from "./writer.ts";

/** Each takes a connection. */
const RENEWALS_AT_ONCE = 4;
/** Hashing a smaller file takes less time than asking a server whether that is worth it. */
const HASH_UNASKED_BYTES_MAX = 32 * 1024 * 1024;

export interface PushRequest {
  readonly file: SourceFile;
  readonly name: string;
  readonly known: Partial<ListedFile>;
  /** Whose copies of the same bytes count towards `copies`, and so make sending them needless. */
  readonly countCopies: "all" | "writable" | "none";
  /** The file is no longer being read, unless something fails. It may be called more than once. */
  onRead?(): void;
}

/** Gives local files to the `Writer`, one name at a time. Pushes that run at once share a connection to each server. */
export class FilePush {
  readonly writer: Writer;
  readonly #job: Job;
  readonly #options: PushOptions;
  readonly #terms: PushTerms;
  readonly #renewals = new Limiter(RENEWALS_AT_ONCE);
  readonly #uploaders = new Map<string, { opening: Promise<Uploader>; uploader?: Uploader }>();

  constructor(job: Job, options: PushOptions) {
    this.writer = new Writer(writeContextOf(job));
    this.#job = job;
    this.#options = options;
    this.#terms = new PushTerms(options, { isLimited: job.scope !== undefined });
  }

  async push(request: PushRequest): Promise<PushResult> {
    const { file, name, known } = request;
    const { attributes, ifAbsent, whole } = this.#options;
    const unchanged =
      known.locations?.length && !attributes && !ifAbsent ? await this.#renew(request) : undefined;
    if (unchanged) return unchanged;
    const stored = new Map<ServerStatus, number>();
    const reading = new Set<ServerStatus>();
    const commit = async (
      server: ServerStatus,
      { mtimeMs }: { mtimeMs: number },
    ): Promise<Receipt & Stored> => {
      reading.add(server);
      const onProgress = (bytes: number): void => {
        this.#job.emit({
          type: "progress",
          name,
          bytes: Math.min(...stored.set(server, bytes).values()),
          size: file.size,
        });
      };
      const onRead = (): void => {
        if (reading.delete(server) && reading.size === 0) request.onRead?.();
      };
      const receipt = await (await this.#uploaderFor(server))
        .upload({ file, name, mtimeMs, reuse: !whole, onProgress, onRead })
        .finally(() => stored.delete(server));
      return { ...required(receipt, "the receipt"), sha256: file.sha256 };
    };
    const canResumeOn = async (server: ServerStatus): Promise<boolean> =>
      (await this.#uploaderFor(server)).canResume(name, file);
    const { results, outdated } = await this.writer.writeFile(
      { name, known, diskBytes: file.diskBytes, commit, canResumeOn },
      this.#options,
    );
    this.#job.emit({ type: "progress", name, bytes: file.size, size: file.size });
    const receipts = [...results.values()];
    return {
      name,
      status: "pushed",
      size: file.size,
      sha256: required(file.sha256, "the hash"),
      servers: [...results.keys()].map(formatAddress),
      ...(outdated.length > 0 && { outdated: outdated.map(formatAddress) }),
      reusedBytes: Math.min(...receipts.map(({ reusedBytes }) => reusedBytes)),
      wireBytes: Math.round(receipts.reduce((sum, { wireBytes }) => sum + wireBytes, 0)),
      ...(this.#terms.expiresMs !== undefined && { expiresMs: this.#terms.expiresMs }),
    };
  }

  /** Gives a file that the servers have its new rank and terms. Returns undefined if it must be sent. */
  async #renew({ file, name, known, countCopies }: PushRequest): Promise<PushResult | undefined> {
    const { copies, expireMs } = this.#options;
    const { writable } = await this.writer.servers();
    const { locations = [] } = known;
    const holders = writable.filter(({ id }) => locations.some(({ server }) => server === id));
    const isEnough = (): boolean => {
      const count = upToDateCopies(known, file, holders).length;
      return count > 0 && (countCopies === "all" ? count : holders.length) >= (copies ?? 1);
    };
    // The file is hashed only if the answer depends on that.
    if (countCopies === "none" || !isEnough()) return undefined;
    if (holders[0] && file.size > HASH_UNASKED_BYTES_MAX && !(await this.#mayHold(holders[0], file)))
      return undefined;
    const sha256 = await file.hash(this.#job.signal);
    if (!isEnough()) return undefined;

    const settings = { copies, expireMs, nowMs: timeToWin(copiesOf(known), Date.now()), pushed: true };
    const renew = (server: ServerStatus): Promise<Kept[]> =>
      this.#renewals.run(() => keepOn(this.writer.context, server, [{ name, sha256 }], settings));
    const outcomes = (await Promise.all(holders.map(renew))).flat();
    // The first release has no records to renew, and the second refuses a token that may only add.
    const isExcused = (error: DfrError, index: number): boolean =>
      error.kind === "denied" && holders[index]?.copies === undefined && !this.#terms.needed;
    if (outcomes.some((outcome, index) => outcome instanceof DfrError && !isExcused(outcome, index)))
      return undefined;
    const [{ expiresMs, needless } = {}] = outcomes.filter(
      (outcome): outcome is Exclude<Kept, DfrError> => !(outcome instanceof DfrError),
    );
    if (this.#terms.needed && expiresMs === undefined && !needless) return undefined;
    if (needless) this.#terms.noteNeedless(this.#job, name);
    const [{ size }, servers] = [file, upToDateCopies(known, file, holders).map(formatAddress)];
    return {
      name,
      status: "unchanged",
      size,
      sha256,
      servers,
      reusedBytes: size,
      wireBytes: 0,
      ...(expiresMs !== undefined && { expiresMs }),
    };
  }

  async #mayHold(server: ServerStatus, file: SourceFile): Promise<boolean> {
    try {
      return await (await this.#uploaderFor(server)).mayHold(file);
    } catch (error) {
      debugError(`ask ${formatAddress(server)} about ${file.path}`, error);
      return true;
    }
  }

  #uploaderFor(server: ServerStatus): Promise<Uploader> {
    const address = formatAddress(server);
    const known = this.#uploaders.get(address);
    if (known && !known.uploader?.isBroken) return known.opening;
    const opening = this.#connect(server).then(
      (connection) => {
        const uploader = new Uploader(this.#job, server, connection, this.#options.compress ?? "auto");
        this.#uploaders.set(address, { opening, uploader });
        return uploader;
      },
      (error) => {
        this.#uploaders.delete(address);
        throw error;
      },
    );
    this.#uploaders.set(address, { opening });
    return opening;
  }

  async #connect(server: ServerStatus): Promise<Connection> {
    const connection = await this.#job.pool.take(server);
    try {
      await this.#terms.send(connection);
      return connection;
    } catch (error) {
      this.#job.pool.giveBack(connection);
      throw error;
    }
  }
}

/**
 * The copies that have the file's bytes, if sending it would change nothing: every other copy is older, and on
 * a read-only server. Otherwise it returns none. Until the file is hashed, every hashed copy of its size counts.
 */
function upToDateCopies(
  known: Partial<ListedFile>,
  file: SourceFile,
  holders: readonly ServerStatus[],
): Location[] {
  const isSame = ({ content }: Location): boolean =>
    content?.size === file.size &&
    !content.damaged &&
    !isAlias(content) &&
    isSameEntry(content, { ...content, executable: file.executable, sha256: file.sha256 ?? content.sha256 });
  const { locations = [], awayCopies = [] } = known;
  if (known.settling || known.entry || !awayCopies.every(isSame)) return [];
  const same = locations.filter(isSame);
  const newestMs = Math.max(...same.map(({ content }) => content?.mtimeMs ?? 0));
  const loses = ({ server, content }: Location): boolean =>
    timeToBeat(content) < newestMs && !holders.some(({ id }) => id === server);
  return locations.every((copy) => isSame(copy) || loses(copy)) ? same : [];
}
