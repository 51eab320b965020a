import { COMPRESS_MODES } from "../../codec/native/range-messages.ts";
import { DIRECTORY_FLAGS } from "../directory-flags.ts";
import { type Flags, group, optional, repeated, toggle, type Usage } from "../flags.ts";
import { VERBOSE } from "../log.ts";
import * as values from "../values.ts";
import { MIRROR_FLAGS } from "./mirror-flags.ts";

const json = toggle("Print the result as JSON");
const quiet = toggle("Print errors only", { short: "q" });
const COMMON_FLAGS = { verbose: VERBOSE, ...group("Reaching the directory", DIRECTORY_FLAGS) };
const compress = optional(
  "auto|on|off",
  values.oneOf(...COMPRESS_MODES),
  "Compress on the wire (default auto: when it is faster)",
);

export function isCmAddress(operand: string): boolean {
  return /^cm:\/\//i.test(operand);
}

const CM_NOTE = "The password for a cm:// address comes from DFR_PASSWORD, or else from a prompt.";

function usage<F extends Flags>(
  name: string,
  parts: Omit<Usage<F>, "command" | "environment">,
): Usage<F & typeof COMMON_FLAGS> {
  return {
    ...parts,
    command: `cl ${name}`,
    environment: "named",
    flags: { ...parts.flags, ...COMMON_FLAGS },
  };
}

export const FETCH_USAGE = usage("fetch", {
  operands: "NAME…",
  summary: "Fetch files by name. A busy file is queued for; an interrupted fetch resumes.",
  flags: {
    output: optional("PATH", values.text, "Write this file, or into this folder; - is stdout", {
      short: "o",
    }),
    recursive: toggle("Fetch the folder NAME, or . for all; only what differs", { short: "r" }),
    archive: toggle("As -r, keeping links, empty folders, modes and times", { short: "a" }),
    wait: toggle("Also wait for a name that does not exist yet"),
    timeout: optional("T", values.duration(), "Give up after waiting this long; transfers are not timed"),
    sha256: optional(
      "HEX",
      values.sha256,
      "Fetch the copy with this hash, and check it; with -r, the pushed version",
    ),
    share: toggle("Trade pieces with other clients that share"),
    json,
    quiet,
    ...group("Not waiting", {
      "no-wait": toggle("Never queue"),
      "allow-partial": toggle("Take what there is, though some is away or lost"),
    }),
    ...MIRROR_FLAGS,
    ...group("Moving fewer bytes", {
      seed: repeated("PATH", values.text, "Also reuse bytes of this local file or folder"),
      whole: toggle("Reuse nothing that is here already"),
      compress,
    }),
    ...group("Sharing", {
      linger: optional(
        "T",
        values.duration(),
        "With --share, stay at most this long afterwards (default 15s)",
      ),
      "share-port": optional("N", values.port, "With --share, listen here and not on any free port"),
      "tls-cert": optional("FILE", values.text, "With --share over TLS, this client's certificate"),
      "tls-key": optional("FILE", values.text, "The certificate's key"),
    }),
    ...group("CM servers", {
      resume: toggle("With cm://, go on from an earlier run even if the file may have changed"),
    }),
  },
  examples: [
    ["cl fetch models/a.bin", "Write ./a.bin"],
    ["cl fetch --wait --timeout 30m app.tgz", "Get it the moment it is published"],
    ["cl fetch -r data -o out", "Write data/x as out/x, and so on"],
    ["cl fetch app.tgz -o - | tar xz", "Stream checked bytes"],
    ["cl fetch cm://ada@host:7777/a.bin", "Pull from a CM server"],
  ],
  notes: CM_NOTE,
});

export const PUSH_USAGE = usage("push", {
  operands: "FILE [NAME]",
  summary: "Put a file on writable servers. FILE - is stdin. An interrupted push resumes.",
  flags: {
    recursive: toggle("Push the folder FILE below NAME, or . for the top; only what differs", { short: "r" }),
    copies: optional("N", values.copies, "Put it on this many servers, or fail, and keep that many"),
    expire: optional("T", values.expiry, "Remove it everywhere after this long"),
    "if-absent": toggle("Fail, with exit code 7, if the name exists"),
    archive: toggle("As -r, keeping links, empty folders, modes and times", { short: "a" }),
    json,
    quiet,
    ...MIRROR_FLAGS,
    ...group("Folders", {
      "follow-links": toggle("With -r, also follow links that lead out of the folder", { short: "L" }),
      "allow-partial": toggle("With -r, publish the rest if some files cannot be pushed"),
    }),
    ...group("Moving fewer bytes", {
      whole: toggle("Hash every file anew, and send each changed one whole"),
      compress,
    }),
    ...group("CM servers", {
      resume: toggle("With cm://, append to whatever the server has under the name"),
      timeout: optional("T", values.duration(), "With cm://, give up after waiting this long for a permit"),
    }),
  },
  examples: [
    ["cl push app.tgz builds/42/app.tgz", "Publish under another name"],
    ["cl push -r site --copies 2", "Publish site/… on two servers"],
    ["tar cz dist | cl push - dist.tgz", "Publish a stream"],
    ["cl push a.bin cm://ada@host:7777/", "Send it to a CM server, as ada/a.bin"],
  ],
  notes: CM_NOTE,
});

export const LS_USAGE = usage("ls", {
  operands: "[PREFIX]",
  summary: "List the names that start with PREFIX: size, time (UTC), copies, name.",
  flags: {
    json,
    names: toggle("Print the names alone"),
    depth: optional("N", values.count, "Show N levels after PREFIX's last /, and deeper folders' totals"),
  },
  examples: [
    ["cl ls models/", "What is below models"],
    ["cl ls --depth 1 models/", "Its files, and one line for each folder in it"],
  ],
});

export const RM_USAGE = usage("rm", {
  operands: "NAME…",
  summary: "Remove a name from every writable server.",
  flags: {
    recursive: toggle("Remove folders, with all that they hold", { short: "r" }),
    "dry-run": toggle("Only list what would be removed"),
    json,
    quiet,
  },
  examples: [["cl rm builds/41/app.tgz", "Fails, naming them, if some servers still have it"]],
});

export const KEEP_USAGE = usage("keep", {
  operands: "PREFIX",
  summary: "Set the copies and the expiry of a file, or of all files in a folder; . is everything.",
  flags: {
    copies: optional("N", values.copies, "Keep it on this many servers"),
    expire: optional("T|never", values.expiry, "Remove it everywhere after this long, counted from now"),
    json,
    quiet,
  },
  examples: [["cl keep builds/42 --copies 3 --expire never", "Promote a build to a release"]],
});

export const STATUS_USAGE = usage("status", {
  operands: "",
  summary: "Show the servers, the slots in use and the queues.",
  flags: {
    server: optional("ADDR", values.address, "Exit 5 unless this server has registered all its files"),
    json,
  },
  examples: [["cl status --dfr hub", "Look at the directory on the host hub"]],
});

export const CHECK_USAGE = usage("check", {
  operands: "[PREFIX]",
  summary:
    "List names that are lost, short of copies, damaged, in conflict or only on servers that are away.",
  flags: { json, quiet },
  examples: [["cl check releases/", "Exits 1 if it lists any"]],
});

export const RETIRE_USAGE = usage("retire", {
  operands: "ADDR",
  summary: "Copy all that only this server keeps safe to others. Returns when it may be switched off.",
  flags: { force: toggle("Forget a server that is away, with whatever only it had"), json, quiet },
  examples: [["cl retire 10.0.0.7:9000", "Give the address as cl status shows it"]],
});

export const TOKEN_USAGE = usage("token", {
  operands: "",
  summary: "Print a token that is limited to some names and expires. It takes the servers' own token.",
  flags: {
    read: repeated(
      "PREFIX",
      values.text,
      "May fetch, list, wait for and share this name or folder; . is all",
    ),
    add: repeated("PREFIX", values.text, "May also create names there that do not exist"),
    write: repeated("PREFIX", values.text, "May also replace and remove names there"),
    expire: optional("T", values.lifetime, "How long it is good for; required"),
    json,
  },
  examples: [["cl token --read releases --add pr-17 --expire 2h", "For one pull request's job"]],
});

export const CL_USAGES = {
  fetch: FETCH_USAGE,
  push: PUSH_USAGE,
  ls: LS_USAGE,
  rm: RM_USAGE,
  keep: KEEP_USAGE,
  status: STATUS_USAGE,
  check: CHECK_USAGE,
  retire: RETIRE_USAGE,
  token: TOKEN_USAGE,
};

export const CL_USAGE: Usage = {
  command: "cl",
  operands: "COMMAND …",
  summary: "The DFR client: fetches files by name from whichever servers have room.",
  flags: COMMON_FLAGS,
  environment: "named",
  examples: [
    ["cl fetch NAME…", "Fetch files; --wait also waits for them to exist"],
    ["cl push FILE [NAME]", "Put a file on writable servers"],
    ["cl ls [PREFIX]", "List names"],
    ["cl rm NAME", "Remove a name from the writable servers"],
    ["cl keep PREFIX --copies N", "Set how many copies are kept, and for how long"],
    ["cl status", "Show servers, slots and queues"],
    ["cl check [PREFIX]", "List names that are short of copies, or damaged"],
    ["cl retire ADDR", "Make a server safe to switch off"],
    ["cl token --read PREFIX --expire T", "Make a token for one job"],
    ["cl fetch --help", "Each command has its own flags and examples"],
  ],
  notes:
    "Exit codes: 0 done and verified, 1 anything else, 2 wrong usage, 3 no such name, 4 busy or timed out,\n" +
    "5 unreachable, 6 failed verification, 7 not allowed, 8 local disk.",
};
