import * as v from "valibot";
import { UserArgument } from "../../auth/users.ts";
import { Id } from "../../core/fields.ts";
import { DEFAULT_MAX_CLIENTS, type SlotRule } from "../../volume/serve/slots.ts";
import type { ExpiryRule } from "../../volume/table/records.ts";
import { DIRECTORY_FLAGS } from "../directory-flags.ts";
import { defaulted, group, optional, repeated, toggle, type Usage } from "../flags.ts";
import { SERVER_FLAGS } from "../server.ts";
import * as values from "../values.ts";
import { CM_FLAGS } from "./cm.ts";
import { FTP_FLAGS } from "./ftp.ts";
import { UPSTREAM_FLAGS } from "./upstream.ts";

const slotRule = values.parsed<SlotRule>("N or 'GLOB=N', where N is 1 or more", (text) => {
  const [, glob, number = ""] = /^(?:(.+)=)?([^=]*)$/s.exec(text) ?? [];
  const maxClients = values.readCount(number.trim());
  return maxClients === undefined ? undefined : { glob: glob?.trim(), maxClients };
});

const expiryRule = values.parsed<ExpiryRule>(
  "'GLOB=T', where T is a duration from 1s, such as 12h or 7d",
  (text) => {
    const [, glob, time] = /^(.+)=([^=]+)$/s.exec(text) ?? [];
    const expire = v.safeParse(values.lifetime, time);
    return glob !== undefined && expire.success ? { glob: glob.trim(), expireMs: expire.output } : undefined;
  },
);

const zone = values.parsed("1 to 96 letters, digits or -_.", (text) => (v.is(Id, text) ? text : undefined));

const flags = {
  host: optional("HOST", values.host, "Listen here, not on the address by which the directory is reached"),
  port: defaulted("N", values.port, "The port for cl", { fallback: "9000" }),
  advertise: optional("ADDR", values.address, "The address that clients should use, as behind NAT"),
  dfr: DIRECTORY_FLAGS.dfr,
  writable: toggle("Accept uploads and removals"),
  exclude: repeated("GLOB", values.text, "Never serve or store these"),
  "http-port": optional("N", values.port, "Also serve HTTP, for curl and browsers"),
  ...group("Sparing this machine", {
    "max-clients": repeated(
      "[GLOB=]N",
      slotRule,
      `Clients at once for each file, ${DEFAULT_MAX_CLIENTS} unless set`,
    ),
    "limit-rate": optional("RATE", values.size, "Bytes a second sent, over all clients and doors"),
    "limit-upload-rate": optional("RATE", values.size, "Bytes a second received, likewise"),
  }),
  ...group("Keeping uploads", {
    copies: optional("N", values.copies, "Copies wanted of an upload that names no number, 1 unless set"),
    expire: repeated(
      "GLOB=T",
      expiryRule,
      "Such uploads are removed after this long, unless they say otherwise",
    ),
    zone: optional("NAME", zone, "Copies go to servers in different zones, such as racks or sites"),
    "repair-rate": optional("RATE", values.size, "Bytes a second sent, and received, to restore copies"),
    scrub: optional("T", values.expiry, "Read every file this often to find rot, or never; 30d if writable"),
    "keep-partial": defaulted("T", values.duration(1000), "Keep a broken-off upload this long", {
      fallback: "24h",
    }),
  }),
  ...group("Upstreams", UPSTREAM_FLAGS),
  ...group("Following the folder", {
    settle: defaulted("T", values.duration(), "A written file is served after this much quiet", {
      fallback: "1s",
    }),
    rescan: defaulted("T", values.duration(100), "Read the whole folder again this often", {
      fallback: "30s",
    }),
    "no-watch": toggle("Find changes by rescans alone"),
    "cache-dir": optional("FOLDER", values.text, "Keep hashes here, not in the user's cache folder"),
  }),
  ...group("Logins for HTTP, FTP and CM", {
    user: repeated("NAME:PASSWORD[:ROLE]", UserArgument, "A login; ROLE is ro, rw or admin", {
      secret: true,
    }),
    users: optional("FILE", values.text, "More logins, with hashed passwords"),
    "add-user": optional("NAME[:ROLE]", values.text, "Add a login to the --users file, and exit", {
      secret: true,
    }),
  }),
  ...FTP_FLAGS,
  ...CM_FLAGS,
  ...SERVER_FLAGS,
  ...group("Tokens and TLS", { "tls-ca": DIRECTORY_FLAGS["tls-ca"] }),
  ...group("Limits", {
    "drain-timeout": defaulted("T", values.duration(), "At shutdown, let transfers go on this long", {
      fallback: "20s",
    }),
  }),
};

export const FS_USAGE: Usage<typeof flags> = {
  command: "fs",
  operands: "FOLDER",
  summary: "The DFR file server: serves a folder, in place, and keeps the directory told.",
  flags,
  environment: "all",
  examples: [
    ["fs --port 9000 files/", "Publish a folder"],
    ["fs --max-clients '*.iso=2' --limit-rate 50M files/", "Spare this machine"],
    ["fs --upstream models=s3://bucket/prefix cache/", "Fetch from a bucket on demand, once"],
    ["DFR_TOKEN=secret fs --dfr hub --writable files/", "Join a directory elsewhere, and take pushes"],
  ],
};
