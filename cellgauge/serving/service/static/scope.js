// Which batteries the overview and the list are about: cells or packs, a type, and labels.

import { byId, count, element, setText } from "./text.js";

export const scope = { noun: "cell", type: "", labels: new Set() };

let chosen = false;
let changed;

export function setUpScope({ onChange }) {
  changed = onChange;
  for (const noun of ["cell", "pack"]) {
    byId(`show-${noun}s`).onclick = () => {
      [scope.noun, chosen] = [noun, true];
      changed();
    };
  }
  byId("type").onchange = ({ target }) => {
    scope.type = target.value;
    changed();
  };
  byId("label-form").onsubmit = (event) => {
    event.preventDefault();
    requireLabel(byId("label").value);
    event.target.reset();
  };
}

/** Narrow the scope to a label, written NAME:VALUE. */
export function requireLabel(label) {
  scope.labels.add(label);
  showLabels();
}

function showLabels() {
  const remover = (label) => {
    const button = element("button", "label removable", label);
    button.ariaLabel = `Remove the filter ${label}`;
    button.onclick = () => {
      scope.labels.delete(label);
      byId("label").focus();
      showLabels();
    };
    return button;
  };
  byId("required-labels").replaceChildren(...[...scope.labels].map(remover));
  changed();
}

export const isNarrowed = () => Boolean(scope.type || scope.labels.size);

export function scopeQuery() {
  const query = new URLSearchParams(scope.type ? { type: scope.type } : {});
  for (const label of scope.labels) query.append("label", label);
  return query;
}

export const summaryOf = (fleet) => (scope.noun === "pack" ? fleet.pack_summary : fleet);
export const modelOf = (fleet, type) => fleet.models.find((model) => model.type === type) ?? fleet.model;

export function showScope(fleet) {
  if (!chosen && !isNarrowed()) scope.noun = fleet.packs && !fleet.cells ? "pack" : "cell";
  for (const noun of ["cell", "pack"]) {
    const button = byId(`show-${noun}s`);
    button.ariaPressed = noun === scope.noun;
    setText(button.lastElementChild, count(fleet[`${noun}s`]));
  }
  const [select, types] = [byId("type"), fleet.models.map((model) => model.type).filter(Boolean)];
  const offered = [...select.options].map((option) => option.value);
  select.append(...types.filter((type) => !offered.includes(type)).map((type) => new Option(type, type)));
  select.hidden = select.length < 3;
}
