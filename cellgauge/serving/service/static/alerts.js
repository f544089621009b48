// A battery's open alerts in words, each with a button that acknowledges it.

import { byId, count, date, element, percent, plural, ratio, setText, spaced } from "./text.js";

const inUnit = (unit, digits) => (value) => `${value.toFixed(digits)} ${unit}`;
const beyond = (format) => (alert) => `Reached ${format(alert.worst)}, against a limit of ${format(alert.limit)}.`;

const MEANINGS = {
  over_temperature: beyond(inUnit("°C", 1)),
  over_voltage: beyond(inUnit("V a cell", 2)),
  under_voltage: beyond(inUnit("V a cell", 2)),
  over_current: beyond(inUnit("A a cell", 1)),
  cold_charge: beyond(inUnit("°C", 1)),
  sensor_fault: () => "A sensor’s readings were missing, impossible or stuck.",
  low_soh: ({ limit }) => `SOH is surely below ${percent(limit, 0)}.`,
  resistance_rise: ({ worst }) => `Resistance rose suddenly, to ${ratio(worst)} a healthy cell’s.`,
  type_mismatch: () => "Its voltage or its capacity is unlike this type’s. Check the type and the layout.",
  silent: () => "It has stopped sending samples.",
};

export const alertBadge = ({ name }) => element("span", "flag alert", spaced(name));

function span(alert) {
  if (alert.name === "silent") return `Raised ${date(alert.first_time_s)}.`;
  const when = (seconds, dated) => (dated ? date(seconds) : `${count(Math.round(seconds))} s`);
  const times =
    alert.first_time_s === null ? "" : `, ${when(alert.first_time_s, alert.first_time)} to ${when(alert.last_time_s, alert.last_time)}`;
  return `${plural(alert.count, "sample")}${times}${alert.group ? `, in group ${alert.group}` : ""}.`;
}

function newItem({ name }) {
  const button = element("button", "", "Acknowledge");
  button.ariaLabel = `Acknowledge ${spaced(name)}`;
  const item = element("li", "", element("div", "", alertBadge({ name }), element("span"), element("p", "quiet")), button);
  item.dataset.alert = button.value = name;
  return item;
}

/** Items are kept from one refresh to the next, so that neither the focus nor a click is lost. */
export function showAlerts(alerts) {
  const list = byId("cell-alerts");
  const items = new Map([...list.children].map((item) => [item.dataset.alert, item]));
  for (const alert of alerts) {
    const [, meaning, times] = (items.get(alert.name) ?? list.appendChild(newItem(alert))).firstChild.children;
    setText(meaning, MEANINGS[alert.name]?.(alert) ?? "");
    setText(times, span(alert));
    items.delete(alert.name);
  }
  for (const closed of items.values()) closed.remove();
}
