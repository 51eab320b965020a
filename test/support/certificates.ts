import { execFileSync } from "node:child_process";

/** A new authority, and a certificate from it. Needs openssl. Returns the paths, and a server's flags. */
export function makeCertificates(lab, names = "IP:127.0.0.1,IP:::1,DNS:localhost") {
  const cwd = lab.folder();
  const request = (...args) => {
    const common = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2".split(" ");
    execFileSync("openssl", [...common, ...args], { cwd, stdio: "pipe" });
  };
  request("-subj", "/CN=test authority", "-keyout", "ca.key", "-out", "ca.pem");
  const extensions = ["-addext", `subjectAltName=${names}`, "-addext", "basicConstraints=CA:FALSE"];
  request(
    "-subj",
    "/CN=test server",
    "-keyout",
    "key.pem",
    "-out",
    "cert.pem",
    "-CA",
    "ca.pem",
    "-CAkey",
    "ca.key",
    ...extensions,
  );
  const [ca, cert, key] = ["ca", "cert", "key"].map((name) => `${cwd}/${name}.pem`);
  return { ca, cert, key, flags: ["--tls-cert", cert, "--tls-key", key] };
}
