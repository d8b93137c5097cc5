/** How a client proves itself to a server, and checks who answers. */
import { lstatSync, readFileSync } from "node:fs";
import * as grpc from "@grpc/grpc-js";
import { InvalidArgument } from "./errors.js";

export const usualRunFolder = () => `/dev/shm/warmside-${process.geteuid?.()}`;

/** Reads the file that a variable names. Its error leaves the name out, which may be the secret itself. */
function fileIn(variable: string): Buffer | undefined {
  const file = process.env[variable];
  try {
    return file ? readFileSync(file) : undefined;
  } catch (error) {
    throw new InvalidArgument(`cannot read the file that $${variable} names: ${(error as NodeJS.ErrnoException).code}`);
  }
}

export function findToken(given?: string): string | undefined {
  const token = given || process.env.WARMSIDE_TOKEN || fileIn("WARMSIDE_TOKEN_FILE")?.toString().trim();
  // The error of grpc-js would quote it.
  if (token && /[^ -~]/.test(token)) throw new InvalidArgument("a token is one line of printable ASCII");
  return token;
}

export function usualCredentials(): grpc.ChannelCredentials {
  const { WARMSIDE_TLS_CA: ca, WARMSIDE_TLS_CERT: cert, WARMSIDE_TLS_KEY: key } = process.env;
  if (!(ca || cert || key)) return grpc.credentials.createInsecure();
  if (!cert !== !key) throw new InvalidArgument("set both WARMSIDE_TLS_CERT and WARMSIDE_TLS_KEY, or neither");
  const authority = ca === "system" ? undefined : fileIn("WARMSIDE_TLS_CA");
  return grpc.credentials.createSsl(authority, fileIn("WARMSIDE_TLS_KEY"), fileIn("WARMSIDE_TLS_CERT"));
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
