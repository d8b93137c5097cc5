import { existsSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import * as grpc from "@grpc/grpc-js";
import { findToken, privateToken, usualCredentials, usualRunFolder, withoutLocalhost } from "./credentials.js";
import {
  InvalidArgument,
  OutcomeUnknown,
  Overloaded,
  PathUnavailable,
  PermissionDenied,
  Unavailable,
  translate,
} from "./errors.js";
import { ValueServiceService as values, type SetRequest } from "./generated/warmside/v1/values.js";
import { Pipeline, type Kind } from "./pipeline.js";

export interface ConnectionOptions {
  /** A sidecar's run folder, or a server's HOST:PORT. Default: $WARMSIDE_ADDRESS, or else that of `warmside up`. */
  address?: string;
  /** For a server that needs one. Default: $WARMSIDE_TOKEN, or what is in $WARMSIDE_TOKEN_FILE, or else the private
   * token of this user's `warmside up` at that address. */
  token?: string;
  /** For a server with TLS: `credentials.createSsl(...)` of @grpc/grpc-js. Default: from $WARMSIDE_TLS_*.
   * With a sidecar's address, this and `token` are an error, because an app has the rights of its sidecar. */
  credentials?: grpc.ChannelCredentials;
  /** Seconds for each call. A write can wait one lease for a dead host. */
  timeout?: number;
}

/** One entry of a generated service definition. */
export interface Method<Request, Response> {
  path: string;
  requestSerialize(request: Request): Buffer;
  responseDeserialize(bytes: Buffer): Response;
}

export interface CallOptions {
  effect?: "read" | "repeatable write" | "write";
  seconds?: number;
  /** Seconds for which the request itself asks to wait. */
  wait?: number;
  /** The caller can do without the cache, so it gives a sidecar only a moment to start. */
  hasty?: boolean;
}

interface StreamOptions {
  silence?: number;
  signal?: AbortSignal;
  hasty?: boolean;
}

const MAX_MESSAGE_BYTES = 64 << 20;
const RESTART_MS = 1500;
const RETRY_MS = 100;
const WITHDRAWAL_WAIT_MS = 1000;
/** A firewall may forget a connection without a word. The answer to a ping may wait behind data on a slow network. */
const KEEPALIVE = {
  "grpc.keepalive_time_ms": 5000,
  "grpc.keepalive_timeout_ms": 15_000,
  "grpc.keepalive_permit_without_calls": 1,
};
const MAX_PIPELINED_BYTES = 64 << 10;
const PIPELINED = new Map<string, Kind>([
  [values.get.path, "get"],
  [values.set.path, "set"],
  [values.delete.path, "delete"],
]);
const HOST_AND_PORT = /^(\[[\da-f:.]+\]|[^\s:/@=]+):\d+$/i;
const URL_OR_LOGIN = /(?<!^unix):(\/\/|.*@)|password=/is;

function defaultRunFolder(): string {
  const folder = usualRunFolder();
  if (existsSync(folder) && statSync(folder).uid !== process.geteuid?.()) {
    throw new PermissionDenied(`the default run folder ${folder} belongs to another user; name another one`);
  }
  return folder;
}

/** Nothing for a server's address. */
function runFolderOf(address: string): string | undefined {
  if (HOST_AND_PORT.test(address)) return undefined;
  const isMalformedServer = address.includes(":") && !address.includes("/");
  if (isMalformedServer || URL_OR_LOGIN.test(address)) {
    throw new InvalidArgument("an address is a run folder or HOST:PORT, not a URL or a login"); // It may hold a password.
  }
  return resolve(address.replace(/^unix:(\/\/)?/, "").replace(/(sidecar|fast)\.sock$/, ""));
}

/** A large value has a call of its own, so that small calls do not wait behind it. */
function isSmall({ value = {} }: Partial<SetRequest>): boolean {
  return (value.data ?? value.text ?? value.json ?? value.jsonWithBytes ?? "").length <= MAX_PIPELINED_BYTES;
}

export class Connection {
  /** Unset for a server. */
  readonly runFolder?: string;
  readonly #address: string;
  readonly #client: grpc.Client;
  readonly #token: () => string | undefined;
  readonly #timeout: number;
  #pipeline?: Pipeline;

  constructor({ address, token, credentials, timeout = 10, ...unknown }: ConnectionOptions) {
    if ("tls" in unknown) throw new InvalidArgument("there is no option tls: give credentials from @grpc/grpc-js");
    this.#address = address || process.env.WARMSIDE_ADDRESS || defaultRunFolder();
    this.#timeout = timeout;
    const folder = (this.runFolder = runFolderOf(this.#address));
    const isSidecar = folder !== undefined; // The variables say how this host calls servers, so they are left to it.
    if (isSidecar && (token || credentials)) {
      throw new InvalidArgument(
        "an app has the rights of its sidecar, so token and credentials cannot be applied: " +
          "leave them out, or give a server's HOST:PORT as the address",
      );
    }
    token = isSidecar ? undefined : findToken(token);
    credentials ??= isSidecar ? grpc.credentials.createInsecure() : usualCredentials();
    const server = token ? this.#address : withoutLocalhost(this.#address);
    const target = folder ? `unix:${resolve(folder, "fast.sock")}` : server;
    this.#token = () => token || (isSidecar ? undefined : privateToken(server));
    const options = {
      "grpc.max_receive_message_length": MAX_MESSAGE_BYTES,
      "grpc.enable_http_proxy": 0,
      "grpc.initial_reconnect_backoff_ms": RETRY_MS,
      "grpc.max_reconnect_backoff_ms": 2 * RETRY_MS,
      ...(!isSidecar && KEEPALIVE),
      ...(server !== this.#address && { "grpc.ssl_target_name_override": "localhost" }),
    };
    this.#client = new grpc.Client(target, credentials, options);
  }

  /** Tries again through a restart, but retries a write that may have been applied only if that is safe.
   * A function is asked for the request just before each attempt. */
  async call<Request, Response>(
    method: Method<Request, Response>,
    request: Request | (() => Request),
    { effect = "write", seconds = this.#timeout, wait = 0, hasty = false }: CallOptions = {},
  ): Promise<Response> {
    const deadline = Date.now() + 1000 * (seconds + wait);
    let unknown: OutcomeUnknown | undefined;
    let isFirst = true;
    for (let lastTry = performance.now() + Math.max(RESTART_MS, 1000 * wait); ; await sleep(RETRY_MS)) {
      try {
        return await this.#attempt(method, request, deadline, effect !== "read");
      } catch (error) {
        // These refusals do not show whether an earlier attempt was applied.
        if (error instanceof Overloaded || error instanceof PermissionDenied) throw unknown ?? error;
        if (!(error instanceof Unavailable) || error instanceof PathUnavailable) throw error;
        if (error instanceof OutcomeUnknown) unknown = error;
        // Neither the wait for a sidecar nor that for a silent connection uses up the retries.
        if ((error.isStarting || isFirst) && !hasty) lastTry = Math.max(lastTry, performance.now() + RESTART_MS);
        isFirst = false;
        const timeIsUp = performance.now() > lastTry || Date.now() + 2 * RETRY_MS >= deadline;
        if (timeIsUp || (unknown && effect === "write")) throw unknown ?? error;
      }
    }
  }

  /** The stream stays open for as long as the caller's loop runs. It fails if a message takes over `silence` seconds. */
  async *stream<Request, Response>(
    method: Method<Request, Response>,
    request: Request,
    options: StreamOptions = {},
  ): AsyncGenerator<Response> {
    let hasBegun = false;
    for (const deadline = Date.now() + 1000 * this.#timeout; ; await sleep(RETRY_MS)) {
      try {
        for await (const response of this.#streamOnce(method, request, deadline, options)) {
          hasBegun = true;
          yield response;
        }
        return;
      } catch (error) {
        const mayWait = error instanceof Unavailable && error.isStarting && !hasBegun && !options.hasty;
        if (!mayWait || options.signal?.aborted || Date.now() + RETRY_MS >= deadline) throw error;
      }
    }
  }

  /** Takes back a request to acquire something, after its caller has got an error. It goes on in the background through
   * a restart. The caller waits for it a moment, so that its next step finds the thing free. */
  async withdraw<Request, Response>(release: Method<Request, Response>, request: Request): Promise<void> {
    const sending = this.call(release, request, { effect: "repeatable write" }).catch(() => {});
    await Promise.race([sending, sleep(WITHDRAWAL_WAIT_MS, undefined, { ref: false })]);
  }

  async *#streamOnce<Request, Response>(
    { path, requestSerialize, responseDeserialize }: Method<Request, Response>,
    request: Request,
    connectBy: number,
    { silence = this.#timeout, signal }: StreamOptions,
  ): AsyncGenerator<Response> {
    if (!this.#isReady) await this.#connect(connectBy);
    signal?.throwIfAborted();
    const call = this.#client.makeServerStreamRequest(
      path,
      requestSerialize,
      responseDeserialize,
      request,
      this.#metadata,
    );
    const cancel = () => call.cancel();
    const alarm = () => (Number.isFinite(silence) ? setTimeout(cancel, 1000 * silence) : undefined);
    call.on("error", () => {}); // Cancelling raises one, when nobody listens any more.
    signal?.addEventListener("abort", cancel);
    let timer = alarm();
    try {
      for await (const response of call) {
        clearTimeout(timer);
        yield response;
        timer = alarm();
      }
    } catch (error) {
      if ((error as grpc.ServiceError).code !== grpc.status.CANCELLED)
        throw translate(error as grpc.ServiceError, false);
      throw new Unavailable(`Warmside at ${this.#address} did not answer in time`);
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener("abort", cancel);
      cancel();
    }
  }

  close(): void {
    this.#pipeline?.retire();
    this.#client.close();
  }

  get #metadata(): grpc.Metadata {
    const [metadata, token] = [new grpc.Metadata(), this.#token()];
    if (token) metadata.set("authorization", `Bearer ${token}`);
    return metadata;
  }

  async #attempt<Request, Response>(
    { path, requestSerialize: serialize, responseDeserialize: parse }: Method<Request, Response>,
    request: Request | (() => Request),
    deadline: number,
    writing: boolean,
  ): Promise<Response> {
    if (!this.#isReady) await this.#connect(deadline);
    const message = request instanceof Function ? request() : request;
    // Only to a sidecar, because a server ends the whole stream for one call that its token does not allow.
    const kind = this.runFolder && PIPELINED.get(path);
    if (kind && isSmall(message as Partial<SetRequest>)) {
      return this.#openPipeline.call(kind, message, deadline - Date.now()) as Promise<Response>;
    }
    const bytes = serialize(message); // If this fails, nothing was sent.
    return new Promise((done, fail) => {
      this.#client.makeUnaryRequest(
        path,
        () => bytes,
        parse,
        bytes,
        this.#metadata,
        { deadline },
        (error, response) => (error ? fail(translate(error, writing)) : done(response as Response)),
      );
    });
  }

  get #openPipeline(): Pipeline {
    if (!this.#pipeline || this.#pipeline.hasEnded) {
      this.#pipeline?.retire();
      this.#pipeline = new Pipeline(this.#client, this.#metadata, `Warmside at ${this.#address}`);
    }
    return this.#pipeline;
  }

  get #isReady(): boolean {
    return this.#client.getChannel().getConnectivityState(false) === grpc.connectivityState.READY;
  }

  async #connect(deadline: number): Promise<void> {
    this.#pipeline?.retire(); // A sidecar that is stopping has closed the channel, but still answers what it has.
    try {
      await promisify(this.#client.waitForReady).call(this.#client, Math.min(deadline, Date.now() + RESTART_MS));
    } catch {
      const error = new Unavailable(`Warmside at ${this.#address} cannot be reached`);
      error.isStarting = this.runFolder !== undefined;
      throw error;
    }
  }
}
