// Numbers and times as text. What is undefined is a dash.

const DASH = "–";

export function count(number, noun) {
  const digits = number.toLocaleString("en-US");
  return noun ? `${digits} ${noun}${number === 1 ? "" : "s"}` : digits;
}

export function fixed(value, decimals) {
  if (!Number.isFinite(value)) return DASH;
  return value.toFixed(Math.min(Math.max(decimals, 0), 15)).replace(/^-(?=[0.]*$)/, "");
}

export function significant(value, digits = 4) {
  if (!Number.isFinite(value) || value === 0) return fixed(value, 0);
  const power = Math.floor(Math.log10(Math.abs(value)));
  return power < -4 || power > 8
    ? value.toExponential(Math.max(digits - 2, 2))
    : fixed(value, digits - 1 - power);
}

/** A value to the third digit of its sigma, and to a millimetre unless the sigma is large. */
export function measured(value, sigma) {
  if (!(sigma > 1e-13 && Math.abs(value) < 1e15)) return significant(value, 7);
  return fixed(value, Math.max(2 - Math.floor(Math.log10(sigma)), sigma < 10 ? 3 : 0));
}

/** Metres as signed millimetres. */
export function millimetres(metres) {
  return `${metres > 0 ? "+" : ""}${fixed(1000 * metres, 1)} mm`;
}

/** A length of time, in its largest whole unit. */
export function age(seconds) {
  if (!Number.isFinite(seconds)) return DASH;
  const [size, unit] = [
    [86400, "d"],
    [3600, "h"],
    [60, "min"],
  ].find(([each]) => seconds >= 2 * each) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

/** An axis label, where labels are `step` apart. */
export function tick(value, step) {
  if (step < 1e-7 || step >= 1e9) return String(Number(value.toPrecision(12)).toExponential());
  const decimals = String(Number(step.toPrecision(3)).toFixed(9))
    .replace(/0*$/, "")
    .split(".")[1].length;
  return fixed(value, decimals);
}

/** Whether `t` reads best as a date: seconds since 1970, from 1980 to 2100. */
export function isDate(t) {
  return t > 3.2e8 && t < 4.1e9;
}

export function time(t) {
  if (!isDate(t)) return `t = ${Number(t.toFixed(3))}`;
  return `${new Date(Math.round(t * 1000))
    .toISOString()
    .replace("T", " ")
    .replace(/(\.000)?Z/, "")} UTC`;
}

/** JSON with each short object or list on one line. */
export function prettyJson(value, indent = "") {
  const isList = Array.isArray(value);
  if (typeof value !== "object" || value === null) return JSON.stringify(value);
  const inner = `${indent}  `;
  const items = Object.entries(value).map(
    ([key, item]) => (isList ? "" : `${JSON.stringify(key)}: `) + prettyJson(item, inner),
  );
  const [open, close] = isList ? "[]" : "{}";
  const line = open + items.join(", ") + close;
  if (indent && line.length < 80 && !line.includes("\n")) return line;
  return `${open}\n${inner}${items.join(`,\n${inner}`)}\n${indent}${close}`;
}
