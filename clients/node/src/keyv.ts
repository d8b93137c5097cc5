// A store for Keyv 5 and 6, and so for cache-manager, NestJS, Apollo and others that take a Keyv.
import { createHash } from "node:crypto";
import { EventEmitter } from "node:events";
import { InvalidArgument } from "./errors.js";
import { NamespaceServiceService as namespaces } from "./generated/warmside/v1/namespaces.js";
import { ListKeysRequest, ValueServiceService as values } from "./generated/warmside/v1/values.js";
import { Client } from "./index.js";
import { checkText, secondsIn } from "./values.js";

const MAX_KEY_BYTES = 1024;
const MAX_TTL_MILLISECONDS = 100 * 365 * 86400_000;

/** Each Keyv needs a store of its own, because it sets the store's namespace. They can share a client. */
export class KeyvStore extends EventEmitter {
  /** Keyv 5 offers `iterator` only for the dialects on its list. */
  readonly opts = { dialect: "valkey" };
  #namespace?: string;
  #listenersWhenNamed = Infinity;

  constructor(readonly client = new Client()) {
    super();
  }

  /** Keyv's, which is a prefix and a tag inside the client's namespace. */
  get namespace(): string | undefined {
    return this.#namespace;
  }

  /**
   * A Keyv does not say which namespace a call is for, so `clear` could not tell two of them apart. A new Keyv listens
   * for errors before it sets the namespace, and one that only changes its own namespace does not.
   */
  set namespace(namespace: string | undefined) {
    const isNewKeyv = this.listenerCount("error") > this.#listenersWhenNamed;
    this.#listenersWhenNamed = this.listenerCount("error");
    if (isNewKeyv && namespace !== this.#namespace) {
      throw new InvalidArgument(
        `this store has the namespace ${JSON.stringify(this.#namespace)}: give each Keyv its own KeyvStore`,
      );
    }
    this.#namespace = namespace;
  }

  async get<T>(key: string): Promise<T | undefined> {
    return this.client.get<T>(this.#key(key));
  }

  /** `ttl` is in milliseconds. Without one, or with more than 100 years, the entry never expires. */
  async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    const seconds = ttl && ttl <= MAX_TTL_MILLISECONDS ? Math.max(ttl, 1) / 1000 : Infinity;
    try {
      return await this.#setWithinMaximum(this.#key(key), value, seconds);
    } catch (error) {
      // Keyv hides errors by default, so its caller would go on reading the old value.
      if (error instanceof InvalidArgument) await this.delete(key);
      throw error;
    }
  }

  async delete(key: string): Promise<boolean> {
    return this.client.delete(this.#key(key));
  }

  async has(key: string): Promise<boolean> {
    return (await this.get(key)) !== undefined;
  }

  async getMany<T>(keys: string[]): Promise<(T | undefined)[]> {
    return Promise.all(keys.map((key) => this.get<T>(key)));
  }

  /** Concurrent writes have no order, so only the last one for each key is sent. */
  async setMany(entries: { key: string; value: unknown; ttl?: number }[]): Promise<boolean[]> {
    const latest = new Map(entries.map((entry) => [entry.key, entry]));
    await Promise.all([...latest.values()].map(({ key, value, ttl }) => this.set(key, value, ttl)));
    return entries.map(() => true);
  }

  async deleteMany(keys: string[]): Promise<boolean> {
    return (await Promise.all([...new Set(keys)].map((key) => this.delete(key)))).every(Boolean);
  }

  async hasMany(keys: string[]): Promise<boolean[]> {
    return Promise.all(keys.map((key) => this.has(key)));
  }

  /** Removes the entries of this Keyv's namespace, and no others, in constant time. */
  async clear(): Promise<void> {
    await this.client.invalidate(this.#prefix);
  }

  /** It leaves out keys that were too long to be stored as they are. */
  async *iterator<T>(): AsyncGenerator<[string, T]> {
    const request = ListKeysRequest.create({ namespace: this.client.namespace, prefix: `${this.#prefix}/` });
    do {
      const page = await this.client.connection.call(values.listKeys, request, { effect: "read" });
      const keys = page.keys.map((key) => key.slice(request.prefix.length));
      for (const [at, value] of (await this.getMany<T>(keys)).entries()) {
        if (value !== undefined) yield [keys[at], value];
      }
      request.pageToken = page.nextPageToken;
    } while (request.pageToken);
  }

  async disconnect(): Promise<void> {
    this.client.close();
  }

  async #setWithinMaximum(key: string, value: unknown, ttl: number): Promise<boolean> {
    const tags = [this.#prefix];
    try {
      return await this.client.set(key, value, { ttl, tags });
    } catch (error) {
      if (!(error instanceof InvalidArgument)) throw error;
      const name = this.client.namespace;
      const { namespace } = await this.client.connection.call(namespaces.getNamespace, { name }, { effect: "read" });
      const maximum = secondsIn(namespace?.maxTtl) || Infinity;
      if (ttl <= maximum) throw error;
      return this.client.set(key, value, { ttl: maximum, tags });
    }
  }

  get #prefix(): string {
    return `keyv:${encodeURIComponent(this.namespace ?? "")}`;
  }

  /** Frameworks use whole URLs and queries as keys, so a long one is replaced by its digest. */
  #key(key: string): string {
    const whole = checkText(`${this.#prefix}/${key}`);
    if (Buffer.byteLength(whole) <= MAX_KEY_BYTES) return whole;
    return `${this.#prefix}#${createHash("sha256").update(whole).digest("hex")}`;
  }
}
