// A pool as a ring: a slice for each upstream, as large as its share of the keys.

import { svg } from "./dom.js";
import { percent } from "./format.js";

const RADIUS = 82;
const COLOURS = 8;
// Past this, slices are thinner than a pixel and are drawn in runs.
const MAX_SLICES = 400;
const MAX_CROSSES = 24;
const SMALLEST_LABELLED = 0.05;
const LABEL_CHARACTERS = 11;

// A status names only the largest takers, so a longer list than this may not be the whole of them.
export const FEW_TAKERS = 4;

export const takeovers = (pool) =>
  pool.upstreams.flatMap(({ moved_to }) => (moved_to.length <= FEW_TAKERS ? moved_to : []));

// Few upstreams get a colour each. Many get two shades, which only tell neighbours apart.
export const colourOf = (index, count) => (count <= COLOURS ? `colour-${index}` : `shade-${index % 2}`);

export function ring(pool, chosen) {
  const up = pool.upstreams.filter((upstream) => upstream.health === "up").length;
  const count = pool.upstreams.length;
  const slices = slicesOf(pool, chosen);
  const gap = slices.length > 1 ? Math.min(0.006, 0.2 / slices.length) : 0;
  const description = `Shares of pool ${pool.name}; ${up} of ${count} upstreams are up`;
  const labelled = slices.some((slice) => slice.share >= SMALLEST_LABELLED);
  const viewBox = labelled ? "-168 -130 336 260" : "-118 -108 236 216";
  const down = slices.filter((slice) => slice.down);
  return svg("svg", { class: "ring", viewBox, role: "img", "aria-label": description },
    arc("track", 0, 1),
    slices.filter((slice) => slice.share > 0).map((slice) => drawSlice(slice, gap)),
    down.length <= MAX_CROSSES && down.map((slice) => cross(slice, gap, labelled ? 1 : 0.7)),
    svg("text", { class: count > 999 ? "count long" : "count", y: 4 }, `${up}/${count}`),
    svg("text", { class: "caption", y: 24 }, "up"));
}

function slicesOf(pool, chosen) {
  const { upstreams } = pool;
  const inherited = new Map();
  for (const { upstream, share } of takeovers(pool)) {
    inherited.set(upstream, (inherited.get(upstream) ?? 0) + share);
  }
  const runLength = Math.ceil(upstreams.length / MAX_SLICES);
  const sum = (run, value) => run.reduce((total, upstream) => total + value(upstream), 0);
  const slices = [];
  let start = 0;
  for (let at = 0; at < upstreams.length; at += runLength) {
    const run = upstreams.slice(at, at + runLength);
    const share = sum(run, (upstream) => upstream.share);
    slices.push({
      name: run.length > 1 ? `${run[0].name} and ${run.length - 1} more` : run[0].name,
      colour: colourOf(at / runLength, upstreams.length),
      chosen: run.some((upstream) => upstream.name === chosen),
      down: share === 0 && run[0].health === "down",
      inherited: Math.min(share, sum(run, (upstream) => inherited.get(upstream.name) ?? 0)),
      start,
      share,
    });
    start += share;
  }
  return slices;
}

function drawSlice({ name, colour, chosen, inherited, start, share }, gap) {
  const length = Math.max(share - gap, share / 2);
  const taken = (length * inherited) / share;
  const middle = start + length / 2;
  return svg("g", { class: colour },
    svg("title", {}, `${name}: ${percent(share)}`),
    arc("slice", start, length),
    taken > 0 && arc("inherited", start + length - taken, taken),
    chosen && svg("circle", { class: "pin", r: 5, cy: -RADIUS, transform: `rotate(${middle * 360})` }),
    share >= SMALLEST_LABELLED && label(name, share, middle));
}

// One that is down has no slice, so its place between its neighbours is marked.
function cross({ name, start }, gap, scale) {
  const degrees = (start - gap / 2) * 360;
  const transform = `rotate(${degrees}) translate(0 ${-RADIUS}) rotate(${-degrees}) scale(${scale})`;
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
  // Names in a pool tend to differ at the end.
  const letters = [...name];
  const short = letters.length > LABEL_CHARACTERS ? `…${letters.slice(1 - LABEL_CHARACTERS).join("")}` : name;
  return svg("text", { class: "label", x, y, "text-anchor": anchor },
    short,
    svg("tspan", { x, dy: 13 }, percent(share)));
}
