// One cell's estimate and history. Its ID is in the address, so it can be linked to, and Back closes it.

import { get } from "./api.js";
import { drawCharge, drawHealth } from "./charts.js";
import { ago, byId, count, element, flagBadge, flagsOf, interval, percent, ratio, setText, showProblem } from "./text.js";

const FLAG_MEANINGS = {
  bad_sample: "The latest sample was not believable, and was left out.",
  gap: "A long pause came before the latest sample.",
  out_of_range: "The estimate rests on input unlike the training data.",
  sensor_stuck: "A sensor's reading has stopped changing.",
};

const dialog = byId("cell");
const chosenCell = () => new URLSearchParams(location.hash.slice(1)).get("cell");

export function openCell(id) {
  location.hash = new URLSearchParams({ cell: id });
}

export function setUpCell({ onChange }) {
  const forget = () => {
    history.replaceState(null, "", location.pathname);
    dialog.close();
  };
  byId("close").onclick = dialog.oncancel = forget;
  dialog.onclick = (event) => {
    if (event.target === dialog) forget(); // the sheet fills the dialog, so this is the backdrop
  };
  addEventListener("hashchange", () => {
    dialog.close();
    onChange();
  });
}

export async function refreshCell() {
  const id = chosenCell();
  if (!id) return;
  if (!dialog.open) {
    setText(byId("cell-name"), id);
    byId("cell-body").hidden = byId("cell-problem").hidden = true;
    dialog.showModal();
  }
  const path = `v1/cells/${encodeURIComponent(id)}`;
  try {
    const [cell, past] = await Promise.all([get(path), get(`${path}/history`)]);
    if (id === chosenCell()) showCell(cell, past);
  } catch (error) {
    if (id === chosenCell()) showProblem(byId("cell-problem"), error.message);
  }
}

function showCell(cell, past) {
  showProblem(byId("cell-problem"), null);
  byId("cell-body").hidden = false;
  byId("cell-flags").replaceChildren(
    ...flagsOf(cell).map((flag) => element("li", "", flagBadge(flag), " ", FLAG_MEANINGS[flag] ?? "")),
  );
  byId("cell-facts").replaceChildren(
    fact("State of health", percent(cell.soh), `${interval(cell)}, class ${cell.soh_class}`),
    fact("State of charge", percent(cell.soc), `± ${percent(cell.soc_std)}, one σ`),
    fact("Resistance", ratio(cell.resistance_ratio), "of a healthy cell’s"),
    fact("Discharge limit", `${cell.discharge_limit_w.toFixed(1)} W`),
    fact("Charge limit", `${cell.charge_limit_w.toFixed(1)} W`),
    fact("Samples", count(cell.samples)),
  );
  setText(byId("cell-model"), `Updated ${ago(cell.updated_unix_s)} by model ${cell.model}.`);
  const timed = pointsWithTime(past);
  for (const [chart, draw] of [[byId("soh-history"), drawHealth], [byId("soc-history"), drawCharge]]) {
    if (timed.time_s.length) draw(chart, timed);
    else chart.replaceChildren();
  }
}

/** A cell has no time until one of its samples has been accepted. */
function pointsWithTime(past) {
  const columns = Object.entries(past).filter(([, values]) => Array.isArray(values));
  const timed = (_, index) => past.time_s[index] !== null;
  return Object.fromEntries(columns.map(([name, values]) => [name, values.filter(timed)]));
}

function fact(name, ...lines) {
  return element("div", "", element("dt", "", name), ...lines.map((line) => element("dd", "", line)));
}
