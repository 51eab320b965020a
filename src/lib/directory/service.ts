import { Roster } from "../codec/native/away-messages.ts";
import { Command, Status } from "../codec/native/codes.ts";
import {
  AnnounceServer,
  ClaimPieces,
  type Grant,
  List,
  RegisterFile,
  ReleaseSlots,
  Share,
  Slot,
  TakeSlots,
  UpdateFiles,
  Want,
} from "../codec/native/directory-messages.ts";
import { NameList } from "../codec/native/record-messages.ts";
import { refusal } from "../codec/native/refusals.ts";
import { Check, ForgetServer } from "../codec/native/repair-messages.ts";
import { formatAddress } from "../core/address.ts";
import { DfrError, isKind } from "../core/errors.ts";
import { Empty, Named } from "../core/fields.ts";
import { debug, debugError, type Log } from "../core/log.ts";
import { quoted } from "../core/names.ts";
import { andThen, ignoreFailure, type MaybePromise } from "../core/tasks.ts";
import {
  type CommandRow,
  command,
  NO_REPLY,
  type Service,
  type Session,
} from "../net/native/server-session.ts";
import { scopedMember, scopedStore } from "../repository/scoped-store.ts";
import type { Member, Refused, ServerFacts, Store } from "../repository/store.ts";
import { tombstoneKey } from "../repository/tombstones.ts";
import { checkPage } from "./check.ts";
import { listFiles } from "./listing.ts";
import { lookUp, reviewSender } from "./records.ts";
import { ServerWatch } from "./server-watch.ts";
import { listForOlderClient, peekForOlderClient } from "./upstream/older-clients.ts";

/** A client that ignores this many notifications is not going to answer them. */
const UNANSWERED_MAX = 10_000;

interface DirectoryConnection {
  readonly session: Session;
  /** These two are narrowed when the peer signs in with a scoped token. */
  store: Store;
  member: Member;
  readonly transferLog: Log | undefined;
  readonly watch: ServerWatch;
  /** Notifications not yet answered. An answer names no file, so order is all that pairs them. */
  readonly notified: Want[];
  server?: ServerFacts;
}

function grantReply(
  connection: DirectoryConnection,
  want: Want,
  outcome: MaybePromise<Grant | Refused>,
): MaybePromise<object> {
  return andThen(outcome, (grant) => {
    debug(() => {
      const answer = typeof grant === "string" ? grant : `a slot at ${formatAddress(grant)}`;
      return `${formatAddress(connection.session.remote)} asked for ${quoted(want.name)}: ${answer}.`;
    });
    // "Unreachable" would tell the client that this directory has failed. It learns more from `peek`.
    if (grant === "away") throw new DfrError("settling", refusal(grant, want.name).message);
    if (typeof grant === "string") throw refusal(grant, want.name);
    if (connection.session.supports("away")) return grant;
    return connection.session.extended
      ? { ...grant, conflict: undefined }
      : { host: grant.host, port: grant.port };
  });
}

/** The directory sees only that a client is done with its slot. The file server's log has the bytes. */
function release({ member, session, transferLog }: DirectoryConnection, slot: Slot): MaybePromise<boolean> {
  return andThen(member.release(slot), (released) => {
    if (released && transferLog) {
      const peer = formatAddress(session.remote);
      const fields = { event: "transfer", door: "native", name: slot.name, peer };
      transferLog.info(`${peer} has ended its transfer of ${quoted(slot.name)}.`, fields);
    }
    return released;
  });
}

/** Makes no promise for each item while the store answers at once, as the one in memory does. */
function allSettled<T, R>(
  items: readonly T[],
  run: (item: T) => MaybePromise<R>,
): MaybePromise<PromiseSettledResult<R>[]> {
  const results = items.map((item) => {
    try {
      return run(item);
    } catch (error) {
      return Promise.reject(error);
    }
  });
  if (results.some((result) => result instanceof Promise)) return Promise.allSettled(results);
  return results.map((value) => ({ status: "fulfilled", value: value as R }));
}

/** A client of the first release cannot be told of away servers, so it gets what there is. */
function toleranceOf({ session }: DirectoryConnection, asked: Want["tolerate"]): Want["tolerate"] {
  return session.supports("away") ? asked : "away";
}

/** To a peer that has not said hello, our extra keys are unknown keys, and are ignored. */
function wantCommand(
  run: (connection: DirectoryConnection, want: Want) => ReturnType<CommandRow<DirectoryConnection>["run"]>,
): CommandRow<DirectoryConnection> {
  const extended = command("ro", Want, (connection: DirectoryConnection, want) =>
    run(connection, { ...want, tolerate: toleranceOf(connection, want.tolerate) }),
  );
  const base = command("ro", Named, (connection: DirectoryConnection, { name }) =>
    run(connection, { name, tolerate: "all" }),
  );
  return {
    needs: "ro",
    run: (connection, frame) => (connection.session.extended ? extended : base).run(connection, frame),
  };
}

const COMMANDS = new Map<number, CommandRow<DirectoryConnection>>([
  [
    Command.registerFile,
    command(
      "rw",
      RegisterFile,
      ({ member, session }, { name, port, maxClients, host = session.remote.host }) =>
        member.add({ name, host, port, maxClients }),
    ),
  ],
  [
    Command.unregisterFile,
    command("rw", Named, ({ member }, { name }) =>
      andThen(member.remove(name), (removed) => {
        if (!removed)
          throw new DfrError("not-registered", `This connection has not registered ${quoted(name)}.`);
      }),
    ),
  ],
  [
    Command.startFileTransfer,
    wantCommand((connection, want) => grantReply(connection, want, connection.member.obtain(want))),
  ],
  [
    Command.endFileTransfer,
    command("ro", Slot, (connection, slot) =>
      andThen(release(connection, slot), (released) => {
        if (!released)
          throw new DfrError("no-transfer", `This connection holds no slot for ${quoted(slot.name)}.`);
      }),
    ),
  ],
  [Command.regNotification, wantCommand(({ member }, want) => member.wait({ ...want, spare: undefined }))],
  [
    Status.ok,
    {
      needs: "ro",
      run(connection) {
        const want = connection.notified.shift();
        if (!want) throw new DfrError("no-notification", "No notification is waiting for an answer.");
        return grantReply(connection, want, connection.member.accept(want));
      },
    },
  ],
  [
    Status.noNotification,
    {
      needs: "ro",
      async run({ member, notified }) {
        const want = notified.shift();
        // An older answer must not cancel a newer offer of the same name, and no answer gets a reply.
        if (want && !notified.some(({ name }) => name === want.name)) {
          await Promise.try(() => member.decline(want.name)).catch((error) =>
            debugError("pass a slot on", error),
          );
        }
        return NO_REPLY;
      },
    },
  ],

  [
    Command.announceServer,
    command("rw", AnnounceServer, (connection, facts) => {
      const server = { ...facts, host: facts.host ?? connection.session.remote.host };
      return andThen(connection.member.announce(server), () => {
        connection.server = server;
      });
    }),
  ],
  [
    Command.updateFiles,
    command("rw", UpdateFiles, ({ member, server }, { files, gone, tombstones }) => {
      if (!server) throw new DfrError("invalid", "Send announce_server before update_files.");
      const { host, port } = server;
      const marks = tombstones.map((mark) => ({
        ...mark,
        name: tombstoneKey(mark.name),
        host,
        port,
        maxClients: 0,
      }));
      return member.update(
        [
          ...marks.filter((mark) => mark.tombstone),
          ...files.map((file) => ({ ...file, host, port, settling: file.content === undefined })),
        ],
        [...gone, ...marks.flatMap((mark) => (mark.tombstone ? [] : mark.name))],
      );
    }),
  ],
  [Command.lookUp, command("ro", NameList, ({ store }, { names }) => lookUp(store, names))],
  [
    Command.list,
    command("ro", List, ({ store, session }, query) =>
      session.supports("upstreams") ? listFiles(store, query) : listForOlderClient(store, query),
    ),
  ],
  [Command.listServers, command("rw", Empty, ({ watch, session }) => watch.list(session))],
  [Command.check, command("ro", Check, ({ store }, query) => checkPage(store, query))],
  [Command.forgetServer, command("rw", ForgetServer, ({ store }, { id }) => store.forgetServer(id))],
  [Command.roster, command("rw", Roster, ({ member }, { servers }) => member.recall?.(servers))],
  [Command.leave, command("rw", Empty, ({ member }) => member.leave())],
  [
    Command.status,
    command("ro", Empty, ({ store, session }) =>
      andThen(store.status(), (status) =>
        session.supports("away")
          ? status
          : { ...status, away: undefined, starting: undefined, revision: undefined },
      ),
    ),
  ],
  [
    Command.peek,
    command("ro", Want, (connection, want) =>
      andThen(
        connection.member.peek({ ...want, tolerate: toleranceOf(connection, want.tolerate) }),
        (all) => {
          const seen = connection.session.supports("upstreams") ? all : peekForOlderClient(all);
          return connection.session.supports("away") ? seen : { ...seen, starting: undefined };
        },
      ),
    ),
  ],
  [Command.cancelWait, command("ro", Named, ({ member }, { name }) => member.cancelWait(name))],
  [
    Command.takeSlots,
    command("ro", TakeSlots, async (connection, { names, avoid, tolerate: asked }) => {
      const tolerate = toleranceOf(connection, asked);
      const outcomes = await allSettled(names, (name) => connection.member.obtain({ name, avoid, tolerate }));
      const servers = new Map<string, { grant: Grant; indexes: number[] }>();
      for (const [index, outcome] of outcomes.entries()) {
        if (outcome.status === "rejected" || typeof outcome.value === "string") continue;
        const grant = outcome.value;
        const granted = servers.get(grant.server) ?? { grant, indexes: [] };
        granted.indexes.push(index);
        servers.set(grant.server, granted);
      }
      // Slots that were taken must reach the client, so beside them a failure is one more refusal.
      const down = outcomes.find((each) => each.status === "rejected" && isKind(each.reason, "unreachable"));
      if (down?.status === "rejected" && servers.size === 0) throw down.reason;
      return { servers: [...servers.values()] };
    }),
  ],
  [
    Command.releaseSlots,
    command("ro", ReleaseSlots, async (connection, { slots }) => {
      await Promise.all(
        slots.map((slot) => release(connection, slot)).filter((each) => each instanceof Promise),
      );
    }),
  ],
  [
    Command.share,
    // Always at the sender's own address, so that a sharer cannot aim other clients at a third party.
    command("ro", Share, ({ member, session }, { name, sha256, port, fingerprint }) =>
      member.share(name, sha256, { host: session.remote.host, port, ...(fingerprint && { fingerprint }) }),
    ),
  ],
  [Command.unshare, command("ro", Named, ({ member }, { name }) => member.unshare(name))],
  [
    Command.claimPieces,
    command("ro", ClaimPieces, ({ member }, { name, count }) =>
      andThen(member.claimPieces(name, count), (first) => ({ first })),
    ),
  ],
]);

/** What a client needs. All of these go through the scoped store, and so keep within a scope. */
const SCOPED_COMMANDS = new Set<number>([
  Command.startFileTransfer,
  Command.endFileTransfer,
  Command.regNotification,
  Status.ok,
  Status.noNotification,
  Command.list,
  Command.lookUp,
  Command.check,
  Command.status,
  Command.peek,
  Command.cancelWait,
  Command.takeSlots,
  Command.releaseSlots,
  Command.share,
  Command.unshare,
  Command.claimPieces,
]);

/** The directory's side of the native protocol, over any store. */
export function directoryService(store: Store, transferLog?: Log): Service<DirectoryConnection> {
  const watch = new ServerWatch(store);
  return {
    commands: COMMANDS,
    features: ["upstreams", "away", "fingerprints", "manifests", "records", "repair", "notes"],
    scoped: {
      commands: SCOPED_COMMANDS,
      enter(connection, scope) {
        connection.store = scopedStore(connection.store, scope);
        connection.member = scopedMember(connection.member, scope);
      },
    },
    open(session) {
      const notified: Want[] = [];
      const member = store.join({
        notify(want) {
          if (notified.push(want) > UNANSWERED_MAX) queueMicrotask(() => session.close());
          else session.notice(Command.notify, { name: want.name });
        },
        replaced: () => session.close(),
        review: reviewSender(session),
        roster(change) {
          if (session.supports("away")) session.notice(Command.roster, change);
        },
      });
      return { session, store, member, notified, transferLog, watch };
    },
    close: ({ member }) => ignoreFailure(Promise.try(() => member.close())),
  };
}
