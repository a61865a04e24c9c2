// A pool as a ring: a slice for each upstream, as large as its share of the keys.

import { html, span, svg } from "./dom.js";
import { percent } from "./format.js";
import { census, stateOf } from "./states.js";

const RADIUS = 82;
const SMALLEST_LABELLED = 0.05;
const LABEL_CHARACTERS = 9;
// A status names only the largest takers, so a longer list than this may not be the whole of them.
const FEW_TAKERS = 4;

// Each upstream has a colour of its own, so a ring is for small pools.
export const COLOURS = 8;

export function ring(pool, chosen) {
  const slices = slicesOf(pool, chosen);
  const gap = slices.length > 1 ? 0.006 : 0;
  const { up, expected } = census(pool.upstreams);
  const description = `Shares of pool ${pool.name}; ${up} of ${expected} upstreams are up`;
  // A name that is cut short tells less than its colour does.
  const named = slices.every(({ name }) => [...name].length <= LABEL_CHARACTERS);
  const down = slices.filter((slice) => slice.down);
  return [
    svg("svg", { class: "ring", viewBox: "-168 -130 336 260", role: "img", "aria-label": description },
      arc("track", 0, 1),
      slices.filter((slice) => slice.share > 0).map((slice) => drawSlice(slice, gap, named)),
      down.map((slice) => cross(slice, gap, down.filter(({ start }) => start === slice.start))),
      svg("text", { class: "count", y: 4 }, `${up}/${expected}`),
      svg("text", { class: "caption", y: 24 }, "up")),
    html("figcaption", {},
      span("key", "Shares of the clients"),
      slices.some((slice) => slice.inherited > 0) && span("key", span("stripe"), "taken over")),
  ];
}

function slicesOf({ upstreams }, chosen) {
  const takeovers = upstreams.flatMap(({ moved_to }) => (moved_to.length <= FEW_TAKERS ? moved_to : []));
  let end = 0;
  return upstreams.map((upstream, at) => {
    const { name, share } = upstream;
    const inherited = takeovers.filter((taker) => taker.upstream === name).reduce((sum, taker) => sum + taker.share, 0);
    const start = end;
    end += share;
    const down = stateOf(upstream) === "down";
    return { name, share, start, down, colour: `colour-${at}`, chosen: name === chosen, inherited: Math.min(share, inherited) };
  });
}

function drawSlice({ name, colour, chosen, inherited, start, share }, gap, named) {
  const length = Math.max(share - gap, share / 2);
  const taken = (length * inherited) / share;
  const middle = start + length / 2;
  return svg("g", { class: colour },
    svg("title", {}, `${name}: ${percent(share)}`),
    arc("slice", start, length),
    taken > 0 && arc("inherited", start + length - taken, taken),
    chosen && svg("circle", { class: "pin", r: 5, cy: -RADIUS, transform: `rotate(${middle * 360})` }),
    share >= SMALLEST_LABELLED && label(named && name, share, middle));
}

// One that is down has no slice, so its place between its neighbours is marked.
function cross(slice, gap, atSamePlace) {
  const { name, start } = slice;
  const degrees = (start - gap / 2) * 360 + 13 * (atSamePlace.indexOf(slice) - (atSamePlace.length - 1) / 2);
  const transform = `rotate(${degrees}) translate(0 ${-RADIUS}) rotate(${-degrees})`;
  return svg("g", { class: "cross", transform },
    svg("title", {}, `${name}: down`),
    svg("circle", { r: 8.5 }),
    svg("path", { d: "M-3-3l6 6m0-6l-6 6" }));
}

// `start` and `length` are in turns, clockwise from the top.
function arc(kind, start, length) {
  const round = 2 * Math.PI * RADIUS;
  const transform = `rotate(${start * 360 - 90})`;
  return svg("circle", { class: kind, r: RADIUS, "stroke-dasharray": `${length * round} ${round}`, transform });
}

function label(name, share, turn) {
  const [across, down] = [Math.sin(turn * 2 * Math.PI), -Math.cos(turn * 2 * Math.PI)];
  const [x, y] = [across * 107, down * 116 - 2];
  const anchor = Math.abs(across) < 0.12 ? "middle" : across > 0 ? "start" : "end";
  return svg("text", { class: "label", x, y, "text-anchor": anchor },
    name,
    svg("tspan", { x, dy: name ? 13 : 6 }, percent(share)));
}
