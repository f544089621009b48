// The charts, drawn as SVG at the size that the style sheet gives them, so that their text is never scaled.

import { classOf, count, percent, setWear, wholePercent } from "./text.js";

const MARGIN = { left: 42, right: 16, top: 8, bottom: 22 };
const TICK_SPACING = { x: 64, y: 38 };

function draw(parent, tag, attributes, text = "") {
  const shape = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  shape.textContent = text;
  return parent.appendChild(shape);
}

/** Round values from low to high, about as many as wanted and at least `finest` apart. */
function ticks({ low, high, finest }, wanted) {
  const rough = Math.max((high - low) / Math.max(wanted, 2), finest);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((multiple) => multiple * power >= rough * 0.999);
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, index) => (first + index) * step + 0);
}

/** Clear a chart and draw its axes. Return the functions that turn values into pixels. */
function frame(svg, description, across, up) {
  svg.replaceChildren();
  svg.setAttribute("aria-label", description);
  const { width, height } = svg.getBoundingClientRect();
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const scale = ({ low, high }, from, to) => (value) => from + ((value - low) / (high - low || 1)) * (to - from);
  const [x, y] = [scale(across, MARGIN.left, right), scale(up, bottom, MARGIN.top)];
  for (const value of ticks(up, height / TICK_SPACING.y)) {
    draw(svg, "line", { class: "grid", x1: MARGIN.left, x2: right, y1: y(value), y2: y(value) });
    draw(svg, "text", { x: MARGIN.left - 7, y: y(value) + 4, "text-anchor": "end" }, up.label(value));
  }
  for (const value of ticks(across, width / TICK_SPACING.x)) {
    draw(svg, "text", { x: x(value), y: height - 4, "text-anchor": "middle" }, across.label(value));
  }
  return { x, y };
}

const fractionAxis = (low, high) => ({ low, high, finest: 0.01, label: wholePercent });
const shortCount = (number) => number.toLocaleString("en", { notation: "compact" });

export function drawDistribution(svg, { edges, counts }, classEdges) {
  const { x, y } = frame(
    svg,
    `Histogram of SOH, from ${wholePercent(edges[0])} to ${wholePercent(edges.at(-1))}`,
    fractionAxis(Math.min(edges[0], ...classEdges) - 0.01, Math.max(edges.at(-1), 1) + 0.01),
    { low: 0, high: 1.1 * Math.max(...counts), finest: 1, label: shortCount },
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

/** The time since the first point, in a unit that suits it. A clock that was reset adds nothing. */
function timeline(times) {
  let total = 0;
  const seconds = times.map((time, index) => (total += Math.max(time - (times[index - 1] ?? time), 0)));
  const [unit, size] = [["d", 86400], ["h", 3600], ["min", 60]].find(([, size]) => total >= 3 * size) ?? ["s", 1];
  return {
    values: seconds.map((value) => value / size),
    axis: { low: 0, high: total / size, finest: 1, label: (value) => `${shortCount(value)} ${unit}` },
  };
}

export function drawHealth(svg, history) {
  const { soh, soh_low: low, soh_high: high } = history;
  const time = timeline(history.time_s);
  const { x, y } = frame(
    svg,
    `SOH went from ${percent(soh[0])} to ${percent(soh.at(-1))}`,
    time.axis,
    fractionAxis(Math.min(...low) - 0.01, Math.max(...high) + 0.01),
  );
  const points = (values) => values.map((value, index) => `${x(time.values[index])},${y(value)}`);
  draw(svg, "polygon", { class: "band", points: [...points(high), ...points(low).reverse()].join(" ") });
  draw(svg, "polyline", { class: "trace", points: points(soh).join(" ") });
  draw(svg, "circle", { class: "point", cx: x(time.values.at(-1)), cy: y(soh.at(-1)), r: 4 });
}

/** Points, not a line: the history is thinned, and whole cycles may lie between two of them. */
export function drawCharge(svg, history) {
  const time = timeline(history.time_s);
  const { x, y } = frame(svg, `SOC is now ${percent(history.soc.at(-1))}`, time.axis, fractionAxis(0, 1));
  history.soc.forEach((soc, index) => {
    const [cx, flags] = [x(time.values[index]), history.flags[index]];
    const point = draw(svg, "circle", { class: flags ? "point flagged" : "point", cx, cy: y(soc), r: flags ? 3 : 2 });
    draw(point, "title", {}, `${percent(soc)} ${flags}`);
  });
}
