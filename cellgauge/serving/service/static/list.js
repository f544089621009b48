// The list of cells. The service searches, sorts and pages it, so the page stays light for any fleet.

import { latestOnly } from "./api.js";
import { ago, byId, count, flagBadge, flagsOf, interval, percent, ratio, setText, setWear } from "./text.js";

const PAGE_CELLS = 25;
const TYPING_PAUSE_MS = 200;

const view = { sort: "attention", order: "asc", offset: 0, limit: PAGE_CELLS };
const headings = document.querySelectorAll("th[data-sort]");
const read = latestOnly();
let rows = new Map();

export function setUpList({ onChange, onOpen }) {
  const change = (changes) => {
    Object.assign(view, { offset: 0 }, changes);
    onChange();
  };
  for (const heading of headings) {
    const { sort } = heading.dataset;
    heading.onclick = () => change({ sort, order: view.sort === sort && view.order === "asc" ? "desc" : "asc" });
  }
  for (const [button, step] of [[byId("previous"), -PAGE_CELLS], [byId("next"), PAGE_CELLS]]) {
    button.onclick = () => button.ariaDisabled === "true" || change({ offset: Math.max(view.offset + step, 0) });
  }
  let typing;
  byId("search").oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(change, TYPING_PAUSE_MS);
  };
  byId("flagged-only").onchange = () => change();
  byId("rows").onclick = (event) => onOpen(event.target.closest("tr").dataset.cell);
}

export async function refreshList(fleet) {
  const query = new URLSearchParams(view);
  if (byId("search").value) query.set("search", byId("search").value);
  if (byId("flagged-only").checked) query.set("flagged", true);
  const page = await read(`v1/cells?${query}`);
  if (!page) return;
  if (page.offset && !page.cells.length) { // the list has shrunk
    view.offset = Math.max(Math.min(Math.ceil(page.total / PAGE_CELLS) * PAGE_CELLS, page.offset) - PAGE_CELLS, 0);
    return refreshList(fleet);
  }
  showRows(page.cells, fleet);
  showPosition(page);
}

/** Rows are kept from one refresh to the next, so that neither the keyboard's focus nor a click is lost. */
function showRows(cells, fleet) {
  const [body, focused] = [byId("rows"), document.activeElement];
  const newRow = () => byId("row").content.firstElementChild.cloneNode(true);
  rows = new Map(cells.map((cell) => [cell.cell_id, fillRow(rows.get(cell.cell_id) ?? newRow(), cell, fleet)]));
  const wanted = [...rows.values()];
  if (wanted.length === body.children.length && wanted.every((row, index) => row === body.children[index])) return;
  const hadFocus = body.contains(focused);
  body.replaceChildren(...wanted);
  if (hadFocus) (focused.isConnected ? focused : body.querySelector("button"))?.focus({ preventScroll: true });
}

function fillRow(row, cell, fleet) {
  const texts = {
    name: cell.cell_id,
    soh: percent(cell.soh_measured ? cell.soh : null),
    range: cell.soh_measured ? interval(cell) : "unmeasured",
    soc: percent(cell.soc, 0),
    resistance: ratio(cell.resistance_ratio),
    updated: ago(cell.updated_unix_s),
  };
  for (const [part, text] of Object.entries(texts)) setText(row.querySelector(`.${part}`), text);
  row.dataset.cell = row.querySelector(".name").title = cell.cell_id;
  row.querySelector(".status").replaceChildren(...flagsOf(cell).map(flagBadge));
  setWear(row, cell.soh_class, fleet.model.class_edges);

  const { edges } = fleet.soh_histogram;
  const [lowest, highest] = [edges[0] - 0.03, edges.at(-1) + 0.03];
  for (const [name, soh] of Object.entries({ low: cell.soh_low, soh: cell.soh, high: cell.soh_high })) {
    row.style.setProperty(`--${name}`, percent(Math.min(Math.max((soh - lowest) / (highest - lowest), 0), 1)));
  }
  return row;
}

function showPosition({ offset, total, cells }) {
  const end = offset + cells.length;
  setText(byId("shown"), total ? `${count(offset + 1)}–${count(end)} of ${count(total)}` : "No cell matches.");
  byId("previous").ariaDisabled = offset === 0; // a button that is truly disabled would drop the focus
  byId("next").ariaDisabled = end >= total;
  for (const heading of headings) {
    heading.ariaSort = heading.dataset.sort === view.sort ? `${view.order}ending` : null;
  }
}
