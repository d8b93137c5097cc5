import { InvalidArgument } from "./errors.js";
import type { Duration } from "./generated/google/protobuf/duration.js";
import type { Value } from "./generated/warmside/v1/entry.js";
import { checkProperties } from "./properties.js";

/** Bytes, text, or JSON data, which may hold bytes. Bytes come back as a Buffer. Only reads give a bigint. */
export type Data = Uint8Array | string | number | bigint | boolean | null | Data[] | { [name: string]: Data };

const MAX_DEPTH = 200;
const LONG_INTEGER = /[^\d.]\d{16}|^\d{16}/;
const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;
/** No stored text has a lone surrogate. */
const BIGINT_MARK = "\udfff";
/** On the wire, the expiry of an entry that never expires. */
export const NEVER = new Date("9999-01-01T00:00:00Z");

/** Protobuf would replace a lone surrogate, and so let two texts be one. */
export function checkText(text: string): string {
  if (typeof text !== "string") throw new InvalidArgument(`expected text, but got ${typeof text}`);
  if (!text.isWellFormed()) throw new InvalidArgument("the text has a lone surrogate");
  return text;
}

/** Refuses what JSON.stringify would change silently, such as NaN, undefined, a Date or a Map. */
export function checkLeaf(data: unknown): void {
  if (typeof data === "string") return void checkText(data);
  if (data === null || typeof data === "boolean" || Number.isFinite(data)) return;
  const found = typeof data === "object" ? `a ${data.constructor?.name}` : String(data);
  throw new InvalidArgument(`a value is bytes, text or JSON data, but it holds ${found}`);
}

export const isPlainObject = (data: unknown): data is Record<string, unknown> =>
  typeof data === "object" && data !== null && [Object.prototype, null].includes(Object.getPrototypeOf(data));

export function encode(data: unknown): Value {
  if (data instanceof Uint8Array) return { data: Buffer.from(data) };
  if (typeof data === "string") return { text: checkText(data) };
  let holdsBytes = false;
  const embed = (part: unknown, depth: number): unknown => {
    if (depth > MAX_DEPTH) throw new InvalidArgument(`JSON is nested at most ${MAX_DEPTH} deep`);
    if (part instanceof Uint8Array) {
      holdsBytes = true;
      return { $bytes: Buffer.from(part).toString("base64") };
    }
    if (Array.isArray(part) || isPlainObject(part)) checkProperties(part, "value");
    if (Array.isArray(part)) return Array.from(part, (each) => embed(each, depth + 1));
    if (isPlainObject(part)) {
      return Object.fromEntries(
        Object.entries(part).map(([name, each]) => [checkText(name).replace(/^\$/, "$$$$"), embed(each, depth + 1)]),
      );
    }
    checkLeaf(part);
    return part;
  };
  const embedded = embed(data, 0);
  return holdsBytes ? { jsonWithBytes: JSON.stringify(embedded) } : { json: JSON.stringify(data) };
}

export function decode({ data, text, json, jsonWithBytes }: Value = {}): Data {
  const document = jsonWithBytes ?? json;
  if (document === undefined) return data ?? text ?? null;
  const marked = LONG_INTEGER.test(document) ? document.replace(TOKEN, markIfRounded) : document;
  if (jsonWithBytes === undefined && marked === document) return JSON.parse(document);
  return JSON.parse(marked, (_, part) => {
    if (typeof part === "string" && part.startsWith(BIGINT_MARK)) return BigInt(part.slice(BIGINT_MARK.length));
    if (jsonWithBytes === undefined || !isPlainObject(part)) return part;
    if (typeof part.$bytes === "string") return Buffer.from(part.$bytes, "base64");
    return Object.fromEntries(Object.entries(part).map(([name, each]) => [name.replace(/^\$/, ""), each]));
  });
}

/** Hides an integer from JSON.parse if it would lose digits there. */
function markIfRounded(token: string): string {
  return /^-?\d{16,}$/.test(token) && String(Number(token)) !== token ? `"${BIGINT_MARK}${token}"` : token;
}

export function checkUint64(number: bigint | undefined, minimum: bigint, what: string): bigint | undefined {
  if (number === undefined || (typeof number === "bigint" && number >= minimum && number < 1n << 64n)) return number;
  throw new InvalidArgument(`${what} is a bigint from ${minimum}, but this is ${number}`);
}

/** What a write of a value shares with a computation. */
export function expiryAndTags(options: { ttl?: number; tags?: string[] }): {
  ttl?: Duration;
  expireTime?: Date;
  tags?: string[];
} {
  if (!isPlainObject(options)) throw new InvalidArgument("options are an object, such as { ttl: 60 }");
  const { ttl, tags = [] } = options;
  if (!Array.isArray(tags)) throw new InvalidArgument("tags are an array of texts");
  if (ttl !== undefined && ttl < 0.001) throw new InvalidArgument(`a TTL is at minimum 1 ms, but this is ${ttl} s`);
  return { ...(ttl === Infinity ? { expireTime: NEVER } : { ttl: duration(ttl) }), tags: tags.map(checkText) };
}

export function duration(seconds: number | undefined): Duration | undefined {
  if (seconds === undefined) return undefined;
  if (!Number.isFinite(seconds) || seconds < 0)
    throw new InvalidArgument(`expected a number of seconds, but got ${seconds}`);
  return { seconds: BigInt(Math.floor(seconds)), nanos: Math.floor((seconds % 1) * 1e9) };
}

export const secondsIn = (time?: Duration): number => (time ? Number(time.seconds) + time.nanos / 1e9 : 0);
