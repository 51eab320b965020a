import type { DirectoryAddress } from "../codec/address.ts";
import { DfrError, isKind } from "../codec/errors.ts";
import type { TlsTrust } from "../runtime/socket.ts";
import { Connection } from "./connection.ts";

export interface DirectoryOptions {
  readonly addresses: readonly DirectoryAddress[];
  readonly token?: string;
  /** PEM. Giving it turns TLS on. */
  readonly ca?: string;
}

/** The directories of one repository, any of which will do. */
export class Directories {
  readonly token: string | undefined;
  /** Set if any address asks for TLS. It then holds for every directory and every source. */
  readonly tls: TlsTrust | undefined;
  readonly #addresses: readonly DirectoryAddress[];
  #current = 0;

  constructor({ addresses, token, ca }: DirectoryOptions) {
    this.#addresses = addresses;
    this.token = token;
    this.tls = ca !== undefined || addresses.some((address) => address.tls) ? { ca } : undefined;
  }

  /** Tries each address once, from the one that last worked. */
  async connect(signal?: AbortSignal): Promise<Connection> {
    const faults: string[] = [];
    const start = this.#current;
    for (let step = 0; step < this.#addresses.length; step++) {
      const index = (start + step) % this.#addresses.length;
      try {
        const address = this.#addresses[index] as DirectoryAddress;
        const connection = await Connection.open(address, { token: this.token, tls: this.tls, signal });
        this.#current = index;
        return connection;
      } catch (error) {
        if (!isKind(error, "unreachable")) throw error;
        faults.push(error.message);
      }
    }
    const advice = faults.some((fault) => fault.includes("--"))
      ? ""
      : " Start dfr there, or name another address with --dfr.";
    throw new DfrError("unreachable", `Cannot reach the directory: ${faults.join(" ")}${advice}`);
  }

  /** After a loss, the directory that failed is tried last: it may be frozen, and slow to fail again. */
  moveOn(lost: Connection): void {
    if (this.#addresses[this.#current] === lost.address)
      this.#current = (this.#current + 1) % this.#addresses.length;
  }
}
