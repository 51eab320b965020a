/**
 * Modules that take longer to load than a small fetch takes to run, so they are loaded at first use.
 * Each is named in full, which lets the compiler leave the rest of the runtime out of a binary.
 */

export function nodeCrypto(): typeof import("node:crypto") {
  return typeof Bun === "undefined" ? process.getBuiltinModule("node:crypto") : require("node:crypto");
}

export function nodeTls(): typeof import("node:tls") {
  return typeof Bun === "undefined" ? process.getBuiltinModule("node:tls") : require("node:tls");
}

export function nodeZlib(): typeof import("node:zlib") {
  return typeof Bun === "undefined" ? process.getBuiltinModule("node:zlib") : require("node:zlib");
}

export function nodeOs(): typeof import("node:os") {
  return typeof Bun === "undefined" ? process.getBuiltinModule("node:os") : require("node:os");
}

export function nodeSqlite(): typeof import("node:sqlite") {
  return typeof Bun === "undefined" ? process.getBuiltinModule("node:sqlite") : require("node:sqlite");
}

/** False on Node.js before 22.15. */
export function hasZstd(): boolean {
  return typeof Bun !== "undefined" || "zstdCompress" in nodeZlib();
}
