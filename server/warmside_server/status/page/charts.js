// The two charts. A step is { reads, tiers: { name: { hits, timed, seconds } } }.
import { NOTHING, duration, element, percent } from "./text.js";

export const TIERS = { memory: "Memory", disk: "SSD", redis: "Redis", postgres: "Postgres" };
const HEIGHT = 190, TOP = 8, BOTTOM = 168, LEFT = 52;
const FEWEST_STEPS = 12;

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

const height = (share) => BOTTOM - share * (BOTTOM - TOP);

// `draw` is given the x of a step's left edge. Young histories are not squeezed into a corner.
function chart(place, label, steps, secondsPerStep, gridLabels, draw, legend) {
  const width = place.clientWidth, shown = Math.max(steps.length, FEWEST_STEPS);
  const x = (step) => width - ((steps.length - step) * (width - LEFT)) / shown;
  const grid = gridLabels.flatMap((text, line) => {
    const y = height(line / (gridLabels.length - 1));
    return [shape("line", { class: "grid", x1: LEFT, x2: width, y1: y, y2: y }), shape("text", { x: LEFT - 8, y: y + 4, "text-anchor": "end" }, text)];
  });
  const times = [["start", LEFT, `${duration(shown * secondsPerStep)} ago`], ["end", width, "now"]].map(([anchor, at, text]) =>
    shape("text", { x: at, y: HEIGHT - 4, "text-anchor": anchor }, text),
  );
  const keys = Object.entries(TIERS).map(([tier, name]) => element("span", `dot ${tier}`, `${name} `, element("b", "", legend(tier))));
  const picture = shape("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": label }, ...grid, ...times, ...draw(x));
  place.replaceChildren(picture, element("div", "legend", ...keys));
}

const sum = (steps, read) => steps.reduce((total, step) => total + read(step), 0);

export function drawRatio(place, steps, secondsPerStep) {
  const columns = (x) =>
    steps.flatMap((step, number) => {
      let below = 0;
      const width = x(number + 1) - x(number);
      return Object.keys(TIERS).filter((tier) => step.tiers[tier].hits).map((tier) => {
        const share = step.tiers[tier].hits / step.reads;
        below += share;
        return shape("rect", { class: `area ${tier}`, x: x(number), y: height(below), width: width - Math.min(2, width / 5), height: share * (BOTTOM - TOP) });
      });
    });
  const overall = (tier) => percent(sum(steps, (step) => step.tiers[tier].hits), sum(steps, (step) => step.reads));
  chart(place, "Hit ratio by tier", steps, secondsPerStep, ["0%", "25%", "50%", "75%", "100%"], columns, overall);
}

export function drawLatency(place, steps, secondsPerStep) {
  const mean = ({ seconds, timed }) => seconds / timed;
  const slowest = Math.max(0.01, ...steps.flatMap((step) => Object.values(step.tiers).filter((tier) => tier.timed).map(mean)));
  const decades = Math.ceil(Math.log10(slowest * 1e6));
  const lines = (x) =>
    Object.keys(TIERS).map((tier) => {
      const strokes = steps.map((step, number) => {
        if (!step.tiers[tier].timed) return "";
        const point = `${x(number + 0.5)} ${height(Math.max(0, Math.log10(mean(step.tiers[tier]) * 1e6)) / decades)}`;
        return steps[number - 1]?.tiers[tier].timed ? `L${point}` : `M${point}h0`;
      });
      return shape("path", { class: `line ${tier}`, d: strokes.join("") });
    });
  const overall = (tier) => {
    const timed = sum(steps, (step) => step.tiers[tier].timed);
    return timed ? duration(sum(steps, (step) => step.tiers[tier].seconds) / timed) : NOTHING;
  };
  const labels = Array.from({ length: decades + 1 }, (_, power) => duration(Number(`1e${power - 6}`)));
  chart(place, "Latency by tier", steps, secondsPerStep, labels, lines, overall);
}
