import { readAuthority } from "../../auth/certificates.ts";
import { Users } from "../../auth/users.ts";
import type { Log } from "../../core/log.ts";
import { defaultCacheFolder } from "../../runtime/cache-folder.ts";
import { runFileServer } from "../../server/file-server.ts";
import type { VolumeOptions } from "../../volume/volume.ts";
import { type FlagValues, usageError } from "../flags.ts";
import { createLog } from "../log.ts";
import { createGate, gateReloads } from "../server.ts";
import { reloadAtHangUp, startLifetime } from "../signals.ts";
import { runAddUser } from "./add-user.ts";
import { cmOptions } from "./cm.ts";
import { ftpOptions } from "./ftp.ts";
import { upstreamSettings } from "./upstream.ts";
import { FS_USAGE } from "./usage.ts";

type FsFlags = FlagValues<typeof FS_USAGE.flags>;

const SCRUB_MS = 30 * 24 * 3_600_000;

function volumeOptions(folder: string, flags: FsFlags, log: Log): VolumeOptions {
  return {
    folder,
    cacheFolder: flags["cache-dir"] ?? defaultCacheFolder(),
    excludes: flags.exclude,
    slotRules: flags["max-clients"],
    sendRate: flags["limit-rate"],
    receiveRate: flags["limit-upload-rate"],
    writable: flags.writable,
    repairRate: flags["repair-rate"],
    scrubMs: flags.scrub === undefined && flags.writable ? SCRUB_MS : (flags.scrub ?? undefined),
    copies: flags.copies,
    expiryRules: flags.expire,
    watch: !flags["no-watch"],
    settleMs: flags.settle,
    rescanMs: flags.rescan,
    partialMs: flags["keep-partial"],
    logTransfers: flags["log-format"] === "json",
    log,
  };
}

export async function runFs(flags: FsFlags, [folder, ...extra]: string[]): Promise<number> {
  if (flags["add-user"] !== undefined) return runAddUser(flags["add-user"], flags.users);
  if (!folder || extra.length > 0) throw usageError(FS_USAGE, "Name one folder to serve.");
  const log = createLog("fs", flags["log-format"]);
  const gate = createGate(flags, log);
  const users = new Users({ users: flags.user, file: flags.users });
  const userReloads = flags.users === undefined ? [] : [{ what: "the users", read: () => users.reload() }];
  reloadAtHangUp([...gateReloads(gate, flags), ...userReloads], log);
  await runFileServer({
    volume: volumeOptions(folder, flags, log),
    doors: {
      nativePort: flags.port,
      httpPort: flags["http-port"],
      ftp: ftpOptions(flags),
      cm: cmOptions(flags),
    },
    upstreams: upstreamSettings(flags),
    gate,
    users,
    directories: flags.dfr,
    ca: flags["tls-ca"] && readAuthority(flags["tls-ca"]),
    host: flags.host,
    advertise: flags.advertise,
    zone: flags.zone,
    drainMs: flags["drain-timeout"],
    startLifetime: () => startLifetime(log),
  });
  return 0;
}
