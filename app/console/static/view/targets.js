// A replayed file of several targets: all of them at a chosen time, and below that the whole view of one.

import { fill, h } from "../lib/dom.js";
import { fixed, time } from "../lib/format.js";
import { COASTING, LOST, STATUSES } from "./run.js";
import { Site, naturally } from "./site.js";
import { View } from "./view.js";

const STEPS = 1000; // of the slider

/** The view of a finished run, given as {about, run, summary, warnings}. */
export function finishedView({ about, run, summary, warnings }) {
  const view = new View(about, run);
  view.summary.show(summary, warnings);
  view.flush();
  return view;
}

/** The first `length` epochs of a run, as a trail. */
function trailOf({ epochs: { place, status } }, length) {
  return {
    length,
    east: (k) => (status.data[k] === LOST ? NaN : place.at(k, 0)),
    north: (k) => place.at(k, 1),
    coasting: (k) => status.data[k] === COASTING,
  };
}

/** What a target's run says at time t. Before its first epoch it is still starting. */
function at(run, t) {
  const k = run.countBefore(t, true) - 1;
  const { speed, heading } = run.navigation(k);
  const place = k < 0 ? [NaN] : run.epochs.place.row(k);
  return {
    status: STATUSES[run.epochs.status.at(k)] ?? "starting",
    place: Number.isNaN(place[0]) ? null : place,
    speed,
    course: heading,
    value: run.epochs.state.at(k),
    sigma: run.epochs.sigma.at(k),
    zones: run.zonesOf(k),
    ...run.surroundings(k),
    trail: trailOf(run, k + 1),
    seen: k < 0 ? NaN : run.time(k),
  };
}

/** The length of all the movements that began by time t, as text. */
function moved({ moves }, t) {
  const sizes = moves.filter(({ since }) => since <= t).map(({ size }) => size);
  const sum = sizes[0]?.map((_, i) => sizes.reduce((total, size) => total + size[i], 0));
  return sum ? `${fixed(1000 * Math.hypot(...sum), 1)} mm` : "no";
}

export class Targets {
  #view = null;
  #t = 0;
  #clock = h("span.clock");
  #slider = h("input", { type: "range", min: 0, max: STEPS, value: STEPS, "aria-label": "Time of the plan" });
  #detail = h(".stack");

  /**
   * Each of `results` is as for `finishedView`, with a `name`. Their runs share a plane. `tools(view, name)` gives
   * the controls beside the chosen target's name.
   */
  constructor(results, tools = () => null) {
    const [{ about, run }] = results;
    this.site = new Site(
      about,
      run.plane,
      () => this.#t,
      (target) => this.#open(target, tools),
      results.some((each) => each.run.moves.length)
        ? [["moved", ({ result }) => moved(result.run, this.#t)]]
        : [],
    );
    this.plan = this.site.plan;
    for (const result of results.toSorted((a, b) => naturally(a.name, b.name))) {
      const { length } = result.run;
      const interval = (result.run.time(length - 1) - result.run.time(0)) / Math.max(length - 1, 1);
      this.site.add({ name: result.name, result, interval });
    }
    const from = results.reduce((least, each) => Math.min(least, each.run.time(0)), Infinity);
    const to = results.reduce((most, { run }) => Math.max(most, run.time(run.length - 1)), -Infinity);
    const slid = () => this.#show(to - ((to - from) * (STEPS - this.#slider.valueAsNumber)) / STEPS);
    this.#slider.addEventListener("input", slid);
    this.site.element.prepend(h(".timeline", this.#clock, this.#slider));
    this.element = h(".stack", this.site.element, this.#detail);
    slid();
    this.site.choose(this.site.shown[0]);
  }

  destroy() {
    this.site.destroy();
    this.#view?.destroy();
  }

  #show(t) {
    this.#t = t;
    this.#clock.textContent = this.#slider.ariaValueText = time(t);
    for (const target of this.site.targets.values()) Object.assign(target, at(target.result.run, t));
    this.site.changed();
  }

  #open(target, tools) {
    this.#view?.destroy();
    this.#view = target && finishedView(target.result);
    const title =
      target && h("header.title", h("h2", target.name), h(".tools", tools(this.#view, target.name)));
    fill(this.#detail, title, this.#view?.element);
  }
}
