// Pictures of a pool in which each upstream has a place of its own, whatever its share.

import { html, span, svg } from "./dom.js";
import { number } from "./format.js";
import { STATES, badge, census, stateOf, wordFor } from "./states.js";

const CELL = 10;
const FEWEST_COLUMNS = 8;

// A square for each, in the order of the file, so that neighbours that fail together show as such.
export function grid(pool, chosen) {
  const counts = census(pool.upstreams);
  const columns = Math.max(FEWEST_COLUMNS, Math.ceil(Math.sqrt(pool.upstreams.length) + 5));
  const rows = Math.ceil(pool.upstreams.length / columns);
  const square = (upstream, at) => {
    const { name, reason } = upstream;
    const state = stateOf(upstream);
    const kind = `fill-${state}${[chosen, pool.in_use].includes(name) ? " marked" : ""}`;
    const [x, y] = [(at % columns) * CELL, Math.floor(at / columns) * CELL];
    return svg("rect", { class: kind, x: x + 1, y: y + 1, width: CELL - 2, height: CELL - 2, rx: 1.5, "data-upstream": name },
      svg("title", {}, [`${name}: ${wordFor(state)}`, reason].filter(Boolean).join(", ")));
  };
  const key = (state) => counts[state] > 0 && span("key", span(`swatch fill-${state}`), `${number(counts[state])} ${wordFor(state)}`);
  const title = `${number(counts.up)} of ${number(counts.expected)} up`;
  return [
    html("p", { class: "count" }, title),
    svg("svg", { class: "grid", viewBox: `0 0 ${columns * CELL} ${rows * CELL}`, role: "img", "aria-label": title }, pool.upstreams.map(square)),
    html("figcaption", {}, Object.keys(STATES).map(key), pool.in_use && span("key", span("swatch hollow"), `${pool.in_use} is in use`)),
  ];
}

// For a small pool that sends all its clients to one upstream.
export function tiles(pool) {
  const tile = (upstream) => {
    const inUse = upstream.name === pool.in_use;
    return html("li", { class: `${STATES[stateOf(upstream)].tone}${inUse ? " in-use" : ""}` },
      html("b", {}, upstream.name),
      inUse ? span("badge good solid", "in use") : badge(stateOf(upstream)));
  };
  return [
    html("p", { class: "count" }, pool.in_use ? `Clients go to ${pool.in_use}` : "None is in use"),
    html("ul", { class: "tiles" }, pool.upstreams.map(tile)),
  ];
}
