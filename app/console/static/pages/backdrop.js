// What lies under a plan: a floor image that the user places, and on the Earth a base map.

import { alertBox, button, fill, h, picker } from "../lib/dom.js";
import { cleared } from "../view/viewport.js";
import { BaseMap, faultOfTiles, nameTileServer, tileServer } from "./base-map.js";

const LARGEST_BYTES = 30e6;
const LONGEST_SIDE = 4096; // pixels; a larger image is scaled down
// An image's place: its lower left corner, its width, and its turn about that corner.
const FIELDS = { east: "Left edge, m", north: "Lower edge, m", width: "Width, m", turn: "Clockwise, °" };

/** Run a request on the browser's own store of images. It gives undefined where storage is forbidden. */
async function withImages(use) {
  const result = (request) =>
    new Promise((resolve, onerror) =>
      Object.assign(request, { onsuccess: () => resolve(request.result), onerror }),
    );
  try {
    const opening = indexedDB.open("navfilter", 1);
    opening.onupgradeneeded = () => opening.result.createObjectStore("floors");
    const database = await result(opening);
    return await result(use(database.transaction("floors", "readwrite").objectStore("floors"))).finally(() =>
      database.close(),
    );
  } catch {
    return undefined;
  }
}

async function decoded(file) {
  const image = await createImageBitmap(file);
  const shrink = LONGEST_SIDE / Math.max(image.width, image.height);
  return shrink < 1
    ? createImageBitmap(image, { resizeWidth: Math.ceil(image.width * shrink), resizeQuality: "high" })
    : image;
}

/** Give a plan, if there is one, its backdrop. The image is remembered under `key`. */
export function addBackdrop(plan, about, key) {
  if (plan) plan.viewport.backdrop = new Backdrop(plan, about, key);
}

class Backdrop {
  #canvas = h("canvas.floor");
  #alert = alertBox();
  #moving = h("input", { type: "checkbox" });
  #inputs = Object.keys(FIELDS).map((name) =>
    h("input", { type: "number", step: "any", name, oninput: ({ target }) => this.#typed(target) }),
  );
  #placing = h(
    ".options",
    { hidden: true },
    this.#inputs.map((input) => h("label.field", FIELDS[input.name], input)),
    h(
      ".tools",
      h("label.toggle", this.#moving, "Drag and zoom the image"),
      button("Remove", () => this.#remove()),
    ),
  );
  #file = null;
  #image = null;
  #place = null;
  #drawn = "";
  #saving = 0;
  #map = null;

  constructor(plan, about, key) {
    Object.assign(this, { plan, key });
    const { element } = plan.viewport;
    const [choose, panel] = [
      picker("Choose a floor image", (file) => this.#choose(file)),
      h(".backdrop.stack", { hidden: true }),
    ];
    fill(
      panel,
      h(".tools", choose, h("span.muted", "PNG, JPEG or WebP. It stays in this browser.")),
      this.#placing,
      about.degrees && about.order > 0 && this.#tileForm(),
    );
    const toggle = button(
      "Background",
      () => {
        toggle.ariaExpanded = String(panel.hidden);
        panel.hidden = !panel.hidden;
        this.#moving.checked = false;
      },
      { "aria-expanded": "false" },
    );
    plan.element.querySelector(".tools").prepend(toggle);
    element.before(panel, this.#alert);
    if (plan.plane.tiled) {
      const failing = (failed) => fill(this.#alert, failed && "The tile server does not give these tiles.");
      this.#map = new BaseMap(plan.plane, () => plan.redraw(), failing);
      element.after(this.#alert);
      element.append(...this.#map.elements);
    }
    withImages((store) => store.get(key)).then(
      async (kept) => kept && this.#set(kept.file, await decoded(kept.file), this.#local(kept.place)),
    );
  }

  destroy() {
    this.#map?.destroy();
  }

  draw(camera) {
    this.#map?.draw(camera);
    const drawn = JSON.stringify([camera, this.#place]);
    if (!this.#image || drawn === this.#drawn) return;
    this.#drawn = drawn;
    const { east, north, width, turn } = this.#place;
    const [context, pixels] = [cleared(this.#canvas, camera), width * camera.scale];
    context.translate(camera.x(east), camera.y(north));
    context.rotate((turn * Math.PI) / 180);
    const tall = (pixels * this.#image.height) / this.#image.width;
    context.drawImage(this.#image, 0, -tall, pixels, tall);
  }

  /** While the user has asked for it, a gesture scales the image about (east, north) and shifts it. Says if it did. */
  move(factor, east, north, right, up) {
    if (!this.#image || !this.#moving.checked) return false;
    const place = this.#place;
    place.east = east + (place.east - east) * factor + right;
    place.north = north + (place.north - north) * factor + up;
    place.width *= factor;
    this.#showPlace();
    this.#save();
    return true;
  }

  async #choose(file) {
    fill(this.#alert);
    const image = file.size <= LARGEST_BYTES && (await decoded(file).catch(() => null));
    if (!image) return fill(this.#alert, `${file.name} is not a PNG, JPEG or WebP image of up to 30 MB.`);
    const { east, north, scale, width, height } = this.plan.viewport.camera;
    const shape = image.height / image.width;
    const metres = (0.85 * Math.min(width, height / shape)) / scale;
    this.#set(file, image, {
      east: east - metres / 2,
      north: north - (metres * shape) / 2,
      width: metres,
      turn: 0,
    });
    this.#save();
  }

  #set(file, image, place) {
    [this.#file, this.#image, this.#place, this.#drawn] = [file, image, place, ""];
    this.#placing.hidden = !image;
    if (image) {
      this.plan.viewport.element.append(this.#canvas);
      this.#showPlace();
    } else this.#canvas.remove();
    this.plan.redraw();
  }

  #remove() {
    clearTimeout(this.#saving);
    this.#set(null, null, null);
    withImages((store) => store.delete(this.key));
  }

  #showPlace() {
    for (const input of this.#inputs) input.value = Number(this.#place[input.name].toFixed(3));
  }

  #typed({ name, valueAsNumber: value }) {
    if (!Number.isFinite(value) || (name === "width" && value <= 0)) return;
    this.#place[name] = value;
    this.plan.redraw();
    this.#save();
  }

  /** A map's origin may differ at the next visit, so on the Earth the corner is kept in degrees. */
  #save() {
    clearTimeout(this.#saving);
    const { plane } = this.plan;
    const place = {
      ...this.#place,
      degrees: plane.origin && plane.degrees(this.#place.east, this.#place.north),
    };
    const kept = { file: this.#file, place };
    this.#saving = setTimeout(() => withImages((store) => store.put(kept, this.key)), 200);
  }

  #local({ degrees, ...place }) {
    const [east, north] = (degrees && this.plan.plane.projected?.(degrees)) ?? [place.east, place.north];
    return { ...place, east, north };
  }

  #tileForm() {
    const url = h("input", {
      type: "text",
      spellcheck: "false",
      value: tileServer?.url,
      placeholder: "https://tiles.example.org/{z}/{x}/{y}.png",
    });
    const credit = h("input", {
      type: "text",
      value: tileServer?.credit,
      maxlength: 200,
      placeholder: "as its terms ask",
    });
    const onsubmit = (event) => {
      event.preventDefault();
      const named = url.value.trim();
      fill(this.#alert, named && faultOfTiles(named));
      if (!this.#alert.textContent) nameTileServer(named, credit.value.trim());
    };
    const tools = h(
      ".tools",
      h("button", "Show the map"),
      tileServer && button("No map", () => nameTileServer("", "")),
    );
    return h(
      "form.options",
      { onsubmit },
      h("label.field.long", "Tile server", url),
      h("label.field", "Credit", credit),
      tools,
    );
  }
}
