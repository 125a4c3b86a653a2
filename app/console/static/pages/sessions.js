// The list of sessions or of fleets, kept fresh.

import { address, json } from "../lib/api.js";
import { button, fill, h } from "../lib/dom.js";
import { count } from "../lib/format.js";

const PAGE = 100;

export class SessionList {
  #limit = PAGE;
  #current = null;
  #links = new Map();
  #asked = 0;
  #list = h("ul");
  #note = h("p.muted");
  #search = h("input", {
    type: "search",
    maxlength: 128,
    placeholder: "Id begins with",
  });
  #more = button("Show more", () => {
    this.#limit = Math.min(this.#limit + PAGE, 100 * PAGE);
    this.refresh();
  });

  /** `kind` is "sessions" or "fleets", as in the routes. A list of no fleets is hidden. */
  constructor(kind, title) {
    this.kind = kind;
    this.#search.ariaLabel = `Find a ${kind.slice(0, -1)}`;
    this.#search.addEventListener("input", () => this.refresh());
    this.#more.hidden = this.#search.hidden = true;
    this.element = h(
      "nav.sessions",
      { "aria-label": title, hidden: kind === "fleets" },
      h("h2", title),
      this.#search,
      this.#list,
      this.#note,
      this.#more,
    );
  }

  /** Returns the sessions listed, or null if the server did not give them. */
  async refresh() {
    const asked = ++this.#asked;
    const prefix = this.#search.value.trim();
    // Ids are ASCII and come in order, so those with a prefix follow this.
    const after =
      prefix && `${prefix.slice(0, -1)}${String.fromCharCode(prefix.charCodeAt(prefix.length - 1) - 1)}~`;
    try {
      const page = await json(address(`v1/${this.kind}`, { after: after.slice(0, 128), limit: this.#limit }));
      const sessions = page[this.kind]
        .filter(({ id }) => id.startsWith(prefix))
        .map((each) => ({ ...each, link: this.#link(each.id) }));
      if (asked !== this.#asked) return sessions;
      this.#show(sessions);
      this.element.hidden = this.kind === "fleets" && !prefix && !sessions.length;
      this.#more.hidden = !page.next?.startsWith(prefix);
      this.#search.hidden = !prefix && sessions.length < 10 && document.activeElement !== this.#search;
      const none = prefix
        ? "None begins so."
        : ["None yet. Start one with ", h("code", "navfilter feed"), "."];
      fill(this.#note, !sessions.length && none);
      return sessions;
    } catch (error) {
      if (error.status === 401) this.#show([]);
      fill(this.#note, error.status === 401 ? "A key is needed." : error.message);
      return null;
    }
  }

  #link(id) {
    return `#/${this.kind}/${encodeURIComponent(id)}`;
  }

  mark(id) {
    this.#current = id;
    for (const [each, link] of this.#links) link.ariaCurrent = each === id ? "page" : null;
  }

  /** Links are changed in place, so that the focus stays where it is. */
  #show(sessions) {
    const ids = sessions.map(({ id }) => id);
    if (ids.join() !== [...this.#links.keys()].join()) {
      const focused = document.activeElement;
      const link = (id) =>
        this.#links.get(id) ?? h("a", { href: this.#link(id) }, h("b", id), h("span.muted"));
      this.#links = new Map(ids.map((id) => [id, link(id)]));
      fill(
        this.#list,
        [...this.#links.values()].map((each) => h("li", each)),
      );
      if (this.#list.contains(focused)) focused.focus();
      this.mark(this.#current);
    }
    for (const { id, name, seq } of sessions) {
      const parts = [
        name !== id && name,
        seq ? (this.kind === "fleets" ? count(seq, "epoch") : `epoch ${count(seq)}`) : "no epochs",
      ];
      this.#links.get(id).lastChild.textContent = parts.filter(Boolean).join(" · ");
    }
  }
}
