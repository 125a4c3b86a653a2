// The plan of many targets. In a crowd the trails are coarser, the marks smaller and the names left out.

import { button, card, fill, h } from "../lib/dom.js";
import { age } from "../lib/format.js";
import {
  BOLD,
  drawAlternatives,
  drawBeacons,
  drawGround,
  ellipseKey,
  enlargement,
  groundKeys,
  label,
  northNote,
  shortened,
  traceEllipse,
} from "./ground.js";
import { TURN, colour, legendKey, seriesColour, soon } from "./paint.js";
import { Bounds, Viewport } from "./viewport.js";

const MOST_SEGMENTS = 6000; // of all trails
const MOST_LABELS = 80;
const CROWD = 150; // targets in sight, from which marks are smaller

export class SitePlan {
  viewport = new Viewport(this, "Plan of the targets");
  #legend = h(".legend");
  #keys = "";
  #fitted = null;

  constructor(site) {
    const { viewport } = this;
    this.site = site;
    this.plane = site.plane;
    const fit = button("Fit all", () => {
      viewport.fit = "all";
      this.refit();
    });
    this.element = card("Plan", [fit, viewport.tools], viewport.element, this.#legend);
  }

  redraw() {
    soon(this.#draw);
  }

  /** Fit the plan afresh, unless the user has moved it. */
  refit() {
    this.#fitted = null;
    this.redraw();
  }

  moved() {
    this.redraw();
  }

  centre() {
    return this.site.chosen?.place;
  }

  /** The box only grows, and by more than it must, so that the plan holds still while targets move. */
  fitted(width, height) {
    const needed = new Bounds();
    needed.addPlane(this.plane);
    for (const { place, trail, status, beacons } of this.site.shown) {
      if (place && status !== "lost") needed.add(place[0], place[1]);
      for (const point of beacons.values()) needed.add(...point);
      for (let i = 0; i < trail.length && !this.#fitted; i++) needed.add(trail.east(i), trail.north(i));
    }
    if (needed.empty) return needed.camera(width, height);
    const box = (this.#fitted ??= needed);
    const spare = 0.1 * Math.max(needed.east - needed.west, needed.north - needed.south);
    for (const side of ["west", "south"])
      if (needed[side] < box[side] - spare / 4) box[side] = needed[side] - spare;
    for (const side of ["east", "north"])
      if (needed[side] > box[side] + spare / 4) box[side] = needed[side] + spare;
    return box.camera(width, height, 8 * usualEllipse(this.site.shown));
  }

  pick(x, y) {
    const { camera } = this.viewport;
    let [best, least] = [null, 24];
    for (const target of this.site.shown.filter((each) => each.place)) {
      const distance = Math.hypot(camera.x(target.place[0]) - x, camera.y(target.place[1]) - y);
      if (distance < least) [best, least] = [target, distance];
    }
    this.site.choose(best);
  }

  #draw = () => {
    const camera = this.viewport.aim();
    if (!camera) return;
    const { plane, site } = this;
    const context = this.viewport.context();
    const placed = site.shown.filter(({ place }) => place);
    const marks = placed
      .map((target) => ({
        target,
        x: camera.x(target.place[0]),
        y: camera.y(target.place[1]),
        ...site.condition(target),
      }))
      .filter(({ x, y }) => camera.sees(x, y, 40));
    const crowded = marks.length > CROWD;
    const magnify = enlargement(usualEllipse(placed) * camera.scale, crowded ? 7 : 16);
    const drawTop = drawGround(context, camera, plane);
    drawTrails(context, camera, marks.length > CROWD ? marks.map(({ target }) => target) : placed, site);
    drawEllipses(context, camera, plane, marks, magnify);
    drawTop();
    const moving = new Map(
      placed
        .filter((each) => each.beacons.size)
        .sort((a, b) => a.seen - b.seen)
        .flatMap(({ beacons }) => [...beacons]),
    );
    drawBeacons(context, camera, moving, true);
    for (const { target, x, y } of marks)
      if (target.alternatives.length) drawAlternatives(context, camera, x, y, target.alternatives);
    drawMarks(context, marks, crowded ? 2.5 : 4.5);
    drawNames(context, camera, marks, site.chosen);
    this.#showKeys(magnify, {
      moving: moving.size > 0,
      doubted: placed.some((each) => each.alternatives.length),
    });
  };

  #showKeys(magnify, present) {
    const { plane } = this;
    const keys = JSON.stringify([magnify, present, plane.caption, plane.zones.size, plane.beacons.size]);
    if (keys === this.#keys) return;
    this.#keys = keys;
    fill(
      this.#legend,
      legendKey("dot", "accent", "tracking"),
      legendKey("ring", "accent", "coasting"),
      legendKey("dot", "faint", "silent"),
      legendKey("cross", "bad", "lost"),
      ellipseKey(magnify),
      groundKeys(plane, present),
      northNote(plane),
    );
  }
}

/** The median semi-major axis of a sample of targets, or 0. */
function usualEllipse(targets) {
  const stride = Math.ceil(targets.length / 50);
  const axes = targets.filter(({ place }, i) => place && i % stride === 0).map(({ place }) => place[2]);
  return axes.sort((a, b) => a - b)[(axes.length - 1) >> 1] ?? 0;
}

/** Calls draw(colour's name, items) for each colour. A silent target is grey. */
function byColour(items, tone, draw) {
  const groups = new Map();
  for (const item of items) {
    const name = tone(item);
    if (!groups.has(name)) groups.set(name, []);
    groups.get(name).push(item);
  }
  for (const [name, group] of groups) draw(name, group);
}

/** The name of a target's own colour. */
export function colourOf({ number }) {
  return seriesColour(number);
}

function toneOf({ target, word }) {
  return word === "silent" ? "faint" : word === "lost" ? "bad" : colourOf(target);
}

/** Each trail gets an equal share of the segments. Where its target coasted, it is dashed. */
function drawTrails(context, camera, targets, site) {
  const share = Math.max(Math.floor(MOST_SEGMENTS / targets.length), 4);
  const tone = (target) => toneOf({ target, ...site.condition(target) });
  byColour(targets, tone, (name, group) => {
    const coasted = new Path2D();
    context.strokeStyle = colour(name, 0.55);
    for (const target of group) {
      const chosen = target === site.chosen;
      context.lineWidth = chosen ? 2.5 : targets.length > 30 ? 1 : 1.5;
      context.beginPath();
      traceTrail(context, coasted, camera, target.trail, chosen ? MOST_SEGMENTS : share);
      context.stroke();
    }
    context.setLineDash([3, 4]);
    context.stroke(coasted);
    context.setLineDash([]);
  });
}

function traceTrail(tracked, coasted, camera, trail, most) {
  const stride = Math.ceil(trail.length / most);
  let [x0, y0, last] = [NaN, NaN, null];
  for (let i = (trail.length - 1) % stride; i < trail.length; i += stride) {
    const [x, y] = [camera.x(trail.east(i)), camera.y(trail.north(i))];
    const length = Math.abs(x - x0) + Math.abs(y - y0); // NaN at a gap
    if (length < 2) continue;
    const path =
      length >= 0 && (camera.sees(x, y, 200) || camera.sees(x0, y0, 200))
        ? trail.coasting(i) && length < 1e4
          ? coasted
          : tracked
        : null;
    if (path !== last) path?.moveTo(x0, y0);
    path?.lineTo(x, y);
    x0 = x;
    y0 = y;
    last = path;
  }
}

function drawEllipses(context, camera, plane, marks, magnify) {
  const few = marks.length <= CROWD;
  byColour(marks, toneOf, (name, group) => {
    Object.assign(context, { fillStyle: colour(name, 0.14), strokeStyle: colour(name, 0.8), lineWidth: 1 });
    for (const { target, word } of group) {
      if (word === "lost") continue;
      context.beginPath();
      traceEllipse(context, camera, plane, target.place, magnify);
      if (few && word === "tracking") context.fill();
      context.stroke();
    }
  });
}

function drawMarks(context, marks, radius) {
  byColour(marks, toneOf, (name, group) => {
    Object.assign(context, { strokeStyle: colour(name), lineWidth: radius / 2.4 });
    for (const { x, y, word } of group) {
      context.beginPath();
      if (word === "lost") {
        for (const side of [-radius, radius]) {
          context.moveTo(x - radius, y - side);
          context.lineTo(x + radius, y + side);
        }
      } else context.arc(x, y, radius, 0, TURN);
      context.fillStyle = colour(word === "coasting" ? "surface" : name);
      context.fill();
      if (word === "coasting" || word === "lost") context.stroke();
    }
  });
}

/** Names that would overlap are left out. The chosen target's comes first, with a ring. */
function drawNames(context, camera, marks, chosen) {
  const own = marks.filter(({ target }) => target === chosen);
  const taken = [];
  for (const { target, x, y, word, seconds } of marks.length > MOST_LABELS ? own : [...own, ...marks]) {
    const text = shortened(target.name) + (word === "silent" ? ` · ${age(seconds)}` : "");
    context.font = BOLD;
    const { width } = context.measureText(text);
    const left = x + 11 + width > camera.width ? x - 11 - width : x + 11;
    if (taken.some(([a, b, row]) => left < b && left + width > a && Math.abs(y - row) < 13)) continue;
    taken.push([left, left + width, y]);
    label(context, text, left, y + 4, word === "silent" ? "muted" : "text");
  }
  for (const { x, y } of own) {
    Object.assign(context, { strokeStyle: colour("text"), lineWidth: 1.5 });
    context.beginPath();
    context.arc(x, y, 8.5, 0, TURN);
    context.stroke();
  }
}
