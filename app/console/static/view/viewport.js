// A canvas of metres that pans and zooms by mouse, touch and keyboard. Every plan is drawn in one.

import { h, symbolButton } from "../lib/dom.js";

const MARGIN = 44; // pixels round what is fitted
const ARROWS = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] };

/** Metres to pixels: `scale` pixels a metre, with (east, north) in the middle. */
class Camera {
  constructor(east, north, scale, width, height) {
    Object.assign(this, { east, north, scale, width, height });
  }

  x(east) {
    return this.width / 2 + (east - this.east) * this.scale;
  }

  y(north) {
    return this.height / 2 - (north - this.north) * this.scale;
  }

  metres(x, y) {
    return [this.east + (x - this.width / 2) / this.scale, this.north - (y - this.height / 2) / this.scale];
  }

  /** Whether a pixel is in the picture, or within `margin` of it. */
  sees(x, y, margin = 0) {
    return x > -margin && y > -margin && x < this.width + margin && y < this.height + margin;
  }
}

/** The box round some points. NaN is ignored. */
export class Bounds {
  west = Infinity;
  east = -Infinity;
  south = Infinity;
  north = -Infinity;

  get empty() {
    return this.west > this.east;
  }

  add(e, n) {
    if (e < this.west) this.west = e;
    if (e > this.east) this.east = e;
    if (n < this.south) this.south = n;
    if (n > this.north) this.north = n;
  }

  addPlane({ beacons, zones }) {
    for (const point of [...beacons.values(), ...[...zones.values()].flat()]) this.add(...point);
  }

  /** The camera that shows the box, and at least `least` metres. */
  camera(width, height, least) {
    if (this.empty) this.add(0, 0);
    const { west, east, south, north } = this;
    least ||= west === east && south === north ? 10 : 1e-3;
    const margin = Math.min(MARGIN, width / 14);
    const fitting = (pixels, metres) => Math.max(pixels - 2 * margin, 1) / Math.max(metres, least, 1e-6);
    const scale = Math.min(fitting(width, east - west), fitting(height, north - south));
    return new Camera((west + east) / 2, (south + north) / 2, scale, width, height);
  }
}

/** An empty context of the camera's size, in CSS pixels. */
export function cleared(canvas, { width, height }) {
  const [columns, rows] = [width, height].map((pixels) => Math.round(pixels * devicePixelRatio));
  if (canvas.width !== columns || canvas.height !== rows)
    Object.assign(canvas, { width: columns, height: rows });
  const context = canvas.getContext("2d");
  context.setTransform(columns / width, 0, 0, rows / height, 0, 0);
  context.clearRect(0, 0, width, height);
  return context;
}

export class Viewport {
  camera = null;
  fit = "all"; // what the owner fits the camera to; null once the user has moved it
  backdrop = null; // what lies under the canvas: see pages/backdrop.js
  #pointers = new Map();
  #travel = 0;
  #resizing;

  /**
   * `owner` has redraw(), moved() after a gesture, pick(x, y) for a click, fitted(width, height) for a camera, and
   * centre(), the metres that the buttons zoom about.
   */
  constructor(owner, name) {
    this.owner = owner;
    const help = `${name}. Arrow keys pan, plus and minus zoom, and 0 fits.`;
    this.canvas = h("canvas", { tabindex: 0, role: "application", "aria-label": help });
    this.element = h(".plan", this.canvas);
    this.tools = [
      symbolButton("−", "Zoom the plan out", () => this.#zoom(1 / 2)),
      symbolButton("+", "Zoom the plan in", () => this.#zoom(2)),
    ];
    this.#resizing = new ResizeObserver(() => owner.redraw());
    this.#resizing.observe(this.canvas);
    this.#listen();
  }

  destroy() {
    this.#resizing.disconnect();
    this.backdrop?.destroy();
  }

  refit(what) {
    this.fit = what;
    this.owner.redraw();
  }

  /** The camera for a new picture, or null while the canvas has no size. */
  aim() {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    if (!width || !height) return null;
    const { east, north, scale } = this.fit ? this.owner.fitted(width, height) : this.camera;
    return (this.camera = new Camera(east, north, scale, width, height));
  }

  /** The canvas, cleared, with the backdrop brought into line. */
  context() {
    this.backdrop?.draw(this.camera);
    return cleared(this.canvas, this.camera);
  }

  /** Zoom by `factor` about the pixel (x, y), and then shift by (dx, dy) pixels. */
  #move(factor, x, y, dx = 0, dy = 0) {
    const old = this.camera;
    const [east, north] = old.metres(x, y);
    if (!this.backdrop?.move(factor, east, north, dx / old.scale, -dy / old.scale)) {
      const scale = Math.min(Math.max(old.scale * factor, 1e-9), 1e7);
      const [right, down] = [(x + dx - old.width / 2) / scale, (y + dy - old.height / 2) / scale];
      this.camera = new Camera(east - right, north + down, scale, old.width, old.height);
      this.fit = null;
    }
    this.owner.moved();
  }

  /** Zoom about the owner's centre if it is in sight, or else about the middle. */
  #zoom(factor) {
    const { camera } = this;
    if (!camera) return;
    const [east, north] = this.owner.centre() ?? [];
    const [x, y] = [camera.x(east), camera.y(north)];
    this.#move(factor, ...(camera.sees(x, y) ? [x, y] : [camera.width / 2, camera.height / 2]));
  }

  #listen() {
    const on = (name, listener) =>
      this.canvas.addEventListener(name, (event) => this.camera && listener(event), { passive: false });
    on("pointerdown", (event) => {
      this.canvas.setPointerCapture(event.pointerId);
      this.#pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
      this.#travel = 0;
    });
    on("pointermove", (event) => this.#pointers.has(event.pointerId) && this.#drag(event));
    on("lostpointercapture", (event) => this.#pointers.delete(event.pointerId));
    on("click", (event) => this.#travel < 4 && this.owner.pick(event.offsetX, event.offsetY));
    on("dblclick", () => this.refit("all"));
    on("wheel", (event) => {
      // Until the plan has the focus, the wheel scrolls the page.
      if (!event.ctrlKey && document.activeElement !== this.canvas) return;
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
      this.#move(Math.exp(-pixels / 400), event.offsetX, event.offsetY);
    });
    on("keydown", (event) => {
      if (event.ctrlKey || event.metaKey || event.altKey) return;
      if (event.key in ARROWS) this.#move(1, 0, 0, ...ARROWS[event.key]);
      else if (["+", "=", "-"].includes(event.key)) this.#zoom(event.key === "-" ? 1 / 2 : 2);
      else if (event.key === "0") this.refit("all");
      else return;
      event.preventDefault();
    });
  }

  /** One pointer pans. Two pinch. */
  #drag({ pointerId, offsetX: x, offsetY: y }) {
    const [x0, y0] = this.#pointers.get(pointerId);
    const other = [...this.#pointers].find(([id]) => id !== pointerId)?.[1];
    this.#pointers.set(pointerId, [x, y]);
    this.#travel += Math.hypot(x - x0, y - y0);
    if (this.#travel < 4) return;
    const apart = (a, b) => Math.max(Math.hypot(a - other[0], b - other[1]), 1);
    this.#move(other ? apart(x, y) / apart(x0, y0) : 1, x0, y0, x - x0, y - y0);
  }
}
