import { type Address, isLoopback } from "../core/address.ts";
import { option } from "../core/advice.ts";
import { messageOf } from "../core/errors.ts";
import type { Log } from "../core/log.ts";
import { retry } from "../core/time.ts";
import { localHostToward } from "../runtime/network.ts";

/** The address by which this machine reaches the directory. It waits for a name or a route that comes late. */
export async function ownHostToward(directories: readonly Address[], log: Log): Promise<string> {
  const remote = directories.filter(({ host }) => !isLoopback(host));
  if (remote.length === 0) return directories[0]?.host === "::1" ? "::1" : "127.0.0.1";
  return retry({ pauseMsMax: 2000 }, (attempt) => {
    const directory = remote[attempt % remote.length] as Address;
    return localHostToward(directory).catch((error) => {
      if (attempt < remote.length)
        log.warn(
          `Cannot find a way to ${directory.host} (${messageOf(error)}). Check ${option("directory")}. Trying again until it works.`,
        );
      return undefined;
    });
  });
}
