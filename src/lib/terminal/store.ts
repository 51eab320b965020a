import { MemoryStore } from "../repository/memory-store.ts";
import { DEFAULT_MEMBER_LIMITS, type Store } from "../repository/store.ts";
import type { Log } from "../runtime/log.ts";
import { systemClock } from "../runtime/time.ts";
import { defaulted, type FlagValues } from "./flags.ts";
import * as values from "./values.ts";

export const STORE_FLAGS = {
  "max-waits": defaulted("N", values.count, "Waits on one connection", {
    fallback: `${DEFAULT_MEMBER_LIMITS.waits}`,
  }),
  "max-slots": defaulted("N", values.count, "Slots on one connection", {
    fallback: `${DEFAULT_MEMBER_LIMITS.slots}`,
  }),
  "max-names": defaulted("N", values.count, "Names on one connection", {
    fallback: `${DEFAULT_MEMBER_LIMITS.names}`,
  }),
};

export async function openStore(flags: FlagValues<typeof STORE_FLAGS>, _log: Log): Promise<Store> {
  const limits = { waits: flags["max-waits"], slots: flags["max-slots"], names: flags["max-names"] };
  return new MemoryStore({ clock: systemClock, limits });
}
