import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import net from "node:net";
import tls from "node:tls";
import { eventually } from "./process.ts";

export const USERS = ["ada:pw-ada:rw", "ben:pw-ben:rw", "reader:pw-reader:ro", "boss:pw-boss:admin"];

/** A file server with its FTP door open and the logins above. */
export async function ftpServer(lab, files = {}, args = [], { writable = true, ...options } = {}) {
  const logins = USERS.flatMap((user) => ["--user", user]);
  const flags = ["--ftp-port", 0, ...logins, ...(writable ? ["--writable"] : []), ...args];
  const server = await lab.fs(files, flags, options);
  server.ftpPort = await server.portOf("ftp");
  server.path = (name) => `${server.folder}/${name}`;
  server.partials = () => fs.readdirSync(server.folder).filter((name) => name.endsWith(".upload"));
  /** Resolves when an upload into the top folder has that many bytes on the disk. */
  server.holds = (bytes) =>
    eventually(() =>
      server
        .partials()
        .some((name) => fs.statSync(server.path(name), { throwIfNoEntry: false })?.size >= bytes),
    );
  /** Has the greeting behind it. */
  server.connect = async (host = "127.0.0.1") => {
    const client = new FtpClient(lab, server.ftpPort, host);
    await client.expect(220);
    return client;
  };
  /** Logged in, in binary mode. */
  server.login = async (name = "ada", host = undefined) => {
    const client = await server.connect(host);
    await client.login(name);
    await client.ask("TYPE I", 200);
    return client;
  };
  return server;
}

/** All that arrives until the socket's end. Rejects if it is reset. */
export function readAll(socket) {
  // An empty stream ends without being read.
  if (socket.readableEnded) return Promise.resolve(Buffer.alloc(0));
  return new Promise((resolve, reject) => {
    const chunks = [];
    socket.on("data", (chunk) => chunks.push(chunk)).on("error", reject);
    socket.on("end", () => resolve(Buffer.concat(chunks)));
  });
}

export function closed(socket) {
  return socket.destroyed
    ? Promise.resolve()
    : new Promise((resolve) => socket.resume().on("close", resolve));
}

/** An FTP client that sends exactly what a test says. */
export class FtpClient {
  #lab;
  #text = "";
  #wake = () => {};
  #isClosed = false;

  constructor(lab, port, host) {
    this.#lab = lab;
    this.host = host;
    this.#use(this.#dial(port));
  }

  #dial(port, options = {}) {
    const socket = net.connect({ host: this.host, port, noDelay: true, ...options }).on("error", () => {});
    this.#lab.defer(() => socket.destroy());
    return socket;
  }

  #use(socket) {
    this.socket = socket;
    socket.on("error", () => {});
    socket.on("data", (chunk) => {
      this.#text += chunk.toString("latin1");
      this.#wake();
    });
    socket.on("close", () => {
      this.#isClosed = true;
      this.#wake();
    });
  }

  send(...lines) {
    this.socket.write(lines.map((line) => `${line}\r\n`).join(""));
  }

  /** The next reply, or nothing once the server has closed. */
  async reply() {
    for (;;) {
      const [raw, code] = /^(\d{3})(?: .*|-.*\r\n(?:.*\r\n)*?\1 .*)\r\n/.exec(this.#text) ?? [];
      if (raw) {
        this.#text = this.#text.slice(raw.length);
        const text = Buffer.from(raw, "latin1").toString().slice(0, -2);
        return { code: Number(code), text, lines: text.split("\r\n") };
      }
      if (this.#isClosed) return assert.equal(this.#text, "", "no half reply is left");
      await new Promise((resolve) => {
        this.#wake = resolve;
      });
    }
  }

  /** The next replies must have these codes. Returns the last. */
  async expect(...codes) {
    let reply;
    for (const code of codes) {
      reply = await this.reply();
      assert.equal(reply?.code, code, `${code} was due, not: ${reply?.text}`);
    }
    return reply;
  }

  async expectClose() {
    assert.equal(await this.reply(), undefined);
  }

  async ask(line, code) {
    this.send(line);
    const reply = await this.reply();
    assert.equal(reply?.code, code, `${line.slice(0, 80)} got: ${reply?.text}`);
    return reply;
  }

  /** Each of `[line, code]` in turn. */
  async script(...steps) {
    for (const [line, code] of steps) await this.ask(line, code);
  }

  async login(name) {
    await this.script([`USER ${name}`, 331], [`PASS pw-${name}`, 230]);
  }

  async secure(ca, options = {}) {
    this.socket.removeAllListeners("data");
    const secured = tls.connect({ socket: this.socket, ca, servername: "localhost", ...options });
    this.#use(secured);
    await once(secured, "secureConnect");
  }

  async passivePort() {
    return Number(/\(\|\|\|(\d+)\|\)/.exec((await this.ask("EPSV", 229)).text)[1]);
  }

  async dial(port, options) {
    const socket = this.#dial(port, options);
    await once(socket, "connect");
    return socket;
  }

  /** A data connection, opened before its command. */
  async data() {
    return this.dial(await this.passivePort());
  }

  /** Gets as far as the 150, and returns the data connection. */
  async begin(line) {
    const data = await this.data();
    await this.ask(line, 150);
    return data;
  }

  async download(line) {
    const bytes = await readAll(await this.begin(line));
    await this.expect(226);
    return bytes;
  }

  async rows(line) {
    return (await this.download(line)).toString().split("\r\n").slice(0, -1);
  }

  async upload(line, bytes) {
    (await this.begin(line)).end(bytes);
    return this.expect(226);
  }

  /** A command with a data port, which is refused. */
  async refused(line, code) {
    await this.passivePort();
    return this.ask(line, code);
  }
}

/** A data port of the client's own, for active mode. */
export async function activePort(lab, host = "127.0.0.1") {
  const server = net.createServer().listen(0, host);
  lab.defer(() => server.close());
  await once(server, "listening");
  const { port } = server.address();
  const active = { port, calls: 0, argument: `${host.replaceAll(".", ",")},${port >> 8},${port & 255}` };
  server.on("connection", (socket) => {
    active.calls++;
    socket.on("error", () => {});
    lab.defer(() => socket.destroy());
  });
  active.next = async () => (await once(server, "connection"))[0];
  return active;
}
