import { Command } from "../../../codec/native/codes.ts";
import type { ServerStatus } from "../../../codec/native/directory-messages.ts";
import { describeAway } from "../../../codec/native/refusals.ts";
import { ListPartsReply, type MultipartKey } from "../../../codec/native/stream-messages.ts";
import { DfrError, isKind } from "../../../core/errors.ts";
import type { Connection } from "../../../net/native/connection.ts";
import { demandStreams } from "../../../transfer/write/upload/stream-upload.ts";
import { statusOf } from "../lookup.ts";
import { S3Error } from "./errors.ts";
import { keyFault, nameOf } from "./keys.ts";
import type { S3Request } from "./request.ts";

/** In an upload's attributes: the checksum that each of its parts has. */
export const ALGORITHM_HEADER = "x-amz-checksum-algorithm";

/** It names the file server that keeps the parts, so that any directory can find them. */
export function uploadIdOf(id: string, server: ServerStatus): string {
  return `${id}.${server.id}`;
}

function noSuchUpload(): S3Error {
  return new S3Error("NoSuchUpload", "This key has no such upload. It was completed, aborted or abandoned.");
}

export function askServer<T>(
  request: S3Request,
  server: ServerStatus,
  ask: (server: Connection) => Promise<T>,
): Promise<T> {
  const checked = (connection: Connection): Promise<T> => {
    demandStreams(connection);
    return ask(connection);
  };
  return request.writer.pools.for(request.scope, (pool) => pool.with(server, checked, request.signal));
}

/** The multipart upload that a request names. */
export class MultipartUpload {
  readonly key: MultipartKey;
  readonly server: ServerStatus;
  readonly #request: S3Request;

  private constructor(request: S3Request, key: MultipartKey, server: ServerStatus) {
    this.#request = request;
    this.key = key;
    this.server = server;
  }

  static async of(request: S3Request): Promise<MultipartUpload> {
    const name = nameOf(request);
    request.scope?.demand("add", name);
    const [, id, serverId] = /^([0-9a-f]{32})\.(.+)$/.exec(request.query.uploadId ?? "") ?? [];
    if (id === undefined || keyFault(request)) throw noSuchUpload();
    const { servers, away = [] } = await statusOf(request.store);
    const server = servers.find((each) => each.id === serverId);
    if (server) return new MultipartUpload(request, { name, id }, server);
    const needed = away.filter((each) => each.id === serverId);
    if (needed.length === 0) throw noSuchUpload();
    throw new DfrError(
      "unreachable",
      `Cannot reach the upload's parts: ${describeAway(needed)}. Try again later.`,
    );
  }

  ask<T>(ask: (server: Connection) => Promise<T>): Promise<T> {
    return askServer(this.#request, this.server, ask).catch((error) => {
      throw isKind(error, "not-found") ? noSuchUpload() : error;
    });
  }

  parts(range: { after?: number; limit: number }): Promise<ListPartsReply> {
    return this.ask((server) => server.call(Command.listParts, { ...this.key, ...range }, ListPartsReply));
  }
}
