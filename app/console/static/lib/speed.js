// The unit of speeds, which the browser remembers.

import { menu } from "./dom.js";
import { fixed } from "./format.js";

const NAME = "navfilter.speed";
const UNITS = new Map([
  ["m/s", 1],
  ["knots", 1852 / 3600],
  ["km/h", 1 / 3.6],
]);
let unit = "m/s";
try {
  if (UNITS.has(localStorage.getItem(NAME))) unit = localStorage.getItem(NAME);
} catch {
  // A browser may forbid storage.
}

export function speedText(metresASecond, decimals) {
  const text = fixed(metresASecond / UNITS.get(unit), decimals);
  return Number.isFinite(metresASecond) ? `${text} ${unit === "knots" ? "kn" : unit}` : text;
}

export function speedMenu(onchange) {
  const select = menu("Unit of speed", [...UNITS.keys()], () => {
    unit = select.value;
    for (const other of document.querySelectorAll("select.speed")) other.value = unit;
    onchange();
    try {
      localStorage.setItem(NAME, unit);
    } catch {
      // The choice then lasts as long as the page.
    }
  });
  select.classList.add("speed");
  select.value = unit;
  return select;
}
