// A live fleet: its targets over HTTP, which says when each was heard, and then their estimates from a socket.

import { address, json, request } from "../lib/api.js";
import { card, fill, h } from "../lib/dom.js";
import { age, fixed, millimetres, significant, time } from "../lib/format.js";
import { speedText } from "../lib/speed.js";
import { planeOf } from "../view/model.js";
import { paced } from "../view/paint.js";
import { alternativesOf } from "../view/run.js";
import { Site } from "../view/site.js";
import { facts } from "../view/tables.js";
import { addBackdrop } from "./backdrop.js";
import { tileServer } from "./base-map.js";
import { LivePage, description } from "./live.js";

const TRAIL = 100; // estimates
const FEW = 50; // targets; up to this many begin with the trails that they already have
const ESTIMATES_A_SECOND = 2000; // of all targets together
const MOST_EVENTS = 8;

const now = () => performance.now() / 1000;

/** Seconds between the estimates of one target. It goes in steps, since a change needs a new socket. */
function spacing(targets) {
  return 0.125 * 2 ** Math.max(Math.ceil(Math.log2(targets / (0.125 * ESTIMATES_A_SECOND))), 0);
}

/** The latest places of a target. A lost track is a gap. */
class Trail {
  points = [];

  static point(place, { seq, status }) {
    return {
      seq,
      east: place && status !== "lost" ? place[0] : NaN,
      north: place?.[1],
      coasting: status === "coasting",
    };
  }

  add(point) {
    if (this.points.push(point) > TRAIL) this.points.shift();
  }

  /** Put earlier points before those in hand. */
  prepend(points) {
    this.points = [...points.filter(({ seq }) => seq < this.points[0].seq), ...this.points].slice(-TRAIL);
  }

  get length() {
    return this.points.length;
  }

  east(i) {
    return this.points[i].east;
  }

  north(i) {
    return this.points[i].north;
  }

  coasting(i) {
    return this.points[i].coasting;
  }
}

export class FleetPage extends LivePage {
  #created = null;
  #model = "";
  #every = 0;
  #heard = 0; // estimates from the socket
  #latest = [];
  #facts = h("div");
  #open = h("a", "History and tests");
  #chosen = card("Chosen target", this.#open, this.#facts);
  #events = h("ul.events", { "aria-label": "Latest events" });
  #log = card("Events", null, this.#events);

  constructor(id, signal) {
    super(id, signal);
    this.path = `v1/fleets/${encodeURIComponent(id)}`;
    const ageing = setInterval(this.#changed, 1000);
    signal.addEventListener("abort", () => clearInterval(ageing));
  }

  async attend() {
    const fleet = await json(this.path, this.patient);
    const fresh = fleet.created !== this.#created;
    await this.#describe(fleet, fresh);
    await this.#list();
    if (fresh && this.view.plane && this.view.targets.size <= FEW)
      this.#fetchTrails(this.view).catch(() => {});
    for (let again = true; again;) {
      let [known, heard] = [null, this.#heard];
      [again, this.#every] = [false, spacing(this.view.targets.size)];
      // A network that has gone closes nothing, so a socket is also given up when it is silent while the fleet is not.
      let owedSince = null;
      const sound = async () => {
        const current = await json(this.path, this.patient);
        if (current.created !== this.#created) return false;
        await this.#describe(current, false);
        if (heard !== this.#heard) owedSince = null;
        else if (known !== null && current.seq > known) owedSince ??= now();
        [known, heard, again] = [current.seq, this.#heard, spacing(current.targets) > this.#every];
        return !again && !(owedSince && now() - owedSince > 5 + this.#every);
      };
      const path = address(`${this.path}/watch`, { every: this.#every, fields: this.#fields });
      await this.watch(path, (estimate) => this.#take(estimate, now(), ++this.#heard), sound);
    }
  }

  get #fields() {
    const { order, plan } = this.view.about;
    return `state,navigation,zones,events,beacons${order && plan ? "" : ",covariance"}`;
  }

  /** Begin afresh, or take the beacons and zones of a model that has been patched. */
  async #describe({ created, model }, fresh) {
    if (!fresh && JSON.stringify(model) === this.#model) return;
    const about = await description(model, this.signal);
    [this.#created, this.#model] = [created, JSON.stringify(model)];
    if (!fresh) return this.view.plane?.show(about);
    const site = new Site(about, planeOf(about, null, tileServer !== null), now, this.#showChosen);
    site.side.append(this.#chosen, this.#log);
    this.#latest = [];
    this.show(site, about);
    addBackdrop(site.plan, about, this.path);
    this.#showChosen();
    this.#showEvents();
  }

  async #list() {
    for (let after = ""; after !== null;) {
      const response = await request(
        address(`${this.path}/targets`, { after, fields: this.#fields }),
        this.patient,
      );
      // `seen` is on the server's clock. The header gives that to a second or two, so ours is used if they agree.
      const [ours, theirs] = [Date.now() / 1000, Date.parse(response.headers.get("Date")) / 1000 + 0.5];
      const offset = now() - (Math.abs(ours - theirs) > 3 ? theirs : ours);
      const { targets, next } = await response.json();
      for (const { target, seen, latest } of targets)
        if (latest) this.#take({ ...latest, target }, seen + offset);
      after = next;
    }
    this.#changed();
  }

  async #fetchTrails(site) {
    for (const target of [...site.targets.values()]) {
      const query = {
        target: target.name,
        after: Math.max(target.seq - TRAIL, 0),
        limit: TRAIL,
        fields: this.#fields,
      };
      const { estimates } = await json(address(`${this.path}/estimates`, query), { signal: this.signal });
      target.trail.prepend(estimates.map((each) => Trail.point(site.plane.place(each), each)));
      if (estimates.length > 1)
        target.interval ||= (estimates.at(-1).t - estimates[0].t) / (estimates.length - 1);
    }
    site.plan.refit();
  }

  #take(estimate, seen, live = false) {
    const { target: name, seq, t, status, state, covariance, navigation, zones = [] } = estimate;
    const { plane, targets } = this.view;
    const target =
      targets.get(name) ??
      this.view.add({ name, seq: 0, zones, interval: 0, trail: new Trail(), beacons: new Map() });
    if (seq <= target.seq) return; // a new socket begins with each target's latest
    const place = plane?.place(estimate);
    const locate = (point) => plane.locate(point, state, place);
    const alternatives = alternativesOf(estimate);
    if (live && target.seq) {
      // The shorter of the last two gaps, so that one long silence does not excuse the next.
      const gap = Math.max(seen - target.seen, this.#every);
      [target.interval, target.gap] = [Math.min(gap, target.gap ?? gap), gap];
      this.#noteEvents(estimate, target.zones);
    }
    for (const [beacon, point] of Object.entries((place && estimate.beacons) ?? {}))
      target.beacons.set(beacon, locate(point));
    if (target.beacons.size > 32) target.beacons.delete(target.beacons.keys().next().value);
    Object.assign(target, { seq, t, status, seen, place, zones, navigation, doubted: alternatives !== null });
    Object.assign(target, { speed: navigation?.speed ?? NaN, course: navigation?.heading });
    Object.assign(target, { value: state?.[0], sigma: Math.sqrt(covariance?.[0][0] ?? NaN) });
    target.alternatives = (place && alternatives?.map(locate)) ?? [];
    target.trail.add(Trail.point(place, estimate));
    this.#changed();
  }

  /** The socket skips estimates, and so their events. Crossings are found from the zones before and after. */
  #noteEvents({ target: name, t, zones: after = [], events = [] }, before) {
    const found = [
      ...events
        .filter(({ type }) => type === "moved")
        .map(({ size }) => [t, name, "moved", size.map(millimetres).join(", ")]),
      ...before.filter((zone) => !after.includes(zone)).map((zone) => [t, name, "left", zone]),
      ...after.filter((zone) => !before.includes(zone)).map((zone) => [t, name, "entered", zone]),
    ];
    if (!found.length) return;
    this.#latest = [...found.reverse(), ...this.#latest].slice(0, MOST_EVENTS);
    this.#eventsSoon();
  }

  #eventsSoon = paced(
    () => this.#showEvents(),
    () => 500,
  );

  #showEvents() {
    const item = ([t, name, word, what]) =>
      h(
        "li",
        h("span.muted", time(Math.round(t)).replace(/^\S+-\d\d /, "")),
        h("span", h("b", h("bdi", name)), ` ${word} `, h("bdi", what)),
      );
    fill(this.#events, this.#latest.map(item));
    this.#log.hidden = !this.#latest.length;
  }

  #changed = paced(
    () => {
      this.view?.changed();
      this.#chosenSoon();
    },
    () => Math.min(Math.max(this.view?.targets.size / 4 || 0, 50), 1000),
  );

  #chosenSoon = paced(
    () => this.#showChosen(),
    () => 250,
  );

  #showChosen = () => {
    const target = this.view?.chosen;
    this.#chosen.hidden = !target;
    if (!target) return;
    const { name, place, navigation, speed, course, t } = target;
    const degrees = (value, decimals) => `${fixed(value, decimals)}°`;
    this.#chosen.querySelector("h2").textContent = name;
    this.#open.href = `#/fleets/${this.title}/${encodeURIComponent(name.toWellFormed())}`;
    fill(
      this.#facts,
      facts([
        Number.isFinite(navigation?.lat)
          ? ["Position", `${degrees(navigation.lat, 6)}, ${degrees(navigation.lon, 6)}`]
          : place && ["East, north", `${fixed(place[0], 2)}, ${fixed(place[1], 2)} m`],
        place && ["Ellipse axes", `${significant(place[2], 2)} × ${significant(place[3], 2)} m`],
        Number.isFinite(speed) && ["Speed", speedText(speed, 2)],
        Number.isFinite(course) && ["Course over ground", degrees(course, 1)],
        ["Last heard", `${age(this.view.condition(target).seconds)} ago`],
        ["Epoch", time(t)],
      ]),
    );
  };
}
