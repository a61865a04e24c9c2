// The balancer's traffic and failures on one time axis, with the events marked on it.

import { html, span, svg } from "./dom.js";
import { bytes, number, rate, timeOfDay, timeZone } from "./format.js";
import { perSecond } from "./traffic.js";

export const LONGEST_SECONDS = 3600;
const RANGES = [[300, "5 min"], [LONGEST_SECONDS, "1 hour"]];
const SHORTEST_SECONDS = 60;
const MOST_STEPS = 150;
const TICK_SECONDS = [15, 30, 60, 120, 300, 600, 900];
const MOST_TICKS = 4;

// `samples` are those of /history.json, and `range` is the most seconds to show.
export function chart(samples, entries, range, now) {
  const known = now - (samples[0]?.time ?? now);
  const seconds = Math.max(SHORTEST_SECONDS, Math.min(range, known));
  const across = (time) => (100 * (time - now + seconds)) / seconds;
  const steps = stepsOf(samples.filter(({ time }) => time >= now - seconds), seconds, across);
  const visible = entries.filter(({ time }) => time >= now - seconds);
  const panel = (title, format, ...series) => drawPanel(steps, visible, across, title, format, series);
  const button = ([value, name]) => html("button", { type: "button", "data-range": value, "aria-pressed": value === range }, name);
  const hasAny = (name) => steps.some((step) => step[name] > 0);
  const key = (name, text) => hasAny(name) && span("key", span(`swatch ${name}`), text);
  return [
    html("div", { class: "heading" },
      html("h2", {}, "Traffic"),
      span("muted", `all pools · times in ${timeZone(now)}`),
      known > RANGES[0][0] && span("choice", RANGES.map(button))),
    panel(["New connections", key("unserved", "found no upstream")], rate, "connections", "unserved"),
    panel("Bytes, both ways", (count) => `${bytes(count)}/s`, "bytes"),
    panel(["Upstreams down", key("outage", "a pool has none up")], number, "down", "outage"),
    axis(visible, seconds, now, across),
  ];
}

// Longer steps keep their borders as time passes, so that the picture does not flicker.
function stepsOf(samples, seconds, across) {
  const length = 2 ** Math.ceil(Math.log2(seconds / MOST_STEPS));
  const steps = [];
  let start = 0;
  samples.forEach((last, at) => {
    const next = samples[at + 1];
    if (at === start || (next && Math.floor(next.time / length) === Math.floor(last.time / length))) return;
    const [first, within] = [samples[start], samples.slice(start + 1, at + 1)];
    const change = (total) => perSecond(last[total], first[total], last.time - first.time);
    steps.push({
      from: across(first.time),
      to: across(last.time),
      connections: change("connections_total"),
      unserved: change("unserved_total"),
      bytes: change("bytes_total"),
      down: Math.max(...within.map((sample) => sample.upstreams_down)),
      outage: Math.max(...within.map((sample) => sample.pools_down)),
    });
    start = at;
  });
  return steps;
}

function drawPanel(steps, entries, across, title, format, [main, ...others]) {
  const peak = Math.max(0, ...steps.map((step) => step[main]));
  // An outage has no size, so it shades the whole height.
  const height = (name, value) => (name === "outage" ? (value > 0 ? 100 : 0) : Math.min(100, (90 * value) / (peak || 1)));
  const area = (name) => {
    const outline = steps.map((step) => `V${100 - height(name, step[name])}H${step.to}`).join("");
    return steps.some((step) => step[name] > 0) && svg("path", { class: name, d: `M${steps[0].from},100${outline}V100` });
  };
  const rule = ({ time, tone }) => svg("path", { class: `rule ${tone}`, d: `M${across(time)},0V100` });
  const reading = steps.length > 0 ? [html("b", {}, format(steps.at(-1)[main])), ` now · peak ${format(peak)}`] : "measuring";
  return html("figure", { class: `panel of-${main}` },
    html("figcaption", {}, span("title", title), span("reading", reading)),
    svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true },
      [main, ...others].map(area),
      entries.filter(({ tone }) => tone !== "calm").map(rule)));
}

function axis(entries, seconds, now, across) {
  const every = TICK_SECONDS.find((tick) => seconds / tick <= MOST_TICKS);
  const times = Array.from({ length: MOST_TICKS + 1 }, (_, back) => (Math.floor(now / every) - back) * every);
  const tick = (time) => {
    const x = across(time);
    const anchor = x < 8 ? "start" : x > 92 ? "end" : "middle";
    return [
      svg("line", { x1: `${x}%`, x2: `${x}%`, y1: 16, y2: 21 }),
      svg("text", { x: `${x}%`, y: 34, "text-anchor": anchor }, timeOfDay(time).slice(0, every < 60 ? 8 : 5)),
    ];
  };
  const dot = ({ time, tone, title }) =>
    svg("circle", { class: tone, cx: `${across(time)}%`, cy: 8, r: 4.5 }, svg("title", {}, `${timeOfDay(time)} ${title}`));
  // The worst are drawn last, on top of others of the same moment.
  const layers = ["calm", "good", "warning", "bad"].map((tone) => entries.filter((entry) => entry.tone === tone).map(dot));
  return svg("svg", { class: "axis", role: "img", "aria-label": "Times of the events" }, times.filter((time) => across(time) >= 0).map(tick), layers);
}
