// What the live pages share: a title with the state of the link, and trying again after every break.

import { ApiError, json, openSocket, pause } from "../lib/api.js";
import { alertBox, badge, fill, h } from "../lib/dom.js";
import { describe } from "../view/model.js";

export const POLL_MS = 2000;
const PATIENCE_MS = 30_000;
const RETRY_MS = [250, 500, 1000, 2000, 4000];

/** The server's description of a model in its JSON form. */
export function description(model, signal) {
  const headers = { "Content-Type": "application/json" };
  return json("v1/model/description", { method: "POST", headers, body: JSON.stringify(model), signal });
}

/** A subclass sets `view` and has attend(), which lasts until the link breaks. It calls `follow` once. */
export class LivePage {
  view = null;
  tools = h(".tools");
  alert = alertBox();
  notice = h("p.muted.notice");
  body = h("div");
  #about = h("p.muted");
  #link = h("span", { role: "status" });
  #failures = 0;

  /** It lives until `signal` aborts. */
  constructor(title, signal, above = null) {
    Object.assign(this, { title, signal });
    const heading = h("div", above, h(".tools", h("h1", title), this.#link), this.#about);
    this.element = h(
      ".stack.live",
      h("header.title", heading, this.tools),
      this.alert,
      this.notice,
      this.body,
    );
    signal.addEventListener("abort", () => this.view?.destroy());
  }

  async follow() {
    this.#say("loading");
    while (!this.signal.aborted) {
      try {
        await this.attend();
        this.#say("reconnecting");
      } catch (error) {
        const status = error instanceof ApiError ? error.status : 0;
        if (status === 401) return this.#say("needs a key");
        this.#say(status !== 404 ? "reconnecting" : this.view ? "deleted" : "not found");
        if (status && !this.view) fill(this.alert, error.message);
      }
      await pause(RETRY_MS[this.#failures++] ?? RETRY_MS.at(-1), this.signal);
    }
  }

  #say(word) {
    if (this.#link.textContent !== word) fill(this.#link, badge(word));
  }

  /** Say that the link works. */
  greeted() {
    this.#failures = 0;
    this.#say("live");
  }

  /** A request's options, with a limit on the wait. */
  get patient() {
    return { signal: AbortSignal.any([this.signal, AbortSignal.timeout(PATIENCE_MS)]) };
  }

  /** Put a new view in place of any other. */
  show(view, about) {
    this.view?.destroy();
    this.view = view;
    fill(this.alert);
    fill(
      this.#about,
      [about.model.name !== this.title && about.model.name, describe(about)].filter(Boolean).join(" · "),
    );
    fill(this.body, view.element);
  }

  /** Give a socket's estimates to `take`, until it closes or `sound()`, which is asked at each poll, is false. */
  async watch(path, take, sound) {
    const ended = new AbortController();
    const over = AbortSignal.any([this.signal, ended.signal]);
    const socket = openSocket(path);
    over.addEventListener("abort", () => socket.close());
    socket.onclose = () => ended.abort();
    socket.onmessage = ({ data }) => {
      const message = JSON.parse(data);
      if (message.type === "estimate") take(message);
      else if (message.type === "hello") this.greeted();
    };
    try {
      do await pause(POLL_MS, over);
      while (!over.aborted && (document.hidden || (await sound())));
    } finally {
      ended.abort();
    }
  }
}
