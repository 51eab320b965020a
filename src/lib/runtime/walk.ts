import fs from "node:fs";
import path from "node:path";
import { childName } from "../core/names.ts";
import { Turns } from "../core/time.ts";
export interface Visitor {
  /** Called before a folder is read. All paths are relative to the top, which is "". */
  enter?(folder: string): void;
  /** Returns whether to go into it. Only a real folder is gone into, never a link. */
  visit(relative: string, child: fs.Dirent): boolean;
  /** Called after all that a folder holds has been visited. */
  leave?(folder: string): void;
  /** Without it, a folder that cannot be read ends the walk with that error. */
  failed?(folder: string, error: unknown): void;
  /** Asked before each entry. */
  isDone?(): boolean;
  readonly signal?: AbortSignal | undefined;
}

/** Visits all that lies below `top`, depth first, and lets other work run between its turns. */
export async function walk(top: string, visitor: Visitor): Promise<void> {
  const turns = new Turns();
  const visitFolder = async (folder: string): Promise<void> => {
    let children: fs.Dirent[];
    try {
      visitor.enter?.(folder);
      children = fs.readdirSync(path.join(top, folder), { withFileTypes: true });
    } catch (error) {
      if (!visitor.failed) throw error;
      return visitor.failed(folder, error);
    }
    for (const child of children) {
      if (turns.isOver) await turns.next();
      visitor.signal?.throwIfAborted();
      if (visitor.isDone?.()) return;
      const relative = childName(folder, child.name);
      if (visitor.visit(relative, child) && child.isDirectory()) await visitFolder(relative);
    }
    visitor.leave?.(folder);
  };
  return visitFolder("");
}
