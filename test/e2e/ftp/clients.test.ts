import assert from "node:assert/strict";
import fs from "node:fs";
import { Client } from "basic-ftp";
import { RECORDS_BASE } from "../../../src/lib/volume/table/record-log.ts";
import { makeCertificates } from "../../support/certificates.ts";
import { ftpServer } from "../../support/ftp.ts";
import { assertExit, assertFile, bytesOf, Lab, MiB, PROJECT } from "../../support/lab.ts";
import { testWith } from "../../support/needs.ts";

const BYTES = bytesOf(4 * MiB + 3);
const TREE = {
  "top.bin": BYTES,
  ".dot": "dot",
  "sub/with space.txt": "a\r\nb\n",
  "sub/deep/naïve 'q'.txt": "deep",
  "sub/empty": "",
};

function start(lab, commandLine, options = {}) {
  const noProxy = { no_proxy: "*", NO_PROXY: "*", ftp_proxy: "" };
  return lab.spawn(commandLine, { ...options, env: { HOME: lab.root, LC_ALL: "C.UTF-8", ...noProxy } });
}

async function run(lab, ...commandLine) {
  const done = await start(lab, commandLine).done;
  assertExit(done, 0);
  return done;
}

function makeTree(lab) {
  const folder = lab.folder();
  for (const [name, content] of Object.entries(TREE))
    lab.put(folder, name, content, { mtime: 1_600_000_000 });
  return folder;
}

function assertTree(folder) {
  const files = fs
    .readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((each) => each.isFile() && each.name !== RECORDS_BASE);
  assert.equal(files.length, Object.keys(TREE).length);
  for (const [name, content] of Object.entries(TREE)) assertFile(`${folder}/${name}`, content);
}

/** A test that runs once in the clear and once over TLS. */
function bothWays(name, programs, body) {
  for (const secure of [false, true]) {
    testWith(...programs, ...(secure ? ["openssl"] : []))(
      `${name}${secure ? ", over TLS" : ""}`,
      async () => {
        await using lab = new Lab();
        const { ca, flags } = secure ? makeCertificates(lab) : { flags: [] };
        const server = await ftpServer(lab, { large: bytesOf(24 * MiB) }, flags);
        await body({ lab, server, ca, url: `ftp://ada:pw-ada@127.0.0.1:${server.ftpPort}` });
      },
    );
  }
}

const curlWith = (ca) => ["curl", "-sS", ...(ca ? ["--ssl-reqd", "--cacert", ca] : [])];

bothWays("curl: passive, active, and resuming both ways", ["curl"], async ({ lab, server, ca, url }) => {
  const curl = (...args) => run(lab, ...curlWith(ca), ...args);
  const source = lab.put(lab.root, "source", BYTES);
  const active = ["-P", "127.0.0.1"];
  // curl 7.87 and 7.88 forget TLS on an active data connection. The ftplib test covers that case.
  const modes = [[], ["--disable-epsv"], ...(ca ? [] : [active, [...active, "--disable-eprt"]])];
  for (const [index, mode] of modes.entries()) {
    await curl(...mode, "--ftp-create-dirs", "-T", source, `${url}/in/${index}`);
    assertFile(server.path(`in/${index}`), BYTES);
    assert.ok((await curl(...mode, `${url}/in/${index}`)).bytes.equals(BYTES));
  }
  assert.equal((await curl("-l", `${url}/in/`)).stdout, modes.map((_, index) => `${index}\n`).join(""));
  assert.ok((await curl("-r", "5-9", `${url}/in/0`)).bytes.equals(BYTES.subarray(5, 10)));

  lab.put(lab.out, "resumed", BYTES.subarray(0, 1000));
  await curl("-C", "-", "-o", "resumed", `${url}/in/0`);
  lab.assertOut("resumed", BYTES);

  const killed = start(lab, [...curlWith(ca), "--limit-rate", "500K", "-T", source, `${url}/cut`]);
  await server.holds(200_000);
  await killed.kill();
  assert.equal((await server.logged({ event: "transfer", name: "cut" })).completed, false);
  assert.ok(!fs.existsSync(server.path("cut")));
  await curl("-C", "-", "-T", source, `${url}/cut`);
  assertFile(server.path("cut"), BYTES);
  const rest = await server.logged({ event: "transfer", name: "cut", completed: true });
  assert.ok(rest.bytes <= BYTES.length - 200_000);
});

testWith("wget")("wget -r", async () => {
  await using lab = new Lab();
  const server = await ftpServer(lab, TREE);
  await run(lab, "wget", "-q", "-r", "-nH", `ftp://reader:pw-reader@127.0.0.1:${server.ftpPort}/`);
  assertTree(lab.out);
});

bothWays("lftp mirror, both ways", ["lftp"], async ({ lab, server, ca, url }) => {
  const secure = ca ? `set ftp:ssl-force yes; set ssl:ca-file ${ca}; set ssl:check-hostname no;` : "";
  const lftp = (script) => run(lab, "lftp", "-c", `set net:max-retries 1; ${secure} open ${url}; ${script}`);
  const source = makeTree(lab);
  const modes = { "top.bin": 0o755, ".dot": 0o600, "sub/empty": 0o644, "sub/deep": 0o700 };
  for (const [name, mode] of Object.entries(modes)) fs.chmodSync(`${source}/${name}`, mode);
  await lftp(`mirror -R --parallel=3 ${source} up`);
  assertTree(server.path("up"));
  assert.equal(Math.round(fs.statSync(server.path("up/top.bin")).mtimeMs), 1_600_000_000_000);
  await lftp("mirror up down");
  assertTree(`${lab.out}/down`);
  for (const copy of [server.path("up"), `${lab.out}/down`]) {
    for (const [name, mode] of Object.entries(modes))
      assert.equal(fs.statSync(`${copy}/${name}`).mode & 0o777, mode, `${copy}/${name}`);
  }
  if (!ca) {
    await lab.ok(["fetch", "up/top.bin"]);
    assert.equal(fs.statSync(`${lab.out}/top.bin`).mode & 0o777, 0o755);
  }
  fs.rmSync(`${source}/sub`, { recursive: true });
  await lftp(`mirror -R --delete ${source} up`);
  assert.deepEqual(await lab.names("up/"), ["up/.dot", "up/top.bin"]);
});

bothWays("rclone copy and check", ["rclone"], async ({ lab, server, ca }) => {
  const password = (await run(lab, "rclone", "obscure", "pw-ada")).stdout.trim();
  const remote = [
    "--ftp-host=127.0.0.1",
    `--ftp-port=${server.ftpPort}`,
    "--ftp-user=ada",
    `--ftp-pass=${password}`,
  ];
  const secure = ca ? ["--ftp-explicit-tls", "--ftp-no-check-certificate"] : [];
  const once = ["--retries=1", "--low-level-retries=1"];
  const rclone = (...args) => run(lab, "rclone", ...args, ...remote, ...secure, ...once);
  const source = makeTree(lab);
  await rclone("copy", source, ":ftp:up");
  assertTree(server.path("up"));
  assert.match((await rclone("check", "--download", source, ":ftp:up")).stderr, /5 matching files/);
  await rclone("copy", ":ftp:up", "down");
  assertTree(`${lab.out}/down`);
});

bothWays("Python's ftplib", ["python3"], async ({ lab, server, ca }) => {
  const script = `${PROJECT}/test/support/ftplib_client.py`;
  const { stdout } = await run(lab, Bun.which("python3"), script, `${server.ftpPort}`, ...(ca ? [ca] : []));
  assert.equal(stdout, ca ? "resumed 32 of 32\n" : "resumed 0 of 0\n");
  assert.deepEqual(await lab.names(), ["large"]);
});

bothWays("basic-ftp", [], async ({ lab, server, ca }) => {
  const client = new Client();
  lab.defer(() => client.close());
  const secure = ca && { secure: true, secureOptions: { ca: fs.readFileSync(ca) } };
  await client.access({
    host: "127.0.0.1",
    port: server.ftpPort,
    user: "ada",
    password: "pw-ada",
    ...secure,
  });
  await client.uploadFromDir(makeTree(lab), "up");
  assertTree(server.path("up"));
  await client.downloadToDir(`${lab.out}/down`, "up");
  assertTree(`${lab.out}/down`);
  assert.equal(await client.size("up/top.bin"), BYTES.length);
  // An empty upload races with its TLS handshake.
  for (let again = 0; again < 60; again++) await client.uploadFrom(`${lab.out}/down/sub/empty`, "up/empty");
  await client.removeDir("up");
  assert.deepEqual(await lab.names(), ["large"]);
});
