// What the canvases share: colours, a queue that spreads drawing over frames, and marks.

import { h } from "../lib/dom.js";

export const TURN = 2 * Math.PI;
export const FONT = "11px system-ui, sans-serif";

const FRAME_BUDGET_MS = 6;
const SERIES = 8;
const waiting = new Set();
const colours = new Map();

export const darkness = matchMedia("(prefers-color-scheme: dark)");
darkness.addEventListener("change", () => colours.clear());

/** A colour of the style sheet, by the name of its variable, and optionally translucent. */
export function colour(name, opacity = 1) {
  if (!colours.has(name)) {
    colours.set(name, getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim());
  }
  return (
    colours.get(name) +
    Math.round(255 * opacity)
      .toString(16)
      .padStart(2, "0")
  );
}

/** The name of the i-th colour for observations. */
export function seriesColour(i) {
  return `series-${i % SERIES}`;
}

/** An entry of a legend. `shape` is line, dashed, dot, ring, cross, ellipse, or another that view.css has. */
export function legendKey(shape, name, label) {
  const swatch = h(`i.${shape}`);
  swatch.style.color = `var(--${name})`;
  return h("span.key", swatch, label);
}

/** Run `job` once in a coming frame. Jobs take turns, so that no frame is long. */
export function soon(job) {
  if (!waiting.size) requestAnimationFrame(work);
  waiting.add(job);
}

function work() {
  const start = performance.now();
  try {
    for (const job of waiting) {
      waiting.delete(job);
      job();
      if (performance.now() - start > FRAME_BUDGET_MS) break;
    }
  } finally {
    if (waiting.size) requestAnimationFrame(work);
  }
}

/** A function that has `job` run soon, but no more than once in `rest()` milliseconds. */
export function paced(job, rest) {
  let [last, pending] = [-Infinity, false];
  function run() {
    [last, pending] = [performance.now(), false];
    job();
  }
  return () => {
    if (pending) return;
    pending = true;
    const wait = last + rest() - performance.now();
    if (wait > 0) setTimeout(soon, wait, run);
    else soon(run);
  };
}

/** Which cells of a picture have been drawn on. It bounds the drawing by the pixels, not by the epochs. */
export class Cells {
  constructor(width, height, size) {
    this.density = 1 / size;
    this.columns = Math.ceil(width / size);
    this.rows = Math.ceil(height / size);
    this.taken = new Uint8Array(this.columns * this.rows);
  }

  /** True the first time a cell of the picture is asked for. */
  claim(x, y) {
    const column = x * this.density;
    const row = y * this.density;
    if (!(column >= 0 && column < this.columns && row >= 0 && row < this.rows)) return false;
    const cell = (row | 0) * this.columns + (column | 0);
    if (this.taken[cell]) return false;
    this.taken[cell] = 1;
    return true;
  }
}

/** A dot in the fill colour. Small ones are squares, which look the same and draw far faster. */
export function dot(context, x, y, radius) {
  if (radius < 1.6) return context.fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
  context.beginPath();
  context.arc(x, y, radius, 0, TURN);
  context.fill();
}

/** The marks of observations that failed their test: a cross if rejected, or else a ring. */
export class Flags {
  #marks = [];

  constructor(width, height) {
    this.cells = [0, 1].map(() => new Cells(width, height, 7));
  }

  add(x, y, rejected) {
    if (this.cells[Number(rejected)].claim(x, y)) this.#marks.push([x, y, rejected]);
  }

  /** The more there are, the smaller, so that they do not bury what they mark. */
  draw(context) {
    const radius = this.#marks.length > 400 ? 1.5 : this.#marks.length > 100 ? 2.2 : 3.3;
    for (const mark of this.#marks) flag(context, ...mark, radius);
  }
}

function flag(context, x, y, rejected, radius) {
  context.strokeStyle = colour(rejected ? "bad" : "warn");
  context.lineWidth = radius / 2.2;
  context.beginPath();
  if (rejected) {
    for (const side of [-radius, radius]) {
      context.moveTo(x - radius, y - side);
      context.lineTo(x + radius, y + side);
    }
  } else context.arc(x, y, radius, 0, TURN);
  context.stroke();
}
