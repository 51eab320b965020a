import { Command } from "../../codec/native/codes.ts";
import { type UploadTerms, UploadTermsReply, withChecksum } from "../../codec/native/record-messages.ts";
import { option } from "../../core/advice.ts";
import { DfrError } from "../../core/errors.ts";
import type { Connection } from "../../net/native/connection.ts";
import { randomHex } from "../../runtime/hash.ts";
import type { PushOptions } from "../types.ts";

/** An older server would take the file and ignore these. It can ignore `copies`, which the client sees to. */
const NEED_RECORDS = ["expireMs", "ifAbsent", "attributes"] as const;

/** What one push asks every server to record. */
export class PushTerms {
  /** As the first server has worked it out. */
  expiresMs: number | undefined;
  readonly #options: PushOptions;
  readonly #terms: UploadTerms;
  readonly #uploadId = randomHex(16);

  constructor(options: PushOptions) {
    const { copies, expireMs, attributes, ifAbsent } = options;
    this.#options = options;
    this.#terms = { copies, expireMs, attributes, ifAbsent: ifAbsent ? this.#uploadId : undefined };
  }

  /** Whether an option is given that only a server with the feature `records` can follow. */
  get needed(): (typeof NEED_RECORDS)[number] | undefined {
    return NEED_RECORDS.find((name) => this.#options[name]);
  }

  /** Call it before the first upload on a connection. Throws `denied` if the server is too old. */
  async send(server: Connection): Promise<void> {
    const { needed } = this;
    if (!server.supports("records")) {
      if (needed) throw new DfrError("denied", `It is too old for ${option(needed)}. Upgrade it.`);
    } else if (Object.values(this.#terms).some((value) => value !== undefined)) {
      const terms = withChecksum({ ...this.#terms, uploadId: this.#uploadId, nowMs: Date.now() });
      const reply = await server.call(Command.setUploadTerms, terms, UploadTermsReply);
      this.expiresMs ??= reply.expiresMs;
    }
  }
}
