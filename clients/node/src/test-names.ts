// Reduces a test's name to its words, operators and brackets, by the rules of docs/keys.md.
import { checkText } from "./values.js";

const { raw } = String;
const [LETTER, WORD] = [raw`[\p{L}\p{M}]`, raw`[\p{L}\p{M}\p{N}]`];
const SYMBOL = raw`[^\p{L}\p{M}\p{N} ]`;
const anyOf = (...patterns: string[]) => new RegExp(patterns.join("|"), "gu");

const CALL = /^(?:(?:test|it|describe)(?:\( *["'`](.*)["'`] *\)| +["'`](.*)["'`])|([\p{L}\p{N}_]*[\p{L}\p{N}])\(\))$/su;
const SPACE = anyOf(raw`[\p{White_Space}\x1c-\x1f_]`);
/** The punctuation of an ordinary sentence. */
const PROSE = anyOf(
  `(?<=${LETTER}{2})-(?=${WORD})|(?<=${WORD})-(?=${LETTER}{2})`,
  `(?<=${LETTER})'(?=${LETTER})|(?<=s)'`,
  `(?<=${WORD})[,.:;](?= |$)`,
  "[\u3001\u3002\uff0c\uff1a\uff1b]",
);
const START_OF_A_WORD = anyOf(
  `(?<=${WORD})${SYMBOL}`,
  `(?<=${SYMBOL})(?<!(?:^| )[-+±])${WORD}`,
  raw`(?<=${WORD})(?=${WORD})(?:(?<!\p{Uppercase})\p{Uppercase}|\p{Uppercase}(?=\p{Lowercase}))`,
);
const SPELLINGS: Record<string, string> = { "−": "-", "–": "-", "’": "'", "≤": "<=", "≥": ">=", "≠": "!=" };
const PREFIXES = ["test", "it", "describe", "should"];

export function normalizeTestName(name: string, { dropDigits = false } = {}): string {
  let text = checkText(name)
    .normalize()
    .replace(/[−–’≤≥≠]/g, (symbol) => SPELLINGS[symbol])
    .replace(CALL, "$1$2$3")
    .replace(SPACE, " ");
  const prose = text.replace(PROSE, " ");
  if (prose.search(anyOf(SYMBOL)) < 0) text = prose;
  if (dropDigits) text = text.replace(/\p{Nd}/gu, " ");
  const words = text.replace(START_OF_A_WORD, " $&").toLowerCase().normalize().split(" ").filter(Boolean);
  while (PREFIXES.includes(words[0])) words.shift();
  return words.filter((word) => word !== "to").join(" ") || name;
}
