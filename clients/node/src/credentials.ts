/** How a client proves itself to a server, and checks who answers. */
import { lstatSync, readFileSync } from "node:fs";
import * as grpc from "@grpc/grpc-js";

export const usualRunFolder = () => `/dev/shm/warmside-${process.geteuid?.()}`;

const read = (file?: string) => (file ? readFileSync(file) : undefined);

export const usualToken = () => process.env.WARMSIDE_TOKEN || read(process.env.WARMSIDE_TOKEN_FILE)?.toString().trim();

export function usualCredentials(): grpc.ChannelCredentials {
  const { WARMSIDE_TLS_CA: ca, WARMSIDE_TLS_CERT: cert, WARMSIDE_TLS_KEY: key } = process.env;
  if (!(ca || cert || key)) return grpc.credentials.createInsecure();
  return grpc.credentials.createSsl(ca === "system" ? undefined : read(ca), read(key), read(cert));
}

/** The token that this user's `warmside up` has left for an IP address and port. Each start of `up` makes a new one. */
export function privateToken(target: string): string | undefined {
  const folder = `${usualRunFolder()}-tokens`;
  try {
    // Any user can make a folder of this name, with links to the secrets of this user.
    const status = lstatSync(folder);
    if (!status.isDirectory() || status.mode & 0o077 || status.uid !== process.geteuid?.()) return undefined;
    return readFileSync(`${folder}/${target}`, "latin1");
  } catch {
    return undefined; // Most servers have no such file.
  }
}

/** Takes localhost to mean 127.0.0.1, so that a private token cannot go to another user on [::1]. */
export const withoutLocalhost = (target: string) => target.replace(/^localhost:/i, "127.0.0.1:");
