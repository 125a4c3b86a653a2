// The console's frame: the key, the lists of fleets and sessions, and the page that the address names.

import { json } from "../lib/api.js";
import { button, fill, h } from "../lib/dom.js";
import { askForKey, storeKey, storedKey } from "../lib/key.js";
import { FleetPage } from "./fleet.js";
import { ReplayPage } from "./replay.js";
import { SessionPage, TargetPage } from "./session.js";
import { SessionList } from "./sessions.js";

const POLL_MS = 3000;

const main = document.querySelector("main");
const account = document.getElementById("account");
const lists = [new SessionList("fleets", "Fleets"), new SessionList("sessions", "Sessions")];
const replay = new ReplayPage();
let visit = new AbortController();
let locked = false; // for want of a key
let started = false;

/** The page that an address names: #/sessions/ID, #/fleets/ID, #/fleets/ID/TARGET, or else the replay. */
function pageAt(kind, id, target) {
  if (kind === "sessions") return new SessionPage(id, visit.signal);
  if (!kind) return replay;
  if (!target) return new FleetPage(id, visit.signal);
  return new TargetPage(id, new URLSearchParams(`name=${target}`).get("name"), visit.signal);
}

function route() {
  visit.abort();
  visit = new AbortController();
  const [, kind, id, target] = /^#\/(sessions|fleets)\/([\w.-]+)(?:\/(.+))?$/.exec(location.hash) ?? [];
  const page = pageAt(kind, id, target);
  fill(main, page.element);
  page.follow?.();
  for (const list of lists) list.mark(list.kind === kind ? id : null);
  document.title = `${page.title} · navfilter`;
  document.getElementById("replay").ariaCurrent = id ? null : "page";
}

function refreshLists() {
  return Promise.all(lists.map((list) => list.refresh()));
}

function forgetKey() {
  storeKey("");
  location.reload();
}

async function start() {
  locked = false;
  const access = await json("v1/access").catch(() => null);
  started = access !== null;
  if (!started) return;
  const owner = h("span.muted", access.write ? access.owner : `${access.owner} (read)`);
  fill(account, storedKey() && [owner, button("Forget key", forgetKey)]);
  const [listed] = await Promise.all([refreshLists(), replay.listExamples().catch(() => (started = false))]);
  const all = listed.flat().filter(Boolean);
  if (!location.hash && all.length) {
    history.replaceState(null, "", all.reduce((a, b) => (b.created > a.created ? b : a)).link);
  }
  route();
}

addEventListener("unauthorized", () => {
  if (locked) return;
  locked = true;
  fill(
    account,
    button("Enter key", () => askForKey(start)),
  );
  askForKey(start);
});

addEventListener("hashchange", route);

// Files may be dropped anywhere.
for (const name of ["dragover", "dragleave", "drop"]) {
  addEventListener(name, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dragging", name === "dragover");
    if (name !== "drop") return;
    location.hash = "#/replay";
    replay.take([...event.dataTransfer.files]);
  });
}

document.getElementById("skip").addEventListener("click", () => main.focus());
document.querySelector("aside").append(...lists.map((list) => list.element));
await start();
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  if (!locked && !document.hidden) await (started ? refreshLists() : start());
}
