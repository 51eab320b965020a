import { Command } from "../../../codec/native/codes.ts";
import {
  BATCH_FILES_MAX,
  type Offer,
  type OfferAnswer,
  OfferFilesReply,
} from "../../../codec/native/staging-messages.ts";
import type { Connection } from "../../../net/native/connection.ts";

/** JSON may need six bytes for one character of a name. */
const NAME_CHARACTERS_MAX = 100_000;

interface Batch {
  readonly files: Offer[];
  readonly answers: PromiseWithResolvers<OfferFilesReply>;
  nameCharacters: number;
}

/** Asks a server what it has of files. The questions of one turn share a command. */
export class Offers {
  readonly #server: Connection;
  #batch: Batch | undefined;

  constructor(server: Connection) {
    this.#server = server;
  }

  ask(offer: Offer): Promise<OfferAnswer> {
    if (!this.#batch) {
      this.#batch = { files: [], answers: Promise.withResolvers(), nameCharacters: 0 };
      setImmediate(() => this.#send());
    }
    const batch = this.#batch;
    const index = batch.files.push(offer) - 1;
    batch.nameCharacters += offer.name?.length ?? 0;
    if (batch.files.length === BATCH_FILES_MAX || batch.nameCharacters > NAME_CHARACTERS_MAX) this.#send();
    return batch.answers.promise.then(({ files }) => files[index] ?? {});
  }

  #send(): void {
    const batch = this.#batch;
    this.#batch = undefined;
    batch?.answers.resolve(this.#server.call(Command.offerFiles, { files: batch.files }, OfferFilesReply));
  }
}
