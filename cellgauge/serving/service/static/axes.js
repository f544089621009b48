// Axes for charts, which are SVG at the size that the style sheet gives them, so that their text is never scaled.

import { wholePercent } from "./text.js";

const MARGIN = { left: 42, right: 22, top: 8, bottom: 22 };
const TICK_SPACING = { x: 64, y: 38 };
const [MINUTE, HOUR, DAY] = [60, 3600, 86400];
const MONTH = 30.44 * DAY;
const LONGEST_STEP = 12 * MONTH; // a longer one is a wild date, or a change from seconds to dates
const CLOCK_STEPS = [1, 5, 15, 30].map((count) => count * MINUTE).concat([1, 2, 3, 6, 12].map((count) => count * HOUR));
const DAY_STEPS = [1, 2, 4, 7, 14];
const MONTH_STEPS = [1, 2, 3, 6, 12, 24, 60, 120];

export function draw(parent, tag, attributes, text = "") {
  const shape = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  shape.textContent = text;
  return parent.appendChild(shape);
}

/** Clear a chart and draw its axes. Return the functions that turn values into pixels. */
export function frame(svg, description, across, up) {
  svg.replaceChildren();
  svg.setAttribute("aria-label", description);
  const { width, height } = svg.getBoundingClientRect();
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const scale = ({ low, high }, from, to) => (value) => from + ((value - low) / (high - low || 1)) * (to - from);
  const [x, y] = [scale(across, MARGIN.left, right), scale(up, bottom, MARGIN.top)];
  const rough = ({ low, high }, wanted) => (high - low) / Math.max(wanted, 2);
  for (const [value, label] of up.ticks(rough(up, height / TICK_SPACING.y))) {
    draw(svg, "line", { class: "grid", x1: MARGIN.left, x2: right, y1: y(value), y2: y(value) });
    draw(svg, "text", { x: MARGIN.left - 7, y: y(value) + 4, "text-anchor": "end" }, label);
  }
  for (const [value, label] of across.ticks(rough(across, width / TICK_SPACING.x))) {
    draw(svg, "text", { class: "across", x: x(value), y: height - 4, "text-anchor": "middle" }, label);
  }
  return { x, y };
}

function multiples(step, low, high) {
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, index) => (first + index) * step + 0);
}

/** An axis with round values that are at least `finest` apart. */
export function numberAxis(low, high, finest, label) {
  const ticks = (wanted) => {
    const rough = Math.max(wanted, finest);
    const power = 10 ** Math.floor(Math.log10(rough));
    const step = power * [1, 2, 5, 10].find((multiple) => multiple * power >= rough * 0.999);
    return multiples(step, low, high).map((value) => [value, label(value)]);
  };
  return { low, high, ticks };
}

export const fractionAxis = (low, high) => numberAxis(low, high, 0.01, wholePercent);
export const shortCount = (number) => number.toLocaleString("en", { notation: "compact" });

/** Unix seconds, with ticks on the whole hours, days or months of UTC. */
function dateAxis(low, high) {
  const written = (seconds, parts) => new Date(1000 * seconds).toLocaleString("en-GB", { timeZone: "UTC", ...parts });
  const dayOrClock = (seconds) =>
    written(seconds, seconds % DAY ? { hour: "2-digit", minute: "2-digit" } : { day: "numeric", month: "short" });
  const monthsAt = (seconds) => 12 * new Date(1000 * seconds).getUTCFullYear() + new Date(1000 * seconds).getUTCMonth();
  const ticks = (rough) => {
    const step = [...CLOCK_STEPS, ...DAY_STEPS.map((days) => days * DAY)].find((step) => step >= rough);
    if (step) return multiples(step, low, high).map((seconds) => [seconds, dayOrClock(seconds)]);
    const months = MONTH_STEPS.find((months) => months * MONTH >= rough) ?? 1200 * Math.ceil(rough / MONTH / 1200);
    return multiples(months, monthsAt(low) + 1, monthsAt(high))
      .map((month) => [Date.UTC(Math.floor(month / 12), month % 12) / 1000, month % 12 ? { month: "short" } : { year: "numeric" }])
      .map(([seconds, parts]) => [seconds, written(seconds, parts)]);
  };
  return { low, high, ticks };
}

/** Dates if there are any and they never go back. Else the time since the first point, to which a jump adds nothing. */
export function timeline(times, dated) {
  if (dated && times.every((time, index) => !(time < times[index - 1]))) {
    return { values: times, axis: dateAxis(times[0], times.at(-1)) };
  }
  let total = 0;
  const steps = times.map((time, index) => time - (times[index - 1] ?? time));
  const seconds = steps.map((step) => (total += step > 0 && step < LONGEST_STEP ? step : 0));
  const [unit, size] = [["d", DAY], ["h", HOUR], ["min", MINUTE]].find(([, size]) => total >= 3 * size) ?? ["s", 1];
  return {
    values: seconds.map((value) => value / size),
    axis: numberAxis(0, total / size, 1, (value) => `${shortCount(value)} ${unit}`),
  };
}
