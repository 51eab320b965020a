import { sha256Hex } from "../../runtime/hash.ts";
import { PERMITS_MAX } from "./link.ts";

/** `offer` is a path that the user has asked to push; `file` is a name that the user has agreed to receive. */
export type PermitKind = "offer" | "file";

/** What one user has agreed to with other users. Each permit serves once; past the limit, the oldest lapses. */
export class PeerPermits {
  readonly #keys: string[] = [];

  grant(kind: PermitKind, peer: string, name: string): void {
    if (this.#keys.push(keyOf(kind, peer, name)) > 2 * PERMITS_MAX) this.#keys.shift();
  }

  /** Whether there was one. */
  redeem(kind: PermitKind, peer: string, name: string): boolean {
    const index = this.#keys.indexOf(keyOf(kind, peer, name));
    if (index >= 0) this.#keys.splice(index, 1);
    return index >= 0;
  }
}

/** Hashed, so that long names cost no more memory than short ones. */
function keyOf(kind: PermitKind, peer: string, name: string): string {
  return sha256Hex(`${kind} ${peer} ${name}`);
}
