import { Command } from "../../codec/native/codes.ts";
import { NameExistsError, OtherVersionError } from "../../codec/native/refusals.ts";
import {
  BeginStream,
  CommitStream,
  type Committed,
  CreateMultipart,
  JoinParts,
  ListMultiparts,
  ListParts,
  MultipartKey,
  type NewVersion,
} from "../../codec/native/stream-messages.ts";
import { DfrError } from "../../core/errors.ts";
import { quoted } from "../../core/names.ts";
import { freeFrame } from "../../net/native/piece-frames.ts";
import { type CommandRow, command } from "../../net/native/server-session.ts";
import { crc32 } from "../../runtime/hash.ts";
import type { Multiparts } from "../../volume/stage/multiparts.ts";
import type { CommitOptions, Upload } from "../../volume/stage/upload.ts";
import type { CatalogEntry } from "../../volume/table/catalog.ts";
import type { Uploader } from "./upload-commands.ts";

/** The commands of the feature `streams`. Each keeps a scoped token to the names that it may create. */

interface Stream {
  readonly upload: Upload;
  readonly part: BeginStream["part"];
  crc32: number;
}

export interface StreamUploader extends Uploader {
  /** Its upload is also the connection's `upload`, and so ends with the connection. */
  stream?: Stream;
}

function streamOf({ stream }: StreamUploader): Stream {
  if (!stream) throw new DfrError("no-transfer", "No stream is under way. Send begin_stream first.");
  return stream;
}

function commitOptionsOf({
  mtimeMs,
  attributes,
  ifAbsent,
  ifSha256,
  neverExpires,
}: NewVersion): CommitOptions {
  return { mtimeMs, terms: { attributes, ifAbsent, ifSha256, expiresMs: neverExpires ? null : undefined } };
}

function multipartsFor({ volume, session }: Uploader, { name }: { name: string }): Multiparts {
  session.scope?.demand("add", name);
  return volume.staging.multiparts;
}

async function outcomeOf(committing: Promise<Readonly<CatalogEntry>>): Promise<Committed> {
  try {
    const { mtimeMs, sha256 } = await committing;
    return { mtimeMs, sha256 };
  } catch (error) {
    if (error instanceof NameExistsError || error instanceof OtherVersionError) return { unmet: true };
    throw error;
  }
}

export const STREAM_COMMANDS: readonly [number, CommandRow<StreamUploader>][] = [
  [
    Command.beginStream,
    command("rw", BeginStream, async (client, { name, size, part }) => {
      const { volume, requester, session } = client;
      client.stream = undefined;
      await client.upload?.suspend();
      const upload = await (part
        ? multipartsFor(client, { name }).beginPart({ name, id: part.id }, size, requester)
        : volume.staging.uploads.begin(
            { name, size, from: "nothing", makeFolders: true, hashed: true },
            requester,
          ));
      client.upload = upload;
      client.stream = { upload, part, crc32: 0 };
      if (session.signal.aborted) await upload.discard();
    }),
  ],
  [
    Command.streamData,
    {
      needs: "rw",
      run(client, frame) {
        const stream = streamOf(client);
        for (const part of frame.parts) stream.crc32 = crc32(part, stream.crc32);
        return stream.upload.write(...frame.parts).then(() => freeFrame(frame));
      },
    },
  ],
  [
    Command.commitStream,
    command("rw", CommitStream, async (client, request): Promise<Committed> => {
      const { upload, part, crc32: received } = streamOf(client);
      const { name, size, attributes = {}, mtimeMs } = request;
      client.stream = undefined;
      if (upload.name !== name || upload.size !== size || received !== request.crc32) {
        await upload.discard();
        throw new DfrError("corrupt", `${quoted(name)} was damaged on its way to the server.`);
      }
      if (!part) return outcomeOf(upload.commit(commitOptionsOf(request)));
      await client.volume.staging.multiparts.keepPart({ name, id: part.id }, upload, {
        number: part.number,
        attributes,
      });
      return { mtimeMs };
    }),
  ],
  [
    Command.createMultipart,
    command("rw", CreateMultipart, (client, upload) => multipartsFor(client, upload).create(upload)),
  ],
  [
    Command.listParts,
    command("rw", ListParts, (client, request) => multipartsFor(client, request).parts(request, request)),
  ],
  [
    Command.joinParts,
    command("rw", JoinParts, async (client, request) => {
      const outcome = await outcomeOf(
        multipartsFor(client, request).join(request, commitOptionsOf(request), client.requester),
      );
      // Only this server has the parts.
      await client.volume.replicate(request.name);
      return outcome;
    }),
  ],
  [Command.dropMultipart, command("rw", MultipartKey, (client, key) => multipartsFor(client, key).drop(key))],
  [
    Command.listMultiparts,
    command("rw", ListMultiparts, ({ volume, session }, request) =>
      volume.staging.multiparts.list(request, session.scope),
    ),
  ],
];
