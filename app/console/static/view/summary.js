// How the whole run went: the server's summary, and the events along the way.

import { badge, button, card, fill, h, scroller, table, withCode } from "../lib/dom.js";
import { count, millimetres, prettyJson, significant, time } from "../lib/format.js";
import { VERDICTS } from "./run.js";
import { facts } from "./tables.js";

function sentence({ type, cause, message, candidates, zone, size, since, kind }) {
  if (zone !== undefined) return `${type} ${zone}`;
  if (type === "moved")
    return `moved: ${kind ?? "by"} ${size.map(millimetres).join(", ")}, since ${time(since)}`;
  if (type === "clock_step") return `clock step: ${significant(size)} m`;
  const places = candidates?.map((point) => `(${point.map((value) => Number(value.toFixed(6))).join(", ")})`);
  return [type.replaceAll("_", " "), cause ?? message, places?.join(" or ")].filter(Boolean).join(": ");
}

export class Summary {
  messages = h("ul.messages", { "aria-label": "Warnings" });
  #counts = h("div");
  #sources = scroller("Observations by source");
  #events = h("ul.events", { "aria-label": "Events" });
  #newest = null;
  #shown = "";

  constructor(view) {
    const model = h("details", h("summary", "Model"), h("pre", { tabindex: 0 }, prettyJson(view.model)));
    this.view = view;
    this.element = card("Summary", null, this.#counts, this.#sources, this.#events, model);
  }

  show(summary, warnings = summary.messages) {
    const text = JSON.stringify([summary, warnings]);
    if (text === this.#shown) return; // rebuilding would lose what the reader has selected
    this.#shown = text;
    const { variance_factor: factor, variance_test: test } = summary;
    const some = (counts) =>
      Object.entries(counts).map(
        ([name, number]) => number > 0 && [name[0].toUpperCase() + name.slice(1), count(number)],
      );
    fill(
      this.messages,
      warnings.map((warning) => h("li", withCode(warning))),
    );
    fill(
      this.#counts,
      facts([
        ["Epochs", count(summary.epochs)],
        ...some(summary.statuses),
        ["Restarts", count(summary.restarts)],
        ["Variance factor", [significant(factor, 3), " ", test && badge(test.passed ? "passed" : "failed")]],
        test && ["Expected range", `${significant(test.lower, 3)} to ${significant(test.upper, 3)}`],
        ["Degrees of freedom", count(summary.dof)],
      ]),
    );
    const rows = Object.entries(summary.sources).map(([id, source]) => [
      id,
      ...VERDICTS.map((verdict) => count(source[verdict])),
      significant(source.bias, 3),
      significant(source.rms, 3),
    ]);
    fill(this.#sources, rows.length > 0 && table(["source", ...VERDICTS, "mean residual", "RMS"], rows));
  }

  /** The list is rebuilt only when it has grown, so that a button keeps the focus. */
  showEvents() {
    const { run } = this.view;
    if (run.events.at(-1) === this.#newest) return;
    this.#newest = run.events.at(-1);
    const item = (event) => {
      const choose = () => this.view.select(Math.max(event.epoch - run.dropped, 0));
      return h(
        "li",
        button(time(event.t), choose),
        h("span", event.zone === undefined ? withCode(sentence(event)) : sentence(event)),
      );
    };
    fill(this.#events, run.events.toReversed().map(item));
  }
}
