// One chart against time, drawn by uPlot from at most a few points for each pixel.

import { fill, h } from "../lib/dom.js";
import { isDate, tick } from "../lib/format.js";
import { Cells, FONT, Flags, colour, dot, soon } from "./paint.js";
import { REJECTED } from "./run.js";

const PIXELS_A_BUCKET = 2;
const DAY = 86400;

/** Collects a series. If it is dense, only the least and the greatest value of each bucket of time stay. */
export class Envelope {
  #times = [];
  #values = [];

  constructor({ from, to, buckets, dense }) {
    this.dense = dense;
    if (!dense) return;
    this.from = from;
    this.rate = (buckets - 1e-6) / (to - from);
    this.least = new Float64Array(buckets).fill(Infinity);
    this.greatest = new Float64Array(buckets).fill(-Infinity);
    this.shape = new Uint8Array(buckets); // 0 empty, 1 undefined, 2 rising, 3 falling
  }

  add(t, value) {
    if (!this.dense) return this.#put(t, value);
    const bucket = Math.floor((t - this.from) * this.rate);
    if (!(bucket >= 0 && bucket < this.shape.length)) return;
    if (value < this.least[bucket]) {
      this.least[bucket] = value;
      this.shape[bucket] = 3;
    }
    if (value > this.greatest[bucket]) {
      this.greatest[bucket] = value;
      this.shape[bucket] = 2;
    }
    this.shape[bucket] ||= 1;
  }

  #put(t, value) {
    this.#times.push(t);
    this.#values.push(Number.isFinite(value) ? value : null);
  }

  /** [times, values]. With `side` "least" or "greatest", that extreme alone, for the edge of a band. */
  table(side) {
    this.shape?.forEach((shape, bucket) => {
      if (!shape) return;
      const pair = [this[side ?? "least"][bucket], this[side ?? "greatest"][bucket]];
      if (shape === 3) pair.reverse();
      pair.forEach((value, half) => this.#put(this.from + (bucket + 0.25 + half / 2) / this.rate, value));
    });
    return [this.#times, this.#values];
  }
}

function dateLabels(plot, times, _axis, _room, step) {
  const [start, end] = step >= DAY ? [0, 10] : step >= 60 ? [11, 16] : step >= 1 ? [11, 19] : [11, 23];
  return times.map((t) => {
    if (plot.valToPos(t, "x") > plot.bbox.width / devicePixelRatio - 20) return null; // it would be cut
    const text = new Date(Math.round(t * 1000)).toISOString();
    return step < DAY && t % DAY === 0 ? text.slice(0, 10) : text.slice(start, end);
  });
}

function numberLabels(_plot, values, _axis, _room, step) {
  return values.map((value) => tick(value, step));
}

export class Chart {
  #plot = null;
  #shape = "";
  #content = null;
  #holder = h(".plot");
  #marker = h(".marker");
  #legend = h(".legend");
  #readout = h("span.readout");
  #resizing = new ResizeObserver(() => this.redraw());

  /**
   * `subject.content(span)` gives {lines, range, legend, scatter, rules}. A line is {table, colour, dashed, band},
   * where a band is the tables of its two edges. `scatter(mark)` calls mark(t, value, colour, verdict).
   * A rule is the [t, text] of a vertical line.
   * `subject.readout(k)`, if there is one, gives the text for epoch k.
   */
  constructor(view, subject) {
    this.view = view;
    this.subject = subject;
    const caption = h("figcaption", h("b", subject.title), h("span.muted", subject.note), this.#readout);
    this.#holder.setAttribute("role", "img");
    this.#holder.setAttribute("aria-label", `Chart of ${subject.title} against time`);
    this.element = h("figure.chart", subject.bare ? null : caption, this.#holder, this.#legend);
    this.#resizing.observe(this.#holder);
  }

  redraw() {
    soon(this.#draw);
  }

  destroy() {
    this.#resizing.disconnect();
    this.#plot?.destroy();
    this.element.remove();
  }

  showNumbers(k) {
    if (this.subject.readout) this.#readout.textContent = this.subject.readout(k);
  }

  markEpoch(k) {
    if (!this.#content) return;
    const { from, to } = this.#content;
    const fraction = (this.view.run.time(k) - from) / (to - from);
    this.#marker.hidden = !(fraction >= 0 && fraction <= 1) || this.view.following;
    this.#marker.style.left = `${100 * fraction}%`;
  }

  #draw = () => {
    const size = { width: this.#holder.clientWidth, height: this.#holder.clientHeight };
    const { run } = this.view;
    if (!size.width || !run.length) return;
    const [from, to] = this.view.span;
    const buckets = Math.ceil(size.width / PIXELS_A_BUCKET);
    const shown = run.countBefore(to, true) - run.countBefore(from);
    const content = this.subject.content({ from, to, buckets, dense: shown > 2 * buckets });
    this.#content = { ...content, from, to, shown };
    const tables = content.lines.flatMap((line) => [line.table, ...(line.band ?? [])]);
    const data = uPlot.join([[[from, to]], ...tables]);
    const dates = isDate(from) && isDate(to);
    const shape = JSON.stringify([dates, content.lines.map((line) => [line.colour, !line.band])]);
    if (shape !== this.#shape) this.#build(size, content.lines, dates);
    this.#shape = shape;
    const plot = this.#plot;
    plot.batch(() => {
      if (plot.width !== size.width || plot.height !== size.height) plot.setSize(size);
      plot.setData(data);
    });
    fill(this.#legend, content.legend);
    this.markEpoch(this.view.epoch);
    this.showNumbers(this.view.epoch);
  };

  #build(size, lines, dates) {
    const series = [{}];
    const bands = [];
    for (const line of lines) {
      series.push({
        stroke: () => colour(line.colour),
        width: 1.5,
        dash: line.dashed ? [5 * devicePixelRatio, 4 * devicePixelRatio] : [],
        points: {
          show: () => !line.dashed && this.#content.shown <= 40,
          size: 5,
          fill: () => colour(line.colour),
        },
      });
      if (!line.band) continue;
      bands.push({ series: [series.length + 1, series.length], fill: () => colour(line.colour, 0.2) });
      series.push(...line.band.map(() => ({ stroke: "transparent", width: 0, points: { show: false } })));
    }
    const axis = {
      font: FONT,
      stroke: () => colour("muted"),
      grid: { stroke: () => colour("grid"), width: 1 },
      ticks: { show: false },
      values: numberLabels,
    };
    const widest = (labels) => Math.max(4, ...(labels ?? []).map((label) => label.length));
    const options = {
      ...size,
      series,
      bands,
      padding: [8, 14, 0, 0],
      pxAlign: 0,
      legend: { show: false },
      tzDate: (t) => uPlot.tzDate(new Date(t * 1000), "Etc/UTC"),
      cursor: { x: false, y: false, points: { show: false }, drag: { setScale: false, dist: 5 } },
      scales: {
        x: { time: dates, range: () => [this.#content.from, this.#content.to] },
        y: { range: () => this.#content.range },
      },
      axes: [
        { ...axis, size: 24, space: dates ? 95 : 75, ...(dates && { values: dateLabels }) },
        { ...axis, space: 28, size: (_, labels) => 12 + 7 * widest(labels) },
      ],
      hooks: {
        draw: [(plot) => this.#rules(plot)],
        drawAxes: [(plot) => this.#scatter(plot)],
        setSelect: [(plot) => this.#zoom(plot)],
      },
    };
    this.#plot?.destroy();
    this.#plot = new uPlot(options, [[], []], this.#holder);
    const { over } = this.#plot;
    const epochAt = (event) => this.view.run.nearest(this.#plot.posToVal(event.offsetX, "x"));
    over.append(this.#marker);
    over.addEventListener("pointermove", (event) => this.view.hover(epochAt(event)));
    over.addEventListener("pointerleave", () => this.view.hover(null));
    over.addEventListener("click", (event) => event.detail === 1 && this.view.select(epochAt(event)));
    over.addEventListener("dblclick", () => this.view.zoomTo(null));
  }

  #zoom(plot) {
    const { left, width } = plot.select;
    if (width) this.view.zoomTo([plot.posToVal(left, "x"), plot.posToVal(left + width, "x")]);
    plot.setSelect({ left: 0, width: 0 }, false);
  }

  #rules({ ctx: context, bbox }) {
    const { rules = [], from, to } = this.#content;
    const [width, height] = [bbox.width / devicePixelRatio, bbox.height / devicePixelRatio];
    context.save();
    context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, bbox.left, bbox.top);
    Object.assign(context, {
      font: FONT,
      strokeStyle: colour("bad"),
      fillStyle: colour("bad"),
      lineWidth: 1.5,
      textBaseline: "top",
    });
    context.setLineDash([5, 4]);
    const seen = rules.filter(([t]) => t >= from && t <= to);
    seen.forEach(([t, text], i) => {
      const x = (width * (t - from)) / (to - from);
      context.beginPath();
      context.moveTo(x, 0);
      context.lineTo(x, height);
      context.stroke();
      if (seen.length > width / 110) return; // the labels would overlap
      context.textAlign = x < 110 ? "left" : "right";
      context.fillText(text, x < 110 ? x + 5 : x - 5, 2 + 13 * (i % 3));
    });
    context.restore();
  }

  /** Points are drawn here rather than as series, so that each keeps its place however many there are. */
  #scatter({ ctx: context, bbox }) {
    const { scatter, from, to, range, shown } = this.#content;
    if (!scatter) return;
    const ratio = devicePixelRatio;
    const [width, height] = [bbox.width / ratio, bbox.height / ratio];
    const radius = shown <= 60 ? 3 : shown <= 600 ? 1.8 : 1.1;
    const dots = new Cells(width + 1, height + 1, shown > 10_000 ? 3 : 1);
    const flags = new Flags(width + 1, height + 1);
    const [top, across, down] = [range[1], width / (to - from), height / (range[1] - range[0])];
    let current;
    context.save();
    context.setTransform(ratio, 0, 0, ratio, bbox.left, bbox.top);
    scatter((t, value, name, verdict) => {
      const x = (t - from) * across;
      const y = Math.min(Math.max((top - value) * down, 0), height); // off the scale: on its edge
      if (verdict) flags.add(x, y, verdict === REJECTED);
      else if (dots.claim(x, y)) {
        if (name !== current) context.fillStyle = colour((current = name), 0.8);
        dot(context, x, y, radius);
      }
    });
    flags.draw(context);
    context.restore();
  }
}
