// The keys of docs/keys.md, on which all languages agree.
import { createHash } from "node:crypto";
import { checkLeaf, checkText, isPlainObject } from "./values.js";

const sha256 = (text: string) => createHash("sha256").update(text).digest("hex");

/** RFC 8785, whose numbers, escapes and order are JavaScript's own. */
export function canonicalJson(data: unknown): string {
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
const SPACE = /[\p{White_Space}\x1c-\x1f]/u;

function strip(text: string): string {
  let [start, end] = [0, text.length];
  while (start < end && SPACE.test(text[start])) start++;
  while (start < end && SPACE.test(text[end - 1])) end--;
  return text.slice(start, end);
}

export function forPrompt(prompt: string, style: string | null = "", aspectRatio = "16:9"): string {
  const tidy = (part: string) => strip(checkText(part).normalize()).toLowerCase().normalize();
  return sha256([prompt, style ?? "", aspectRatio].map((part) => tidy(part).replace(/[\\|]/g, "\\$&")).join("|"));
}
