// Numbers as text, and text as elements. Nothing on this page is ever parsed as markup.

export const byId = (id) => document.getElementById(id);
export const count = (number) => number.toLocaleString("en");
export const percent = (fraction, digits = 1) => (fraction === null ? "–" : `${(100 * fraction).toFixed(digits)}%`);
export const wholePercent = (fraction) => `${Number((100 * fraction).toFixed(1))}%`;
export const interval = (cell) => `${(100 * cell.soh_low).toFixed(1)}–${percent(cell.soh_high)}`;
export const ratio = (number) => (number === null ? "–" : `${number.toFixed(2)}×`);
export const flagsOf = (cell) => cell.flags.split("|").filter(Boolean);
export const flagName = (flag) => flag.replaceAll("_", " ");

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

export const flagBadge = (flag) => element("span", "flag", flagName(flag));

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
