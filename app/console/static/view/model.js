// Where things lie in plan. `about` is the server's description of a model: see description.py.

import { count } from "../lib/format.js";

const RADIUS = 6378137; // WGS 84
const ECCENTRICITY2 = 6.69437999014e-3;
const DEGREE = Math.PI / 180;

/** A line on how a model filters. */
export function describe({ model, dynamics, states }) {
  const parts = [
    `${model.filter ?? "ud"} filter`,
    dynamics.replaceAll("_", " "),
    count(states.length, "state"),
  ];
  return [...parts, `${model.frame ?? "local"} frame`].join(" · ");
}

/** The name of each mode of switching dynamics. Its number is that of its column in a table. */
export function modeNames({ modes }) {
  return modes.map((type, i) => `${i}: ${type.replaceAll("_", " ")}`);
}

/** The plane that a model is drawn on, or null if it has none. With `tiled`, it is that of a base map. */
export function planeOf(about, origin, tiled = false) {
  if (!about.plan) return null;
  const { frame } = about.model;
  if (tiled && about.degrees && about.order) return new Mercator(about);
  if (frame === "ecef") return new Globe(about);
  return frame === "geodetic" ? new Globe(about, origin ?? about.model.origin) : new Grid(about);
}

/** East and north of two coordinates that point as `compass` says, such as "en" or "ws". */
function oriented(compass, point) {
  const along = (plus, minus) =>
    compass.includes(plus) ? point[compass.indexOf(plus)] : -point[compass.indexOf(minus)];
  return [along("e", "w"), along("n", "s")];
}

/** Beacons by name as [east, north], and zones by name as lists of those. */
class Plane {
  beacons = new Map();
  zones = new Map();

  lay({ beacons = {}, zones = {} }, project) {
    this.beacons = new Map(Object.entries(beacons).map(([name, point]) => [name, project(point)]));
    this.zones = new Map(Object.entries(zones).map(([name, corners]) => [name, corners.map(project)]));
  }
}

/** A local frame or a projected grid: the first two states are the plan's coordinates. */
class Grid extends Plane {
  constructor(about) {
    super();
    const { frame = "local" } = about.model;
    this.caption = frame === "local" ? "metres" : `metres, ${frame}`;
    this.compass = about.compass;
    if (this.compass !== "en") this.caption += ", with west and south negative";
    this.show(about);
  }

  /** Take the beacons and zones of a model in the same frame. */
  show({ model }) {
    this.lay(model, (point) => this.locate(point));
  }

  /** East, north, and the standard ellipse's semi-axes and bearing. */
  place({ state, covariance, navigation }) {
    if (!Number.isFinite(state?.[0]) || !Number.isFinite(state[1])) return null;
    if (!covariance) return [...this.locate(state), ...axesOf(navigation)];
    const rows = [this.locate(covariance[0]), this.locate(covariance[1])];
    const [[ee, en], [, nn]] = [0, 1].map((i) => this.locate([rows[0][i], rows[1][i]]));
    const spread = Math.hypot(ee - nn, 2 * en);
    const axes = [ee + nn + spread, Math.max(ee + nn - spread, 0)].map((twice) => Math.sqrt(twice / 2));
    return [...this.locate(state), ...axes, Math.atan2(2 * en, nn - ee) / 2 / DEGREE];
  }

  /** East and north of a point in the model's own coordinates. */
  locate(point) {
    return oriented(this.compass, point);
  }
}

function axesOf({ ellipse }) {
  return [ellipse.a, ellipse.b, ellipse.bearing];
}

/** Latitude and longitude on the filter's own stereographic map, about its origin or the first place seen. */
class Globe extends Plane {
  caption = "metres";
  origin = null;

  constructor(about, origin) {
    super();
    if (origin) this.#centre(origin);
    this.show(about);
  }

  show({ model, degrees, compass }) {
    Object.assign(this, { frame: model.frame, compass });
    this.lay(degrees, (point) => this.projected(point));
  }

  place({ navigation }) {
    if (!Number.isFinite(navigation?.lat)) return null;
    return [...this.projected([navigation.lat, navigation.lon]), ...axesOf(navigation)];
  }

  /** A point of a grid is placed by its offset from `near`, a state on that grid, whose place is `place`. */
  locate(point, near, place) {
    if (this.frame === "ecef") return this.projected(anglesOf(point));
    if (this.frame === "geodetic") return this.projected(point);
    const offset = oriented(this.compass, [point[0] - near[0], point[1] - near[1]]);
    return offset.map((metres, i) => place[i] + metres * this.stretch(place[1]));
  }

  /** The plan's metres for a true metre, at this northing. */
  stretch() {
    return 1;
  }

  /** East and north of a latitude and longitude. */
  projected(point) {
    if (!this.origin) this.#centre(point);
    return this.project(point);
  }

  #centre([lat, lon]) {
    const [sin, cos] = [Math.sin(lat * DEGREE), Math.cos(lat * DEGREE)];
    const squash = 1 - ECCENTRICITY2 * sin * sin;
    const east = RADIUS / Math.sqrt(squash);
    this.origin = { lat, lon, sin, cos, east, north: (east * (1 - ECCENTRICITY2)) / squash };
    this.caption = `metres from ${lat.toFixed(5)}°, ${lon.toFixed(5)}°`;
  }

  project([lat, lon]) {
    const { origin } = this;
    const [sin, cos, turn] = [Math.sin(lat * DEGREE), Math.cos(lat * DEGREE), (lon - origin.lon) * DEGREE];
    const scale = 2 / (1 + origin.sin * sin + origin.cos * cos * Math.cos(turn));
    const north = origin.cos * sin - origin.sin * cos * Math.cos(turn);
    return [origin.east * scale * cos * Math.sin(turn), origin.north * scale * north];
  }

  /** The inverse of `project`. */
  degrees(east, north) {
    const { origin } = this;
    const [a, b] = [east / origin.east, north / origin.north];
    const up = 1 - (a * a + b * b) / 4;
    const [out, polar] = [up * origin.cos - b * origin.sin, up * origin.sin + b * origin.cos];
    return [Math.atan2(polar, Math.hypot(out, a)) / DEGREE, origin.lon + Math.atan2(a, out) / DEGREE];
  }
}

/** The Web Mercator map of tiles, scaled to metres at the origin. */
class Mercator extends Globe {
  tiled = true;

  get radius() {
    return RADIUS * this.origin.cos;
  }

  project([lat, lon]) {
    const turn = ((((lon - this.origin.lon) % 360) + 540) % 360) - 180;
    return [this.radius * turn * DEGREE, this.radius * (isometric(lat) - isometric(this.origin.lat))];
  }

  degrees(east, north) {
    const lat = Math.atan(Math.sinh(north / this.radius + isometric(this.origin.lat)));
    return [lat / DEGREE, this.origin.lon + east / this.radius / DEGREE];
  }

  stretch(north) {
    return this.origin.cos / Math.cos(this.degrees(0, north)[0] * DEGREE);
  }
}

function isometric(lat) {
  return Math.asinh(Math.tan(lat * DEGREE));
}

/** Latitude and longitude of an ECEF point, by Bowring's formula. */
function anglesOf([x, y, z]) {
  const [p, ratio] = [Math.hypot(x, y), Math.sqrt(1 - ECCENTRICITY2)];
  const reduced = Math.atan2(z, p * ratio);
  const bulge = ECCENTRICITY2 * RADIUS;
  const lat = Math.atan2(z + (bulge / ratio) * Math.sin(reduced) ** 3, p - bulge * Math.cos(reduced) ** 3);
  return [lat / DEGREE, Math.atan2(y, x) / DEGREE];
}
