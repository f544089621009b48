// The list of cells or packs. The service searches, sorts and pages it, so the page stays light for any fleet.

import { alertBadge } from "./alerts.js";
import { download, latestOnly } from "./api.js";
import { modelOf, scope, scopeQuery, summaryOf } from "./scope.js";
import { ago, byId, count, flagBadge, flagsOf, health, healthRange, labelsOf, percent, ratio, sohOf } from "./text.js";
import { setText, setWear, spaced } from "./text.js";

const PAGE_ROWS = 25;
const TYPING_PAUSE_MS = 200;

const view = { sort: "alerts", order: "asc", offset: 0 };
const headings = document.querySelectorAll("th[data-sort]");
const read = latestOnly();
const idOf = (battery) => battery.cell_id ?? battery.pack_id;
let rows = new Map();

export function setUpList({ onChange, onOpen, onFailure }) {
  const change = (changes) => {
    Object.assign(view, { offset: 0 }, changes);
    onChange();
  };
  for (const heading of headings) {
    const { sort } = heading.dataset;
    heading.onclick = () => change({ sort, order: view.sort === sort && view.order === "asc" ? "desc" : "asc" });
  }
  for (const [button, step] of [[byId("previous"), -PAGE_ROWS], [byId("next"), PAGE_ROWS]]) {
    button.onclick = () => button.ariaDisabled === "true" || change({ offset: Math.max(view.offset + step, 0) });
  }
  let typing;
  byId("search").oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(change, TYPING_PAUSE_MS);
  };
  byId("flagged-only").onchange = byId("alert").onchange = () => change();
  byId("export").onclick = () => download(`v1/${scope.noun}s.csv?${listQuery()}`, `${scope.noun}s.csv`).catch(onFailure);
  byId("rows").onclick = ({ target }) => {
    const { noun, id } = target.closest("tr").dataset;
    onOpen(noun, id);
  };
}

export function rewindList() {
  view.offset = 0;
}

/** Two headings stand for one field of cells, and for another of packs. */
function sortField() {
  const fields = { id: `${scope.noun}_id`, detail: scope.noun === "pack" ? "imbalance" : "resistance_ratio" };
  return fields[view.sort] ?? view.sort;
}

function listQuery() {
  const query = scopeQuery();
  const [search, alert, flagged] = [byId("search").value, byId("alert").value, byId("flagged-only").checked];
  for (const [name, value] of Object.entries({ sort: sortField(), order: view.order, search, alert, flagged })) {
    if (value) query.set(name, value);
  }
  return query;
}

export async function refreshList(fleet) {
  const { noun } = scope;
  const page = await read(`v1/${noun}s?${listQuery()}&offset=${view.offset}&limit=${PAGE_ROWS}`);
  if (!page || noun !== scope.noun) return;
  const batteries = page[`${noun}s`];
  if (page.offset && !batteries.length) { // the list has shrunk
    view.offset = Math.max(Math.min(Math.ceil(page.total / PAGE_ROWS) * PAGE_ROWS, page.offset) - PAGE_ROWS, 0);
    return refreshList(fleet);
  }
  showHeadings(summaryOf(fleet));
  showRows(batteries, fleet);
  showPosition(page, batteries.length);
}

function showHeadings({ alerts }) {
  const [one, detail] = scope.noun === "pack" ? ["Pack", "Imbalance"] : ["Cell", "Resistance"];
  const texts = { "list-title": `${one}s`, "id-heading": one, "detail-heading": detail };
  for (const [id, text] of Object.entries(texts)) setText(byId(id), text);
  const kinds = byId("alert-kinds");
  if (!kinds.children.length) kinds.append(...Object.keys(alerts).map((name) => new Option(spaced(name), name)));
}

/** Rows are kept from one refresh to the next, so that neither the keyboard's focus nor a click is lost. */
function showRows(batteries, fleet) {
  const [body, focused] = [byId("rows"), document.activeElement];
  const newRow = () => byId("row").content.firstElementChild.cloneNode(true);
  rows = new Map(batteries.map((one) => [idOf(one), fillRow(rows.get(idOf(one)) ?? newRow(), one, fleet)]));
  const wanted = [...rows.values()];
  if (wanted.length === body.children.length && wanted.every((row, index) => row === body.children[index])) return;
  const hadFocus = body.contains(focused);
  body.replaceChildren(...wanted);
  if (hadFocus) (focused.isConnected ? focused : body.querySelector("button"))?.focus({ preventScroll: true });
}

function fillRow(row, battery, fleet) {
  const texts = {
    name: idOf(battery),
    about: [battery.type, battery.pack, ...labelsOf(battery)].filter(Boolean).join(" · "),
    soh: health(battery),
    range: healthRange(battery),
    "narrow-range": healthRange(battery),
    soc: percent(battery.soc, 0),
    detail: battery.pack ? percent(battery.imbalance) : ratio(battery.resistance_ratio),
    weakest: battery.weakest_group ? `weakest: ${battery.weakest_group}` : "",
    updated: ago(battery.updated_unix_s),
  };
  for (const [part, text] of Object.entries(texts)) setText(row.querySelector(`.${part}`), text);
  for (const part of ["name", "about"]) row.querySelector(`.${part}`).title = texts[part];
  Object.assign(row.dataset, { noun: scope.noun, id: idOf(battery) });
  row.querySelector(".status").replaceChildren(...battery.alerts.map(alertBadge), ...flagsOf(battery).map(flagBadge));
  row.classList.toggle("unmeasured", !battery.soh_measured);
  setWear(row, battery.soh_class, modelOf(fleet, battery.type).class_edges);

  const { edges } = summaryOf(fleet).soh_histogram;
  const [lowest, highest] = [edges[0] - 0.03, edges.at(-1) + 0.03];
  for (const [name, soh] of Object.entries({ low: battery.soh_low, soh: sohOf(battery), high: battery.soh_high })) {
    row.style.setProperty(`--${name}`, percent(Math.min(Math.max((soh - lowest) / (highest - lowest), 0), 1)));
  }
  return row;
}

function showPosition({ offset, total }, shown) {
  const end = offset + shown;
  setText(byId("shown"), total ? `${count(offset + 1)}–${count(end)} of ${count(total)}` : `No ${scope.noun} matches.`);
  byId("previous").ariaDisabled = offset === 0; // a button that is truly disabled would drop the focus
  byId("next").ariaDisabled = end >= total;
  for (const heading of headings) {
    heading.ariaSort = heading.dataset.sort === view.sort ? `${view.order}ending` : null;
  }
}
