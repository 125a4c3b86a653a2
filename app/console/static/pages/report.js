// The page that `navfilter replay --report` writes. Its data is in the page itself.

import { alertBox, badge, fill, h } from "../lib/dom.js";
import { readEstimates } from "../lib/estimates.js";
import { describe, planeOf } from "../view/model.js";
import { Run } from "../view/run.js";
import { Targets, finishedView } from "../view/targets.js";

const PIECE = 1 << 16; // a multiple of 4, so that each piece of base64 decodes alone

function unpacked(text) {
  let start = 0;
  const pull = (controller) => {
    const binary = atob(text.slice(start, (start += PIECE)));
    const bytes = new Uint8Array(binary.length);
    for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
    controller.enqueue(bytes);
    if (start >= text.length) controller.close();
  };
  return new ReadableStream({ pull }).pipeThrough(new DecompressionStream("gzip"));
}

const { title, smoothed, descriptions, runs } = JSON.parse(document.getElementById("about").textContent);
const [first] = descriptions;
const alert = alertBox();
const main = document.querySelector("main");
const heading = h(".tools", h("h1", title), smoothed && badge("smoothed"));
const note = smoothed && " · each estimate uses the whole run";
const waiting = h("p.waiting", "Loading…");
fill(
  main,
  h(
    "header.title",
    h("div", heading, h("p.muted", describe(first), note)),
    h("span.muted", "navfilter report"),
  ),
  alert,
  waiting,
);

async function load() {
  const plane = planeOf(first, runs[0].summary.origin);
  const blocks = document.querySelectorAll("script.estimates");
  for (const [i, result] of runs.entries()) {
    result.about = { ...descriptions[result.description], smoothed };
    result.run = new Run(result.about.states, result.about.plan ? plane : null);
    await readEstimates(unpacked(blocks[i].textContent), (some) => result.run.take(some));
  }
  waiting.replaceWith((runs[0].name === null ? finishedView(runs[0]) : new Targets(runs)).element);
}

load().catch((error) => fill(alert, `This report is damaged: ${error.message}`));
