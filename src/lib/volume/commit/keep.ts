import fs from "node:fs";
import { traitsOfRow } from "../../codec/native/entry-messages.ts";
import type { KeepFiles, KeepFilesReply } from "../../codec/native/record-messages.ts";
import { OtherVersionError } from "../../codec/native/refusals.ts";
import { DfrError, isKind } from "../../core/errors.ts";
import { nameAt } from "../../core/names.ts";
import type { Traits } from "../../model/entry.ts";
import { contentOfTraits } from "../../model/entry.ts";
import type { Requester } from "../../net/transfer-log.ts";
import { defaultMode } from "../../runtime/permissions.ts";
import type { VolumeCore } from "../core.ts";
import { demandAnnounced } from "../core.ts";
import { entriesBelow } from "../serve/entries.ts";
import type { Step } from "./commit.ts";
import { commitSteps } from "./commit.ts";
/**
 * Sets copies and expiry for entries that are here. One that was put here by hand gets a record.
 * With `pushed`, it is a write of the same bytes, and so gives them a new rank.
 */
export async function keepEntries(
  core: VolumeCore,
  request: KeepFiles,
  requester: Requester,
): Promise<KeepFilesReply> {
  const { records } = core;
  await records.loaded;
  const { copies, expiresMs } = records.termsOf(request);
  const askedMs = Math.max(0, Math.floor(request.nowMs ?? Date.now()));
  if (request.loose !== undefined) await recordLooseEntries(core, request.loose, requester);
  // A token that may only add has nothing to do for a file that is there already.
  const isNeedless = ({ name }: { name: string }): boolean =>
    requester.scope?.allows("write", name) === false && requester.scope.allows("add", name);
  if (
    request.pushed &&
    request.files.every(isNeedless) &&
    request.files.every(({ name, sha256 }) => records.entryAt(name)?.sha256 === sha256)
  )
    return { missing: [], needless: true };
  const steps = request.files.map(({ name, sha256 }): Step => {
    requester.scope?.demand("write", name);
    const own = records.entryAt(name) ?? { size: 0, mtimeMs: 0 };
    const check = (): void => {
      if (records.entryAt(name)?.sha256 !== sha256) throw new OtherVersionError(name);
    };
    if (!request.pushed) return { name, check, entry: own, terms: { copies, expiresMs, keptAtMs: askedMs } };
    return {
      name,
      check,
      askedMs,
      entry: { ...own, record: undefined },
      terms: { copies, expiresMs, attributes: own.record?.attributes },
    };
  });
  const { outcomes, announced } = await commitSteps(core, { steps, requester });
  const fault = outcomes.find((outcome) => isKind(outcome, "disk"));
  if (fault) throw fault;
  demandAnnounced(announced);
  return {
    missing: [...steps.keys()].filter((index) => outcomes[index] instanceof DfrError),
    expiresMs: expiresMs ?? undefined,
  };
}

/** Records the links, and the folders that are empty or have a mode of their own, that were made by hand. */
export async function recordLooseEntries(
  core: VolumeCore,
  top: string,
  requester?: Requester,
): Promise<void> {
  const { paths, catalog } = core;
  requester?.scope?.demand("write", top);
  const steps: Step[] = [];
  const add = (name: string, traits: Traits): void =>
    void steps.push({ name, entry: contentOfTraits(traits), terms: { keptAtMs: 0 } });
  const { kind, text } = catalog.otherAt(top) ?? {};
  if (kind === "link" && text && !core.records.entryAt(top))
    add(top, { kind, text, timeMs: Math.floor(fs.lstatSync(paths.pathOf(top)).mtimeMs) });
  for await (const { rows, isEmpty } of top === "" || kind === "folder"
    ? entriesBelow(core, top, { unrecorded: true })
    : []) {
    for (const row of rows) {
      const [name, traits] = [nameAt(top, row.path), traitsOfRow(row)];
      const isWorthIt =
        row.kind === "folder" ? isEmpty || traits.mode !== defaultMode(true) : traits.text !== undefined;
      if (isWorthIt && name !== "") add(name, traits);
    }
  }
  const fault = (await commitSteps(core, { steps, requester })).outcomes.find(
    (outcome) => outcome instanceof DfrError,
  );
  if (fault) throw fault;
}
