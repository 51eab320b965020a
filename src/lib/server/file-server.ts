import type { Users } from "../auth/users.ts";
import { type Address, type DirectoryAddress, isWildcard } from "../core/address.ts";
import type { Lifetime } from "../core/lifetime.ts";
import { plural } from "../core/plural.ts";
import type { DoorContext } from "../doors/context.ts";
import { type Gate, refuseUnguarded } from "../net/gate.ts";
import { logPorts, type OpenPort } from "../net/listener.ts";
import { Directories } from "../net/native/directories.ts";
import { Volume, type VolumeOptions } from "../volume/volume.ts";
import { Announcer, type ServerAddress } from "./announcer.ts";
import { type DoorOptions, type Doors, openDoors } from "./doors.ts";
import { ownHostToward } from "./own-host.ts";
import { Repairer } from "./repair/repairer.ts";
import type { UpstreamSettings } from "./upstream/settings.ts";

export interface FileServerOptions {
  readonly volume: VolumeOptions;
  readonly doors: DoorOptions;
  /** Without it, the code for upstreams is not loaded. */
  readonly upstreams?: UpstreamSettings;
  readonly gate: Gate;
  readonly users: Users;
  readonly directories: readonly DirectoryAddress[];
  /** PEM: the authority of the directories' certificates. */
  readonly ca?: string;
  /** Default: the address by which the directory is reached. */
  readonly host?: string;
  /** A port of 0 means the native door's own. */
  readonly advertise?: Address;
  readonly zone?: string;
  /** How long transfers may go on at shutdown. */
  readonly drainMs: number;
  /** Called once the settings have been checked, just before the first port opens. */
  startLifetime(): Lifetime;
}

/** Serves a folder and keeps the directory told of it, until its lifetime ends. */
export async function runFileServer(options: FileServerOptions): Promise<void> {
  const { gate, users, advertise } = options;
  const { log } = gate;
  const directories = new Directories({
    addresses: options.directories,
    token: () => gate.tokens.own,
    ca: options.ca,
  });
  const volume = new Volume(options.volume);
  const host = options.host ?? (await ownHostToward(options.directories, log));
  refuseUnguarded(host, gate);

  const upstreams =
    options.upstreams &&
    new (await import("./upstream/upstreams.ts")).Upstreams(volume, options.upstreams, {
      log,
      directories,
      ownId: () => announcer?.idAsFront,
    });
  await upstreams?.load();
  volume.upstreams = upstreams;

  const lifetime = options.startLifetime();
  let announcer: Announcer | undefined;
  const repair = new Repairer({ volume, directories, log, link: () => announcer?.link });
  const context: DoorContext = {
    host,
    advertisedHost: advertise?.host,
    repair,
    volume,
    gate,
    users,
    log,
    isRegistered: () => announcer?.directory !== undefined,
    shutDown: lifetime.end,
  };
  const doors = await openDoors(context, options.doors);
  const ports = logPorts(doors, host, log);

  const address = announcedAddress(context, doors, advertise);
  announcer = new Announcer(volume, {
    directories,
    address,
    folder: options.volume.folder,
    zone: options.zone,
    log,
  });
  announcer.onServersChanged = () => repair.survey();
  const stopRepair = new AbortController();
  volume.replicate = (name) => repair.replicate(name, stopRepair.signal);
  repair
    .run(stopRepair.signal)
    .catch((error) => stopRepair.signal.aborted || volume.health.taskDied("repairer", error));
  volume.start().then(() => announcer.refresh());
  await Promise.race([lifetime.ended, announcer.run()]);

  stopRepair.abort();
  await announcer.stop({ forGood: repair.isRetired });
  await shutDown(context, ports, options.drainMs);
  await upstreams?.stop();
}

function announcedAddress(
  { host, gate, users }: DoorContext,
  doors: Doors,
  advertise: Address | undefined,
): ServerAddress {
  // The gateway cannot send its clients to a door that wants a login, unless a token can sign the link.
  const takesRedirects = gate.tokens.required || users.isEmpty;
  return {
    host: advertise?.host ?? (isWildcard(host) ? undefined : host),
    port: advertise?.port || doors.native.port,
    httpPort: takesRedirects ? doors.http?.port : undefined,
    tls: gate.tls !== undefined,
  };
}

async function shutDown(
  { volume, log }: DoorContext,
  ports: readonly OpenPort[],
  drainMs: number,
): Promise<void> {
  for (const port of ports) port.stopListening();
  const { running } = volume.traffic.transfers;
  if (running > 0) log.info(`Stopping; waiting for ${plural(running, "transfer")}.`, { event: "draining" });
  const cut = await volume.drain(drainMs);
  if (cut > 0) log.warn(`Cut off ${plural(cut, "transfer")} that did not finish in time.`);
  await Promise.all(ports.map((port) => port.close()));
  volume.stop();
}
