import type { Door } from "../../access/frame-server.ts";
import type { DoorContext } from "../../doors/context.ts";
import type { FlagValues } from "../flags.ts";

export const CM_FLAGS = {};

export async function openCmDoor(
  _context: DoorContext,
  _flags: FlagValues<typeof CM_FLAGS>,
): Promise<Door | undefined> {
  return undefined;
}
