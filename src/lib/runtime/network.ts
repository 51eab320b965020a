import { bunNetwork } from "./bun-network.ts";
import { isBun } from "./platform.ts";
import type { ConnectOptions, Endpoint, Listener, ListenOptions, Network, Socket } from "./socket.ts";

async function network(): Promise<Network> {
  return isBun ? bunNetwork : (await import("./portable-network.ts")).portableNetwork;
}

export async function listen(options: ListenOptions): Promise<Listener> {
  return (await network()).listen(options);
}

export async function connect(options: ConnectOptions): Promise<Socket> {
  const chosen = await network();
  options.signal.throwIfAborted();
  return chosen.connect(options);
}

/** This machine's address on the route to `target`. Nothing is sent, so the target may be down. */
export async function localHostToward(target: Endpoint): Promise<string> {
  const [{ lookup }, { createSocket }] = await Promise.all([
    import("node:dns/promises"),
    import("node:dgram"),
  ]);
  const found = await lookup(target.host, { all: true });
  const { address, family } = found.find((each) => each.family === 4) ?? (found[0] as (typeof found)[number]);
  const socket = createSocket(family === 6 ? "udp6" : "udp4");
  try {
    await new Promise<void>((resolve, reject) => {
      socket.on("error", reject).on("connect", resolve).connect(target.port, address);
    });
    return socket.address().address;
  } finally {
    socket.close();
  }
}
