// What happened, as entries of a timeline. Upstreams that change together share an entry.

import { html, span } from "./dom.js";
import { capitalised, dayUnlessToday, duration, moment, number, someOf, timeOfDay } from "./format.js";
import { paged } from "./paging.js";

const SHOWN = 6;
const TOGETHER_SECONDS = 10;
const CHANGE = /^upstreams? (down|up|on standby|drained|enabled)$/;
const STEPS = /^((admin )?listening|pool ready|upgrade started|stopping|draining)$/;
const RECOVERIES = /^(upstreams? (up|enabled|in use)|pool up|address(es)? up|lookups? recovered|one primary again|state saved again)$/;

// The fields that would need a decoder. Others are shown by name. Each gets all fields too, and
// gives "" if the others say it already.
const PHRASES = {
  reason: (text) => text,
  changes: (text) => (text === "none" ? "no changes" : text),
  clients: (text) => `new clients are ${text}`,
  count: (text, { total }) => (total ? "" : `count ${text}`),
  total: (text) => `${number(Number(text))} in all`,
  first_time: (text) => `since ${moment(Date.parse(text) / 1000, Date.now() / 1000)}`,
  serving: (text, { healthy }) => (healthy?.startsWith(`${text}/`) ? "" : `${text} in service`),
  down_for: (text) => `was down for ${text}`,
  healthy: (text) => `${text.replace("/", " of ")} up`,
  kept: () => "the previous one stays",
  moved(text) {
    if (text === "none") return "no clients moved";
    if (text.includes(" +")) return `of all the pool's clients, ${text.replaceAll(" +", " gained ")}`;
    return text.endsWith("%") ? `${text} of clients moved` : `its clients went ${text.replace("spread over", "to")}`;
  },
};

// A start, a stop or an upgrade keeps one entry, so that its steps push no failure out of sight.
function withoutSteps(events) {
  const inUse = new Map();
  let tookOver = false;
  return events.filter(({ message, pool, upstream }) => {
    const isRepeat = message === "ready" ? tookOver : message === "upstream in use" && inUse.get(pool) === upstream;
    if (message === "took over" || message === "ready") tookOver = message === "took over";
    if (message === "upstream in use" || message === "pool down") inUse.set(pool, upstream);
    return !isRepeat && !STEPS.test(message);
  });
}

// Oldest first: { time, tone, title, details }.
export function entriesOf(events) {
  const groups = [];
  const latest = new Map();
  for (const { time: written, level, message, pool, ...fields } of withoutSteps(events)) {
    const time = Date.parse(written) / 1000;
    const change = CHANGE.exec(message)?.[1];
    const earlier = change && latest.get(pool);
    if (earlier && earlier.change === change && time - earlier.lastTime < TOGETHER_SECONDS) {
      earlier.all.push(fields);
      earlier.lastTime = time;
    } else {
      groups.push({ time, lastTime: time, level, message, pool, change, all: [fields] });
      if (change) latest.set(pool, groups.at(-1));
    }
  }
  return groups.map((group) => ({ time: group.time, tone: toneOf(group), ...describe(group) }));
}

const toneOf = ({ level, message }) => ({ ERROR: "bad", WARN: "warning" })[level] ?? (RECOVERIES.test(message) ? "good" : "calm");

function describe({ message, pool, change, all }) {
  const phrases = (fields) =>
    Object.entries(fields).map(([name, value]) => PHRASES[name]?.(`${value}`, fields) ?? `${name.replaceAll("_", " ")} ${value}`).filter(Boolean);
  const place = pool ? ` in ${pool}` : "";
  const { upstream, ...others } = all[0];
  if (change && (all.length > 1 || !upstream)) {
    const count = all.reduce((sum, fields) => sum + (fields.count ?? 1), 0);
    const names = all.flatMap((fields) => fields.upstream ?? fields.upstreams.split(", ").slice(0, 3));
    const reasons = [...new Set(all.flatMap((fields) => fields.reason ?? []))];
    const left = Object.entries(all.at(-1)).filter(([name]) => ["healthy", "serving"].includes(name));
    const downFor = all.find((fields) => fields.down_for)?.down_for;
    const details = [someOf(names, count), someOf(reasons), downFor && `the first was down for ${downFor}`, ...phrases(Object.fromEntries(left))];
    return { title: `${number(count)} upstreams ${change}${place}`, details: details.filter(Boolean) };
  }
  if (upstream && message.startsWith("upstream ")) return { title: `${upstream}${message.slice("upstream".length)}${place}`, details: phrases(others) };
  if (pool && message.startsWith("pool ")) return { title: `Pool ${pool}${message.slice("pool".length)}`, details: phrases(all[0]) };
  return { title: capitalised(message) + place, details: phrases(all[0]) };
}

export function eventList(entries, now) {
  const item = ({ time, tone, title, details }) =>
    html("li", { class: tone },
      html("time", { datetime: new Date(time * 1000).toISOString() }, timeOfDay(time), span("", dayUnlessToday(time, now))),
      html("div", {},
        html("b", {}, title), " ", span("ago", `${duration(now - time)} ago`),
        html("p", {}, details.join(" · "))));
  return [
    html("div", { class: "heading" }, html("h2", {}, "Events")),
    paged("events", [...entries].reverse(), SHOWN, (shown) => html("ol", {}, shown.map(item))),
  ];
}
