import { nodeOs } from "./builtins.ts";
export const isBun: boolean = typeof Bun !== "undefined";
export const isLinux: boolean = process.platform === "linux";
export const isWindows: boolean = process.platform === "win32";

export function isProcessAlive(pid: number): boolean {
  try {
    process.kill(pid, 0);
    return true;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "EPERM";
  }
}

/** When this machine was started, as a time of day. */
export function bootMs(): number {
  return Date.now() - 1000 * nodeOs().uptime();
}
