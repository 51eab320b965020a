import type { Scope } from "../auth/scope.ts";
import type { Paths } from "./paths.ts";
import type { CatalogEntry } from "./table/catalog.ts";

/** How a scoped token is held to its prefixes in a folder that may have links. With no scope, all is allowed. */

export function mayRead(scope: Scope | undefined, { name, target = name }: CatalogEntry): boolean {
  return !scope || (scope.allows("read", name) && scope.allows("read", target));
}

export function demandFolderRead(paths: Paths, scope: Scope | undefined, folder: string): void {
  const realPath = scope && paths.resolve(folder);
  scope?.demand("read", folder, realPath === undefined ? folder : paths.nameOf(realPath));
}
