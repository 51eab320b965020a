import { GetBundle } from "../../codec/native/bundle-messages.ts";
import { Command } from "../../codec/native/codes.ts";
import { ListEntries } from "../../codec/native/entry-messages.ts";
import { GetIndex } from "../../codec/native/file-index.ts";
import {
  factsOf,
  GetFile,
  GetHash,
  GetPiece,
  OpenFile as OpenFileRequest,
} from "../../codec/native/file-messages.ts";
import { GetRanges } from "../../codec/native/range-messages.ts";
import { GetIndexDigest } from "../../codec/native/swarm-messages.ts";
import { formatAddress } from "../../core/address.ts";
import { DfrError } from "../../core/errors.ts";
import { Empty } from "../../core/fields.ts";
import { andThen } from "../../core/tasks.ts";
import { noOpenFile, type Opened, replyPiece } from "../../net/native/piece-frames.ts";
import { type RangeFile, replyRanges } from "../../net/native/range-replies.ts";
import { type CommandRow, command, type Service } from "../../net/native/server-session.ts";
import type { OpenFile } from "../../volume/serve/open-file.ts";
import type { Volume } from "../../volume/volume.ts";
import type { RepairDesk } from "../context.ts";
import { replyBundle } from "./bundle-command.ts";
import { replyIndexDigest } from "./digest-command.ts";
import { type EntryReader, replyEntries } from "./entries-command.ts";
import { FOLDER_COMMANDS } from "./folder-commands.ts";
import { replyIndex } from "./index-command.ts";
import { pacedForRepair, REPAIR_COMMANDS } from "./repair-commands.ts";
import { STREAM_COMMANDS, type StreamUploader } from "./stream-commands.ts";
import { endUploads, UPLOAD_COMMANDS } from "./upload-commands.ts";
import { UPSTREAM_COMMANDS } from "./upstream-commands.ts";

/** A connection has at most one file open. */
interface NativeClient extends StreamUploader, EntryReader {
  readonly repair: RepairDesk;
  open?: Opened & { readonly file: OpenFile };
}

function closeFile(client: NativeClient, outcome: { completed: boolean }): void {
  client.open?.file.close(outcome);
  client.open = undefined;
}

const COMMANDS = new Map<number, CommandRow<NativeClient>>([
  [
    Command.getFile,
    command("ro", GetFile, async ({ session, volume, requester }, { name, offset, length }) => {
      const file = await volume.open(name, requester);
      let completed = false;
      try {
        const { size } = file.entry;
        if (offset > size) throw new DfrError("other", `The offset is past the file's end, at ${size}.`);
        const end = Math.min(size, offset + (length ?? size));
        const reply = await session.replyStream(end - offset, file.stream({ start: offset, end }));
        completed = !session.signal.aborted;
        return reply;
      } finally {
        file.close({ completed });
      }
    }),
  ],
  [
    Command.openFile,
    command("ro", OpenFileRequest, (client, { name }) => {
      closeFile(client, { completed: true });
      return andThen(client.volume.open(name, client.requester), (file) => {
        client.open = { name, facts: factsOf(file.entry), file };
        return client.open.facts;
      });
    }),
  ],
  [
    Command.getPiece,
    command("ro", GetPiece, ({ session, open }, { index }) => {
      if (!open) throw noOpenFile();
      return replyPiece(
        session,
        { ...open, index },
        (range) => open.file.readNow(range) ?? open.file.chunks(range),
      );
    }),
  ],
  [
    Command.getRanges,
    pacedForRepair(
      command("ro", GetRanges, ({ session, volume, open }: NativeClient, request) => {
        if (!open) throw noOpenFile();
        const { name, facts, file } = open;
        const served: RangeFile = {
          name,
          facts,
          paced: volume.traffic.sendRate.limited,
          read: (range) => file.chunks(range),
          knownCrc: (chunk) => file.knownCrc(chunk),
        };
        return replyRanges(session, served, request);
      }),
    ),
  ],
  [
    Command.getIndex,
    command("ro", GetIndex, ({ session, volume }, request) => replyIndex(session, volume, request)),
  ],
  [
    Command.getIndexDigest,
    command("ro", GetIndexDigest, ({ session, volume }, request) =>
      replyIndexDigest(session, volume, request),
    ),
  ],
  [Command.getBundle, pacedForRepair<NativeClient>(command("ro", GetBundle, replyBundle))],
  [Command.listEntries, command("ro", ListEntries, replyEntries)],
  [Command.closeFile, command("ro", Empty, (client) => closeFile(client, { completed: true }))],
  [
    Command.getHash,
    command("ro", GetHash, async ({ session, volume }, { name, wait }) => {
      const entry = await volume.describe(name, {
        scope: session.scope,
        signal: session.signal,
        whole: wait,
      });
      if (wait) await volume.hasher.hurry(entry, session.signal);
      return factsOf(entry);
    }),
  ],
  ...UPLOAD_COMMANDS,
  ...FOLDER_COMMANDS,
  ...UPSTREAM_COMMANDS,
  ...REPAIR_COMMANDS,
  ...STREAM_COMMANDS,
]);

/** Each of these passes the scope to the volume, or only goes on with what one of the others began. */
const SCOPED_COMMANDS = new Set<number>([
  ...STREAM_COMMANDS.map(([code]) => code),
  ...[
    Command.getFile,
    Command.openFile,
    Command.getPiece,
    Command.getRanges,
    Command.closeFile,
    Command.getBundle,
  ],
  ...[Command.getHash, Command.getIndex, Command.getIndexDigest, Command.listEntries],
  ...[
    Command.beginUpload,
    Command.uploadData,
    Command.commitUpload,
    Command.setUploadTerms,
    Command.leaveTombstones,
  ],
  ...[Command.offerFiles, Command.stageFiles, Command.publishFiles, Command.removeFile, Command.keepFiles],
  ...[Command.beginFolder, Command.checkFolder, Command.commitFolder, Command.releaseFolder],
]);

/** The file server's side of the native protocol. */
export function nativeService(volume: Volume, repair: RepairDesk): Service<NativeClient> {
  return {
    commands: COMMANDS,
    features: [
      "upstreams",
      "index",
      "index-digest",
      "staging",
      "streams",
      "folders",
      "ranges",
      "bundles",
      "entries",
      "records",
      "repair",
      "notes",
    ],
    scoped: {
      commands: SCOPED_COMMANDS,
      enter(client, scope) {
        client.requester = { ...client.requester, scope };
      },
    },
    open: (session) => ({
      session,
      repair,
      volume,
      requester: { door: "native", peer: formatAddress(session.remote), signal: session.signal },
    }),
    close(client) {
      closeFile(client, { completed: false });
      endUploads(client);
    },
  };
}
