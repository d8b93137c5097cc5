// Elements and figures. Text only ever becomes a text node, so nothing that a user wrote can be markup.

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

export const NOTHING = "–";
export const count = (number) => Number(number).toLocaleString("en", { maximumFractionDigits: number < 10 ? 1 : 0 });
export const percent = (part, whole) => (whole > 0 ? `${((100 * part) / whole).toFixed(1)}%` : NOTHING);

function scaled(number, units) {
  const [size, unit] = units.findLast(([size]) => number >= size) ?? units[0];
  return `${count(number / size)} ${unit}`;
}

export const bytes = (number) => scaled(number, ["B", "KiB", "MiB", "GiB", "TiB"].map((unit, power) => [1024 ** power, unit]));
export const duration = (seconds) =>
  seconds > 0 ? scaled(seconds, [[1e-6, "µs"], [1e-3, "ms"], [1, "s"], [60, "min"], [3600, "h"], [86400, "d"]]) : "0 s";
