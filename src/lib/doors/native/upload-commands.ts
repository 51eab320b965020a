import { Command } from "../../codec/native/codes.ts";
import { BeginUpload, CommitUpload, factsOf } from "../../codec/native/file-messages.ts";
import { assertUndamaged, KeepFiles, NameList, UploadTerms } from "../../codec/native/record-messages.ts";
import { OfferFiles } from "../../codec/native/staging-messages.ts";
import { DfrError } from "../../core/errors.ts";
import { Empty, Named } from "../../core/fields.ts";
import { ignoreFailure } from "../../core/tasks.ts";
import type { Terms } from "../../model/change.ts";
import { freeFrame } from "../../net/native/piece-frames.ts";
import { type CommandRow, command, type Session } from "../../net/native/server-session.ts";
import type { Requester } from "../../net/transfer-log.ts";
import type { FolderPush } from "../../volume/commit/folder-push.ts";
import { keepEntries } from "../../volume/commit/keep.ts";
import { demandAnnounced } from "../../volume/core.ts";
import type { Upload } from "../../volume/stage/upload.ts";
import type { Volume } from "../../volume/volume.ts";
import { answerOffers, ownerOfKey } from "./offer-command.ts";
import { StagingSession } from "./staging-session.ts";

/** What the commands that change the volume know about a connection. */
export interface Uploader {
  readonly session: Session;
  readonly volume: Volume;
  requester: Requester;
  /** From `begin_upload`. */
  upload?: Upload;
  staging?: StagingSession;
  folderPush?: FolderPush;
  /** From `set_upload_terms`. They apply to every upload that follows. */
  terms?: Terms;
}

function uploadOf({ upload }: Uploader): Upload {
  if (!upload) throw new DfrError("no-transfer", "No upload is under way. Send begin_upload first.");
  return upload;
}

/** Call it when the connection has closed. What has arrived is kept for a resume. */
export function endUploads(client: Uploader): void {
  void client.upload?.suspend();
  if (client.staging) ignoreFailure(client.staging.end().then(() => client.folderPush?.end()));
}

function stagingOf(client: Uploader): StagingSession {
  client.staging ??= new StagingSession(client);
  return client.staging;
}

export const UPLOAD_COMMANDS: readonly [number, CommandRow<Uploader>][] = [
  [
    Command.beginUpload,
    command("rw", BeginUpload, async (client, { name, size, sha256 }) => {
      await client.upload?.suspend();
      client.upload = undefined;
      const request = {
        name,
        size,
        sha256,
        owner: ownerOfKey(sha256),
        from: "partial",
        makeFolders: true,
      } as const;
      client.upload = await client.volume.staging.uploads.begin(request, client.requester);
      return { offset: client.upload.size };
    }),
  ],
  [
    Command.uploadData,
    {
      needs: "rw",
      run: (client, frame) =>
        uploadOf(client)
          .write(...frame.parts)
          .then(() => freeFrame(frame)),
    },
  ],
  [
    Command.commitUpload,
    command("rw", CommitUpload, async (client, { name, ...attributes }) => {
      const upload = uploadOf(client);

      if (upload.name === name) return factsOf(await upload.commit({ ...attributes, terms: client.terms }));
      await upload.discard();
      throw new DfrError("corrupt", "The upload began under another name.");
    }),
  ],
  [
    Command.offerFiles,
    command("rw", OfferFiles, ({ volume, session, folderPush }, { files }) =>
      answerOffers(volume, files, { signal: session.signal, scope: session.scope, area: folderPush?.area }),
    ),
  ],
  [
    Command.stageFiles,
    {
      needs: "rw",
      run: (client, frame) =>
        stagingOf(client)
          .stage(frame)
          .finally(() => freeFrame(frame)),
    },
  ],
  [Command.publishFiles, command("rw", Empty, (client) => stagingOf(client).publish())],
  [
    Command.removeFile,
    command("rw", Named, async ({ volume, requester }, { name }) =>
      demandAnnounced(await volume.commit({ steps: [{ name, removes: "leaf" }], requester })),
    ),
  ],
  [
    Command.leaveTombstones,
    command("rw", NameList, async ({ volume, requester }, { names }) => {
      for (const name of names) requester.scope?.demand("write", name);
      demandAnnounced(
        await volume.commit({ steps: names.map((name) => ({ name, removes: "nothing" })), requester }),
      );
    }),
  ],
  [
    Command.setUploadTerms,
    command("rw", UploadTerms, (client, terms) => {
      assertUndamaged(terms);
      client.terms = client.volume.records.termsOf(terms);
      return { expiresMs: client.terms.expiresMs ?? undefined };
    }),
  ],
  [
    Command.keepFiles,
    command("rw", KeepFiles, ({ volume, requester }, request) => {
      volume.assertWritable();
      assertUndamaged(request);
      return keepEntries(volume, request, requester);
    }),
  ],
];
