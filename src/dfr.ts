import { serveFrames } from "./lib/access/frame-server.ts";
import { refuseUnguarded } from "./lib/access/gate.ts";
import { formatAddress } from "./lib/codec/address.ts";
import { directoryService } from "./lib/directory/service.ts";
import { MemoryStore } from "./lib/repository/memory-store.ts";
import { systemClock } from "./lib/runtime/time.ts";
import { DFR_USAGE } from "./lib/terminal/dfr-usage.ts";
import { usageError } from "./lib/terminal/flags.ts";
import { createLog } from "./lib/terminal/log.ts";
import { runCommand, runProgram } from "./lib/terminal/program.ts";
import { createGate, Lifetime } from "./lib/terminal/server.ts";

runProgram("dfr", (args) =>
  runCommand(DFR_USAGE, args, async (flags, operands) => {
    if (operands.length > 0)
      throw usageError(DFR_USAGE, "dfr takes only flags. It is fs that serves a folder.");
    const { host } = flags;
    const log = createLog("dfr", flags["log-format"]);
    const gate = createGate(flags, log);
    refuseUnguarded(host, { tokens: gate.tokens, open: flags.open });

    const limits = { waits: flags["max-waits"], slots: flags["max-slots"], names: flags["max-names"] };
    const store = new MemoryStore({ clock: systemClock, limits });
    const lifetime = new Lifetime(log);
    const native = await serveFrames({ host, port: flags.port }, gate, directoryService(store));
    log.info(`Listening on ${formatAddress({ host, port: native.port })}.`, {
      event: "listening",
      door: "native",
      port: native.port,
    });

    await lifetime.ended;
    native.stopListening();
    await store.close();
    return 0;
  }),
);
