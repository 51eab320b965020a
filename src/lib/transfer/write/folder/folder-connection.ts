import { Command } from "../../../codec/native/codes.ts";
import type { ServerStatus } from "../../../codec/native/directory-messages.ts";
import {
  BeginFolderReply,
  type CheckFolder,
  CheckFolderReply,
  CommitFolderReply,
  Finding,
} from "../../../codec/native/folder-messages.ts";
import { DfrError } from "../../../core/errors.ts";
import { validate } from "../../../core/validate.ts";
import type { Connection } from "../../../net/native/connection.ts";
import type { ConnectionPool } from "../../../net/native/connection-pool.ts";
import type { PushTerms } from "../terms.ts";

const FINDING_LENGTH_MAX = 1024 * 1024;

export type Checked = CheckFolderReply & { readonly findings: readonly Finding[] };

/** A connection on which one folder is pushed or removed. It ends with the job. */
export class FolderConnection {
  readonly server: Connection;
  /** Of the version that the folder had at the start. */
  readonly digest: string | undefined;
  /** An earlier push has left files there. */
  readonly canResume: boolean;

  private constructor(server: Connection, { digest, staged = false }: { digest?: string; staged?: boolean }) {
    this.server = server;
    this.digest = digest;
    this.canResume = staged;
  }

  /** Resolves to undefined for a server without the feature "folders". */
  static async open(
    pool: ConnectionPool,
    server: ServerStatus,
    folder: string,
    { dryRun, terms }: { dryRun?: boolean; terms?: PushTerms },
  ): Promise<FolderConnection | undefined> {
    const connection = await pool.take(server);
    if (!connection.supports("folders")) return void pool.giveBack(connection);
    await terms?.send(connection);
    return new FolderConnection(
      connection,
      await connection.call(Command.beginFolder, { folder, dryRun }, BeginFolderReply),
    );
  }

  async check(request: Partial<CheckFolder>): Promise<Checked> {
    const findings: Finding[] = [];
    const utf8 = new TextDecoder();
    let rest = "";
    const reply = await this.server.requestSegments(Command.checkFolder, request, (bytes) => {
      const lines = (rest + utf8.decode(bytes, { stream: true })).split("\n");
      rest = lines.pop() ?? "";
      if (rest.length > FINDING_LENGTH_MAX)
        throw new DfrError("corrupt", "It sent a finding that is too long.");
      for (const line of lines) findings.push(validate(Finding, JSON.parse(line), "a finding"));
    });
    return { ...this.server.decode(reply, CheckFolderReply), findings };
  }

  /** Resolves to the version's rank on that server. */
  async commit(mtimeMs: number): Promise<number> {
    return (await this.server.call(Command.commitFolder, { mtimeMs }, CommitFolderReply)).mtimeMs;
  }

  /** Gives up what a check has reserved. Without `keep`, what is staged is thrown away too. */
  async release({ keep }: { keep: boolean }): Promise<void> {
    await this.server.request(Command.releaseFolder, { keep });
  }
}
