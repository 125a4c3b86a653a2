// A base map under a plan. Leaflet, and any tile, is loaded only once the user has named a tile server.
//
// The name is kept in a cookie, from which the server adds that one origin to the page's content security policy.

import { h } from "../lib/dom.js";

const COOKIE = "navfilter_tiles";
const TEMPLATE = /^https?:\/\/(\{s\}\.)?[a-z0-9.-]+(:\d{1,5})?\/\S*$/i;
const TILE_PIXELS = 256;
// The markup with which Leaflet tests the browser. No other text may become markup.
const PROBES = ["", "<svg/>", '<v:shape adj="1"/>'];

/** Why an address cannot be a tile server's, or "" if it can. */
export function faultOfTiles(url) {
  const holes = url.match(/\{[^}]*\}/g) ?? [];
  const known = holes.every((hole) => ["{s}", "{z}", "{x}", "{y}", "{-y}", "{r}"].includes(hole));
  const whole = holes.includes("{z}") && holes.includes("{x}") && holes.some((hole) => hole.endsWith("y}"));
  return TEMPLATE.test(url) && known && whole
    ? ""
    : "Give an address such as https://tiles.example.org/{z}/{x}/{y}.png";
}

function stored() {
  const fields = new URLSearchParams(new RegExp(`(?:^|; )${COOKIE}=([^;]*)`).exec(document.cookie)?.[1]);
  return faultOfTiles(fields.get("url") ?? "") ? null : Object.fromEntries(fields);
}

/** {url, credit}, or null if none is named. */
export const tileServer = stored();

/** Name a tile server, or with "" none. The page is loaded again, to get its new policy. */
export function nameTileServer(url, credit) {
  document.cookie = `${COOKIE}=${new URLSearchParams({ url, credit })}; max-age=${url ? 4e7 : 0}; samesite=strict`;
  location.reload();
}

let loading = null;

async function leaflet() {
  window.trustedTypes?.createPolicy("default", {
    createHTML: (text) => (PROBES.includes(text) ? text : null),
  });
  const href = new URL("../vendor/leaflet/leaflet.css", import.meta.url);
  const styled = new Promise((onload) =>
    document.head.append(h("link", { rel: "stylesheet", href, onload })),
  );
  await Promise.all([styled, import("../vendor/leaflet/leaflet.js")]);
  return window.L;
}

/** Leaflet only fetches and lays out the tiles. The plan's camera says where it looks. */
export class BaseMap {
  #tiles = h(".tiles");
  #map = null;
  #view = "";
  #gone = false;

  /** `ready()` is called once it can be drawn, and `failing(boolean)` as tiles fail or arrive. */
  constructor(plane, ready, failing) {
    const { url, credit } = tileServer;
    this.plane = plane;
    this.elements = [this.#tiles, h(".credit", credit || url.split("/")[2].replace("{s}.", ""))];
    (loading ??= leaflet()).then((L) => {
      if (this.#gone) return;
      const off = [
        "zoomControl",
        "attributionControl",
        "keyboard",
        "dragging",
        "zoomAnimation",
        "fadeAnimation",
        "trackResize",
      ];
      this.#map = L.map(this.#tiles, {
        ...Object.fromEntries(off.map((name) => [name, false])),
        zoomSnap: 0,
      });
      const layer = L.tileLayer(url, { maxZoom: 60, maxNativeZoom: 19, referrerPolicy: "origin" });
      // Leaflet cancels a tile by giving it a data address, which the policy forbids.
      L.Util.emptyImageUrl = "";
      // Without this, every move would drop all the tiles and fetch them again.
      const events = layer.getEvents();
      delete events.viewprereset;
      layer.getEvents = () => events;
      layer.on({ tileerror: () => failing(true), tileload: () => failing(false) }).addTo(this.#map);
      ready();
    });
  }

  draw({ east, north, scale, width, height }) {
    const view = [east, north, scale, width, height].join();
    if (!this.#map || !this.plane.origin || view === this.#view) return;
    this.#view = view;
    const zoom = Math.log2((2 * Math.PI * this.plane.radius * scale) / TILE_PIXELS);
    this.#tiles.style.visibility = zoom < 0 || zoom > 26 ? "hidden" : "";
    this.#map.invalidateSize({ pan: false });
    this.#map.setView(this.plane.degrees(east, north), Math.min(Math.max(zoom, 0), 26), { reset: true });
  }

  destroy() {
    this.#gone = true;
    this.#map?.remove();
  }
}
