// The pictures of the plan view: the map, which is slow to draw, and one epoch on top of it, which is quick.

import { drawAlternatives, drawBeacons, drawGround, line, traceEllipse } from "./ground.js";
import { Cells, Flags, colour, dot } from "./paint.js";
import { COASTING, LOST, REJECTED, SKIPPED } from "./run.js";

const FEW = 60; // epochs; up to this many, each has its dot and its ellipse
// A track is drawn ever more coarsely until it has few enough segments. `step` and `cell` are in pixels.
const GRAINS = [
  { step: 1.5, cell: 1.5, most: 5000 },
  { step: 5, cell: 1.5, most: 12_000 },
  { step: 6, cell: 4, most: Infinity },
];

/** `first` and `end` bound the epochs that the charts show. The rest of the track is faint. */
export function drawMap(context, camera, { about, run, layers, first, end, magnify }) {
  const drawTop = drawGround(context, camera, run.plane);
  if (end - first < run.length) drawTrack(context, camera, run, 0, run.length, colour("faint", 0.6));
  drawFixes(context, camera, run, first, end, about.fixes);
  drawDoubts(context, camera, run, first, end);
  for (const layer of layers.filter((each) => each.run.plane)) {
    const [from, to] = [
      layer.run.countBefore(run.time(first)),
      layer.run.countBefore(run.time(end - 1), true),
    ];
    drawTrack(context, camera, layer.run, from, to, colour(layer.colour));
    for (let k = from; k < to && to - from <= FEW; k++) drawPlace(context, camera, layer, k, magnify, false);
  }
  drawFlags(context, camera, run, first, end);
  drawTop();
}

/** The track as x0, y0, x1, y1, ... less the segments that are out of sight, or lead where it has been. */
function segmentsOf(camera, run, first, end, { step, cell }) {
  const { width, height } = camera;
  const [places, statuses] = [run.epochs.place.data, run.epochs.status.data];
  const cells = new Cells(width, height, cell);
  const sparse = end - first <= GRAINS[0].most;
  const segments = [];
  let [x0, y0, wasNew] = [NaN, NaN, false];
  for (let k = first; k < end; k++) {
    const x = statuses[k] === LOST ? NaN : camera.x(places[5 * k]);
    const y = camera.y(places[5 * k + 1]);
    const length = Math.abs(x - x0) + Math.abs(y - y0); // NaN at a gap
    if (length < step && k < end - 1) continue;
    const isNew = cells.claim(x, y);
    const unseen =
      (x < 0 && x0 < 0) || (y < 0 && y0 < 0) || (x > width && x0 > width) || (y > height && y0 > height);
    if (length >= 0 && !unseen && (sparse || isNew || wasNew || length > width)) segments.push(x0, y0, x, y);
    x0 = x;
    y0 = y;
    wasNew = isNew;
  }
  return segments;
}

function drawTrack(context, camera, run, first, end, strokeStyle) {
  let segments;
  for (const grain of GRAINS) {
    segments = segmentsOf(camera, run, first, end, grain);
    if (segments.length <= 4 * grain.most) break;
  }
  // Hairlines and short paths are by far the quickest to draw.
  Object.assign(context, { strokeStyle, lineWidth: end - first > 2000 ? 1 : 1.75 });
  for (let start = 0; start < segments.length; start += 400) {
    context.beginPath();
    for (let i = start; i < Math.min(start + 400, segments.length); i += 4) {
      const joined = i > start && segments[i] === segments[i - 2] && segments[i + 1] === segments[i - 1];
      if (!joined) context.moveTo(segments[i], segments[i + 1]);
      context.lineTo(segments[i + 2], segments[i + 3]);
    }
    context.stroke();
  }
}

/** Observed positions: the estimate plus the residual. */
function drawFixes(context, camera, run, first, end, ids) {
  const [east = -1, north] = ids.map((id) => run.sources.list.indexOf(id));
  if (east < 0) return;
  const { source, residual } = run.observations;
  const cells = new Cells(camera.width, camera.height, end - first > 10_000 ? 5 : 2);
  context.fillStyle = colour("muted", 0.6);
  for (let k = first; k < end; k++) {
    for (let j = run.firstObservation(k); j + 1 < run.firstObservation(k + 1); j++) {
      if (source.data[j] !== east || source.data[j + 1] !== north) continue;
      const x = camera.x(run.epochs.place.at(k, 0) + residual.data[j]);
      const y = camera.y(run.epochs.place.at(k, 1) + residual.data[j + 1]);
      if (cells.claim(x, y)) dot(context, x, y, 1.25);
    }
  }
}

/** Where the track was when an observation failed its test. */
function drawFlags(context, camera, run, first, end) {
  const verdicts = run.observations.verdict.data;
  const flags = new Flags(camera.width, camera.height);
  for (let k = first, j = run.firstObservation(first); k < end; k++) {
    for (const next = run.firstObservation(k + 1); j < next; j++) {
      if (!verdicts[j] || verdicts[j] === SKIPPED) continue;
      const [x, y] = [camera.x(run.epochs.place.at(k, 0)), camera.y(run.epochs.place.at(k, 1))];
      flags.add(x, y, verdicts[j] === REJECTED);
    }
  }
  flags.draw(context);
}

/** Where else the track may have been. */
function drawDoubts(context, camera, run, first, end) {
  const cells = new Cells(camera.width, camera.height, 3);
  context.fillStyle = colour("doubt", 0.6);
  for (const [epoch, points] of run.alternatives) {
    const k = epoch - run.dropped;
    for (const point of k >= first && k < end ? points : []) {
      const [east, north] = run.locate(point, k);
      if (cells.claim(camera.x(east), camera.y(north))) dot(context, camera.x(east), camera.y(north), 1.25);
    }
  }
}

/** An epoch's position, which is hollow if it coasted, and its ellipse. */
function drawPlace(context, camera, layer, k, magnify, chosen) {
  const { epochs, plane } = layer.run;
  const [x, y] = [camera.x(epochs.place.at(k, 0)), camera.y(epochs.place.at(k, 1))];
  context.beginPath();
  traceEllipse(context, camera, plane, epochs.place.row(k), magnify);
  context.fillStyle = colour(layer.colour, chosen ? 0.2 : 0.06);
  Object.assign(context, {
    strokeStyle: colour(layer.colour, chosen ? 1 : 0.45),
    lineWidth: chosen ? 1.5 : 1,
  });
  context.fill();
  context.stroke();
  context.fillStyle = colour("surface");
  if (chosen) dot(context, x, y, 5.5);
  context.fillStyle = colour(layer.colour);
  dot(context, x, y, chosen ? 4 : 2.5);
  context.fillStyle = colour("surface");
  if (epochs.status.at(k) === COASTING) dot(context, x, y, chosen ? 2.4 : 1.6);
}

/** One epoch: a ray to each beacon observed, an arc where a failed range would put it, and its ellipse. */
export function drawEpoch(context, camera, { about, run, layers, magnify }, k) {
  const { alternatives, beacons } = run.surroundings(k);
  const [x, y] = [camera.x(run.epochs.place.at(k, 0)), camera.y(run.epochs.place.at(k, 1))];
  for (const { id, status, residual } of run.observationsOf(k)) {
    const [, kind, name] = /^([^:]*):(.*)/s.exec(id) ?? [];
    const beacon = Object.hasOwn(about.sighted, kind) && (beacons.get(name) ?? run.plane.beacons.get(name));
    if (!beacon || status === "skipped") continue;
    const [bx, by] = [camera.x(beacon[0]), camera.y(beacon[1])];
    const length = Math.hypot(x - bx, y - by);
    const failed = status !== "used";
    context.strokeStyle = failed ? colour(status === "rejected" ? "bad" : "warn") : colour("muted", 0.55);
    context.lineWidth = failed ? 1.5 : 1;
    context.setLineDash(failed && length + Math.abs(residual) * camera.scale < 1e4 ? [6, 4] : []);
    const radius = failed && about.sighted[kind] ? length + residual * camera.scale : NaN;
    const reach = radius > length ? radius / length : 1;
    line(context, [bx, by], [bx + reach * (x - bx), by + reach * (y - by)]);
    context.stroke();
    context.setLineDash([]);
    if (!(radius > 0 && radius < 1e6)) continue;
    const [angle, half] = [Math.atan2(y - by, x - bx), Math.min(40 / radius, 0.6)];
    context.beginPath();
    context.arc(bx, by, radius, angle - half, angle + half);
    context.stroke();
  }
  drawBeacons(context, camera, beacons, true);
  drawAlternatives(context, camera, x, y, alternatives);
  for (const layer of layers.filter((each) => each.run.plane)) {
    const matching = layer.run.matching(run, k);
    if (matching >= 0) drawPlace(context, camera, layer, matching, magnify, true);
  }
}
