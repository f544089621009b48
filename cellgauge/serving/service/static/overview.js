// The totals of the batteries in scope, and their distribution of SOH.

import { drawDistribution } from "./charts.js";
import { scope, summaryOf } from "./scope.js";
import { byId, count, element, percent, setText, setWear, spaced, unbroken, wholePercent } from "./text.js";

export function showOverview(fleet) {
  const [summary, nouns] = [summaryOf(fleet), scope.noun === "pack" ? "Packs" : "Cells"];
  const models = scope.type ? [fleet.model] : fleet.models;
  const edges = fleet.model.class_edges;
  const alike = models.every((model) => `${model.class_edges}` === `${edges}`);
  const unmeasured = summary.unmeasured ? ` · ${unbroken(`${count(summary.unmeasured)} unmeasured`)}` : "";
  const texts = {
    "count-title": nouns,
    "cell-count": count(fleet[`${scope.noun}s`]),
    rating: models.length > 1 ? tally(summary.types, String) : `cells rated ${fleet.model.rated_capacity_ah} Ah`,
    "mean-soh": percent(summary.soh_mean),
    "lowest-soh": `lowest ${percent(summary.soh_min)}${unmeasured}`,
    "alerted-count": count(summary.alerted),
    "alert-counts": tally(summary.alerts, spaced) || "nothing to attend to",
    "flagged-count": count(summary.flagged),
    "flag-counts": tally(summary.flags, spaced) || "no doubtful input",
    "distribution-title": `${nouns} by ${scope.noun === "pack" ? "lowest " : ""}state of health`,
    model: models.map(describe).join("\n"),
  };
  for (const [id, text] of Object.entries(texts)) setText(byId(id), text);
  for (const id of ["rating", "alert-counts", "flag-counts"]) byId(id).title = texts[id];
  byId("distribution").toggleAttribute("hidden", summary.soh_mean === null);
  byId("no-distribution").hidden = summary.soh_mean !== null;
  if (summary.soh_mean !== null) drawDistribution(byId("distribution"), summary.soh_histogram, edges);
  const ranges = alike ? classRanges(edges) : []; // a class means another range of SOH in each type
  byId("classes").replaceChildren(...ranges.map((range, index) => legendItem(range, index + 1, summary, edges)).reverse());
}

function tally(counts, spell) {
  const found = Object.entries(counts).filter(([, batteries]) => batteries).sort((one, other) => other[1] - one[1]);
  return found.map(([name, batteries]) => unbroken(`${spell(name)}: ${count(batteries)}`)).join(" · ");
}

function describe({ type, model, source, learned_soh: learned }) {
  return `Model ${model}${type ? ` for ${type}` : ""}, from ${source}.${learned ? "" : " It has no learned SOH."}`;
}

function classRanges(edges) {
  if (!edges.length) return [];
  const [first, last] = [edges[0], edges.at(-1)].map(wholePercent);
  const between = edges.slice(1).map((edge, index) => `${parseFloat(wholePercent(edge))}–${wholePercent(edges[index])}`);
  return [`from ${first}`, ...between, `below ${last}`];
}

function legendItem(range, sohClass, summary, edges) {
  const item = element("li", "", `${range} `, element("b", "", count(summary.classes[sohClass] ?? 0)));
  item.title = `Class ${sohClass}`;
  setWear(item, sohClass, edges);
  return item;
}
