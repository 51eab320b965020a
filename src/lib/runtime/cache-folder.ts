import path from "node:path";
import { nodeOs } from "./builtins.ts";

export function defaultCacheFolder(): string {
  const { XDG_CACHE_HOME, LOCALAPPDATA } = process.env;
  const inHome = process.platform === "darwin" ? "Library/Caches" : ".cache";
  try {
    return path.join(XDG_CACHE_HOME || LOCALAPPDATA || path.join(nodeOs().homedir(), inHome), "dfr");
  } catch {
    // A container's user often has no home at all.
    return "/var/cache/dfr";
  }
}
