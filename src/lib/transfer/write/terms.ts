import { Command } from "../../codec/native/codes.ts";
import { type UploadTerms, UploadTermsReply, withChecksum } from "../../codec/native/record-messages.ts";
import { option } from "../../core/advice.ts";
import { DfrError } from "../../core/errors.ts";
import { quoted } from "../../core/names.ts";
import type { Connection } from "../../net/native/connection.ts";
import { randomHex } from "../../runtime/hash.ts";
import type { Job } from "../job.ts";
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
  readonly #isLimited: boolean;

  /** `isLimited`: the token may be one that only adds. All servers must then claim the name for the same upload. */
  constructor(options: PushOptions, { isLimited }: { isLimited: boolean }) {
    this.#isLimited = isLimited;
    const { copies, expireMs, attributes, ifAbsent } = options;
    this.#options = options;
    this.#terms = { copies, expireMs, attributes, ifAbsent: ifAbsent ? this.#uploadId : undefined };
  }

  /** Whether an option is given that only a server with the feature `records` can follow. */
  get needed(): (typeof NEED_RECORDS)[number] | undefined {
    return NEED_RECORDS.find((name) => this.#options[name]);
  }

  /** For a push that has changed nothing, since its token may only add. */
  noteNeedless(job: Pick<Job, "notice">, name: string): void {
    const ignored = (["expireMs", "copies"] as const).find((each) => this.#options[each] !== undefined);
    if (ignored)
      job.notice(
        `${quoted(name)} is there already, and this token may not change it. ${option(ignored)} has no effect.`,
      );
  }

  /** Call it before the first upload on a connection. Throws `denied` if the server is too old. */
  async send(server: Connection): Promise<void> {
    const { needed } = this;
    if (!server.supports("records")) {
      if (needed) throw new DfrError("denied", `It is too old for ${option(needed)}. Upgrade it.`);
    } else if (this.#isLimited || Object.values(this.#terms).some((value) => value !== undefined)) {
      const terms = withChecksum({ ...this.#terms, uploadId: this.#uploadId, nowMs: Date.now() });
      const reply = await server.call(Command.setUploadTerms, terms, UploadTermsReply);
      this.expiresMs ??= reply.expiresMs;
    }
  }
}
