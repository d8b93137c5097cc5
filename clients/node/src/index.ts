import { randomUUID } from "node:crypto";
import { getOrCompute, type ComputeOptions } from "./compute.js";
import { Connection, type ConnectionOptions } from "./connection.js";
import { InvalidArgument, OutcomeUnknown, PathUnavailable, Unavailable } from "./errors.js";
import { Tier, type Entry as EntryMessage } from "./generated/warmside/v1/entry.js";
import { FileServiceService as files, ReadRequest, StatRequest, View } from "./generated/warmside/v1/files.js";
import { ReleaseSlotRequest, SlotServiceService as slots, type SlotState } from "./generated/warmside/v1/slots.js";
import {
  DeleteRequest,
  InvalidateRequest,
  SetRequest,
  ValueServiceService as values,
} from "./generated/warmside/v1/values.js";
import { withLock, type Lock, type LockOptions } from "./lock.js";
import type { TableRecord } from "./table/record.js";
import { SharedMemory } from "./table/shared-memory.js";
import { checkText, checkUint64, decode, encode, expiryAndTags, NEVER, type Data } from "./values.js";

export * from "./errors.js";
export * as keys from "./keys.js";
export type { ComputeOptions, ConnectionOptions, Data, Lock, LockOptions };

export interface Entry<T = Data> {
  value: T;
  /** memory, disk, redis or postgres. */
  source: string;
  version: bigint;
  sha256: string;
  tags: string[];
  /** undefined if the entry never expires. */
  expiresAt: Date | undefined;
}

export interface SetOptions {
  /** Seconds, or Infinity for no expiry. Default: the namespace's. */
  ttl?: number;
  tags?: string[];
  ifAbsent?: boolean;
  /** The entry then keeps its expiry and its tags, unless `ttl` or `tags` is given. */
  ifVersion?: bigint;
  /** A lock's token, in a durable namespace: the write throws LockLost unless that still holds. */
  fence?: bigint;
}

export interface Slot {
  granted: boolean;
  /** In the queue, from 1; or else 0. */
  position: number;
}

const READ = { effect: "read" } as const;
const NAMESPACE = /^[\w.:-]{0,64}$/;

export class Client {
  /** For the rest of the contract: `connection.call(SomeServiceService.method, request)`. */
  readonly connection: Connection;
  readonly namespace: string;
  readonly #memory?: SharedMemory;

  constructor({ namespace = "default", ...options }: ConnectionOptions & { namespace?: string } = {}) {
    this.namespace = namespace;
    this.connection = new Connection(options);
    // The sidecar refuses a bad namespace, with the reason.
    const { runFolder } = this.connection;
    if (runFolder && NAMESPACE.test(namespace)) this.#memory = SharedMemory.of(runFolder);
  }

  /** undefined on a miss; null is a value. */
  async get<T = Data>(key: string): Promise<T | undefined> {
    if (this.#memory?.pause) await this.#memory.pause;
    const found = this.#find(key) ?? (await this.#ask(key));
    return found && (decode(found.value) as T);
  }

  async getEntry<T = Data>(key: string): Promise<Entry<T> | undefined> {
    if (this.#memory?.pause) await this.#memory.pause;
    const entry = this.#find(key)?.entry ?? (await this.#ask(key));
    if (!entry) return undefined;
    const { version, sha256, tags, expireTime } = entry;
    const source = Tier[entry.source].replace("TIER_", "").toLowerCase();
    const expiresAt = expireTime! < NEVER ? expireTime : undefined;
    return { value: decode(entry.value) as T, source, version, sha256, tags, expiresAt };
  }

  /** False if a condition did not hold. Once it has returned, no host serves the old value. */
  async set(key: string, value: unknown, options: SetOptions = {}): Promise<boolean> {
    const lifetime = expiryAndTags(options);
    const { ifAbsent, ifVersion, fence } = options;
    if (ifAbsent && ifVersion !== undefined) throw new InvalidArgument("give ifAbsent or ifVersion, not both");
    const request = SetRequest.create({
      ...this.#name(key),
      value: encode(value),
      ...lifetime,
      replaceTags: options.tags !== undefined,
      ifAbsent: ifAbsent || undefined,
      ifVersion: checkUint64(ifVersion, 0n, "a version"),
      fencingToken: checkUint64(fence, 1n, "a fencing token"),
    });
    this.#memory?.flush();
    return (await this.connection.call(values.set, request)).stored;
  }

  async delete(key: string): Promise<boolean> {
    return (await this.connection.call(values.delete, DeleteRequest.create(this.#name(key)))).deleted;
  }

  async invalidate(...tags: string[]): Promise<void> {
    const request = InvalidateRequest.create({ namespace: this.namespace, tags: tags.map(checkText) });
    await this.connection.call(values.invalidate, request);
  }

  /** One caller in the fleet computes, and the others wait for its result. If the cache is down, each computes. */
  async getOrCompute<T>(key: string, compute: () => T | Promise<T>, options: ComputeOptions = {}): Promise<T> {
    expiryAndTags(options); // Bad options fail on a hit too.
    if (this.#memory?.pause) await this.#memory.pause;
    const hit = this.#find(key);
    return hit ? (decode(hit.value) as T) : getOrCompute(this.connection, this.#name(key), compute, options);
  }

  /** Renews the lock while `work` runs. Throws LockLost afterwards if it was not held all the time. */
  async withLock<T>(key: string, work: (lock: Lock) => T | Promise<T>, options: LockOptions = {}): Promise<T> {
    return withLock(this.connection, this.#name(key), work, options);
  }

  /** A slot, or else, after `wait` seconds, a place in the queue. Release either. */
  async acquireSlot(user: string, { holder = user, wait = 0 } = {}): Promise<Slot> {
    const request = { user: checkText(user), holder: checkText(holder), requestId: randomUUID() };
    let slot: SlotState | undefined;
    let signal: AbortSignal | undefined;
    try {
      ({ slot } = await this.connection.call(slots.acquireSlot, request, { effect: "repeatable write" }));
      if (slot?.position && wait) {
        signal = AbortSignal.timeout(Math.ceil(1000 * wait));
        for await ({ slot } of this.connection.stream(slots.awaitSlot, { holder }, { silence: Infinity, signal }));
      }
    } catch (error) {
      if (!signal?.aborted) {
        const withdrawal = ReleaseSlotRequest.create({ holder, withdrawnId: request.requestId });
        if (slot || error instanceof OutcomeUnknown) await this.connection.withdraw(slots.releaseSlot, withdrawal);
        throw error;
      }
    }
    return { granted: slot!.granted, position: slot!.position };
  }

  async renewSlot(holder: string): Promise<Slot> {
    const { slot } = await this.connection.call(slots.renewSlot, { holder: checkText(holder) }, READ);
    return { granted: slot!.granted, position: slot!.position };
  }

  async releaseSlot(holder: string): Promise<boolean> {
    return (await this.connection.call(slots.releaseSlot, ReleaseSlotRequest.create({ holder: checkText(holder) })))
      .released;
  }

  /** A range of one version of a file, in pieces. It counts as a view, and throws Conflict if the file changes. */
  async *readFile(
    path: string,
    { offset = 0, length }: { offset?: number; length?: number } = {},
  ): AsyncGenerator<Buffer> {
    if (![offset, length ?? 0].every((number) => Number.isSafeInteger(number) && number >= 0)) {
      throw new InvalidArgument("an offset and a length are whole numbers, from 0");
    }
    const opening = StatRequest.create({ path: checkText(path), view: View.VIEW_OPEN });
    const pinned = (await this.connection.call(files.stat, opening, READ)).status!.file!;
    let missing = Math.min(length ?? Infinity, Number(pinned.size) - offset);
    while (missing > 0) {
      const request = ReadRequest.create({ path, pinned, offset: BigInt(offset), length: BigInt(missing) });
      try {
        for await (const { data } of this.connection.stream(files.read, request)) {
          [offset, missing] = [offset + data.length, missing - data.length];
          yield data;
        }
        if (missing) throw new Unavailable(`the read of ${JSON.stringify(path)} ended early`);
      } catch (error) {
        // A read that has made progress is resumed, so that it outlasts a restart.
        const mayPass = error instanceof Unavailable && !(error instanceof PathUnavailable);
        if (!mayPass || BigInt(offset) === request.offset) throw error;
      }
    }
  }

  close(): void {
    this.#memory?.close();
    this.connection.close();
  }

  #find(key: string): TableRecord | undefined {
    return this.#memory?.find(this.namespace || "default", checkText(key));
  }

  async #ask(key: string): Promise<EntryMessage | undefined> {
    this.#memory?.flush(); // What the sidecar fetches may evict something, so it must know the latest hits.
    return (await this.connection.call(values.get, this.#name(key), READ)).entry;
  }

  #name(key: string): { namespace: string; key: string } {
    return { namespace: this.namespace, key: checkText(key) };
  }
}
