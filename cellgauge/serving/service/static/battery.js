// One cell or pack: its alerts, estimate and history. Its ID is in the address, so it can be linked to, and Back closes it.

import { showAlerts } from "./alerts.js";
import { get, request } from "./api.js";
import { drawCharge, drawHealth } from "./charts.js";
import { showGroups } from "./groups.js";
import { requireLabel } from "./scope.js";
import { ago, byId, count, date, element, flagBadge, flagsOf, health, healthRange, labelsOf, percent, ratio } from "./text.js";
import { setText, showProblem } from "./text.js";

const FLAG_MEANINGS = {
  bad_sample: "The latest sample was not believable, and was left out.",
  gap: "A long pause came before the latest sample.",
  out_of_range: "The estimate rests on input unlike the training data.",
  sensor_stuck: "A sensor’s reading has stopped changing.",
};

const dialog = byId("cell");
let turns = 0;

function chosen() {
  const address = new URLSearchParams(location.hash.slice(1));
  const noun = ["cell", "pack"].find((noun) => address.get(noun));
  return noun && { id: address.get(noun), path: `v1/${noun}s/${encodeURIComponent(address.get(noun))}` };
}

export function openBattery(noun, id) {
  location.hash = new URLSearchParams({ [noun]: id });
}

export function setUpBattery({ onChange }) {
  const forget = () => {
    history.replaceState(null, "", location.pathname);
    dialog.close();
  };
  byId("close").onclick = dialog.oncancel = forget;
  dialog.onclick = (event) => {
    if (event.target === dialog) forget(); // the sheet fills the dialog, so this is the backdrop
  };
  byId("cell-labels").onclick = ({ target }) => {
    if (!target.matches("button")) return;
    forget();
    requireLabel(target.textContent);
  };
  byId("cell-alerts").onclick = ({ target }) => {
    if (!target.matches("button")) return;
    byId("close").focus();
    request(`${chosen().path}/alerts/${target.value}`, "DELETE").then(onChange, showFailure);
  };
  addEventListener("hashchange", () => {
    dialog.close();
    refreshBattery();
  });
}

const showFailure = (error) => showProblem(byId("cell-problem"), error.message);

export async function refreshBattery() {
  const [wanted, turn] = [chosen(), ++turns];
  if (!wanted) return;
  if (!dialog.open) {
    setText(byId("cell-name"), wanted.id);
    byId("cell-body").hidden = byId("cell-problem").hidden = true;
    dialog.showModal();
  }
  try {
    const [battery, past] = await Promise.all([get(wanted.path), get(`${wanted.path}/history`)]);
    if (turn === turns) showBattery(battery, past);
  } catch (error) {
    if (turn === turns) showFailure(error);
  }
}

function showBattery(battery, past) {
  showProblem(byId("cell-problem"), null);
  byId("cell-body").hidden = false;
  setText(byId("cell-kind"), [battery.type, battery.pack].filter(Boolean).join(", "));
  showLabels(labelsOf(battery));
  showAlerts(battery.alerts);
  byId("cell-flags").replaceChildren(
    ...flagsOf(battery).map((flag) => element("li", "", flagBadge(flag), " ", FLAG_MEANINGS[flag] ?? "")),
  );
  byId("cell-facts").replaceChildren(...(battery.pack ? packFacts : cellFacts)(battery));
  showGroups(battery);
  const latest = battery.time ? ` The latest sample is from ${date(battery.time_s)}.` : "";
  setText(byId("cell-model"), `Updated ${ago(battery.updated_unix_s)} by model ${battery.model}.${latest}`);
  setText(byId("soh-title"), battery.pack ? "Lowest state of health" : "State of health");
  const points = pointsOf(past);
  byId("history").hidden = !points.length;
  if (!points.length) return;
  const dated = Boolean(past.time?.every((time, k) => time || past.time_s[k] === null));
  drawHealth(byId("soh-history"), points, dated);
  setText(byId("soc-caption"), drawCharge(byId("soc-history"), points, dated));
}

function showLabels(labels) {
  const holder = byId("cell-labels");
  if ([...holder.children].map((button) => button.textContent).join("\n") === labels.join("\n")) return;
  holder.replaceChildren(...labels.map((label) => element("button", "label", label)));
  for (const button of holder.children) button.title = "Show all with this label";
}

const watts = (power) => (power < 1000 ? `${power.toFixed(1)} W` : `${(power / 1000).toFixed(1)} kW`);
const cause = (limit) => limit && `by ${{ soc: "SOC", sensor: "a sensor’s fault" }[limit] ?? limit}`;
const amperes = (current, limit) => `${current.toFixed(1)} A ${cause(limit)}`;
const sureness = (battery) => healthRange(battery) + (battery.soh_measured ? `, class\u00a0${battery.soh_class}` : "");

function cellFacts(cell) {
  return [
    fact("State of health", health(cell), sureness(cell)),
    fact("State of charge", percent(cell.soc), `± ${percent(cell.soc_std)}, one σ`),
    fact("Resistance", ratio(cell.resistance_ratio), "of a healthy cell’s"),
    fact("Discharge limit", watts(cell.discharge_limit_w), cause(cell.discharge_limited_by)),
    fact("Charge limit", watts(cell.charge_limit_w), cause(cell.charge_limited_by)),
    fact("Samples", count(cell.samples)),
  ];
}

function packFacts(pack) {
  const usable = `${pack.usable_charge_ah?.toFixed(1)} of ${pack.usable_capacity_ah?.toFixed(1)} Ah`;
  const spread = pack.imbalance === null ? "needs group voltages" : `imbalance ${percent(pack.imbalance)}`;
  return [
    fact("Lowest SOH", health(pack), sureness(pack)),
    fact("State of charge", percent(pack.soc), pack.soc === null ? "" : usable),
    fact("Weakest group", `${pack.weakest_group ?? "–"}`, spread),
    fact("Discharge limit", watts(pack.discharge_limit_w), amperes(pack.discharge_limit_a, pack.discharge_limited_by)),
    fact("Charge limit", watts(pack.charge_limit_w), amperes(pack.charge_limit_a, pack.charge_limited_by)),
    fact("Samples", count(pack.samples)),
  ];
}

/** A battery has no time, and a pack no estimate, until one of its samples has been accepted. */
function pointsOf(past) {
  const soh = past.soh ?? past.lowest_soh;
  return past.time_s
    .map((time, k) => ({ time, soc: past.soc[k], soh: soh[k], low: past.soh_low[k], high: past.soh_high[k], measured: past.soh_measured[k] }))
    .filter((point) => !Object.values(point).includes(null));
}

function fact(name, ...lines) {
  return element("div", "", element("dt", "", name), ...lines.map((line) => element("dd", "", line)));
}
