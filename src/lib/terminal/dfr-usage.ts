import { DIRECTORY_PORT } from "../codec/address.ts";
import { DEFAULT_MEMBER_LIMITS } from "../repository/store.ts";
import { defaulted, type Usage } from "./flags.ts";
import { SERVER_FLAGS } from "./server.ts";
import * as values from "./values.ts";

const flags = {
  host: defaulted("HOST", values.host, "Listen here; 0.0.0.0 or :: for every address", {
    fallback: "127.0.0.1",
  }),
  port: defaulted("N", values.port, "The port for fs and cl", { fallback: `${DIRECTORY_PORT}` }),
  ...SERVER_FLAGS,
  "max-waits": defaulted("N", values.count, "Waits on one connection", {
    fallback: `${DEFAULT_MEMBER_LIMITS.waits}`,
  }),
  "max-slots": defaulted("N", values.count, "Slots on one connection", {
    fallback: `${DEFAULT_MEMBER_LIMITS.slots}`,
  }),
  "max-names": defaulted("N", values.count, "Names on one connection", {
    fallback: `${DEFAULT_MEMBER_LIMITS.names}`,
  }),
};

export const DFR_USAGE: Usage<typeof flags> = {
  command: "dfr",
  operands: "",
  summary:
    "The DFR directory: knows which server has which file, hands out slots, and wakes waiting clients.",
  flags,
  environment: "all",
  examples: [
    ["dfr", "For this machine alone"],
    ["DFR_TOKEN=secret dfr --host 0.0.0.0", "For every machine that knows the token"],
  ],
};
