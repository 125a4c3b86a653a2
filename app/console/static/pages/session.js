// A live session: its history over HTTP, then its estimates from a socket. Also one target of a fleet.

import { address, json, pause, request } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { readEstimates } from "../lib/estimates.js";
import { count } from "../lib/format.js";
import { planeOf } from "../view/model.js";
import { Run } from "../view/run.js";
import { View } from "../view/view.js";
import { actions } from "./actions.js";
import { addBackdrop } from "./backdrop.js";
import { tileServer } from "./base-map.js";
import { LivePage, description } from "./live.js";

const MOST_EPOCHS = 200_000;
const MOST_NUMBERS = 16e6;
const PAGES = 40; // in the longest history
const TARGET_POLL_MS = 500;

/** How many epochs of a model to hold. */
function capacity({ model, states: { length: n } }) {
  const runs = 1 + (model.compare?.length ?? 0) + (model.lag ? 1 : 0);
  return Math.min(Math.ceil(MOST_NUMBERS / (runs * (n * n + 6 * n))), MOST_EPOCHS);
}

/** Text that changes when the id is given to a new session, or the model is patched. */
function identity({ created, model }) {
  return JSON.stringify([created, model]);
}

export class SessionPage extends LivePage {
  after = 0; // the last seq in hand
  #identity = null;
  #most = 0;

  constructor(id, signal, above) {
    super(id, signal, above);
    this.path = `v1/sessions/${encodeURIComponent(id)}`;
    this.which = {}; // what each request adds to its query
  }

  async attend() {
    const session = await this.describe();
    if (identity(session) !== this.#identity) await this.#begin(session);
    this.#showSummary(session.summary);
    await this.catchUp(session.seq);
    this.view.flush();
    await this.keepUp();
  }

  describe() {
    return json(address(this.path, { fields: "seq" }), this.patient);
  }

  /** The session as it is now, or null if the view no longer fits it. */
  async refreshed() {
    const session = await this.describe();
    if (identity(session) !== this.#identity) return null;
    this.#showSummary(session.summary);
    return session;
  }

  /** A network that has gone closes nothing, so a socket is also given up when it falls behind and is silent. */
  keepUp() {
    let [known, before] = [0, this.after];
    const sound = async () => {
      if (this.after === before && before < known) return false;
      known = (await this.refreshed())?.seq;
      before = this.after;
      return known !== undefined;
    };
    return this.watch(
      address(`${this.path}/watch`, { after: this.after }),
      (one) => this.#take([one]),
      sound,
    );
  }

  #estimates(query) {
    return [address(`${this.path}/estimates`, { ...this.which, ...query }), { signal: this.signal }];
  }

  async #begin(session) {
    const { model, summary, seq } = session;
    const about = await description(model, this.signal);
    this.#most = capacity(about);
    this.after = 0;
    if (summary.epochs > this.#most) {
      // Numbers may have gaps, so go by their average spacing.
      const { estimates } = await json(...this.#estimates({ limit: 1, fields: "seq" }));
      this.after = Math.floor(seq - ((seq - estimates[0].seq) * 0.9 * this.#most) / summary.epochs);
    }
    const run = new Run(about.states, planeOf(about, summary.origin, tileServer !== null));
    const view = new View(about, run);
    const source = {
      shown: (query) =>
        this.#estimates({ ...query, after: run.epochs.seq.at(0) - 1, limit: run.length || 1 }),
      file: (query) => this.#estimates({ ...query, limit: Number.MAX_SAFE_INTEGER }),
      archive: address(`${this.path}/export`, this.which),
    };
    this.#identity = identity(session);
    this.show(view, about);
    addBackdrop(view.plan, about, this.path);
    fill(this.tools, actions(view, this.title, source, this.alert));
  }

  #showSummary(summary) {
    this.view.summary.show(summary);
    const partial = summary.epochs > this.#most;
    fill(
      this.notice,
      partial &&
        `The plots keep up to the latest ${count(this.#most)} epochs. The summary and downloads cover them all.`,
    );
  }

  #take(estimates) {
    if (!estimates.length || this.signal.aborted) return;
    this.view.add(estimates, this.#most);
    this.after = estimates.at(-1).seq;
  }

  /** Fetch the estimates up to `seq`, or to the last. */
  async catchUp(seq) {
    while (this.after < seq) {
      const page = this.#estimates({ after: this.after, limit: Math.ceil(this.#most / PAGES) });
      const { next } = await readEstimates((await request(...page)).body, (estimates) =>
        this.#take(estimates),
      );
      if (next === null) break;
    }
  }
}

/** A fleet's socket carries every target, so one target's estimates are fetched instead. */
export class TargetPage extends SessionPage {
  constructor(id, target, signal) {
    super(target, signal, h("a", { href: `#/fleets/${id}` }, `‹ ${id}`));
    this.path = `v1/fleets/${encodeURIComponent(id)}`;
    this.which = { target };
  }

  async describe() {
    const paths = [this.path, address(`${this.path}/summary`, this.which)];
    const [fleet, summary] = await Promise.all(paths.map((path) => json(path, this.patient)));
    // The fleet's seq is not the target's, whose history is therefore read to its end.
    return { ...fleet, summary, seq: summary.epochs };
  }

  catchUp() {
    return super.catchUp(Infinity);
  }

  async keepUp() {
    this.greeted();
    for (let turn = 1; !this.signal.aborted; turn++) {
      await pause(TARGET_POLL_MS, this.signal);
      if (document.hidden) continue;
      if (turn % 4 === 0 && !(await this.refreshed())) return;
      await this.catchUp();
    }
  }
}
