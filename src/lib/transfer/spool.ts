import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { diskError } from "../core/errors.ts";

/** Lends a path in a private temporary folder, for bytes that must be whole before they can be used. */
export async function withSpool<T>(use: (spoolPath: string) => Promise<T>): Promise<T> {
  let folder: string;
  try {
    folder = fs.mkdtempSync(path.join(os.tmpdir(), "dfr-"));
  } catch (error) {
    throw diskError(`make a temporary file in ${os.tmpdir()} (set TMPDIR)`, error);
  }
  try {
    return await use(path.join(folder, "spool"));
  } finally {
    fs.rmSync(folder, { recursive: true, force: true });
  }
}
