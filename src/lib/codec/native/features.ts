import * as v from "valibot";

/**
 * What a peer may list in its hello, or in the reply to it. A command or field that is newer than
 * the first release is sent only to a peer that has listed its feature.
 */
export const FEATURES = [
  /** `get_index` */
  "index",
  /** `get_ranges` */
  "ranges",
  /** `leave`, `roster`, and every field about servers that are away */
  "away",
  /** `get_bundle` */
  "bundles",
  /** `have_blocks` */
  "blocks",
  /** `get_index_digest` */
  "index-digest",
  /** `fingerprint` in `share` */
  "fingerprints",
  /** `offer_files`, `stage_files`, `publish_files` */
  "staging",
  /** `begin_folder`, `check_folder`, `commit_folder`, `release_folder` */
  "folders",
  /** The directory hides manifests from those who do not ask for them */
  "manifests",
  /** `begin_stream`, `stream_data`, `commit_stream`, and the commands for multipart uploads */
  "streams",
  /** `list_entries` */
  "entries",
  /** `claims` in `sign_in` */
  "scopes",
  /** `look_up`, `review`, `set_upload_terms`, `keep_files`, and every field about records and tombstones */
  "records",
  /** `list_servers`, `check`, `forget_server`, `begin_repair`, `restore_files`, `retire`, and the fields for them */
  "repair",
  /** `ask_upstream`, `list_upstream`, and every field about upstreams */
  "upstreams",
  /** Links, folders and lost entries have records, and the directory lists them */
  "notes",
] as const;

export type Feature = (typeof FEATURES)[number];

/** A later release may list names that we do not know. The first release lists none. */
export const FeatureList = v.optional(
  v.pipe(v.array(v.pipe(v.string(), v.maxLength(64))), v.maxLength(256)),
  [],
);
