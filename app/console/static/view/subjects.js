// What each chart shows: a state, its sigma, the innovations or the gain. See Chart for the form.

import { fixed, measured, millimetres, significant } from "../lib/format.js";
import { Envelope } from "./chart.js";
import { modeNames } from "./model.js";
import { legendKey, seriesColour } from "./paint.js";
import { LOST, REJECTED, SKIPPED } from "./run.js";

const SAMPLES = 2000;
const MOST_SOURCES = 24; // in a legend, and as lines

/** The epochs [first, end) of a span, with one more on each side so that a line reaches the edge. */
function reach(run, { from, to }) {
  return [Math.max(run.countBefore(from) - 1, 0), Math.min(run.countBefore(to, true) + 1, run.length)];
}

/** State i plus `sigmas` times its sigma or, with `state` 0, the sigma alone. A lost track is a gap. */
function series(run, span, i, state, sigmas, side) {
  const envelope = new Envelope(span);
  const [first, end] = reach(run, span);
  const [t, x, s, n] = [run.epochs.t.data, run.epochs.state.data, run.epochs.sigma.data, run.states.length];
  const statuses = run.epochs.status.data;
  for (let k = first; k < end; k++) {
    const value = state * x[k * n + i] + (sigmas && sigmas * s[k * n + i]);
    envelope.add(t[k], statuses[k] === LOST ? NaN : value);
  }
  return envelope.table(side);
}

/** Calls visit(epoch, observation) for those of a span that were not skipped. */
function eachObservation(run, span, visit) {
  const [first, end] = reach(run, span);
  const verdicts = run.observations.verdict.data;
  for (let k = first, j = run.firstObservation(first); k < end; k++) {
    for (const next = run.firstObservation(k + 1); j < next; j++) if (verdicts[j] !== SKIPPED) visit(k, j);
  }
}

/** The given quantile of |value(i)|, from an even sample of [first, end). */
function typical(first, end, value, quantile) {
  const sample = [];
  const step = Math.max((end - first) / SAMPLES, 1);
  for (let i = first; i < end; i += step) sample.push(Math.abs(value(Math.floor(i))));
  const sorted = Float64Array.from(sample.filter(Number.isFinite)).sort();
  return sorted[Math.floor(quantile * (sorted.length - 1))] ?? 0;
}

function extent(tables) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of tables.flatMap(([, values]) => values)) {
    if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return low <= high ? [low, high] : [0, 0];
}

/** A range with a margin, and wide enough for its labels to differ. */
function padded(low, high) {
  const margin = Math.max(0.06 * (high - low), 1e-11 * Math.abs(high), high === low ? 1e-3 : 1e-14);
  return [low - margin, high + margin];
}

/** The line at zero, in a band of ± `half` if that is given. */
function zeroLine({ from, to }, half) {
  const level = (y) => [
    [from, to],
    [y, y],
  ];
  return { table: level(0), colour: "faint", dashed: true, band: half ? [level(-half), level(half)] : null };
}

function noteOn({ about }, i) {
  return [about.meanings[i], about.units[i]].filter(Boolean).join(", ");
}

function sourceKeys(run, shape) {
  const keys = run.sources.list.slice(0, MOST_SOURCES).map((id, i) => legendKey(shape, seriesColour(i), id));
  const rest = run.sources.list.length - keys.length;
  return [keys, rest > 0 && `and ${rest} more`];
}

export function stateSubject(view, i) {
  const { run } = view;
  const readers = view.about.readers[i];
  function content(span) {
    const lines = view.layers.map((layer) => ({
      ...layer,
      table: series(layer.run, span, i, 1, 0),
      band: layer.dashed
        ? null
        : [series(layer.run, span, i, 1, -1, "least"), series(layer.run, span, i, 1, 1, "greatest")],
    }));
    // A vague start must not flatten the rest, so the band has only so much say in the range.
    const [low, high] = extent(lines.map((line) => line.table));
    const [bottom, top] = extent(lines[0].band);
    const room = 4 * typical(...reach(run, span), (k) => run.epochs.sigma.at(k, i), 0.8);
    const range = [Math.max(Math.min(bottom, low), low - room), Math.min(Math.max(top, high), high + room)];
    const read = run.sources.list.map((id) => readers.includes(id));
    if (!read.includes(true)) return { lines, range: padded(...range) };
    const { source, residual, verdict } = run.observations;
    const scatter = (mark) =>
      eachObservation(run, span, (k, j) => {
        if (!read[source.data[j]]) return;
        mark(run.time(k), run.epochs.state.at(k, i) + residual.data[j], "muted", verdict.data[j]);
      });
    scatter((_t, reading, _colour, flagged) => {
      if (!flagged && reading < range[0]) range[0] = reading;
      if (!flagged && reading > range[1]) range[1] = reading;
    });
    return { lines, scatter, range: padded(...range) };
  }
  function readout(k) {
    const [value, sigma] = [run.epochs.state.at(k, i), run.epochs.sigma.at(k, i)];
    return Number.isNaN(value) ? "undetermined" : `${measured(value, sigma)} ± ${significant(sigma, 3)}`;
  }
  return { title: run.states[i], note: noteOn(view, i), content, readout };
}

/** The chart of a coordinate, in millimetres from its first estimate, with each movement marked where it began. */
export function displacementSubject(view, i) {
  const { run, about } = view;
  const state = stateSubject(view, i);
  const shifted = (value) => (value === null ? null : 1000 * (value - (run.start?.[i] ?? 0)));
  const table = ([times, values]) => [times, values.map(shifted)];
  function content(span) {
    const { lines, range, scatter } = state.content(span);
    // The state may not follow a movement, and the readings after it are then flagged. They must still be in sight.
    let [low, high, level] = [...range.map(shifted), 0];
    for (const { size, since } of run.moves) {
      level += 1000 * size[i];
      const room = 500 * Math.abs(size[i]);
      if (since <= span.to) [low, high] = [Math.min(low, level - room), Math.max(high, level + room)];
    }
    return {
      lines: lines.map((line) => ({ ...line, table: table(line.table), band: line.band?.map(table) })),
      range: [low, high],
      scatter: scatter && ((mark) => scatter((t, value, ...rest) => mark(t, shifted(value), ...rest))),
      rules: run.moves.map(({ since, size, kind }) => [since, `${kind ?? "moved"} ${millimetres(size[i])}`]),
    };
  }
  function readout(k) {
    const [value, sigma] = [shifted(run.epochs.state.at(k, i)), 1000 * run.epochs.sigma.at(k, i)];
    return Number.isNaN(value) ? "undetermined" : `${fixed(value, 2)} ± ${fixed(sigma, 2)} mm`;
  }
  return { title: about.meanings[i] || "displacement", note: "mm", content, readout };
}

export function sigmaSubject(view, i) {
  const { run } = view;
  function content(span) {
    const lines = view.layers.map((layer) => ({ ...layer, table: series(layer.run, span, i, 0, 1) }));
    const most = 20 * typical(...reach(run, span), (k) => run.epochs.sigma.at(k, i), 0.8);
    return { lines, range: [0, padded(0, Math.min(extent(lines.map((line) => line.table))[1], most))[1]] };
  }
  const readout = (k) => significant(run.epochs.sigma.at(k, i), 3);
  return { title: `σ of ${run.states[i]}`, note: noteOn(view, i), content, readout };
}

/** The probability of each mode of switching dynamics. */
export function modeSubject({ run, about }) {
  const names = modeNames(about);
  function content(span) {
    const [first, end] = reach(run, span);
    const lines = names.map((_, i) => {
      const envelope = new Envelope(span);
      for (let k = first; k < end; k++) envelope.add(run.time(k), run.epochs.modes?.at(k, i));
      return { table: envelope.table(), colour: seriesColour(i) };
    });
    const legend = names.map((name, i) => legendKey("line", seriesColour(i), name));
    return { lines, range: padded(0, 1), legend };
  }
  const readout = (k) => names.map((_, i) => fixed(run.epochs.modes?.at(k, i), 2)).join(" · ");
  return { title: "probability", content, readout };
}

/** `inSigmas()` says whether to divide each innovation by its standard deviation. */
export function innovationSubject({ run }, inSigmas) {
  function content(span) {
    const { source, innovation, sigma, verdict } = run.observations;
    const scaled = inSigmas();
    const value = (j) => (scaled ? innovation.data[j] / sigma.data[j] : innovation.data[j]);
    const [first, end] = reach(run, span).map((k) => run.firstObservation(k));
    const usual = typical(first, end, (j) => (verdict.data[j] === REJECTED ? NaN : value(j)), 0.95);
    const most = Math.min(1.2 * typical(first, end, value, 1), 4 * usual) || 1;
    const names = run.sources.list.map((_, i) => seriesColour(i));
    return {
      lines: [zeroLine(span, scaled ? 1 : 0)],
      scatter: (mark) =>
        eachObservation(run, span, (k, j) =>
          mark(run.time(k), value(j), names[source.data[j]], verdict.data[j]),
        ),
      range: padded(-most, most),
      legend: [
        sourceKeys(run, "dot"),
        legendKey("ring", "warn", "suspect"),
        legendKey("cross", "bad", "rejected"),
      ],
    };
  }
  return { title: "the innovations", bare: true, content };
}

/** One row of the gain, that of state `row()`, with a line for each source of observations. */
export function gainSubject({ run }, row) {
  function content(span) {
    const { source, gain, verdict } = run.observations;
    const i = row();
    const envelopes = run.sources.list.slice(0, MOST_SOURCES).map(() => new Envelope(span));
    eachObservation(run, span, (k, j) => {
      if (verdict.data[j] !== REJECTED) envelopes[source.data[j]]?.add(run.time(k), gain.at(j, i));
    });
    const lines = envelopes.map((envelope, s) => ({ table: envelope.table(), colour: seriesColour(s) }));
    lines.unshift(zeroLine(span));
    return {
      lines,
      range: padded(...extent(lines.map((line) => line.table))),
      legend: sourceKeys(run, "line"),
    };
  }
  return { title: "the gain", bare: true, content };
}
