// How curl reaches a name through each door and gateway.
import { LOGIN, TOKEN } from "./cluster.ts";

export const isGateway = (door) => door === "gateway" || door === "s3";

/** The address of `name`, and the flags that sign in. FTP has logins, and no tokens. */
export function reach({ gateways }, door, server, name, token) {
  if (door === "ftp") return ["-u", LOGIN, "--ftp-method", "nocwd", `ftp://${server.ftp}/${name}`];
  if (door !== "s3") {
    const address = door === "http" ? server.http : gateways.http;
    const signIn = ["--location-trusted", "-H", `Authorization: Bearer ${token?.token ?? TOKEN}`];
    return [...signIn, `http://${address}/files/${name}`];
  }
  const keys = token ? `${token.accessKeyId}:${token.secretAccessKey}` : `dfr:${TOKEN}`;
  const signing = ["--aws-sigv4", "aws:amz:us-east-1:s3", "-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"];
  return [...signing, "-u", keys, `http://${gateways.s3}/${name}`];
}

export function ftpCommands(server, ...commands) {
  return ["-u", LOGIN, ...commands.flatMap((command) => ["-Q", command]), "-I", `ftp://${server.ftp}/`];
}
