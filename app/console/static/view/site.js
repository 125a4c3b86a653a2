// Many targets at one moment: their plan, and a list of them. A live fleet and a replayed file each feed one.
//
// A target has `name`, `status`, `place` (see model.js), `speed`, `course`, `value` and `sigma` (of its first
// state), `zones`, `alternatives`, `beacons` (those that its epochs placed), and a `trail`, with `length`, east(i),
// north(i) and coasting(i). It was last heard at `seen`, and is usually heard every `interval` seconds.

import { badge, button, card, fill, h, scroller, symbolButton, table } from "../lib/dom.js";
import { age, count, fixed, measured, significant } from "../lib/format.js";
import { speedMenu, speedText } from "../lib/speed.js";
import { darkness, legendKey, paced } from "./paint.js";
import { SitePlan, colourOf } from "./site-plan.js";

const PAGE = 12;
const LIST_REST_MS = 500;
const SILENCE = 5; // seconds, and at least three of its usual intervals, after which a target is silent

/** Compares names as people do: "tag 2" comes before "tag 10". */
export const naturally = new Intl.Collator("en", { numeric: true }).compare;

export class Site {
  targets = new Map();
  chosen = null;
  #sorted = null;
  #shown = null;
  #page = 0;
  #rows = [];
  #body;
  #tally = h("span.muted");
  #pages = h("span.muted");
  #search = h("input", { type: "search", placeholder: "Name or zone", "aria-label": "Find a target" });
  #pager = h(
    ".tools.pager",
    symbolButton("‹", "Earlier targets", () => this.#turn(-1)),
    this.#pages,
    symbolButton("›", "Later targets", () => this.#turn(1)),
  );

  /**
   * `now()` is the time on the clock of `seen`. `onchoose(target)` gets null when the choice is cleared.
   * `more` are further columns of the list, each as [heading, text(target)].
   */
  constructor(about, plane, now, onchoose, more = []) {
    Object.assign(this, { about, plane, now, onchoose });
    this.plan = plane && new SitePlan(this);
    this.#search.addEventListener("input", () => this.#turn(-Infinity));
    this.columns = [
      !plane && [about.states[0], ({ value, sigma }) => measured(value, sigma)],
      !plane && ["σ", ({ sigma }) => significant(sigma, 3)],
      about.order > 1 && ["speed", ({ speed }) => speedText(speed, 1)],
      about.order > 1 &&
        plane && [
          "course over ground",
          ({ course }) => (Number.isFinite(course) ? `${fixed(course, 0)}°` : "–"),
        ],
      ...more,
      plane && ["zones", ({ zones }) => zones.join(", ")],
    ].filter(Boolean);
    const list = table(["target", "status", "age", ...this.columns.map(([name]) => name)], []);
    this.#body = list.tBodies[0];
    const tools = [this.#search, about.order > 1 && speedMenu(() => this.#list())];
    this.side = h(
      ".side",
      card("Targets", tools, this.#tally, scroller("List of targets", list), this.#pager),
    );
    this.element = h(".view.site", h(plane ? ".lead" : "div", this.plan?.element, this.side));
    darkness.addEventListener("change", this.changed);
  }

  destroy() {
    darkness.removeEventListener("change", this.changed);
    this.plan?.viewport.destroy();
  }

  /** Add a target, which gets the next colour. */
  add(target) {
    this.targets.set(target.name, Object.assign(target, { number: this.targets.size }));
    this.#sorted = this.#shown = null;
    return target;
  }

  /** The targets that the search matches, in order of name. */
  get shown() {
    this.#sorted ??= [...this.targets.values()].sort((a, b) => naturally(a.name, b.name));
    const wanted = this.#search.value.trim().toLowerCase();
    const matches = ({ name, zones }) => [name, ...zones].some((text) => text.toLowerCase().includes(wanted));
    return (this.#shown ??= wanted ? this.#sorted.filter(matches) : this.#sorted);
  }

  /** How long ago a target was heard, and the word for it: its status, or "silent". */
  condition({ seen, interval, status }) {
    const seconds = Math.max(this.now() - seen, 0);
    return { seconds, word: seconds > Math.max(SILENCE, 3 * interval) ? "silent" : status };
  }

  /** Say that targets have moved, or that time has passed. */
  changed = () => {
    this.#shown = null;
    this.plan?.redraw();
    this.#listSoon();
  };

  choose(target) {
    this.chosen = target;
    if (this.shown.includes(target)) this.#page = Math.floor(this.shown.indexOf(target) / PAGE);
    this.#turn(0);
    this.onchoose(target);
  }

  #turn(pages) {
    this.#page += pages;
    this.changed();
    this.#list();
  }

  #listSoon = paced(
    () => this.#list(),
    () => LIST_REST_MS,
  );

  /** Rows are changed in place, so that a click is not lost and the focus stays where it is. */
  #list() {
    const { shown } = this;
    this.#page = Math.max(Math.min(this.#page, Math.ceil(shown.length / PAGE) - 1), 0);
    const first = this.#page * PAGE;
    const listed = shown.slice(first, first + PAGE);
    if (listed.length !== this.#rows.length || listed.some((target, i) => target !== this.#rows[i].target)) {
      this.#rows = listed.map((target) => this.#row(target));
      fill(
        this.#body,
        this.#rows.map(({ element }) => element),
      );
    }
    for (const { target, choice, cells } of this.#rows) {
      const { seconds, word } = this.condition(target);
      const status = word !== "silent" && target.doubted ? "ambiguous" : word;
      choice.ariaPressed = String(target === this.chosen);
      [status, age(seconds), ...this.columns.map(([, text]) => text(target))].forEach((text, i) => {
        if (cells[i].textContent !== text) fill(cells[i], i ? text : badge(text));
      });
    }
    const silent = shown.filter((target) => this.condition(target).word === "silent").length;
    const all = count(this.targets.size, "target");
    fill(
      this.#tally,
      shown.length < this.targets.size ? `${count(shown.length)} of ${all}` : all,
      silent > 0 && `, ${count(silent)} silent`,
    );
    fill(this.#pages, `${count(first + 1)}–${count(first + listed.length)}`);
    this.#pager.hidden = shown.length <= PAGE;
    this.element.classList.toggle("zoned", this.plane?.zones.size > 0);
    this.element.classList.toggle("unzoned", this.plane?.zones.size === 0);
  }

  #row(target) {
    const face = legendKey("dot", colourOf(target), h("bdi", target.name));
    const choice = button(face, () => this.choose(target), {
      title: target.name,
    });
    const cells = Array.from({ length: 2 + this.columns.length }, () => h("td"));
    return { target, choice, cells, element: h("tr", h("th", { scope: "row" }, choice), cells) };
  }
}
