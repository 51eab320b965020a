import assert from "node:assert/strict";
import { createCipheriv, createHash, randomInt } from "node:crypto";
import fs from "node:fs";
import net from "node:net";
import os from "node:os";
import path from "node:path";
import { DfrClient } from "../../src/lib/client/index.ts";
import { Command } from "../../src/lib/codec/native/codes.ts";
import { ListReply } from "../../src/lib/codec/native/directory-messages.ts";
import { needsIndex } from "../../src/lib/codec/native/file-index.ts";
import { parseDirectories } from "../../src/lib/core/address.ts";
import { Connection } from "../../src/lib/net/native/connection.ts";
import { Directories } from "../../src/lib/net/native/directories.ts";
import { readIndexPage } from "../../src/lib/transfer/delta/remote-index.ts";
import { RECORDS_BASE } from "../../src/lib/volume/table/record-log.ts";
import { eventually, Running } from "./process.ts";

export const PROJECT = path.resolve(import.meta.dir, "../..");
export const KiB = 1024;
export const MiB = 1024 * KiB;

export const DENO = path.join(PROJECT, "node_modules/deno/deno");
export const COMPILED = { name: "compiled", command: (program) => [path.join(PROJECT, "dist", program)] };
export const ON_DENO = {
  name: "Deno",
  command: (program) => [DENO, "run", "-A", path.join(PROJECT, "src", `${program}.ts`)],
};
export const RUNTIMES = [COMPILED, ON_DENO];

/** The same bytes for the same seed, and no two pieces alike. */
export function bytesOf(size, seed = 0) {
  const key = createHash("sha256").update(String(seed)).digest();
  return createCipheriv("aes-256-ctr", key, Buffer.alloc(16)).update(Buffer.alloc(size));
}

export function sha256(bytes) {
  return createHash("sha256").update(bytes).digest("hex");
}

export function assertFile(file, expected) {
  const actual = fs.readFileSync(file);
  assert.equal(actual.length, Buffer.byteLength(expected), `the size of ${file}`);
  assert.ok(actual.equals(Buffer.from(expected)), `the bytes of ${file}`);
}

/** The names in a served folder, without the server's records. */
export function namesIn(folder, options) {
  return fs.readdirSync(folder, options).filter((name) => name !== RECORDS_BASE);
}

export function assertExit(run, code, message) {
  assert.equal(run.code, code, `exit ${run.code}, not ${code}: ${run.stderr}`);
  if (message) assert.match(run.stderr, message);
  assert.doesNotMatch(run.stderr, /^\s+at .*:\d+/m, "no stack trace");
}

/**
 * For a port that must be known before its server starts. It lies below the range from which the
 * system picks ports, so that the test files that run beside this one do not take it meanwhile.
 */
export async function freePort() {
  for (;;) {
    const port = randomInt(12_000, 32_000);
    const server = net.createServer();
    const isFree = await new Promise((resolve, reject) => {
      server.on("error", (error) => (error.code === "EADDRINUSE" ? resolve(false) : reject(error)));
      server.listen(port, "127.0.0.1", () => server.close(() => resolve(true)));
    });
    if (isFree) return port;
  }
}

export function isListening(port) {
  return new Promise((resolve) => {
    const socket = net.connect({ port, host: "127.0.0.1" });
    socket.on("error", () => resolve(false));
    socket.on("connect", () => resolve(socket.destroy() !== undefined));
  });
}

/** A scratch folder and the programs started in it. `await using` stops and removes them all. */
export class Lab {
  /** The first directory started; the others use it unless told otherwise. */
  directory = undefined;
  logFormat = "json";
  #cleanups = [];
  #servers = [];
  #serial = 0;

  constructor(runtime = COMPILED, env = {}, parent = os.tmpdir()) {
    this.root = fs.realpathSync(fs.mkdtempSync(path.join(parent, "dfr-test-")));
    // Some tests and peers run as another user.
    fs.chmodSync(this.root, 0o755);
    /** Where `cl` runs. */
    this.out = this.folder("out");
    this.runtime = runtime;
    const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("DFR_"));
    const denoCache = path.join(PROJECT, "node_modules/.cache/deno");
    this.env = {
      ...Object.fromEntries(inherited),
      XDG_CACHE_HOME: this.path("cache"),
      DENO_DIR: denoCache,
      DENO_NO_UPDATE_CHECK: "1",
      NO_COLOR: "1",
      ...env,
    };
  }

  path(...parts) {
    return path.join(this.root, ...parts);
  }

  folder(name = `folder-${++this.#serial}`) {
    fs.mkdirSync(this.path(name), { recursive: true });
    return this.path(name);
  }

  defer(cleanup) {
    this.#cleanups.push(cleanup);
  }

  /** Any command line. It is killed, if need be, when the lab ends. */
  spawn(commandLine, { env, ...options } = {}) {
    const address = this.directory && { DFR_ADDR: this.directory.address };
    const running = new Running(commandLine, {
      cwd: this.out,
      ...options,
      env: { ...this.env, ...address, ...env },
    });
    this.defer(() => running.kill());
    return running;
  }

  /** `prefix` goes before the program, as for `prlimit`. */
  start(program, args, { runtime = this.runtime, prefix = [], ...options } = {}) {
    return this.spawn([...prefix, ...runtime.command(program), ...args.map(String)], options);
  }

  cl(args, options) {
    return this.start("cl", args, options).done;
  }

  /** Runs `cl`, and fails unless it exits 0. */
  async ok(args, options) {
    const run = await this.cl(args, options);
    assertExit(run, 0);
    return run;
  }

  async #server(program, args, options) {
    const server = this.start(program, ["--port", 0, "--log-format", this.logFormat, ...args], options);
    this.#servers.push(server);
    server.portOf = async (door) => {
      const suffix = door === "native" ? "" : ` for ${door.toUpperCase()}`;
      return Number((await server.said(new RegExp(`Listening on \\S+:(\\d+)${suffix}\\.`)))[1]);
    };
    server.port = await server.portOf("native");
    server.address = `127.0.0.1:${server.port}`;
    return server;
  }

  async dfr(args = [], options = {}) {
    const directory = await this.#server("dfr", args, options);
    this.directory ??= directory;
    return directory;
  }

  /** Kills the directory, and starts a new one on its port. */
  async restartDfr(args = []) {
    await this.directory.kill();
    this.directory = await this.dfr([...args, "--port", this.directory.port]);
  }

  /** Serves `files` from a new folder, or from `folder`. Resolves when the directory has them all, hashed and indexed. */
  async fs(files = {}, args = [], { folder = this.folder(), ready = true, ...options } = {}) {
    for (const [name, content] of Object.entries(files)) this.put(folder, name, content);
    if (ready && !this.directory) await this.dfr();
    const server = await this.#server("fs", ["--settle", "50ms", ...args, folder], options);
    server.folder = folder;
    server.put = (name, content, attributes) => this.put(folder, name, content, attributes);
    if (!ready) return server;
    await server.said(/Registered \d+ file/);
    const names = new Set(Object.keys(files));
    const advertised =
      args.includes("--advertise") && /:(\d+)$/.exec(args[args.indexOf("--advertise") + 1])?.[1];
    await eventually(
      async () => (await this.#hashedOn(Number(advertised || server.port), names)) === names.size,
      "fs has hashed its files",
    );
    const large = Object.keys(files).filter((name) => needsIndex(Buffer.byteLength(files[name])));
    // Our connection could still hold a place when a test of limits begins to count.
    const lacksAuthority = args.includes("--tls-cert") && !this.env.DFR_TLS_CA;
    if (!lacksAuthority && !args.some((arg) => String(arg).startsWith("--max-connections")))
      await this.indexed(server, ...large);
    return server;
  }

  /** Resolves when the server has made the index of these files, and so has stopped reading them. */
  async indexed(server, ...names) {
    if (names.length === 0) return;
    const { token, ca } = this.#credentials;
    const connection = await Connection.open(
      { host: "127.0.0.1", port: server.port },
      { token, tls: ca && { ca } },
    );
    for (const name of names)
      await readIndexPage(connection, { name, section: "crcs", first: 0, wait: true });
    connection.close();
  }

  async #hashedOn(port, names) {
    const addresses = parseDirectories(this.directory.address);
    const connection = await new Directories({ addresses, ...this.#credentials }).connect();
    const isHashed = (place) => place.port === port && place.content?.sha256;
    let count = 0;
    let after;
    do {
      const page = await connection.call(Command.list, { after, locations: true }, ListReply);
      count += page.files.filter((file) => names.has(file.name) && file.locations.some(isHashed)).length;
      after = page.next;
    } while (after !== undefined);
    connection.close();
    return count;
  }

  get #credentials() {
    const { DFR_TOKEN, DFR_TLS_CA } = this.env;
    return { token: DFR_TOKEN, ca: DFR_TLS_CA && fs.readFileSync(DFR_TLS_CA, "utf8") };
  }

  /** The library, pointed at this lab's directory. */
  get client() {
    return new DfrClient({ directory: this.directory.address, ...this.#credentials });
  }

  /** Renames a whole file into place. */
  put(folder, name, content, { mtime, mode } = {}) {
    const draft = this.path(`draft-${++this.#serial}`);
    const target = path.join(folder, name);
    fs.writeFileSync(draft, content);
    if (mode !== undefined) fs.chmodSync(draft, mode);
    if (mtime !== undefined) fs.utimesSync(draft, mtime, mtime);
    fs.mkdirSync(path.dirname(target), { recursive: true });
    fs.renameSync(draft, target);
    return target;
  }

  names(prefix = "") {
    return Array.fromAsync(this.client.list(prefix), (file) => file.name);
  }

  /** Resolves with the listing of `name` once it passes `check`. By default: once it is hashed. */
  listed(name, check = (file) => file.sha256) {
    return eventually(async () => {
      const file = (await Array.fromAsync(this.client.list(name))).find((each) => each.name === name);
      return file && check(file) && file;
    }, `${name} is listed with ${check}`);
  }

  unlisted(name) {
    return eventually(async () => !(await this.names(name)).includes(name), `${name} is no longer listed`);
  }

  /** Resolves with the repository's status once it passes `check`. */
  status(check) {
    return eventually(async () => {
      const status = await this.client.status();
      return check(status) && status;
    }, `the status has ${check}`);
  }

  /** Resolves when a download into `folder` has `pieces` whole pieces on the disk. */
  downloaded(pieces, folder = this.out) {
    const bytes = (name) => fs.statSync(path.join(folder, name), { throwIfNoEntry: false })?.size;
    const isFarEnough = (name) => name.endsWith(".state") && bytes(name) >= 320 + 8 * pieces;
    return eventually(() => fs.readdirSync(folder).some(isFarEnough), `${pieces} pieces are on the disk`);
  }

  assertOut(name, expected) {
    assertFile(path.join(this.out, name), expected);
  }

  async [Symbol.asyncDispose]() {
    for (const cleanup of this.#cleanups.reverse()) await cleanup();
    fs.rmSync(this.root, { recursive: true, force: true });
    const faults = this.#servers.flatMap((server) => server.logs.filter((line) => line.event === "fault"));
    assert.deepEqual(faults, [], "no server met an unexpected fault");
  }
}
