// What every plan draws: the grid, zones, beacons, ellipses and alternatives, and their keys in the legend.

import { h } from "../lib/dom.js";
import { count, tick } from "../lib/format.js";
import { FONT, TURN, colour, legendKey } from "./paint.js";

export const BOLD = "600 12px system-ui, sans-serif";
const MOST_LABELS = 60;

/** The largest of 1, 2, 5, 10, 20, ... that is not above `value`. */
function round125(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [5, 2, 1].find((step) => step * power <= value * (1 + 1e-9));
}

/** The round factor, 1 or more, that brings an ellipse of `pixels` to about `wanted`. */
export function enlargement(pixels, wanted) {
  return pixels > 0 && pixels < wanted ? round125(wanted / pixels) : 1;
}

export function line(context, ...points) {
  context.beginPath();
  for (const point of points) context.lineTo(...point);
}

export function shortened(name) {
  return name.length > 24 ? `${name.slice(0, 23)}…` : name;
}

export function label(context, text, x, y, name) {
  Object.assign(context, { strokeStyle: colour("surface"), lineWidth: 3, fillStyle: colour(name) });
  context.strokeText(text, x, y);
  context.fillText(text, x, y);
}

/** The grid and the zones. Returns a function that draws the beacons and the labels, which belong on top. */
export function drawGround(context, camera, plane) {
  Object.assign(context, { font: FONT, lineJoin: "round" });
  const labelScale = (plane.tiled ? scaleBar : drawGrid)(context, camera, plane);
  for (const [name, corners] of plane.zones) drawZone(context, camera, name, corners);
  return () => {
    drawBeacons(context, camera, plane.beacons, false);
    context.font = FONT;
    labelScale();
  };
}

function drawGrid(context, camera) {
  const step = round125(180 / camera.scale);
  const [west, north] = camera.metres(0, 0);
  const steps = (start, pixels) =>
    Array.from({ length: pixels / camera.scale / step + 1 }, (_, i) => (Math.ceil(start / step) + i) * step);
  const eastings = steps(west, camera.width);
  const northings = steps(north - camera.height / camera.scale, camera.height);
  context.fillStyle = colour("grid");
  for (const east of eastings) context.fillRect(Math.round(camera.x(east)), 0, 1, camera.height);
  for (const each of northings) context.fillRect(0, Math.round(camera.y(each)), camera.width, 1);
  return () => {
    for (const east of eastings.filter((each) => camera.x(each) > 30 && camera.x(each) < camera.width - 50)) {
      label(context, tick(east, step), camera.x(east) + 4, camera.height - 6, "muted");
    }
    for (const each of northings.filter(
      (value) => camera.y(value) > 14 && camera.y(value) < camera.height - 20,
    )) {
      label(context, tick(each, step), 6, camera.y(each) - 4, "muted");
    }
  };
}

/** A base map's scale changes with latitude, so it has a bar, true in the middle, in place of the grid. */
function scaleBar(context, camera, plane) {
  return () => {
    if (!plane.origin) return;
    const scale = camera.scale * plane.stretch(camera.north);
    const metres = round125(120 / scale);
    label(
      context,
      metres < 1000 ? `${tick(metres, metres)} m` : `${metres / 1000} km`,
      10,
      camera.height - 16,
      "text",
    );
    context.fillRect(10, camera.height - 12, metres * scale, 3);
  };
}

function drawZone(context, camera, name, corners) {
  const points = corners.map(([east, north]) => [camera.x(east), camera.y(north)]);
  line(context, ...points);
  context.closePath();
  Object.assign(context, { fillStyle: colour("zone", 0.09), strokeStyle: colour("zone", 0.7), lineWidth: 1 });
  context.fill("evenodd");
  context.stroke();
  // The name goes in the corner that is furthest to the upper left, if the zone is wide enough for it.
  const [x, y] = points.reduce((a, b) => (b[0] + b[1] < a[0] + a[1] ? b : a));
  const room = Math.max(...points.map((point) => point[0])) - x;
  if (context.measureText(shortened(name)).width < room)
    label(context, shortened(name), x + 5, y + 14, "zone");
}

/** A beacon that an epoch placed is hollow. */
export function drawBeacons(context, camera, beacons, moving) {
  const seen = [...beacons]
    .map(([name, [east, north]]) => [name, camera.x(east), camera.y(north)])
    .filter(([, x, y]) => camera.sees(x, y, 9));
  context.save();
  Object.assign(context, { font: BOLD, textAlign: "center" });
  for (const [name, x, y] of seen) {
    line(context, [x, y - 8], [x + 7, y + 4], [x - 7, y + 4]);
    context.closePath();
    Object.assign(context, {
      fillStyle: colour(moving ? "surface" : "text"),
      strokeStyle: colour("text"),
      lineWidth: 1.5,
    });
    context.fill();
    if (moving) context.stroke();
    if (seen.length > MOST_LABELS) continue;
    const half = context.measureText(shortened(name)).width / 2 + 2;
    label(context, shortened(name), Math.min(Math.max(x, half), camera.width - half), y - 13, "text");
  }
  context.restore();
}

/** Add the ellipse of a place, [east, north, a, b, bearing], to the path. One that is far too large is left out. */
export function traceEllipse(context, camera, plane, [east, north, a, b, bearing], magnify) {
  const [x, y] = [camera.x(east), camera.y(north)];
  const scale = magnify * camera.scale * (plane.tiled ? plane.stretch(north) : 1);
  const turn = (bearing * TURN) / 360;
  if (!(a * scale < 1e5)) return;
  context.moveTo(x + b * scale * Math.cos(turn), y + b * scale * Math.sin(turn));
  context.ellipse(x, y, b * scale, a * scale, turn, 0, TURN);
}

/** The other places where an estimate in doubt may be, each tied to its pixel (x, y). */
export function drawAlternatives(context, camera, x, y, alternatives) {
  Object.assign(context, { strokeStyle: colour("doubt"), fillStyle: colour("surface"), lineWidth: 1.5 });
  for (const [east, north] of alternatives) {
    const [ax, ay] = [camera.x(east), camera.y(north)];
    context.setLineDash(Math.hypot(ax - x, ay - y) < 1e4 ? [2, 4] : []);
    line(context, [x, y], [ax, ay]);
    context.stroke();
    context.setLineDash([]);
    line(context, [ax, ay - 7], [ax + 7, ay], [ax, ay + 7], [ax - 7, ay]);
    context.closePath();
    context.fill();
    context.stroke();
  }
}

export function ellipseKey(magnify) {
  return legendKey("ellipse", "accent", `1σ ellipse${magnify > 1 ? `, enlarged × ${count(magnify)}` : ""}`);
}

export function groundKeys(plane, { moving, doubted }) {
  return [
    plane.beacons.size > 0 && legendKey("triangle", "text", "beacon"),
    moving > 0 && legendKey("hollow-triangle", "text", "moving beacon"),
    plane.zones.size > 0 && legendKey("band", "zone", "zone"),
    doubted > 0 && legendKey("diamond", "doubt", "alternative position"),
  ];
}

export function northNote(plane) {
  return h("span.aside", plane.tiled ? "north is up" : `north is up; ${plane.caption}`);
}
