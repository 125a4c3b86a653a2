// The plan of one run.

import { button, card, fill, h } from "../lib/dom.js";
import { legendKey, soon } from "./paint.js";
import { drawEpoch, drawMap } from "./plan-drawing.js";
import { ellipseKey, enlargement, groundKeys, northNote } from "./ground.js";
import { LOST } from "./run.js";
import { Bounds, Viewport, cleared } from "./viewport.js";

const ELLIPSE_PIXELS = 18;
const SETTLE_MS = 120;
const LONG_RUN = 20_000; // epochs; beyond this a gesture moves the old picture, and redraws when it ends

export class Plan {
  viewport = new Viewport(this, "Plan of the track");
  #map = document.createElement("canvas");
  #legend = h(".legend");
  #mapped = null; // the camera and the scene that the map was drawn with
  #settling = 0;

  constructor(view) {
    const { viewport } = this;
    this.view = view;
    this.plane = view.run.plane;
    const tools = [
      button("Fit all", () => viewport.refit("all")),
      button("Fit track", () => viewport.refit("track")),
      viewport.tools,
    ];
    this.element = card("Plan", tools, viewport.element, this.#legend);
  }

  redraw() {
    soon(this.#draw);
  }

  destroy() {
    this.viewport.destroy();
  }

  markEpoch(k) {
    if (!this.#mapped) return;
    const [{ camera }, { camera: old, scene }] = [this.viewport, this.#mapped];
    const context = this.viewport.context();
    const [west, north] = old.metres(0, 0);
    const growth = camera.scale / old.scale;
    context.drawImage(this.#map, camera.x(west), camera.y(north), old.width * growth, old.height * growth);
    if (k >= 0) drawEpoch(context, camera, scene, k);
  }

  #shift = () => this.markEpoch(this.view.epoch);

  /** The epochs [first, end) that the charts show. */
  get #shown() {
    const { run, span } = this.view;
    return [run.countBefore(span[0]), run.countBefore(span[1], true)];
  }

  #draw = () => {
    const camera = this.viewport.aim();
    if (!camera) return;
    const { run, layers, about } = this.view;
    const [first, end] = this.#shown;
    const magnify = enlargement(usualEllipse(run, first, end) * camera.scale, ELLIPSE_PIXELS);
    const scene = { about, run, layers, first, end, magnify };
    drawMap(cleared(this.#map, camera), camera, scene);
    this.#mapped = { camera, scene };
    fill(
      this.#legend,
      layers.map((layer) => layer.run.plane && legendKey("line", layer.colour, layer.name)),
      ellipseKey(magnify),
      groundKeys(run.plane, { moving: run.beacons.size, doubted: run.alternatives.size }),
      run.sources.list.includes(about.fixes[0]) && legendKey("dot", "muted", "fix"),
      legendKey("ring", "warn", "suspect"),
      legendKey("cross", "bad", "rejected"),
      northNote(run.plane),
    );
    this.markEpoch(this.view.epoch);
  };

  fitted(width, height) {
    const { run } = this.view;
    const { place, status } = run.epochs;
    const [bounds, all] = [new Bounds(), this.viewport.fit === "all"];
    const [first, end] = all ? [0, run.length] : this.#shown;
    for (let k = first; k < end; k++) if (status.data[k] !== LOST) bounds.add(place.at(k, 0), place.at(k, 1));
    if (all || bounds.empty) bounds.addPlane(run.plane);
    if (all && run.length) {
      const { alternatives, beacons } = run.surroundings(run.length - 1);
      for (const point of [...alternatives, ...beacons.values()]) bounds.add(...point);
    }
    return bounds.camera(width, height, 4 * usualEllipse(run, ...this.#shown));
  }

  moved() {
    if (this.view.run.length < LONG_RUN) return this.redraw();
    soon(this.#shift);
    clearTimeout(this.#settling);
    this.#settling = setTimeout(() => this.redraw(), SETTLE_MS);
  }

  centre() {
    return this.view.run.epochs.place.row(this.view.epoch);
  }

  pick(x, y) {
    const [{ run }, { camera }] = [this.view, this.viewport];
    const { place } = run.epochs;
    let [best, least] = [-1, 24 ** 2];
    for (let k = 0; k < run.length; k++) {
      const square = (camera.x(place.at(k, 0)) - x) ** 2 + (camera.y(place.at(k, 1)) - y) ** 2;
      if (square < least) [best, least] = [k, square];
    }
    if (best >= 0) this.view.select(best);
  }
}

/** The median semi-major axis of a sample of epochs, or 0. */
function usualEllipse(run, first, end) {
  const sample = Array.from({ length: 51 }, (_, i) => first + Math.floor((i * (end - first)) / 51));
  const axes = sample.map((k) => run.epochs.place.at(k, 2)).filter(Number.isFinite);
  return axes.sort((a, b) => a - b)[axes.length >> 1] ?? 0;
}
