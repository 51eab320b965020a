import { Buffer } from "node:buffer";
import { Command } from "../../codec/native/codes.ts";
import { BeginFolder, CheckFolder, CommitFolder, ReleaseFolder } from "../../codec/native/folder-messages.ts";
import { DfrError } from "../../core/errors.ts";
import { type CommandRow, command } from "../../net/native/server-session.ts";
import { FolderPush } from "../../volume/commit/folder-push.ts";
import { RealNames } from "../../volume/commit/real-names.ts";
import { storeError } from "../../volume/paths.ts";
import { StagingSession } from "./staging-session.ts";
import type { Uploader } from "./upload-commands.ts";

const FINDINGS_PER_FRAME = 200;
const SCAN_POLL_MS = 100;

function pushOf({ folderPush }: Uploader): FolderPush {
  if (!folderPush) throw new DfrError("no-transfer", "No folder is being pushed. Send begin_folder first.");
  return folderPush;
}

/** No more files may come. The caller ends the push. */
async function endStaging(client: Uploader): Promise<FolderPush> {
  const push = pushOf(client);
  await client.staging?.end();
  client.staging = client.folderPush = undefined;
  return push;
}

export const FOLDER_COMMANDS: readonly [number, CommandRow<Uploader>][] = [
  [
    Command.beginFolder,
    command("rw", BeginFolder, async (client, { folder, dryRun }) => {
      const { volume, session } = client;
      volume.assertWritable();
      session.scope?.demand("add", folder);
      if (folder !== "") new RealNames(volume, session.scope).of(folder);
      if (client.staging) throw new DfrError("other", "A folder's push needs a connection of its own.");
      // Until then, we know neither what the folder holds, nor of a publish that a crash has cut off.
      while (!volume.health.scanned) await volume.catalog.updated.wait(SCAN_POLL_MS, session.signal);
      const area = await volume.staging.versions
        .openArea(folder, { resume: !dryRun }, session.signal)
        .catch((error) => {
          throw storeError(folder, error);
        });
      client.folderPush = new FolderPush(volume.staging.versions, area, client.terms, client.requester);
      client.staging = new StagingSession(client, area);
      return { digest: client.folderPush.presentDigest, staged: area.hasPartials || undefined };
    }),
  ],
  [
    Command.checkFolder,
    command("rw", CheckFolder, async (client, request) => {
      const { session, volume } = client;
      volume.assertWritable();
      const { findings, ...reply } = await pushOf(client).check(request, session.signal);
      for (let first = 0; first < findings.length; first += FINDINGS_PER_FRAME) {
        const lines = findings
          .slice(first, first + FINDINGS_PER_FRAME)
          .map((each) => `${JSON.stringify(each)}\n`);
        await session.sendAhead(Command.segment, [Buffer.from(lines.join(""))]);
      }
      return reply;
    }),
  ],
  [
    Command.commitFolder,
    command("rw", CommitFolder, async (client, { mtimeMs }) => {
      const push = await endStaging(client);
      try {
        return { mtimeMs: await push.commit(mtimeMs) };
      } finally {
        await push.end();
      }
    }),
  ],
  [
    Command.releaseFolder,
    command("rw", ReleaseFolder, async (client, { keep }) => {
      if (keep) return pushOf(client).endReservation();
      const push = await endStaging(client);
      push.area.isWorthKeeping = false;
      return push.end();
    }),
  ],
];
