import type { Door } from "../../access/frame-server.ts";
import type { DoorContext } from "../../doors/context.ts";
import type { FlagValues } from "../flags.ts";

export const FTP_FLAGS = {};

export async function openFtpDoor(
  _context: DoorContext,
  _flags: FlagValues<typeof FTP_FLAGS>,
): Promise<Door | undefined> {
  return undefined;
}
