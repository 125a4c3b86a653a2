// One run on the page: plan, charts and tables, all at the same epoch and over the same span of time.
// A live session, a replay and a report each feed one of these.

import { button, card, fill, h, menu, symbolButton } from "../lib/dom.js";
import { count, time } from "../lib/format.js";
import { Chart } from "./chart.js";
import { darkness, legendKey, paced, seriesColour, soon } from "./paint.js";
import { Plan } from "./plan.js";
import {
  displacementSubject,
  gainSubject,
  innovationSubject,
  modeSubject,
  sigmaSubject,
  stateSubject,
} from "./subjects.js";
import { Summary } from "./summary.js";
import { Tables, statePager } from "./tables.js";

// Rests between redraws. Nobody reads numbers faster, and laying them out costs more than moving a marker.
const REST_MS = 100;
const LOADING_REST_MS = 1500;
const REST_MS_AN_EPOCH = 0.01;

export class View {
  #smoothed = null;
  #chosen = null; // counted from the run's very first epoch; null follows the latest
  #hovered = null;
  #zoom = null;
  #loaded = false;
  #stateCharts = [];
  #modeCharts = []; // one, if the dynamics switch
  #displacements = [];
  #displacement = null;
  #travels = false; // it has been over a metre from its first estimate
  #stateGrid = h(".charts");
  #stateLegend = h(".legend");
  #waiting = h("p.waiting", "Loading…");
  #clock = h("span.clock");
  #slider = h("input", { type: "range", min: 0, "aria-label": "Epoch" });
  #latest = button("Latest", () => this.select(this.run.length - 1));
  #whole = button("All time", () => this.zoomTo(null));

  /** `about` is the server's description of the model, with `smoothed` if the run is. */
  constructor(about, run) {
    const { model, states } = about;
    Object.assign(this, { about, model, run });
    this.plan = this.run.plane && new Plan(this);
    this.tables = new Tables(this);
    this.summary = new Summary(this);
    const { tables, plan } = this;
    const statesCard = this.#statesCard();
    const below = [tables.covariance, tables.gain, tables.observations];
    const beside = below.splice(0, states.length === 1 ? 2 : states.length <= 4 ? 1 : 0); // those that fit
    this.element = h(
      ".view.empty",
      this.summary.messages,
      this.#waiting,
      this.#timeline(),
      this.#displacementCard(),
      h(".lead", plan ? plan.element : statesCard, h(".side", tables.estimate, beside)),
      plan && statesCard,
      this.#modesCard(),
      h(".pair", this.#observationCards()),
      below.length > 2 && below.shift(),
      h(".pair.tables", below),
      this.summary.element,
    );
    darkness.addEventListener("change", this.#redraw);
  }

  destroy() {
    darkness.removeEventListener("change", this.#redraw);
    for (const part of this.#pictures) part.destroy();
  }

  /** Add estimates, and keep no more than the latest `most`. */
  add(estimates, most = Infinity) {
    this.run.take(estimates);
    this.run.trim(most);
    this.#grown();
    if (this.#loaded) this.#advanced();
  }

  /** Say that the estimates so far have all been added. */
  flush() {
    this.#loaded = true;
    fill(this.#waiting, "No epochs yet.");
    this.#redraw();
  }

  /** Lay a smoothed run over the filtered one, or with null take it away. */
  setSmoothed(run) {
    this.#smoothed = run;
    this.#redraw();
  }

  /** The runs to draw, the main one first. */
  get layers() {
    const { run, model } = this;
    const main = run.compared.size
      ? (model.filter ?? "ud")
      : this.#smoothed
        ? "filtered"
        : this.about.smoothed
          ? "smoothed"
          : "estimate";
    return [
      { run, name: main, colour: "accent" },
      ...[...run.compared].map(([name, other], i) => ({
        run: other,
        name,
        colour: seriesColour(i + 1),
        dashed: true,
      })),
      run.lagged && { run: run.lagged, name: `lag ${model.lag}`, colour: "lagged", dashed: true },
      this.#smoothed && { run: this.#smoothed, name: "smoothed", colour: "smoothed" },
    ].filter(Boolean);
  }

  get following() {
    return this.#chosen === null && this.#hovered === null;
  }

  /** The place in the run of the epoch on show, or -1 while there is none. */
  get epoch() {
    const absolute = this.#hovered ?? this.#chosen;
    return absolute === null ? this.run.length - 1 : Math.max(absolute - this.run.dropped, 0);
  }

  /** The times that the charts cover. */
  get span() {
    const [from, to] = [this.run.time(0), this.run.time(this.run.length - 1)];
    return this.#zoom ?? (to - from > 1e-5 ? [from, to] : [from - 1, to + 1]);
  }

  select(k) {
    this.#chosen = k === this.run.length - 1 ? null : k + this.run.dropped;
    this.#hovered = null;
    const t = this.run.time(k);
    const [from, to] = this.span;
    if (this.#zoom && (t < from || t > to)) this.#zoomBy(1);
    this.showEpoch();
  }

  /** Show epoch k until the pointer leaves, which is null. */
  hover(k) {
    this.#hovered = k === null ? null : k + this.run.dropped;
    this.showEpoch();
  }

  /** Show the times [from, to], or with null all of them. */
  zoomTo(span) {
    if (span && span[1] - span[0] < 1e-3) return;
    this.#zoom = span;
    this.#redraw();
  }

  showEpoch() {
    soon(this.#markEpoch);
    this.#showNumbers();
  }

  get #chartsWithNumbers() {
    return [...this.#displacements, ...this.#stateCharts, ...this.#modeCharts];
  }

  get #pictures() {
    return [this.plan, ...this.#chartsWithNumbers, this.innovations, this.gain].filter(Boolean);
  }

  // The longer the run, the less one epoch changes the pictures, and the more they cost.
  #grown = paced(
    () => this.#redraw(),
    () => (this.#loaded ? Math.max(REST_MS, REST_MS_AN_EPOCH * this.run.length) : LOADING_REST_MS),
  );

  #advanced = paced(
    () => this.showEpoch(),
    () => REST_MS,
  );

  #showNumbers = paced(
    () => {
      if (this.epoch >= 0)
        for (const part of [this.tables, ...this.#chartsWithNumbers]) part.showNumbers(this.epoch);
    },
    () => REST_MS,
  );

  #redraw = () => {
    const { run, about, layers } = this;
    this.element.classList.toggle("empty", !run.length);
    this.element.classList.toggle("crowded", run.sources.list.length > 6);
    if (this.#displacement) {
      this.#travels ||= run.start?.some(
        (first, i) => i < about.axes && Math.abs(run.epochs.state.at(run.length - 1, i) - first) > 1,
      );
      this.#displacement.hidden = !run.moves.length && (about.units[0] !== "m" || Boolean(this.#travels));
    }
    this.#whole.disabled = !this.#zoom;
    this.summary.showEvents();
    const isRead = (_, i) => about.readers[i].some((id) => run.sources.list.includes(id));
    fill(
      this.#stateLegend,
      layers.map(({ dashed, colour, name }) => legendKey(dashed ? "dashed" : "line", colour, name)),
      legendKey("band", "accent", "± 1σ"),
      run.states.some(isRead) && legendKey("dot", "muted", "readings"),
      h("span.aside", "drag to zoom; double-click for all"),
    );
    this.showEpoch();
    for (const part of this.#pictures) part.redraw();
  };

  #markEpoch = () => {
    const { run, epoch: k } = this;
    if (k < 0) return;
    const when = `Epoch ${count(run.epochs.seq.at(k))} · ${time(run.time(k))}`;
    this.#clock.textContent = when;
    Object.assign(this.#slider, { max: run.length - 1, value: k, ariaValueText: when });
    this.#latest.ariaPressed = String(this.#chosen === null);
    for (const part of this.#pictures) part.markEpoch(k);
  };

  /** Scale the span about the epoch on show, keeping within the run. */
  #zoomBy(factor) {
    const { run } = this;
    const [first, last] = [run.time(0), run.time(run.length - 1)];
    const length = (this.span[1] - this.span[0]) * factor;
    const from = Math.max(Math.min(run.time(this.epoch) - length / 2, last - length), first);
    this.zoomTo(length < last - first ? [from, from + length] : null);
  }

  #timeline() {
    this.#slider.addEventListener("input", () => this.select(this.#slider.valueAsNumber));
    const tools = [
      this.#latest,
      symbolButton("−", "Show more time", () => this.#zoomBy(4)),
      symbolButton("+", "Show less time", () => this.#zoomBy(1 / 4)),
      this.#whole,
    ];
    return h(
      ".timeline",
      { role: "group", "aria-label": "Time" },
      this.#clock,
      this.#slider,
      h(".tools", tools),
    );
  }

  /** For a point that should stay still. Unless it has a `moved` event, millimetres must suit its states. */
  #displacementCard() {
    const { still, axes } = this.about;
    if (!still) return null;
    this.#displacements = Array.from(
      { length: axes },
      (_, i) => new Chart(this, displacementSubject(this, i)),
    );
    const legend = h(
      ".legend",
      legendKey("dashed", "bad", "moved"),
      h("span.aside", "millimetres from the first estimate"),
    );
    const charts = h(
      ".charts.displacements",
      this.#displacements.map((chart) => chart.element),
    );
    return (this.#displacement = card("Displacement", null, charts, legend));
  }

  #statesCard() {
    const { states } = this.run;
    const build = () => {
      for (const chart of this.#stateCharts) chart.destroy();
      const subjects =
        states.length === 1
          ? [stateSubject, sigmaSubject]
          : [[stateSubject, sigmaSubject][kind.selectedIndex]];
      this.#stateCharts = pager
        .indices()
        .flatMap((i) => subjects.map((subject) => new Chart(this, subject(this, i))));
      fill(
        this.#stateGrid,
        this.#stateCharts.map((chart) => chart.element),
      );
    };
    const pager = statePager("States", states, build);
    const kind = menu("What to chart", states.length === 1 ? [] : ["Value ± σ", "σ alone"], build);
    this.#stateGrid.classList.toggle("single", states.length === 1);
    build();
    return card("States", [pager.element, kind], this.#stateGrid, this.#stateLegend);
  }

  #modesCard() {
    if (!this.about.modes.length) return null;
    const chart = new Chart(this, modeSubject(this));
    this.#modeCharts = [chart];
    return card("Modes", null, chart.element);
  }

  #observationCards() {
    const scale = menu("Scale of the innovations", ["In sigmas", "As measured"], () =>
      this.innovations.redraw(),
    );
    const row = menu(
      "State of the gain",
      this.run.states.map((name) => `On ${name}`),
      () => this.gain.redraw(),
    );
    this.innovations = new Chart(
      this,
      innovationSubject(this, () => scale.selectedIndex === 0),
    );
    this.gain = new Chart(
      this,
      gainSubject(this, () => row.selectedIndex),
    );
    return [card("Innovations", scale, this.innovations.element), card("Gain", row, this.gain.element)];
  }
}
