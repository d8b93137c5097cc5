// The keys of docs/keys.md, on which all languages agree.
import { createHash } from "node:crypto";
import { InvalidArgument } from "./errors.js";
import { checkProperties } from "./properties.js";
import { normalizeTestName } from "./test-names.js";
import { checkLeaf, checkText, isPlainObject } from "./values.js";

export { normalizeTestName };

const sha256 = (text: string) => createHash("sha256").update(text).digest("hex");

/** RFC 8785, whose numbers, escapes and order are JavaScript's own. */
export function canonicalJson(data: unknown): string {
  if (Array.isArray(data) || isPlainObject(data)) checkProperties(data, "key");
  if (Array.isArray(data)) return `[${Array.from(data, canonicalJson)}]`;
  if (isPlainObject(data)) {
    const names = Object.keys(data).sort();
    return `{${names.map((name) => `${canonicalJson(name)}:${canonicalJson(data[name])}`)}}`;
  }
  checkLeaf(data);
  return JSON.stringify(data);
}

export const of = (data: unknown): string => sha256(canonicalJson(data));

// trim() differs from Python's strip() in a few characters.
// oxlint-disable-next-line no-control-regex
const SPACE = /[\p{White_Space}\x1c-\x1f]/u;

function strip(text: string): string {
  let [start, end] = [0, text.length];
  while (start < end && SPACE.test(text[start])) start++;
  while (start < end && SPACE.test(text[end - 1])) end--;
  return text.slice(start, end);
}

/** For image prompts. It ignores case, which can change what a question or code means, so use `of` for those. */
export function forPrompt(prompt: string, style: string | null = "", aspectRatio = "16:9"): string {
  const tidy = (part: string) => strip(checkText(part).normalize()).toLowerCase().normalize();
  return sha256([prompt, style ?? "", aspectRatio].map((part) => tidy(part).replace(/[\\|]/g, "\\$&")).join("|"));
}

export const forTestName = (name: string, options: { dropDigits?: boolean } = {}): string =>
  sha256(normalizeTestName(name, options));

/**
 * The key of Python's `memoize`. `args` has every parameter by name, and may hold JSON data, bytes and bigints. The
 * version has no effect, because all versions of a function share a key.
 */
export function forCall(name: string, args: Record<string, unknown>, _version?: number | string): string {
  if (!isPlainObject(args)) throw new InvalidArgument("the arguments are an object, by parameter name");
  checkProperties(args, "key");
  const forms = Object.entries(args).map(([parameter, value]) => [parameter, formOf(value)]);
  return `${checkText(name)}:${of({ function: name, version: 1, arguments: Object.fromEntries(forms) })}`;
}

function formOf(value: unknown): unknown {
  if (typeof value === "bigint") return Number.isSafeInteger(Number(value)) ? Number(value) : { $int: String(value) };
  if (value === Infinity || value === -Infinity) return { $float: (value as number) > 0 ? "inf" : "-inf" };
  if (value instanceof Uint8Array) return { $bytes: Buffer.from(value).toString("base64") };
  if (Array.isArray(value) || isPlainObject(value)) checkProperties(value, "key");
  if (Array.isArray(value)) return Array.from(value, formOf);
  if (!isPlainObject(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([name, each]) => [name.replace(/^\$/, "$$$$"), formOf(each)]));
}
