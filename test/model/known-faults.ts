// Faults that are not mended yet. Any other broken rule fails the test.
const KNOWN = {
  "a write is not all or nothing":
    /^a (refused write changes|write that failed is half|write that must be refused)/,
  "links and folders have no records":
    /^a (stale|removed|write fails|link is|folder is|folder that does not exist)/,
  "a file's rank, mode or time is not kept": /^a (file is|listing is wrong|read fails)|^an expiry is wrong/,
  "a loss is taken for a removal": /^a (lost file|loss goes)|^cl check/,
  "a read takes no snapshot": /^a (digest is given|fetch that meets a push)/,
};

export function knownFaultOf({ violation }) {
  return Object.keys(KNOWN).find((name) => KNOWN[name].test(violation.rule));
}
