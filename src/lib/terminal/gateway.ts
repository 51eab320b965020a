import type { Door } from "../access/frame-server.ts";
import type { Gate } from "../access/gate.ts";
import type { Store } from "../repository/store.ts";
import type { FlagValues } from "./flags.ts";

export const GATEWAY_FLAGS = {};

export async function openGateway(
  _context: { host: string; nativePort: number; store: Store; gate: Gate },
  _flags: FlagValues<typeof GATEWAY_FLAGS>,
): Promise<Door | undefined> {
  return undefined;
}
