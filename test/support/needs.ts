import { test } from "bun:test";

const PATH = `${process.env.PATH}:/usr/sbin:/sbin`;

export function findProgram(name) {
  return Bun.which(name, { PATH });
}

/** `test`, unless something is missing: then the test is skipped with the reason, or fails under CI. */
export function testUnless(missing) {
  if (!missing) return test;
  return (name) => {
    if (!process.env.CI) return test.skip(`${name} (needs ${missing})`, () => {});
    return test(name, () => {
      throw new Error(`This test needs ${missing}.`);
    });
  };
}

export const onLinux = testUnless(process.platform !== "linux" && "Linux");

export function testWith(...programs) {
  return testUnless(programs.filter((name) => !findProgram(name)).join(" and "));
}

/** Root may read everything, so it must give that right up to meet a file that cannot be read. */
export const WITHOUT_PRIVILEGE =
  process.getuid() === 0 ? ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] : [];
