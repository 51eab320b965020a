import { describe, test } from "bun:test";
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import fs from "node:fs";
import { Upload } from "@aws-sdk/lib-storage";
import { MULTIPARTS_BASE } from "../../../src/lib/volume/stage/multiparts.ts";
import { assertFile, bytesOf, COMPILED, Lab, MiB, RUNTIMES } from "../../support/lab.ts";
import { eventually } from "../../support/process.ts";
import { assertRefused, at, bytesAt, keysIn, s3Client, s3EndpointOf, startS3 } from "../../support/s3.ts";

const PARTS = [bytesOf(5 * MiB, 1), bytesOf(5 * MiB + 3, 2), bytesOf(7, 3)];
const WHOLE = Buffer.concat(PARTS);
const md5 = (bytes) => createHash("md5").update(bytes).digest();
const uploadsOn = (server) => fs.readdirSync(`${server.folder}/${MULTIPARTS_BASE}`);

async function begin(s3, key, rest) {
  const upload = at(key, { UploadId: (await s3.createMultipartUpload(at(key, rest))).UploadId });
  const send = async (PartNumber, Body, extra) => ({
    PartNumber,
    ETag: (await s3.uploadPart({ ...upload, PartNumber, Body, ...extra })).ETag,
  });
  const complete = (Parts, extra) =>
    s3.completeMultipartUpload({ ...upload, MultipartUpload: { Parts }, ...extra });
  return { upload, send, complete };
}

describe.each(RUNTIMES)("$name", (runtime) => {
  test("parts come at once and again, and outlast the directory and a restart of their server", async () => {
    await using lab = new Lab(runtime, { DFR_TOKEN: "secret" });
    const { s3, server, credentials } = await startS3(lab);
    const { upload, send } = await begin(s3, "big", { Metadata: { a: "b" } });
    await send(1, "replaced below");
    const Parts = (await Promise.all([2, 1, 0].map((index) => send(index * 2 + 1, PARTS[index])))).reverse();
    await send(2, "never named");
    assert.deepEqual(await lab.names(), ["data/.s3-folder"]);

    await server.kill();
    await lab.status(({ away }) => away?.length === 1);
    await assertRefused(send(4, "a"), "ServiceUnavailable");
    await lab.restartDfr(["--s3-port", 0]);
    await lab.fs({}, ["--writable"], { folder: server.folder, runtime: COMPILED });
    const other = s3Client(lab, await s3EndpointOf(lab.directory), credentials);
    const page = await other.listParts({ ...upload, PartNumberMarker: "1", MaxParts: 2 });
    assert.deepEqual([page.Parts.map(({ PartNumber }) => PartNumber), page.IsTruncated], [[2, 3], true]);
    const complete = () => other.completeMultipartUpload({ ...upload, MultipartUpload: { Parts } });
    const ETag = `"${md5(Buffer.concat(PARTS.map(md5))).toString("hex")}-3"`;
    assert.equal((await complete()).ETag, ETag);
    assert.equal((await complete()).ETag, ETag, "a client that has lost the answer may ask again");
    assertFile(`${server.folder}/data/big`, WHOLE);
    await lab.listed("data/big");
    assert.partialDeepStrictEqual(await other.headObject(at("big")), { ETag, Metadata: { a: "b" } });
    assert.deepEqual(uploadsOn(server), []);
  });
});

test("a wrong completion is refused, and the upload goes on until it is aborted", async () => {
  await using lab = new Lab();
  const { s3, server } = await startS3(lab, { "data/a": "old" });
  const { upload, send, complete } = await begin(s3, "a");
  const [one, two] = [await send(1, "1"), await send(2, "2")];
  await assertRefused(complete([two, one]), "InvalidPartOrder");
  await assertRefused(complete([{ ...one, ETag: two.ETag }]), "InvalidPart");
  await assertRefused(complete([{ ...one, PartNumber: 3 }]), "InvalidPart");
  await assertRefused(complete([one, two]), "EntityTooSmall");
  await assertRefused(complete([]), "MalformedXML");
  await assertRefused(complete([one], { IfNoneMatch: "*" }), "PreconditionFailed");
  await assertRefused(send(10_001, "x"), "InvalidArgument");
  await assertRefused(send(1, "x", { Key: "other" }), "NoSuchUpload");
  await assertRefused(send(1, "x", { UploadId: "../.." }), "NoSuchUpload");
  await s3.abortMultipartUpload(upload);
  await assertRefused(complete([one]), "NoSuchUpload");
  await assertRefused(s3.abortMultipartUpload(upload), "NoSuchUpload");
  assert.deepEqual(uploadsOn(server), []);
  assert.equal(String(await bytesAt(s3, "a")), "old");
});

test("parts are copied from ranges, and checksums of parts make that of the object", async () => {
  await using lab = new Lab();
  const { s3 } = await startS3(lab);
  const whole = await s3.putObject(at("source", { Body: WHOLE, ChecksumAlgorithm: "CRC32C" }));
  const { upload, send, complete } = await begin(s3, "copy", {
    ChecksumAlgorithm: "CRC32C",
    ChecksumType: "FULL_OBJECT",
  });
  const copy = (CopySourceRange) =>
    s3.uploadPartCopy({ ...upload, PartNumber: 1, CopySource: "data/source", CopySourceRange });
  await assertRefused(copy(`bytes=1-${WHOLE.length}`), "InvalidArgument");
  const { ETag } = (await copy(`bytes=0-${6 * MiB - 1}`)).CopyPartResult;
  const parts = [{ PartNumber: 1, ETag }, await send(2, WHOLE.subarray(6 * MiB))];
  await assertRefused(complete(parts, { ChecksumCRC32C: "AAAAAA==" }), "BadDigest");
  await complete(parts, { ChecksumCRC32C: whole.ChecksumCRC32C });
  assert.deepEqual(await bytesAt(s3, "copy", { ChecksumMode: "ENABLED" }), WHOLE);

  const managed = await new Upload({
    client: s3,
    params: at("managed", { Body: WHOLE, ChecksumAlgorithm: "SHA256" }),
  }).done();
  const hash = (bytes) => createHash("sha256").update(bytes).digest();
  const hashes = [0, 1, 2].map((index) => hash(WHOLE.subarray(index * 5 * MiB, (index + 1) * 5 * MiB)));
  assert.equal(managed.ChecksumSHA256, `${hash(Buffer.concat(hashes)).toString("base64")}-3`);
  assert.deepEqual(await bytesAt(s3, "managed"), WHOLE);
});

test("uploads are listed in pages, and abandoned ones are cleared", async () => {
  await using lab = new Lab();
  const { s3, server } = await startS3(lab, {}, { fs: ["--rescan", "200ms"] });
  const ids = [];
  for (const key of ["a", "a", "b/1", "b/2", "c"]) ids.push((await begin(s3, key)).upload.UploadId);
  const list = (query) => s3.listMultipartUploads({ Bucket: "data", ...query });
  const first = await list({ MaxUploads: 1 });
  assert.deepEqual([first.Uploads[0].UploadId, first.IsTruncated], [ids[0], true]);
  const rest = await list({
    Delimiter: "/",
    KeyMarker: first.NextKeyMarker,
    UploadIdMarker: first.NextUploadIdMarker,
  });
  assert.deepEqual(
    rest.Uploads.map(({ UploadId }) => UploadId),
    [ids[1], ids[4]],
  );
  assert.deepEqual(rest.CommonPrefixes, [{ Prefix: "b/" }]);

  for (const id of uploadsOn(server).sort().slice(1))
    fs.utimesSync(`${server.folder}/${MULTIPARTS_BASE}/${id}`, 1, 1);
  await eventually(() => uploadsOn(server).length === 1);
  assert.deepEqual(
    (await list()).Uploads.map(({ UploadId }) => UploadId),
    [ids[0]],
  );
  assert.deepEqual(await keysIn(s3), []);
});

test("a slow completion answers 200 at once, and its result later", async () => {
  await using lab = new Lab();
  const { s3, server } = await startS3(lab);
  const { send, complete } = await begin(s3, "a");
  const part = await send(1, "a");
  const headed = Promise.withResolvers();
  const { requestHandler } = s3.config;
  const handle = requestHandler.handle.bind(requestHandler);
  requestHandler.handle = (...args) => handle(...args).finally(headed.resolve);
  process.kill(server.pid, "SIGSTOP");
  const completing = complete([part]);
  await headed.promise;
  process.kill(server.pid, "SIGCONT");
  assert.match((await completing).ETag, /-1"$/);
});
