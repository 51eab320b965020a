import { GetBundle } from "../../codec/native/bundle-messages.ts";
import { Command } from "../../codec/native/codes.ts";
import { decodePayload } from "../../codec/native/payload.ts";
import { GetRanges } from "../../codec/native/range-messages.ts";
import { RestoreFiles } from "../../codec/native/repair-messages.ts";
import { Empty } from "../../core/fields.ts";
import { type CommandRow, command, type Session } from "../../net/native/server-session.ts";
import type { Requester } from "../../net/transfer-log.ts";
import type { Volume } from "../../volume/volume.ts";
import type { RepairDesk } from "../context.ts";

export interface RepairClient {
  readonly session: Session;
  readonly volume: Volume;
  readonly repair: RepairDesk;
  requester: Requester;
}

export const REPAIR_COMMANDS: readonly [number, CommandRow<RepairClient>][] = [
  [
    Command.beginRepair,
    command("rw", Empty, (client) => {
      client.requester = { ...client.requester, door: "repair" };
    }),
  ],
  [
    Command.restoreFiles,
    command("rw", RestoreFiles, ({ repair, session }, request) => repair.restore(request, session.signal)),
  ],
  [Command.retire, command("rw", Empty, ({ repair, session }) => repair.retire(session.signal))],
];

/** For `get_ranges` and `get_bundle`: after `begin_repair` they keep to the pace of repair. */
export function pacedForRepair<Client extends RepairClient>(row: CommandRow<Client>): CommandRow<Client> {
  const runPaced: CommandRow<Client>["run"] = async (client, frame) => {
    const { signal } = client.session;
    const pace = client.volume.traffic.repairPace;
    const parts =
      frame.code === Command.getBundle
        ? decodePayload(frame, GetBundle).files
        : decodePayload(frame, GetRanges).ranges;
    let bytes = 0;
    for (const [, size] of parts) bytes += size;
    await pace.admit("sent", bytes, signal);
    return pace.step(() => row.run(client, frame), signal);
  };
  return {
    ...row,
    run: (client, frame) => (client.requester.door === "repair" ? runPaced : row.run)(client, frame),
  };
}
