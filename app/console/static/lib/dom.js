// Elements. Text goes in as text nodes only, so a user's names can never become markup.

/** An element from "tag.class.class", optional attributes (`on...` are listeners), and children. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag || "div");
  element.classList.add(...classes);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value != null && value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, children);
}

/** Replace an element's children. Lists are flattened; null, false and "" are left out. */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

export function button(label, onclick, attributes = {}) {
  return h("button", { type: "button", onclick, ...attributes }, label);
}

/** A button whose face is a symbol, and whose name is `label`. */
export function symbolButton(symbol, label, onclick) {
  return button(symbol, onclick, { class: "symbol", "aria-label": label, title: label });
}

/** A button that asks for a file. */
export function picker(label, choose) {
  const input = h("input", { type: "file", hidden: true, "aria-label": label });
  input.addEventListener("change", () => {
    choose(input.files[0]);
    input.value = ""; // so that the same file can be chosen again once it has been edited
  });
  return [input, button(label, () => input.click())];
}

/** A menu of `labels`. It hides itself when there is nothing to choose. */
export function menu(name, labels, onchange) {
  return setOptions(h("select", { "aria-label": name, onchange }), labels);
}

export function setOptions(select, labels) {
  const chosen = Math.min(Math.max(select.selectedIndex, 0), labels.length - 1);
  fill(
    select,
    labels.map((label) => h("option", label)),
  );
  select.selectedIndex = chosen;
  select.hidden = labels.length < 2;
  return select;
}

export function card(title, tools, ...body) {
  const header = h("header", h("h2", title), h(".tools", tools));
  return h("section.card", { "aria-label": title }, header, body);
}

/** The first cell of each row is its heading. */
export function table(columns, rows) {
  const cell = (content, i) => (i ? h("td", content) : h("th", { scope: "row" }, content));
  return h(
    "table",
    h(
      "thead",
      h(
        "tr",
        columns.map((name) => h("th", { scope: "col" }, name)),
      ),
    ),
    h(
      "tbody",
      rows.map((row) => h("tr", row.map(cell))),
    ),
  );
}

/** Room for a table that may be wider than the screen, which the keyboard can scroll. */
export function scroller(name, ...children) {
  return h(".scroller", { tabindex: 0, role: "group", "aria-label": name }, children);
}

/** Text in which `this` is code. */
export function withCode(text) {
  return text.split("`").map((part, i) => (i % 2 ? h("code", part) : part));
}

export function badge(word) {
  return h("span.badge", { "data-word": word }, word);
}

/** A place for an error's message. It takes no room while it is empty. */
export function alertBox() {
  return h("p.alert", { role: "alert" });
}
