// Estimates as typed columns: a fraction of the memory of their JSON form, and quick to scan.

export const STATUSES = ["starting", "tracking", "coasting", "lost"];
export const VERDICTS = ["used", "suspect", "downweighted", "rejected", "skipped"];
export const LOST = STATUSES.indexOf("lost");
export const COASTING = STATUSES.indexOf("coasting");
export const REJECTED = VERDICTS.indexOf("rejected");
export const SKIPPED = VERDICTS.indexOf("skipped");

const NAVIGATION = ["speed", "heading", "distance_run", "lat", "lon", "height"];
const MEASURES = ["innovation", "sigma", "residual", "w", "mdb"];
const MOST_EVENTS = 200;
const BEACON_MEMORY = 32; // epochs for which a moving beacon stays where it was last placed

/** The other places where an estimate may be, in the model's coordinates; null if it is not in doubt. */
export function alternativesOf({ events }) {
  const event = events?.find(({ type }) => type === "ambiguous");
  return event ? (event.candidates ?? []).slice(1) : null;
}

/** Rows of `width` numbers, one after another in `data`. NaN stands for what is undefined. */
class Column {
  data = new Float64Array(0);
  #used = 0;

  constructor(width = 1) {
    this.width = width;
  }

  add(value) {
    if (this.#used === this.data.length) {
      const larger = new Float64Array(Math.ceil(1.5 * this.#used) + 1024);
      larger.set(this.data);
      this.data = larger;
    }
    this.data[this.#used++] = value ?? NaN;
  }

  addRow(values) {
    for (let i = 0; i < this.width; i++) this.add(values?.[i]);
  }

  at(row, i = 0) {
    return this.data[row * this.width + i];
  }

  row(row) {
    return this.data.subarray(row * this.width, (row + 1) * this.width);
  }

  drop(rows) {
    this.data.copyWithin(0, rows * this.width, this.#used);
    this.#used -= rows * this.width;
  }
}

/** Gives each distinct name a number. */
class Names {
  list = [];
  #numbers = new Map();

  number(name) {
    if (!this.#numbers.has(name)) this.#numbers.set(name, this.list.push(name) - 1);
    return this.#numbers.get(name);
  }
}

function columns(widths) {
  return Object.fromEntries(Object.entries(widths).map(([name, width]) => [name, new Column(width)]));
}

export class Run {
  length = 0;
  dropped = 0; // epochs no longer held
  events = [];
  moves = []; // the `moved` events, all of them
  alternatives = new Map(); // these two are by epoch, counted from the very first, in the model's coordinates
  beacons = new Map();
  start = null; // the first state that was determined
  sources = new Names();
  compared = new Map(); // the further forms' runs, by name
  lagged = null;
  #reasons = new Names();
  #zones = new Names();
  #observed = 0;
  #forgotten = 0; // observations no longer held

  /** If the plane is not yet known, leave it out, and call `placeOn` after the last estimate. */
  constructor(states, plane) {
    const n = states.length;
    this.states = states;
    this.plane = plane;
    this.epochs = columns({
      ...{ t: 1, seq: 1, status: 1, nis: 1, dof: 1, failed: 1, firstObservation: 1, zones: 1 },
      ...{ state: n, sigma: n, correction: n, covariance: (n * (n + 1)) / 2 },
      place: 5, // east, north, and the ellipse's a, b and bearing
      navigation: NAVIGATION.length,
    });
    const measures = Object.fromEntries(MEASURES.map((name) => [name, 1]));
    this.observations = columns({ source: 1, verdict: 1, reason: 1, gain: n, ...measures });
  }

  take(estimates) {
    for (const estimate of estimates) this.push(estimate);
  }

  /** Work out the places of a run that was made with no plane. Until then, they hold only the ellipse. */
  placeOn(plane) {
    const { state, place } = this.epochs;
    this.plane = plane;
    this.lagged?.placeOn(plane);
    for (let k = 0; k < this.length; k++) {
      const [, , a, b, bearing] = place.row(k);
      const covariance = plane && [0, 1].map((i) => [0, 1].map((j) => this.covariance(k, i, j)));
      const navigation = { ...this.navigation(k), ellipse: { a, b, bearing } };
      place.row(k).set(plane?.place({ state: state.row(k), covariance, navigation }) ?? Array(5).fill(NaN));
    }
  }

  push(estimate) {
    const { epochs } = this;
    const { seq, t, status, covariance, navigation } = estimate;
    epochs.t.add(this.length ? Math.max(t, this.time(this.length - 1)) : t);
    epochs.seq.add(seq);
    epochs.status.add(STATUSES.indexOf(status));
    epochs.nis.add(estimate.nis);
    epochs.dof.add(estimate.dof);
    epochs.failed.add(estimate.overall_test === "failed");
    epochs.state.addRow(estimate.state);
    epochs.correction.addRow(estimate.correction);
    const { a, b, bearing } = navigation?.ellipse ?? {};
    epochs.place.addRow(this.plane === undefined ? [NaN, NaN, a, b, bearing] : this.plane?.place(estimate));
    epochs.zones.add(this.#zones.number(estimate.zones ? JSON.stringify(estimate.zones) : "[]"));
    if (!this.start && Number.isFinite(estimate.state?.[0])) this.start = estimate.state;
    for (const name of NAVIGATION) epochs.navigation.add(navigation?.[name]);
    for (let i = 0; i < this.states.length; i++) {
      const row = covariance?.[i];
      epochs.sigma.add(Math.sqrt(row?.[i] ?? NaN));
      for (let j = 0; j <= i; j++) epochs.covariance.add(row?.[j]);
    }
    epochs.firstObservation.add(this.#observed);
    estimate.observations?.forEach((observation, j) => this.#observe(observation, estimate.gain, j));
    this.#note(estimate);
    this.#addModes(estimate.modes);
    this.length++;
    this.#pushRelated(estimate);
  }

  /** A run may be made before its model is known, so the first estimate with modes makes this column. */
  #addModes(modes) {
    if (modes && !this.epochs.modes) {
      this.epochs.modes = new Column(modes.length);
      for (let k = 0; k < this.length; k++) this.epochs.modes.addRow(null);
    }
    this.epochs.modes?.addRow(modes);
  }

  /** A stretch of epochs in doubt is listed once, at its first. */
  #note(estimate) {
    const { seq, t, events = [], beacons } = estimate;
    const [epoch, alternatives] = [this.dropped + this.length, alternativesOf(estimate)];
    if (alternatives) this.alternatives.set(epoch, alternatives);
    if (beacons) this.beacons.set(epoch, beacons);
    for (const event of events) {
      if (event.type === "ambiguous" && this.alternatives.has(epoch - 1)) continue;
      if (event.type === "moved") this.moves.push(event);
      if (this.events.length === MOST_EVENTS) this.events.shift();
      this.events.push({ ...event, seq, t, epoch });
    }
  }

  #observe(observation, gain, j) {
    const { observations } = this;
    observations.source.add(this.sources.number(observation.id));
    observations.verdict.add(VERDICTS.indexOf(observation.status));
    observations.reason.add(this.#reasons.number(observation.reason));
    for (const name of MEASURES) observations[name].add(observation[name]);
    for (let i = 0; i < this.states.length; i++) observations.gain.add(gain?.[i]?.[j]);
    this.#observed++;
  }

  #pushRelated({ seq, t, status, observations, compare, lagged }) {
    for (const [name, other] of Object.entries(compare ?? {})) {
      if (!this.compared.has(name)) this.compared.set(name, new Run(this.states, null));
      this.compared.get(name).push({ ...other, seq, t, status, observations });
    }
    if (lagged) (this.lagged ??= new Run(this.states, this.plane)).push(lagged);
  }

  /** Once there are more than `most` epochs, let the oldest go, a tenth at a time. */
  trim(most) {
    for (const related of [...this.compared.values(), this.lagged]) related?.trim(most);
    if (this.length <= most) return;
    const count = this.length - Math.ceil(0.9 * most);
    const observations = this.firstObservation(count);
    for (const column of Object.values(this.epochs)) column.drop(count);
    for (const column of Object.values(this.observations)) column.drop(observations);
    for (let k = this.dropped; k < this.dropped + count; k++) {
      this.alternatives.delete(k);
      this.beacons.delete(k);
    }
    this.length -= count;
    this.dropped += count;
    this.#forgotten += observations;
  }

  time(k) {
    return this.epochs.t.data[k];
  }

  /** Epoch k has the observations from this one up to, but not including, the first of epoch k + 1. */
  firstObservation(k) {
    return (k < this.length ? this.epochs.firstObservation.data[k] : this.#observed) - this.#forgotten;
  }

  /** How many epochs come before time t, and with `inclusive` those at t too. */
  countBefore(t, inclusive = false) {
    let [low, high] = [0, this.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.time(middle) < t || (inclusive && this.time(middle) === t)) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  nearest(t) {
    const k = Math.min(this.countBefore(t, true), this.length - 1);
    return k > 0 && t - this.time(k - 1) < this.time(k) - t ? k - 1 : k;
  }

  /** The epoch of this run that answers to epoch k of another, or -1. */
  matching(other, k) {
    const [t, seq] = [other.time(k), other.epochs.seq.at(k)];
    const [first, last] = [this.countBefore(t), this.countBefore(t, true) - 1];
    for (let i = first; i < last; i++) if (this.epochs.seq.at(i) === seq) return i;
    return last < first ? -1 : last;
  }

  covariance(k, i, j) {
    return i < j ? this.covariance(k, j, i) : this.epochs.covariance.at(k, (i * (i + 1)) / 2 + j);
  }

  navigation(k) {
    return Object.fromEntries(NAVIGATION.map((name, i) => [name, this.epochs.navigation.at(k, i)]));
  }

  zonesOf(k) {
    return JSON.parse(this.#zones.list[this.epochs.zones.at(k)] ?? "[]");
  }

  /** East and north of a point in the model's coordinates, which belongs to epoch k. */
  locate(point, k) {
    return this.plane.locate(point, this.epochs.state.row(k), this.epochs.place.row(k));
  }

  /** Whether epoch k is in doubt, and in the plane its alternatives and the moving beacons by name. */
  surroundings(k) {
    const [others, beacons] = [this.alternatives.get(this.dropped + k), new Map()];
    for (let i = Math.max(k - BEACON_MEMORY, 0); i <= k && this.plane && this.beacons.size; i++) {
      const placed = Object.entries(this.beacons.get(this.dropped + i) ?? {});
      for (const [name, point] of placed) beacons.set(name, this.locate(point, i));
    }
    const alternatives = (this.plane && others?.map((point) => this.locate(point, k))) ?? [];
    return { doubted: others !== undefined, alternatives, beacons };
  }

  /** An epoch's observations as objects, each with its column of the gain. */
  observationsOf(k) {
    const { observations } = this;
    const first = this.firstObservation(k);
    return Array.from({ length: this.firstObservation(k + 1) - first }, (_, i) => ({
      id: this.sources.list[observations.source.at(first + i)],
      status: VERDICTS[observations.verdict.at(first + i)],
      reason: this.#reasons.list[observations.reason.at(first + i)],
      gain: observations.gain.row(first + i),
      ...Object.fromEntries(MEASURES.map((name) => [name, observations[name].at(first + i)])),
    }));
  }
}
