import { PIECE_BYTES } from "../../codec/native/pieces.ts";
import { NameExistsError } from "../../codec/native/refusals.ts";
import { BodyDigests } from "../../net/http/body-digests.ts";
import { announcedSize, replyStored } from "../../net/http/changes.ts";
import type { Exchange } from "../../net/http/exchange.ts";
import { assertReplaceable, tagsOf, type Version } from "../../net/http/file-plan.ts";
import { HttpRefusal } from "../../net/http/refusal.ts";
import type { Requester } from "../../net/transfer-log.ts";
import { randomHex } from "../../runtime/hash.ts";
import { refuseManifest } from "../../volume/paths.ts";
import type { CatalogEntry } from "../../volume/table/catalog.ts";
import type { Volume } from "../../volume/volume.ts";

/** Answers PUT. */
export async function receiveFile(
  exchange: Exchange,
  volume: Volume,
  { name, requester }: { name: string; requester: Requester },
): Promise<void> {
  const header = (key: string): string | undefined => exchange.header(key);
  let replaced: Version | undefined;
  const check = (present: CatalogEntry | undefined): void => {
    if (present) requester.scope?.demand("write", name, present.target);
    assertReplaceable(header, present);
    replaced = present;
  };
  const size = announcedSize(exchange);
  const digests = new BodyDigests((key) => exchange.header(key));
  // A large file is hashed afterwards, so as not to slow its upload.
  const hashed = size !== undefined && size <= PIECE_BYTES;
  const upload = await volume.staging.uploads.begin(
    { name, size, hashed, from: "nothing", makeFolders: true },
    requester,
  );
  try {
    volume.scanner.examine(name);
    check(volume.catalog.get(name));
    for await (const chunk of exchange.body()) {
      digests.update(chunk);
      await upload.write(chunk);
    }
    digests.verify((key) => exchange.trailer(key));
    volume.scanner.examine(name);
    const mustBeNew = header("if-none-match") === "*";
    const [ETag] = tagsOf(
      await upload.commit({ check, terms: mustBeNew ? { ifAbsent: randomHex(16), mayBeAlone: true } : {} }),
    );
    await replyStored(exchange, { name, ETag, created: !replaced, lacking: await volume.replicate(name) });
  } catch (error) {
    if (error instanceof NameExistsError && header("if-none-match") === "*")
      throw new HttpRefusal(412, error.message);
    throw error;
  } finally {
    await upload.discard();
  }
}

/** Answers DELETE. */
export async function deleteFile(
  exchange: Exchange,
  volume: Volume,
  { name, requester }: { name: string; requester: Requester },
): Promise<void> {
  const { scope } = requester;
  volume.assertWritable();
  scope?.demand("write", name);
  refuseManifest(name);
  if (volume.paths.resolve(name) !== undefined) volume.scanner.examine(name);
  const present = volume.catalog.find(name);
  // A condition would tell of the file that a link leads to.
  scope?.demand("read", name, present?.target);
  const check = (file: CatalogEntry | undefined): void =>
    file && assertReplaceable((key) => exchange.header(key), file);
  await volume.commit({ steps: [{ name: present?.name ?? name, removes: "leaf", check }], requester });
  await exchange.reply(204, {});
}
