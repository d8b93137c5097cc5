// Reduces a test's name to its words, signs and comparisons, by the rules of docs/keys.md.
import { checkText } from "./values.js";

const pattern = (...parts: string[]) => new RegExp(parts.join("|"), "gu");
const { raw } = String;

const [ALPHANUMERIC, WORD, DIGIT] = [raw`[\p{L}\p{N}]`, raw`[\p{L}\p{N}_]`, raw`\p{Nd}`];
const INITIAL = raw`[\p{L}\p{Nl}\p{No}_]`;
const ENDS = raw`(?!${ALPHANUMERIC}|=)`;
// `List<User>`, `<Button />`, arrows and `Suite > adds an item` look like comparisons, but are not.
const BRACKETS = pattern(
  raw`<(/?${INITIAL}(?:${WORD}|[.?\[\]\-]|, *)* */?)>${ENDS}`,
  raw`(?<!${WORD})<(${INITIAL}[^<>]*[^\p{White_Space}\x1c-\x1f<>=\-])>${ENDS}`,
);
const SEPARATORS = pattern("<?[-=]+>", raw`<-+(?!${DIGIT}|\.)`, raw` > (?=(?:should|[a-z]{2,}s) ${INITIAL})`);
const SIGN_OR_OPERATOR = pattern(
  raw`((?<!${ALPHANUMERIC}|[)\]+])[\-+±](?=[$€£¥₩.]?${DIGIT}|(?:[Ii]nf(?:inity)?|[a-z])(?!${ALPHANUMERIC})))`,
  "[<>]=?",
  "[=!]==?",
  raw`(?<=${ALPHANUMERIC})\+(?=${DIGIT})`,
  raw`(?<= )\+(?= )`,
);
const SYMBOLS: Record<string, string> = { "−": "-", "–": "-", "≤": "<=", "≥": ">=", "≠": "!=" };
const PREFIXES = ["test", "it", "describe", "should"];

export function normalizeTestName(name: string, { dropDigits = false } = {}): string {
  const text = withoutFalseComparisons(
    checkText(name)
      .normalize()
      .replace(/[−–≤≥≠]/g, (symbol) => SYMBOLS[symbol]),
  );
  let [spaced, start] = ["", 0];
  for (const { 0: found, 1: sign, index } of text.matchAll(SIGN_OR_OPERATOR)) {
    spaced += `${withSpaces(text.slice(start, index), dropDigits)} ${found}${sign ? "" : " "}`;
    start = index + found.length;
  }
  spaced += withSpaces(text.slice(start), dropDigits);
  const words = spaced.toLowerCase().normalize().split(" ").filter(Boolean);
  while (PREFIXES.includes(words[0])) words.shift();
  return words.filter((word) => word !== "to").join(" ") || name;
}

function withoutFalseComparisons(name: string): string {
  const shorter = name.replace(BRACKETS, "[$1$2]");
  return shorter === name ? name.replace(SEPARATORS, " ") : withoutFalseComparisons(shorter);
}

/** Spaces for the punctuation, and at the humps of camel case. */
function withSpaces(text: string, dropDigits: boolean): string {
  return text
    .replace(/(?<!\p{Uppercase})\p{Uppercase}|\p{Uppercase}(?=\p{Lowercase})/gu, " $&")
    .replace(dropDigits ? /[^\p{L}\p{M}\p{Nl}\p{No}]/gu : /[^\p{L}\p{M}\p{N}]/gu, " ");
}
