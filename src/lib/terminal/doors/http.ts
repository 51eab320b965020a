import type { Door } from "../../access/frame-server.ts";
import type { DoorContext } from "../../doors/context.ts";
import type { FlagValues } from "../flags.ts";

export const HTTP_FLAGS = {};

export async function openHttpDoor(
  _context: DoorContext,
  _flags: FlagValues<typeof HTTP_FLAGS>,
): Promise<Door | undefined> {
  return undefined;
}
