import { ENTRY_BYTES, needsIndex } from "../../../codec/native/file-index.ts";
import type { CompressMode } from "../../../codec/native/range-messages.ts";
import type { Offer, OfferAnswer } from "../../../codec/native/staging-messages.ts";
import type { Address } from "../../../core/address.ts";
import { DfrError, isKind } from "../../../core/errors.ts";
import { Limiter } from "../../../core/limiter.ts";
import { debug, debugError } from "../../../core/log.ts";
import { quoted } from "../../../core/names.ts";
import type { Connection } from "../../../net/native/connection.ts";
import { isNear } from "../../../net/request-window.ts";
import { type ChunkIndex, readChunkIndex } from "../../delta/remote-index.ts";
import type { Job } from "../../job.ts";
import type { Delivery, Receipt } from "./delivery.ts";
import { type ContentSender, deltaSender, sendBytes, sendCopy } from "./file-content.ts";
import { Offers } from "./offers.ts";
import { uploadToOlderServer } from "./older-server.ts";
import type { SourceFile } from "./source-file.ts";
import { type SendPlan, UploadPipeline } from "./upload-pipeline.ts";

/** A smaller file costs less to send than to ask about. */
const OFFERED_BYTES_MIN = 512;
const TRIES_PER_FILE = 3;
const OLDER_SERVER_CONNECTIONS = 8;
/** On a local network, sending a larger file takes less time than waiting for the old one to be indexed. */
const NEAR_INDEX_WAIT_BYTES_MAX = 256 * 1024 * 1024;
/** The chunk list of a larger old version takes much memory, so few are held at once. */
const LONG_LIST_FILE_BYTES = 8 * 1024 * 1024;
const LONG_LISTS_AT_ONCE = 4;

/** Gets files to one server, and sends as little of each as it can. It lasts as long as its connection. */
export class Uploader {
  readonly #job: Job;
  readonly #address: Address;
  readonly #server: Connection;
  readonly #offers: Offers;
  /** Absent for an older server. */
  readonly #pipeline: UploadPipeline | undefined;
  readonly #olderUploads = new Limiter(OLDER_SERVER_CONNECTIONS);
  readonly #sampling = new Limiter();
  readonly #longLists = new Limiter(LONG_LISTS_AT_ONCE);

  /** `server` is a connection from the job's pool. */
  constructor(job: Job, address: Address, server: Connection, compress: CompressMode) {
    this.#job = job;
    this.#address = address;
    this.#server = server;
    this.#offers = new Offers(server);
    if (server.supports("staging")) this.#pipeline = new UploadPipeline(server, compress);
    else job.pool.giveBack(server);
  }

  get isBroken(): boolean {
    return this.#pipeline !== undefined && this.#server.failure !== undefined;
  }

  /** False if the server is sure to have no file with these bytes. It reads only samples of the file. */
  async mayHold(file: SourceFile): Promise<boolean> {
    if (!this.#pipeline) return true;
    const { size, fingerprint } = file;
    return (await this.#offers.ask({ size, fingerprint })).needsHash === true;
  }

  /** In a folder's push: the time of the name's present copy, if that has these bytes. */
  async presentMs(offer: Offer): Promise<number | undefined> {
    return (await this.#offers.ask(offer)).presentMs;
  }

  async canResume(name: string, { size, fingerprint }: SourceFile): Promise<boolean> {
    return (
      this.#pipeline !== undefined &&
      (await this.#offers.ask({ name, size, fingerprint })).resume !== undefined
    );
  }

  /** Resolves to undefined if the delivery `keeps` the copy that the server has. */
  async upload(first: Delivery): Promise<Receipt | undefined> {
    for (let attempt = 1, delivery = first; ; attempt++) {
      try {
        return await this.#send(delivery);
      } catch (error) {
        if (!isKind(error, "corrupt", "changed")) throw error;
        if (this.isBroken) throw new DfrError("unreachable", error.message, error);
        if (attempt === TRIES_PER_FILE) throw error;
        debug(() => `Sending ${quoted(first.name)} afresh to ${this.#server.label}: ${error.message}`);
        // What it was built from may be what was wrong.
        delivery = { ...first, reuse: false };
      }
    }
  }

  #send(delivery: Delivery): Promise<Receipt | undefined> {
    const pipeline = this.#pipeline;
    if (!pipeline) return this.#uploadTheOlderWay(delivery);
    return delivery.file.isSmall
      ? this.#uploadSmall(pipeline, delivery)
      : this.#uploadLarge(pipeline, delivery);
  }

  #uploadTheOlderWay(delivery: Delivery): Promise<Receipt> {
    const { pool, signal } = this.#job;
    return this.#olderUploads.run(async () => {
      const sha256 = await delivery.file.hash(signal);
      return pool.with(this.#address, (server) => uploadToOlderServer(server, delivery, sha256));
    });
  }

  #uploadSmall(pipeline: UploadPipeline, delivery: Delivery): Promise<Receipt | undefined> {
    const { name, reuse, keeps } = delivery;
    const { size, sha256, executable } = delivery.file;
    const start = { name, size };
    if (!keeps && (!reuse || size < OFFERED_BYTES_MIN)) return pipeline.add(delivery, { start });
    const plan = ({ held, resume, presentMs }: OfferAnswer): SendPlan | undefined => {
      if (presentMs !== undefined && keeps?.(presentMs)) return undefined;
      if (size < OFFERED_BYTES_MIN) return { start };
      if (resume?.offset === size) return { start: { ...start, ...resume }, sendContent: sendCopy };
      return { start, sendContent: held && reuse ? sendCopy : undefined };
    };
    const offer = keeps ? { name, size, sha256, executable: executable || undefined } : { size, sha256 };
    return pipeline.addPlanned(delivery, this.#offers.ask(offer), plan);
  }

  async #uploadLarge(pipeline: UploadPipeline, delivery: Delivery): Promise<Receipt | undefined> {
    const { file, name, reuse } = delivery;
    const { held, resume, presentMs, oldSize = 0 } = await this.#offer(delivery);
    if (presentMs !== undefined && delivery.keeps?.(presentMs)) return undefined;
    const start: SendPlan["start"] = {
      name,
      size: file.size,
      key: resume?.key ?? file.fingerprint,
      offset: Math.min(file.size, resume?.offset ?? 0),
      diskBytes: file.diskBytes,
    };
    const send = (sendContent: ContentSender, how: string): Promise<Receipt> => {
      debug(() => `Sending ${quoted(name)} to ${this.#server.label} ${how}, from byte ${start.offset}.`);
      return pipeline.add(delivery, { start, sendContent });
    };
    if (reuse && held && file.sha256) return send(sendCopy, "as a copy of a file that it has");
    if (!reuse || !needsIndex(oldSize)) return send(sendBytes, "whole");
    const sendDelta = async (): Promise<Receipt> => {
      const old = await this.#oldVersion(name, oldSize);
      const delta = old && (await this.#sampling.run(() => deltaSender(file, old, this.#job.signal)));
      const receipt = await (delta ? send(delta, "as a delta") : send(sendBytes, "whole"));
      return { ...receipt, wireBytes: receipt.wireBytes + (old?.list.count ?? 0) * ENTRY_BYTES.chunks };
    };
    return oldSize > LONG_LIST_FILE_BYTES ? this.#longLists.run(sendDelta) : sendDelta();
  }

  /** The file is hashed ahead only if the server sees a use for that. Otherwise the link would stand idle. */
  async #offer({ file, name }: Delivery): Promise<OfferAnswer> {
    const { size, fingerprint, sha256, executable } = file;
    const offer = { name, size, fingerprint, sha256, executable };
    const answer = await this.#offers.ask(offer);
    if (!answer.needsHash || offer.sha256) return answer;
    return this.#offers.ask({ ...offer, sha256: await file.hash(this.#job.signal) });
  }

  /** Returns undefined if the server has no index of it to give. */
  async #oldVersion(name: string, size: number): Promise<ChunkIndex | undefined> {
    const wait = size <= NEAR_INDEX_WAIT_BYTES_MAX || !isNear(this.#server.roundTripMs);
    try {
      return await readChunkIndex(this.#server, { name, wait });
    } catch (error) {
      if (isKind(error, "unreachable")) throw error;
      debugError(`read the index of ${quoted(name)}`, error);
      return undefined;
    }
  }
}
