// The charts.

import { draw, fractionAxis, frame, numberAxis, shortCount, timeline } from "./axes.js";
import { classOf, count, percent, setWear, wholePercent } from "./text.js";

const PERIODS = 16;
const LARGEST_TRACED_STEP = 0.08; // of SOC, on average. Beyond it, whole cycles may lie between two points of history.

export function drawDistribution(svg, { edges, counts }, classEdges) {
  const { x, y } = frame(
    svg,
    `Histogram of SOH, from ${wholePercent(edges[0])} to ${wholePercent(edges.at(-1))}`,
    fractionAxis(Math.min(edges[0], ...classEdges) - 0.01, Math.max(edges.at(-1), 1) + 0.01),
    numberAxis(0, 1.1 * Math.max(...counts), 1, shortCount),
  );
  counts.forEach((cells, bin) => {
    if (!cells) return;
    const [low, high] = edges.slice(bin);
    const width = 0.86 * (x(high) - x(low));
    const height = Math.max(y(0) - y(cells), 2); // one weak cell among thousands must still show
    const bar = draw(svg, "rect", { class: "bar", x: x(low) + 0.08 * width, y: y(0) - height, width, height, rx: 2 });
    setWear(bar, classOf((low + high) / 2, classEdges), classEdges);
    draw(bar, "title", {}, `${wholePercent(low)} to ${wholePercent(high)}: ${count(cells)}`);
  });
}

/** The line is dashed for as long as SOH is only the prior. */
export function drawHealth(svg, points, dated) {
  const [soh, low, high, times] = ["soh", "low", "high", "time"].map((name) => points.map((point) => point[name]));
  const time = timeline(times, dated);
  const { x, y } = frame(
    svg,
    `SOH went from ${percent(soh[0])} to ${percent(soh.at(-1))}`,
    time.axis,
    fractionAxis(Math.min(...low) - 0.01, Math.max(...high) + 0.01),
  );
  const pairs = (values) => values.map((value, index) => `${x(time.values[index])},${y(value)}`);
  const assumed = points.findLastIndex((point) => !point.measured) + 1;
  draw(svg, "polygon", { class: "band", points: [...pairs(high), ...pairs(low).reverse()].join(" ") });
  draw(svg, "polyline", { class: "assumed", points: pairs(soh).slice(0, assumed + 1).join(" ") });
  draw(svg, "polyline", { class: "trace", points: pairs(soh).slice(assumed).join(" ") });
  draw(svg, "circle", { class: "point", cx: x(time.values.at(-1)), cy: y(soh.at(-1)), r: 4 });
}

/** A line while the thinned history can follow SOC, and then its range in each period. Return the caption. */
export function drawCharge(svg, points, dated) {
  const soc = points.map((point) => point.soc);
  const { values, axis } = timeline(points.map((point) => point.time), dated);
  const { x, y } = frame(svg, `SOC is now ${percent(soc.at(-1))}`, axis, fractionAxis(0, 1));
  const travel = soc.reduce((sum, value, index) => sum + Math.abs(value - (soc[index - 1] ?? value)), 0);
  if (soc.length <= 3 * PERIODS || travel < LARGEST_TRACED_STEP * soc.length) {
    draw(svg, "polyline", { class: "trace", points: soc.map((value, k) => `${x(values[k])},${y(value)}`).join(" ") });
    draw(svg, "circle", { class: "point", cx: x(values.at(-1)), cy: y(soc.at(-1)), r: 4 });
    return "at intervals";
  }
  const length = (axis.high - axis.low) / PERIODS || 1;
  const periods = Map.groupBy(soc, (_, index) => Math.min(Math.floor((values[index] - axis.low) / length), PERIODS - 1));
  for (const [period, seen] of periods) {
    const sorted = seen.toSorted((one, other) => one - other);
    const range = [sorted[0], sorted[sorted.length >> 1], sorted.at(-1)];
    const mark = drawRange(svg, x(axis.low + period * length), x(axis.low + (period + 1) * length), range.map(y));
    draw(mark, "title", {}, `${percent(range[0], 0)} to ${percent(range[2], 0)}, median ${percent(range[1], 0)}`);
  }
  return "range and median in each period";
}

/** `ranges` holds each group's low, estimate and high. */
export function drawGroups(svg, quantity, weakest, ranges) {
  const all = ranges.flat();
  const { x, y } = frame(
    svg,
    `${quantity} of each group`,
    numberAxis(0.5, ranges.length + 0.5, 1, count),
    fractionAxis(Math.min(...all) - 0.01, Math.max(...all) + 0.01),
  );
  ranges.forEach((range, index) => {
    const mark = drawRange(svg, x(index + 0.5), x(index + 1.5), range.map(y));
    mark.classList.toggle("weakest", index + 1 === weakest);
    draw(mark, "title", {}, `Group ${index + 1}: ${percent(range[1])}`);
  });
}

function drawRange(svg, left, right, [bottom, middle, top]) {
  const [mark, x, width] = [draw(svg, "g", { class: "span" }), left + 0.12 * (right - left), 0.76 * (right - left)];
  draw(mark, "rect", { class: "band", x, y: top, width, height: bottom - top, rx: 2 });
  draw(mark, "rect", { class: "point", x, y: middle - 1.5, width, height: 3, rx: 1 });
  return mark;
}
