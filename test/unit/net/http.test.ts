import { test } from "bun:test";
import assert from "node:assert/strict";
import fc from "fast-check";
import { checkLink, signLink } from "../../../src/lib/auth/signed-links.ts";
import { Tokens } from "../../../src/lib/auth/tokens.ts";
import { baseName, nameFault } from "../../../src/lib/core/names.ts";
import { systemClock } from "../../../src/lib/core/time.ts";
import { MemberSlots } from "../../../src/lib/directory/gateway/member-slots.ts";
import { takeSlot } from "../../../src/lib/directory/gateway/slot-choice.ts";
import { dispositionOf, parseRange, planFile } from "../../../src/lib/net/http/file-plan.ts";
import { nameInPath, parseTarget, pathOfName } from "../../../src/lib/net/http/target.ts";
import { MemoryStore } from "../../../src/lib/repository/memory/memory-store.ts";

const SEEDED = { seed: 4, numRuns: 500 };
const names = fc
  .string({
    unit: fc.oneof(fc.constantFrom(..."/%25#?+ \\\"';\r\n."), fc.string({ unit: "binary", maxLength: 1 })),
  })
  .filter((name) => nameFault(name) === undefined);

test("any name comes back from its path, also after a client has tidied the URL", () => {
  const check = (name) => {
    const { pathname, search } = new URL(`http://hub${pathOfName(name)}?wait=1`);
    assert.equal(nameInPath(parseTarget(pathname + search).path), name);
  };
  fc.assert(fc.property(names, check), SEEDED);
});

test("any name makes a Content-Disposition with no control character, that gives the name back", () => {
  const check = (name) => {
    const [, plain, exact] =
      /^attachment; filename="([ !#-[\]-~\x80-\xff]+)"(?:; filename\*=UTF-8''([\w.~%-]+))?$/.exec(
        dispositionOf(name),
      );
    assert.equal(exact ? decodeURIComponent(exact) : plain, baseName(name));
    assert.doesNotMatch(Buffer.from(plain, "latin1").toString(), /\p{Cc}/u);
  };
  fc.assert(fc.property(names, check), SEEDED);
});

test("ranges are clamped, refused or ignored", () => {
  for (const [header, size, expected] of [
    ["bytes=0-0", 10, { start: 0, end: 1 }],
    ["bytes=9-", 10, { start: 9, end: 10 }],
    ["BYTES=2-99999999999999999999999", 10, { start: 2, end: 10 }],
    ["bytes=-3", 10, { start: 7, end: 10 }],
    ["bytes=-30", 10, { start: 0, end: 10 }],
    ["bytes=5000000000-", 5_000_000_001, { start: 5_000_000_000, end: 5_000_000_001 }],
    ["bytes=10-", 10, "unsatisfiable"],
    ["bytes=0-", 0, "unsatisfiable"],
    ["bytes=-0", 10, "unsatisfiable"],
    ...["bytes=5-2", "bytes=-", "bytes=0-1,4-5", "lines=0-1", "bytes=1e3-", ""].map((text) => [
      text,
      10,
      undefined,
    ]),
    ["bytes=-1", 0, undefined],
  ]) {
    assert.deepEqual(parseRange(header, size), expected, `${header} of ${size}`);
  }
});

test("a tag from before the hash was known still resumes, and a date or a weak tag never does", () => {
  const file = { size: 10, mtimeMs: 0, version: "v1", sha256: "ab".repeat(32) };
  const status = (ifRange) =>
    planFile((key) => ({ range: "bytes=1-", "if-range": ifRange })[key], "a", file).status;
  const validators = ['"v1"', `"${file.sha256}"`, 'W/"v1"', new Date(0).toUTCString(), "*"];
  assert.deepEqual(validators.map(status), [206, 206, 200, 200, 200]);
});

test("the media type comes from the extension alone", () => {
  const typeOf = (name) => planFile(() => {}, name, { size: 1 }).headers["Content-Type"];
  assert.equal(typeOf("d/a.JSON"), "application/json");
  for (const name of ["html", "a.html/b", "a.constructor", "a.__proto__"]) {
    assert.equal(typeOf(name), "application/octet-stream", name);
  }
});

test("a link is good for one name, until one time, under one token", () => {
  const tokens = new Tokens({ token: "one" });
  const query = signLink(tokens, "a", 60_000);
  assert.equal(checkLink(tokens, "a", query, 60_000), "good");
  assert.equal(checkLink(tokens, "a", query, 60_001), "expired");
  assert.equal(checkLink(tokens, "b", query, 0), "wrong");
  assert.equal(checkLink(tokens, "a", { ...query, expires: "61" }, 0), "wrong");
  assert.equal(checkLink(new Tokens({ token: "two" }), "a", query, 0), "wrong");
  assert.equal(checkLink(new Tokens({}), "a", { expires: "60", signature: "" }, 0), "wrong");
});

test("gateway requests to a store that answers late keep their order, and never overlap their calls", async () => {
  const store = new MemoryStore({ clock: systemClock });
  const late = (member, state = { busy: false }) =>
    new Proxy(member, {
      get: (_, method) => async (argument) => {
        assert.ok(!state.busy, `${String(method)} overlaps another call`);
        state.busy = true;
        const result = member[method](argument);
        await Bun.sleep(1);
        state.busy = false;
        return result;
      },
    });
  const lateStore = { join: (events) => late(store.join(events)) };
  const order = [];
  const visits = [0, 1, 2, 3, 4].map(async (number) => {
    const slots = new MemberSlots(lateStore);
    await takeSlot(
      slots,
      { name: "a" },
      { deadline: () => Number.POSITIVE_INFINITY, signal: new AbortController().signal },
    );
    order.push(number);
    await slots.close();
  });
  while (store.status().queued < 5) await Bun.sleep(1);
  store.join({}).add({ name: "a", host: "north", port: 1, maxClients: 1 });
  await Promise.all(visits);
  assert.deepEqual(order, [0, 1, 2, 3, 4]);
  assert.equal(store.status().slotsInUse, 0);
});
