// Gathers the gets, sets and deletes of one turn of the event loop into one message. pipeline.proto has the rules.
import { setImmediate, setTimeout, clearTimeout } from "node:timers";
import { status, type Client, type ClientDuplexStream, type Metadata, type ServiceError } from "@grpc/grpc-js";
import { OutcomeUnknown, Unavailable, fromFailure, translate } from "./errors.js";
import { PipelineRequest, PipelineServiceService, type PipelineResponse } from "./generated/warmside/v1/pipeline.js";
import { duration } from "./values.js";

export type Kind = "get" | "set" | "delete";

/** The sidecar begins no more than this many, so the others wait here, where their deadlines still hold. */
const MAX_UNANSWERED = 1000;
const MAX_REQUEST_BYTES = 1 << 20;
/** An open stream keeps the process alive. */
const IDLE_MS = 100;
const MAX_TIMER_MS = 2 ** 31 - 1;

interface Call {
  kind: Kind;
  request: unknown;
  deadline: number;
  timer: NodeJS.Timeout;
  resolve(response: unknown): void;
  reject(error: unknown): void;
}

/** One stream. Once it has ended, its owner makes another. */
export class Pipeline {
  hasEnded = false;
  readonly #stream: ClientDuplexStream<Buffer, PipelineResponse>;
  readonly #unsent = new Map<bigint, Call>();
  readonly #unanswered = new Map<bigint, Call>();
  readonly #idle = setTimeout(() => this.#endIfIdle(), IDLE_MS);
  #lastId = 0n;
  #isSendPlanned = false;

  constructor(
    client: Client,
    metadata: Metadata,
    readonly peer: string,
  ) {
    const { path, responseDeserialize } = PipelineServiceService.pipeline;
    this.#stream = client.makeBidiStreamRequest(path, (bytes: Buffer) => bytes, responseDeserialize, metadata);
    this.#stream.on("data", (response) => this.#receive(response));
    this.#stream.on("error", (error: ServiceError) => this.#end(error));
    this.#stream.on("end", () => this.#end());
  }

  call(kind: Kind, request: unknown, milliseconds: number): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const id = ++this.#lastId;
      const timeout = Math.min(Math.max(milliseconds, 1), MAX_TIMER_MS);
      const [deadline, timer] = [performance.now() + timeout, setTimeout(() => this.#expire(id), timeout)];
      this.#unsent.set(id, { kind, request, deadline, timer, resolve, reject });
      this.#planSend();
    });
  }

  /** Ends the stream once the calls that it has taken are answered. */
  retire(): void {
    this.hasEnded = true;
    this.#endIfIdle();
  }

  #planSend(): void {
    if (this.#isSendPlanned || !this.#unsent.size) return;
    this.#isSendPlanned = true;
    setImmediate(() => this.#send());
  }

  #send(): void {
    this.#isSendPlanned = false;
    const [parts, now] = [[] as Uint8Array[], performance.now()];
    let size = 0;
    for (const [id, call] of this.#unsent) {
      if (this.#unanswered.size >= MAX_UNANSWERED || size >= MAX_REQUEST_BYTES) break;
      this.#unanswered.set(id, call);
      this.#unsent.delete(id);
      try {
        // Each is encoded alone, so that a bad one fails alone. Joined, they are one request.
        const timeout = call.kind === "get" ? undefined : duration(Math.max(call.deadline - now, 1) / 1000);
        const part = PipelineRequest.encode({ calls: [{ id, timeout, [call.kind]: call.request }] }).finish();
        parts.push(part);
        size += part.length;
      } catch (error) {
        this.#take(id)?.reject(error);
      }
    }
    if (parts.length) this.#stream.write(Buffer.concat(parts));
    if (size >= MAX_REQUEST_BYTES) this.#planSend();
  }

  #receive({ answers }: PipelineResponse): void {
    for (const answer of answers) {
      const call = this.#take(answer.id);
      if (answer.failure) call?.reject(fromFailure(answer.failure));
      else call?.resolve(answer[call.kind]);
    }
    this.#planSend();
  }

  #expire(id: bigint): void {
    const mayBeApplied = this.#unanswered.has(id) && this.#unanswered.get(id)!.kind !== "get";
    this.#take(id)?.reject(new (mayBeApplied ? OutcomeUnknown : Unavailable)(`${this.peer} did not answer in time`));
    // Otherwise the sidecar could still read this write, after its caller's next one.
    if (mayBeApplied) this.#end();
    else this.#planSend();
  }

  #take(id: bigint): Call | undefined {
    const call = this.#unanswered.get(id) ?? this.#unsent.get(id);
    if (!this.#unanswered.delete(id)) this.#unsent.delete(id);
    clearTimeout(call?.timer);
    if (this.#isIdle) this.#idle.refresh();
    return call;
  }

  get #isIdle(): boolean {
    return !this.#unsent.size && !this.#unanswered.size;
  }

  #endIfIdle(): void {
    if (this.#isIdle) this.#end();
  }

  /** A stream's trailers say nothing about any one call, so each write that was sent may have been applied. */
  #end(error?: ServiceError): void {
    this.hasEnded = true;
    const cause = error ?? { code: status.UNAVAILABLE, details: `the pipeline to ${this.peer} has ended` };
    for (const [id, { kind }] of [...this.#unanswered, ...this.#unsent]) {
      const mayBeApplied = kind !== "get" && this.#unanswered.has(id);
      const failure = translate(cause as ServiceError, false);
      this.#take(id)!.reject(mayBeApplied ? new OutcomeUnknown(failure.message, { cause: failure }) : failure);
    }
    clearTimeout(this.#idle);
    this.#stream.cancel();
  }
}
