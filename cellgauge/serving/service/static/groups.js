// A pack's series groups: all of them in two charts, and the weakest in a table.

import { drawGroups } from "./charts.js";
import { byId, element, flagBadge, flagsOf, health, healthRange, percent, ratio } from "./text.js";

const LISTED_GROUPS = 5;

export function showGroups({ groups = [], weakest_group: weakest }) {
  byId("groups").hidden = !groups.length;
  if (!groups.length) return;
  drawGroups(byId("group-soc"), "SOC", weakest, groups.map(({ soc, soc_std: std }) => [soc - std, soc, soc + std]));
  drawGroups(byId("group-soh"), "SOH", weakest, groups.map((group) => [group.soh_low, group.soh, group.soh_high]));
  const charge = (group) => (group.group === weakest ? -1 : group.soc * group.soh);
  const listed = groups.toSorted((one, other) => charge(one) - charge(other)).slice(0, LISTED_GROUPS);
  byId("group-rows").replaceChildren(...listed.map(row));
}

function row(group) {
  const number = (...content) => element("td", "number", ...content);
  return element(
    "tr",
    "",
    element("th", "", `${group.group} `, ...flagsOf(group).map(flagBadge)),
    number(percent(group.soc)),
    number(health(group), element("small", "quiet", healthRange(group))),
    number(ratio(group.resistance_ratio)),
  );
}
