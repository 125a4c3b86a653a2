// Replay: a model and a file, dropped in or taken from an example, through /v1/replay.

import { address, json, request } from "../lib/api.js";
import { alertBox, button, card, fill, h, menu, picker } from "../lib/dom.js";
import { readRuns } from "../lib/estimates.js";
import { count, prettyJson } from "../lib/format.js";
import { describe, planeOf } from "../view/model.js";
import { Run } from "../view/run.js";
import { Targets, finishedView } from "../view/targets.js";
import { actions, attempt } from "./actions.js";
import { addBackdrop } from "./backdrop.js";
import { tileServer } from "./base-map.js";
import { description } from "./live.js";

const LARGEST_MODEL = 8 << 20; // bytes
const HINT = "CSV, TSV, text, xlsx, JSON, NMEA or GPX";
const MODEL_KEY =
  /"(dynamics|beacons|sensors)"\s*:|^\s*\{\s*"frame"\s*:\s*"|^\s*\[?(dynamics|beacons)\s*[\].=]/m;
const OPTIONS = {
  by: "Column of targets",
  rate: "Rate, Hz",
  height: "Height, m",
  reference: "Reference points",
};
const DECIMALS = ["", "point", "comma"];

/** A text file as editors save it: UTF-8, UTF-16, or failing those Windows-1252. */
async function textOf(file) {
  const bytes = new Uint8Array(await file.slice(0, LARGEST_MODEL).arrayBuffer());
  const wide =
    bytes[0] === 0xff || bytes[1] === 0 ? "utf-16le" : bytes[0] === 0xfe || bytes[0] === 0 ? "utf-16be" : "";
  try {
    return new TextDecoder(wide || "utf-8", { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder("windows-1252").decode(bytes);
  }
}

async function isModel(file) {
  if (/\.toml$/i.test(file.name)) return true;
  return file.size < LARGEST_MODEL && MODEL_KEY.test(await textOf(file));
}

/** It is made once, so that what was typed and dropped survives a visit to a session. */
export class ReplayPage {
  title = "Replay";
  #file = null;
  #view = null;
  #work = new AbortController();
  #model = h("textarea", {
    id: "model",
    rows: 9,
    spellcheck: "false",
    placeholder: "JSON, TOML or a table of beacons. Fixes need none",
  });
  #columns = h("input", {
    type: "text",
    spellcheck: "false",
    placeholder: "from the header, or such as t,A,B,C",
  });
  #decimal = menu("Decimal mark", ["Detect", "Point", "Comma"]);
  #options = Object.fromEntries(Object.keys(OPTIONS).map((name) => [name, h("input", { type: "text" })]));
  #fileName = h("p", h("b", "Drop a model and a data file here"), h("span.muted", HINT));
  #examples = h(".examples", { role: "group", "aria-label": "Examples" });
  #progress = h("span.muted", { role: "status" });
  #alert = alertBox();
  #result = h(".stack");

  constructor() {
    const tune = button("Tune the noise", () => this.#start(tune, (signal) => this.#tune(signal)));
    const onsubmit = (event) => {
      event.preventDefault();
      this.#start(this.submit, (signal) => this.#replay(signal));
    };
    this.submit = h("button.primary", "Replay");
    const form = h(
      "form.inputs",
      { onsubmit },
      h(
        ".field",
        h(
          ".tools.apart",
          h("label", { for: "model" }, "Model"),
          picker("Choose a model", (file) => this.take([file], "model")),
        ),
        this.#model,
      ),
      h(
        ".stack",
        h(
          ".drop",
          this.#fileName,
          picker("Choose a data file", (file) => this.take([file], "data")),
        ),
        h(
          ".options",
          h("label.field", "Columns", this.#columns),
          h("label.field", "Decimal mark", this.#decimal),
        ),
        h(
          ".options",
          Object.entries(OPTIONS).map(([name, label]) => h("label.field", label, this.#options[name])),
        ),
      ),
      h(".tools.wide", this.submit, tune, this.#progress),
    );
    const intro = h("p.muted", "Filter a file of your own, or start from an example. Nothing is stored.");
    const title = h("header.title", h("div", h("h1", "Replay"), intro));
    this.element = h(
      ".stack",
      title,
      this.#examples,
      card("Your data", null, form),
      this.#alert,
      this.#result,
    );
  }

  async listExamples() {
    const { examples } = await json("v1/examples");
    const choice = (example) => {
      const control = button([h("b", example.name), h("span.muted", example.title)], () =>
        this.#start(control, (signal) => this.#example(example, signal)),
      );
      return control;
    };
    fill(this.#examples, examples.map(choice));
  }

  /** Take files, each as the `role` given or else as what it looks like. Replays once there is data. */
  take(files, role) {
    this.#start(this.submit, async (signal) => {
      for (const file of files) {
        if (role ? role === "model" : await isModel(file)) this.#model.value = await textOf(file);
        else this.#setFile(file);
      }
      if (this.#file) await this.#replay(signal);
    });
  }

  /** New work takes the place of what is under way. */
  async #start(control, work) {
    this.#work.abort();
    const { signal } = (this.#work = new AbortController());
    await this.running;
    if (signal.aborted) return;
    this.running = attempt(control, this.#alert, () => work(signal)).then(() => fill(this.#progress));
  }

  #setFile(file, source) {
    // What was said of the columns of one file does not hold for another.
    if (this.#file && this.#file.name !== file.name) {
      for (const input of [this.#columns, ...Object.values(this.#options)]) input.value = "";
      this.#decimal.selectedIndex = 0;
    }
    this.#file = file;
    fill(this.#fileName, h("b", file.name), h("span.muted", source ?? count(file.size, "byte")));
  }

  async #example({ name, file, source, reference = "" }, signal) {
    const path = `v1/examples/${encodeURIComponent(name)}`;
    const [{ model }, data] = await Promise.all([
      json(path, { signal }),
      request(`${path}/file`, { signal }),
    ]);
    this.#model.value = prettyJson(model);
    this.#setFile(new File([await data.blob()], file), source);
    this.#options.reference.value = reference;
    await this.#replay(signal);
  }

  /** The options of a request that carries the inputs as they are now. */
  async #upload() {
    if (!this.#file) throw new Error(`Give a model and a data file (${HINT}), or start from an example.`);
    await this.#file
      .slice(0, 1)
      .arrayBuffer()
      .catch(() => {
        throw new Error(
          `${this.#file.name} cannot be read, or has changed since it was chosen. Choose it again.`,
        );
      });
    const body = new FormData();
    if (this.#model.value.trim()) body.set("model", this.#model.value);
    body.set("file", this.#file);
    body.set("columns", this.#columns.value);
    body.set("decimal", DECIMALS[this.#decimal.selectedIndex]);
    for (const [name, { value }] of Object.entries(this.#options)) if (value.trim()) body.set(name, value);
    return { method: "POST", body };
  }

  async #tune(signal) {
    fill(this.#progress, "Tuning…");
    const tuned = await json("v1/tune", { ...(await this.#upload()), signal });
    // With several targets, the model becomes one for each.
    const each = Object.entries(tuned.targets ?? {}).map(([name, { model }]) => [name, model]);
    this.#model.value = prettyJson(tuned.model ?? { targets: Object.fromEntries(each) });
    await this.#replay(signal, [
      "The model above now holds the fitted noise settings.",
      ...(tuned.warnings ?? []),
    ]);
  }

  async #replay(signal, remarks = []) {
    this.#view?.destroy();
    fill(this.#result);
    const upload = await this.#upload();
    fill(this.#progress, "Filtering… A filter's first use can take half a minute, while it compiles.");
    const response = await request("v1/replay", { ...upload, signal });
    fill(this.#progress, "Loading…");
    const results = await resultsOf(
      await readRuns(response.body, (states) => new Run(states)),
      upload,
      signal,
    );
    for (const result of results) result.warnings = [...new Set([...remarks, ...result.warnings])];

    const { name } = this.#file;
    const [{ about, name: target }] = results;
    const alert = alertBox();
    const tools = (view, only) => {
      const replayed = (options) => (query) => [address("v1/replay", query), options];
      const source = {
        shown: replayed(only === null ? upload : narrowed(upload, only)),
        file: replayed(upload),
      };
      return actions(view, `${name.replace(/\.[^.]*$/, "")}-estimates`, source, alert);
    };
    const view = (this.#view = target === null ? finishedView(results[0]) : new Targets(results, tools));
    addBackdrop(view.plan, about, `replay/${name}`);
    const heading = h("h2", { tabindex: -1 }, about.model.name || name);
    const title = h(
      "header.title",
      h("div", heading, h("p.muted", about.model.name && `${name} · `, describe(about))),
      h(".tools", target === null && tools(view, null)),
    );
    fill(this.#result, title, alert, view.element);
    heading.focus({ preventScroll: true });
    title.scrollIntoView();
  }
}

/** The same upload, for one target alone. */
function narrowed(upload, target) {
  const body = new FormData();
  for (const [name, value] of upload.body) body.append(name, value);
  body.set("only", target);
  return { ...upload, body };
}

/** Each run of an answer, with the description of the model that gave it, on one plane. A lone run's name is null. */
async function resultsOf(answer, upload, signal) {
  const [results, known] = [[], new Map()];
  let given, plane;
  for (const [name, each] of answer.targets ? Object.entries(answer.targets) : [[null, answer]]) {
    const model = each.fitted ?? each.model ?? (given ??= await modelsOf(upload, signal))(name);
    const key = JSON.stringify(model);
    if (!known.has(key)) known.set(key, await description(model, signal));
    const about = known.get(key);
    plane ??= planeOf(about, each.summary.origin, tileServer !== null);
    each.estimates.placeOn(about.plan ? plane : null);
    results.push({ name, about, run: each.estimates, summary: each.summary, warnings: each.warnings });
  }
  return results;
}

/** A function from a target's name to the JSON form of the uploaded model. */
async function modelsOf(upload, signal) {
  const text = upload.body.get("model");
  if (/^\s*\{\s*"targets"/.test(text)) {
    const { targets } = JSON.parse(text);
    return (name) => (Object.hasOwn(targets, name) ? targets[name] : Object.values(targets)[0]);
  }
  const body = new FormData();
  body.set("model", text);
  const { model } = await json("v1/model", { method: "POST", body, signal });
  return () => model;
}
