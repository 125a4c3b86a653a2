// What can be done with a run, live or replayed: smooth it, and download it.

import { download, request } from "../lib/api.js";
import { button, fill, h, menu } from "../lib/dom.js";
import { readEstimates } from "../lib/estimates.js";
import { Run } from "../view/run.js";

/** Run `work` with a control marked busy, and put any error in `alert`. False if it failed. */
export async function attempt(control, alert, work) {
  if (control.ariaBusy === "true") return false;
  control.ariaBusy = "true";
  fill(alert);
  try {
    await work();
    return true;
  } catch (error) {
    if (error.name !== "AbortError") fill(alert, error.message);
    return false;
  } finally {
    control.ariaBusy = null;
  }
}

async function smoothedRun(view, path, options) {
  const run = new Run(view.run.states, view.run.plane);
  const held = [];
  // A session answers in order of seq, which with late epochs is not the order of time.
  const take = view.model.late ? (estimate) => held.push(estimate) : (estimate) => run.push(estimate);
  await readEstimates((await request(path, options)).body, (estimates) => estimates.forEach(take));
  for (const estimate of held.sort((a, b) => a.t - b.t)) run.push(estimate);
  return run;
}

/**
 * The controls. `source.shown(query)` gives the [path, options] of the estimates on show, `source.file(query)`
 * those of all of them, and `source.archive`, if there is one, is the path of an export.
 */
export function actions(view, name, source, alert) {
  const smooth = h("input", { type: "checkbox" });
  const toggle = h("label.toggle", smooth, "Compare with smoothed");
  smooth.addEventListener("change", async () => {
    if (!smooth.checked) return view.setSmoothed(null);
    const done = await attempt(toggle, alert, async () => {
      const run = await smoothedRun(
        view,
        ...source.shown({ smooth: true, fields: "state,covariance,navigation" }),
      );
      if (smooth.checked) view.setSmoothed(run);
    });
    if (!done && !toggle.ariaBusy) smooth.checked = false;
  });

  const formats = ["CSV", "JSON", ...(view.about.degrees ? ["GeoJSON", "GPX"] : [])];
  const format = menu("Format", source.archive ? [...formats, "Export"] : formats);
  const save = button("Download", () =>
    attempt(save, alert, () => {
      const kind = format.value.toLowerCase();
      if (kind === "export") return download(`${name}.jsonl`, source.archive);
      const file = `${name}${smooth.checked ? "-smoothed" : ""}.${kind}`;
      return download(file, ...source.file({ format: kind, smooth: smooth.checked }));
    }),
  );
  return [toggle, h(".joined", format, save)];
}
