export type { FileActivity, RepositoryStatus, ServerStatus } from "../codec/directory-messages.ts";
export { DfrError, type ErrorKind } from "../codec/errors.ts";
export { DfrClient } from "./client.ts";
export type { FileRequest } from "./fetch-file.ts";
export type * from "./types.ts";
