// One epoch in numbers: its estimate, covariance, gain and observations.

import { badge, card, fill, h, menu, scroller, setOptions, table } from "../lib/dom.js";
import { fixed, measured, significant } from "../lib/format.js";
import { speedMenu, speedText } from "../lib/speed.js";
import { modeNames } from "./model.js";
import { STATUSES } from "./run.js";

const PAGE = 12;

/** A menu that shows many states a page at a time. `indices()` gives those of the chosen page. */
export function statePager(name, states, onchange) {
  const starts = states.map((_, i) => i).filter((i) => i % PAGE === 0);
  const labels = starts.map((i) => `${name} ${i + 1}–${Math.min(i + PAGE, states.length)}`);
  const element = menu(name, labels, onchange);
  const indices = () => [...states.keys()].slice(starts[element.selectedIndex]).slice(0, PAGE);
  return { element, indices };
}

export function facts(pairs) {
  return h(
    "dl.facts",
    pairs.map((pair) => pair && h("div", h("dt", pair[0]), h("dd", pair[1]))),
  );
}

/** A number on a tint as strong as `strength`, from -1 to 1. */
function tinted(value, strength) {
  const cell = h("span.tint", significant(value));
  const percent = Math.round(28 * Math.min(Math.abs(strength) || 0, 1));
  cell.style.background = `color-mix(in srgb, var(--${strength < 0 ? "smoothed" : "accent"}) ${percent}%, transparent)`;
  return cell;
}

export class Tables {
  #status = h("span");
  #facts = h("div");
  #state = scroller("State");
  #covariance = scroller("Covariance matrix");
  #gain = scroller("Gain matrix");
  #observations = scroller("Observations of this epoch");
  #forms = h("div");
  #known = new Set();

  constructor(view) {
    const refresh = () => view.showEpoch();
    this.view = view;
    this.layer = menu("Which estimate", [], refresh);
    [this.states, this.rows, this.columns, this.gainRows] = ["States", "Rows", "Columns", "Rows"].map(
      (name) => statePager(name, view.run.states, refresh),
    );
    const tools = [this.states.element, this.layer, view.about.order > 1 && speedMenu(refresh), this.#status];
    this.estimate = card("Estimate", tools, this.#facts, this.#state, this.#forms);
    this.covariance = card("Covariance", [this.rows.element, this.columns.element], this.#covariance);
    this.gain = card("Gain matrix", this.gainRows.element, this.#gain);
    this.observations = card("Observations", null, this.#observations);
  }

  showNumbers(epoch) {
    const { layers, run: main } = this.view;
    if (this.layer.length !== layers.length)
      setOptions(
        this.layer,
        layers.map((layer) => layer.name),
      );
    const { run } = layers[this.layer.selectedIndex];
    const k = run === main ? epoch : run.matching(main, epoch);
    const status = STATUSES[run.epochs.status.at(k)];
    const observations = main.observationsOf(epoch);
    fill(this.#observations, observationTable(observations));
    fill(
      this.#status,
      status && badge(status),
      main.surroundings(epoch).doubted && [" ", badge("ambiguous")],
    );
    fill(this.#forms, this.#formTable(epoch));
    fill(this.#facts, this.#factList(run, k, epoch));
    fill(this.#state, this.#stateTable(run, k));
    fill(this.#covariance, this.#covarianceTable(run, k));
    // Smoothing has no gain of its own.
    fill(this.#gain, this.#gainTable(run.sources.list.length ? run.observationsOf(k) : observations));
  }

  /** A fact that has once had a value keeps its place, so that the page does not jump under the pointer. */
  #factList(run, k, epoch) {
    const { speed, heading, distance_run: distance, lat, lon, height } = run.navigation(k);
    const [, , a, b, bearing] = run.epochs.place.row(k);
    const [metres, unit] = a < 0.1 ? [1e-3, "mm"] : [1, "m"];
    const { run: main, about } = this.view;
    const [nis, dof, failed] = ["nis", "dof", "failed"].map((name) => main.epochs[name].at(epoch));
    const fact = (name, value, text) => {
      if (Number.isFinite(value)) this.#known.add(name);
      return this.#known.has(name) && [name, Number.isFinite(value) ? text : "–"];
    };
    const [value, sigma] = [run.epochs.state.at(k), run.epochs.sigma.at(k)];
    const readers = about.readers[0];
    const reading =
      main.epochs.state.at(epoch) +
      main.observationsOf(epoch).findLast(({ id }) => readers.includes(id))?.residual;
    const modes = main.epochs.modes?.row(epoch) ?? [];
    const likeliest = Math.max(...modes);
    const mode = modeNames(about)[modes.indexOf(likeliest)];
    const alone = run.states.length === 1;
    return facts([
      alone && fact("Reading", reading, measured(reading, sigma)),
      alone && fact("Estimate", value, measured(value, sigma)),
      alone && fact("Sigma", sigma, significant(sigma, 3)),
      fact("Latitude", lat, `${fixed(lat, 7)}°`),
      fact("Longitude", lon, `${fixed(lon, 7)}°`),
      about.axes > 2 && fact("Height", height, `${fixed(height, 2)} m`),
      fact("Speed", speed, speedText(speed, 3)),
      fact("Course over ground", heading, `${fixed(heading, 1)}°`),
      fact("Mode", likeliest, `${mode} (${fixed(100 * likeliest, 0)}%)`),
      fact("Ellipse axes", a, `${significant(a / metres, 3)} × ${significant(b / metres, 3)} ${unit}`),
      fact("Ellipse bearing", a, `${fixed((bearing + 180) % 180, 1)}°`),
      fact("Distance run", distance, `${fixed(distance, 1)} m`),
      run.plane?.zones.size > 0 && ["Zones", main.zonesOf(epoch).join(", ") || "none"],
      fact("NIS / dof", nis, [`${fixed(nis, 2)} / ${dof} `, failed > 0 && badge("failed")]),
    ]);
  }

  #stateTable(run, k) {
    const { state, sigma, correction } = run.epochs;
    const rows = this.states
      .indices()
      .map((i) => [
        [run.states[i], " ", h("span.muted", this.view.about.units[i])],
        measured(state.at(k, i), sigma.at(k, i)),
        significant(sigma.at(k, i), 3),
        measured(correction.at(k, i), sigma.at(k, i)),
      ]);
    return table(["state", "value", "σ", "correction"], rows);
  }

  #covarianceTable(run, k) {
    const columns = this.columns.indices();
    const cell = (i, j) => {
      const value = run.covariance(k, i, j);
      return tinted(value, value / run.epochs.sigma.at(k, i) / run.epochs.sigma.at(k, j));
    };
    const rows = this.rows.indices().map((i) => [run.states[i], ...columns.map((j) => cell(i, j))]);
    return table(["P", ...columns.map((j) => run.states[j])], rows);
  }

  #gainTable(observations) {
    if (!observations.length) return h("p.muted", "No observation, so no gain.");
    const rows = this.gainRows.indices().map((i) => {
      const gains = observations.map(({ gain }) => gain[i]);
      return [this.view.run.states[i], ...gains.map((value) => tinted(value, value))];
    });
    return table(["K", ...observations.map(({ id }) => id)], rows);
  }

  /** How far each further form is from the main one. */
  #formTable(k) {
    const { run } = this.view;
    if (!run.compared.size) return null;
    const largest = (other, name) => {
      const ours = run.epochs[name].row(k);
      const gaps = other.epochs[name].row(k).map((value, i) => Math.abs(value - ours[i]));
      return significant(
        gaps.filter(Number.isFinite).reduce((a, b) => Math.max(a, b), -Infinity),
        3,
      );
    };
    const rows = [...run.compared].map(([name, other]) => [
      name,
      largest(other, "state"),
      largest(other, "covariance"),
    ]);
    return table(["largest difference", "state", "covariance"], rows);
  }
}

function observationTable(observations) {
  if (!observations.length) return h("p.muted", "This epoch has no observations.");
  const rows = observations.map(({ id, status, innovation, sigma, residual, w, mdb }) => [
    id,
    badge(status),
    ...[innovation, sigma, residual].map((value) => measured(value, Math.min(sigma, 1))),
    fixed(w, 2),
    significant(mdb, 3),
  ]);
  const reasons = new Set(observations.map(({ reason }) => reason).filter(Boolean));
  return [
    table(["id", "status", "innovation", "σ", "residual", "w", "MDB"], rows),
    [...reasons].map((reason) => h("p.muted", `Skipped: ${reason}.`)),
  ];
}
