import type { Location } from "../../../codec/native/directory-messages.ts";
import type { CompressMode } from "../../../codec/native/range-messages.ts";
import { formatAddress } from "../../../core/address.ts";
import { debug } from "../../../core/log.ts";
import { quoted } from "../../../core/names.ts";
import type { ConnectionPool } from "../../../net/native/connection-pool.ts";
import { NativeSource, type Source } from "./source.ts";

export interface OpenOptions {
  readonly pool: ConnectionPool;

  readonly signal: AbortSignal;
  readonly compress?: CompressMode;
  /** Where reading will begin. Only a server that knows nothing but `get_file` must be told. */
  readonly offset?: number;
}

/** Opens a file on a server, in whichever protocol that server knows. */
export async function openSource(location: Location, options: OpenOptions): Promise<Source> {
  const { pool, signal, compress, offset } = options;
  debug(() => `Opening ${quoted(location.name)} at ${formatAddress(location)}.`);
  if (location.content) return NativeSource.connect(pool, location, { signal, compress });
  const { BaseSource } = await import("./base-source.ts");
  return BaseSource.open(location, { tls: pool.trustFor(location), signal, offset });
}
