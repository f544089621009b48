// Numbers as text, and text as elements. Nothing on this page is ever parsed as markup.

export const byId = (id) => document.getElementById(id);
export const count = (number) => number.toLocaleString("en");
export const percent = (fraction, digits = 1) => (fraction === null ? "–" : `${(100 * fraction).toFixed(digits)}%`);
export const wholePercent = (fraction) => `${Number((100 * fraction).toFixed(1))}%`;
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const sohOf = (battery) => battery.soh ?? battery.lowest_soh;
export const health = (battery) => percent(battery.soh_measured ? sohOf(battery) : null);
export const healthRange = ({ soh_measured: measured, soh_low: low, soh_high: high }) =>
  measured ? `${(100 * low).toFixed(1)}–${percent(high)}` : "unmeasured";
export const ratio = (number) => (number === null ? "–" : `${number.toFixed(2)}×`);
export const flagsOf = (battery) => battery.flags.split("|").filter(Boolean);
export const labelsOf = (battery) => Object.entries(battery.labels).map((label) => label.join(":"));
export const spaced = (name) => name.replaceAll("_", " ").replace("soh", "SOH");
export const unbroken = (text) => text.replaceAll(" ", "\u00a0");

export const date = (unixSeconds) =>
  `${new Date(1000 * unixSeconds).toLocaleString("en-GB", { timeZone: "UTC", dateStyle: "medium", timeStyle: "short" })} UTC`;

export function duration(seconds) {
  const [unit, size] = [["d", 86400], ["h", 3600], ["min", 60]].find(([, size]) => seconds >= size) ?? ["s", 1];
  return `${Math.floor(seconds / size)} ${unit}`;
}

export function ago(unixSeconds) {
  const seconds = Date.now() / 1000 - unixSeconds;
  return seconds < 5 ? "just now" : `${duration(seconds)} ago`;
}

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

export const flagBadge = (flag) => element("span", "flag", spaced(flag));

/** Unchanged text is left alone, which keeps a selection and spares a screen reader the repeat. */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

export function showProblem(target, message) {
  setText(target, message ?? "");
  target.hidden = !message;
}

/** Colour an element by SOH class, 1 being the healthiest. */
export function setWear(target, sohClass, classEdges) {
  target.style.setProperty("--wear", Math.min((sohClass - 1) / (classEdges.length || 1), 1));
}

export const classOf = (soh, classEdges) => 1 + classEdges.filter((edge) => soh < edge).length;
