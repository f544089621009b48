// The fleet's totals and its distribution of SOH.

import { drawDistribution } from "./charts.js";
import { byId, count, element, flagName, percent, setText, setWear, wholePercent } from "./text.js";

export function showOverview(fleet) {
  const { model } = fleet;
  const edges = model.class_edges;
  const flags = Object.entries(fleet.flags).filter(([, cells]) => cells).sort((one, other) => other[1] - one[1]);
  const texts = {
    "cell-count": count(fleet.cells),
    rating: `rated ${model.rated_capacity_ah} Ah`,
    "mean-soh": percent(fleet.soh_mean),
    "lowest-soh": `lowest ${percent(fleet.soh_min)}`,
    "worn-count": count(fleet.classes[edges.length + 1] ?? 0),
    "worn-range": edges.length ? `SOH below ${wholePercent(edges.at(-1))}` : "the only class",
    "flagged-count": count(fleet.flagged),
    "flag-counts": flags.map(([flag, cells]) => `${flagName(flag)}: ${count(cells)}`).join(", ") || "no doubtful input",
    model: `Model ${model.model}, from ${model.source}.${model.learned_soh ? "" : " It has no learned SOH."}`,
  };
  for (const [id, text] of Object.entries(texts)) setText(byId(id), text);
  byId("flag-counts").title = texts["flag-counts"];
  if (fleet.soh_mean === null) byId("distribution").replaceChildren();
  else drawDistribution(byId("distribution"), fleet.soh_histogram, edges);
  byId("classes").replaceChildren(...classRanges(edges).map((range, index) => legendItem(range, index + 1, fleet)).reverse());
}

function classRanges(edges) {
  if (!edges.length) return [];
  const [first, last] = [edges[0], edges.at(-1)].map(wholePercent);
  const between = edges.slice(1).map((edge, index) => `${parseFloat(wholePercent(edge))}–${wholePercent(edges[index])}`);
  return [`from ${first}`, ...between, `below ${last}`];
}

function legendItem(range, sohClass, fleet) {
  const item = element("li", "", `${range} `, element("b", "", count(fleet.classes[sohClass] ?? 0)));
  item.title = `Class ${sohClass}`;
  setWear(item, sohClass, fleet.model.class_edges);
  return item;
}
