import type { Scope } from "../../auth/scope.ts";
import type { Offer, OfferAnswer } from "../../codec/native/staging-messages.ts";
import { debugError } from "../../core/log.ts";
import { Turns } from "../../core/time.ts";
import { mayRead } from "../../volume/scope-rules.ts";
import type { StagingArea } from "../../volume/stage/staging-area.ts";
import type { CatalogEntry } from "../../volume/table/catalog.ts";
import type { Volume } from "../../volume/volume.ts";

interface Context {
  readonly signal: AbortSignal;
  readonly scope: Scope | undefined;
  /** Of the folder that the connection is pushing, if it is. */
  readonly area: StagingArea | undefined;
}

/** Whoever brings the same key may finish what another began. The key is a file's SHA-256, or its fingerprint. */
export function ownerOfKey(key: string): string {
  return `sha256:${key}`;
}

/** Answers `offer_files`. It changes nothing. */
export async function answerOffers(
  volume: Volume,
  offers: readonly Offer[],
  context: Context,
): Promise<{ files: OfferAnswer[] }> {
  volume.assertWritable();
  await volume.staging.contents.ready();
  const files: OfferAnswer[] = [];
  const turns = new Turns();
  turns.begin();
  for (const offer of offers) {
    const { fingerprint } = offer;
    const present = readableEntry(volume, offer, context);
    if (offer.name !== undefined && context.scope?.allows("read", offer.name) === false) {
      files.push({});
      continue;
    }
    const answer = fingerprint
      ? await answerForLargeFile(volume, { ...offer, fingerprint, oldSize: present?.size }, context)
      : answerByHash(volume, offer, context);
    const presentMs = context.area && timeIfPresent(present, offer);
    files.push(presentMs === undefined ? answer : { presentMs, held: true });
    if (turns.isOver) await turns.next();
  }
  return { files };
}

function readableEntry({ catalog }: Volume, { name }: Offer, { scope }: Context): CatalogEntry | undefined {
  const entry = name === undefined ? undefined : catalog.get(name);
  return entry && mayRead(scope, entry) ? entry : undefined;
}

function timeIfPresent(
  entry: CatalogEntry | undefined,
  { sha256, executable = false }: Offer,
): number | undefined {
  return sha256 && entry?.sha256 === sha256 && entry.link === undefined && entry.executable === executable
    ? entry.mtimeMs
    : undefined;
}

function answerByHash(
  { staging: { contents } }: Volume,
  { name, size, sha256 }: Offer,
  { area, scope }: Context,
): OfferAnswer {
  if (sha256 === undefined) return {};
  if (name !== undefined && size > 0 && area?.resumableBytes(name, sha256) === size)
    return { resume: { key: sha256, offset: size } };
  return contents.withHash(sha256, scope) ? { held: true } : {};
}

async function answerForLargeFile(
  { staging: { contents, uploads }, hasher }: Volume,
  { name, size, sha256, fingerprint, oldSize }: Offer & { fingerprint: string; oldSize?: number },
  { signal, area, scope }: Context,
): Promise<OfferAnswer> {
  const answer: OfferAnswer = {};
  if (sha256 === undefined) {
    const mayResume = name !== undefined && (area?.hasPartials ?? uploads.mayHaveHashedPartial(name));
    answer.needsHash = mayResume || contents.alike(size, fingerprint, scope).length > 0 || undefined;
  } else {
    const unhashed = contents.withHash(sha256, scope) ? [] : contents.alike(size, fingerprint, scope);
    const likely = unhashed.find((entry) => !entry.sha256);
    if (likely) await hasher.hurry(likely, signal).catch((error) => debugError("hash a similar file", error));
    answer.held = contents.withHash(sha256, scope) ? true : undefined;
  }
  if (name === undefined) return answer;
  for (const key of sha256 ? [fingerprint, sha256] : [fingerprint]) {
    const offset = area?.resumableBytes(name, key) ?? uploads.resumableBytes(name, ownerOfKey(key));
    if (offset > (answer.resume?.offset ?? 0) && offset <= size) answer.resume = { key, offset };
  }
  return { ...answer, oldSize };
}
