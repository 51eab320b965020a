import assert from "node:assert/strict";
import net from "node:net";
import { eventually } from "./process.ts";

async function withHttp(server) {
  server.httpPort = await server.portOf("http");
  server.url = `http://127.0.0.1:${server.httpPort}`;
  return server;
}

export async function startDoor(lab, files, args = [], options = {}) {
  return withHttp(await lab.fs(files, ["--http-port", 0, ...args], options));
}

export async function startGateway(lab, args = [], options = {}) {
  return withHttp(await lab.dfr(["--http-port", 0, ...args], options));
}

/** A running curl that reads no configuration and uses no proxy. */
export function curl(lab, args, options) {
  return lab.spawn(["curl", "-q", "-sS", "--noproxy", "*", ...args.map(String)], options);
}

export function pathOf(name) {
  return `/files/${name.split("/").map(encodeURIComponent).join("/")}`;
}

export function basic(user, password) {
  return { Authorization: `Basic ${Buffer.from(`${user}:${password}`).toString("base64")}` };
}

export function bearer(token) {
  return { Authorization: `Bearer ${token}` };
}

/** A connection that sends exactly what it is told to, and can stop reading. */
export class RawHttp {
  received = 0;
  closed = false;
  #chunks = [];

  constructor(lab, port, options = {}) {
    this.socket = net.connect({ port, host: "127.0.0.1", ...options });
    lab.defer(() => this.socket.destroy());
    this.socket.on("error", () => {});
    this.socket.on("data", (chunk) => {
      this.#chunks.push(chunk);
      this.received += chunk.length;
    });
    this.connected = new Promise((resolve) => this.socket.once("connect", resolve));
    this.whenClosed = new Promise((resolve) => this.socket.on("close", resolve)).then(() => {
      this.closed = true;
      return this;
    });
  }

  send(target, { method = "GET", body, ...headers } = {}) {
    const length = body !== undefined && { "Content-Length": Buffer.byteLength(body) };
    const lines = Object.entries({ Host: "127.0.0.1", ...length, ...headers }).map((pair) => pair.join(": "));
    this.socket.write(`${method} ${target} HTTP/1.1\r\n${lines.join("\r\n")}\r\n\r\n`);
    if (body?.length) this.socket.write(body);
    return this;
  }

  get bytes() {
    return Buffer.concat(this.#chunks);
  }

  /** The first response, with all that has come after its head. */
  get response() {
    const { bytes } = this;
    const end = bytes.indexOf("\r\n\r\n");
    const [first, ...lines] = bytes.toString("latin1", 0, Math.max(0, end)).split("\r\n");
    const pairs = lines.map((line) => /^([^:]+): *(.*)$/.exec(line).slice(1));
    const body = bytes.subarray(end + 4);
    return {
      status: Number(first.split(" ")[1]),
      headers: Object.fromEntries(pairs.map(([name, value]) => [name.toLowerCase(), value])),
      body,
      get text() {
        return body.toString();
      },
    };
  }
}

/** One request on a connection of its own. `request` holds headers, and may hold `method` and `body`. */
export async function ask(lab, server, target, request = {}) {
  const raw = new RawHttp(lab, server.httpPort).send(target, { Connection: "close", ...request });
  return (await raw.whenClosed).response;
}

/** Starts a download and stops reading it. The file must be larger than the system's buffers. */
export async function stall(lab, server, target, request) {
  const raw = new RawHttp(lab, server.httpPort).send(target, { Connection: "close", ...request });
  await new Promise((resolve) => raw.socket.once("data", resolve));
  raw.socket.pause();
  assert.equal(raw.response.status, 200);
  return raw;
}

/** `/metrics`, checked against the text format, as values by series. */
export async function metricsOf(lab, server, request) {
  const { status, headers, text } = await ask(lab, server, "/metrics", request);
  assert.equal(status, 200, text);
  assert.match(headers["content-type"], /^text\/plain; version=0\.0\.4/);
  assert.ok(text.endsWith("\n"));
  const values = {};
  for (const line of text.split("\n").filter((each) => each !== "" && !each.startsWith("#"))) {
    const sample = /^(([a-z_]+)(?:\{[a-z]+="\w+"(?:,[a-z]+="\w+")*\})?) (\d+(?:\.\d+)?)$/.exec(line);
    assert.ok(sample, line);
    assert.match(text, new RegExp(`^# HELP ${sample[2]} .+\n# TYPE ${sample[2]} (counter|gauge)$`, "m"));
    assert.equal(values[sample[1]], undefined, `${sample[1]} comes once`);
    values[sample[1]] = Number(sample[3]);
  }
  return values;
}

export function untilMetric(lab, server, series, value, request) {
  return eventually(
    async () => (await metricsOf(lab, server, request))[series] === value,
    `${series} is ${value}`,
  );
}
