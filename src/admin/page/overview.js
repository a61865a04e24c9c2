// Everything outside the pools: what is wrong, the events and the listeners.

import { html, span, table } from "./dom.js";
import { counted, duration, number, percent } from "./format.js";
import { badge, byState, stateOf } from "./pool.js";
import { FEW_TAKERS } from "./ring.js";

const PROBLEMS_SHOWN = 4;
const FALLBACKS_SHOWN = 3;

const notice = (tone, title, ...body) =>
  html("section", { class: `card notice ${tone}` }, html("h2", {}, title), body);

export function notices(status) {
  const { rejection, loaded_at } = status.reloads;
  const serves = (upstream) => stateOf(upstream) === "up" && upstream.weight > 0;
  const outage = (pool) => notice("bad", `No ${pool.role ?? "upstream"} of ${pool.name} is up and in service`);
  const split = (pool) => notice("bad", `Several upstreams of ${pool.name} answer as the primary: ${pool.primaries.join(", ")}`,
    pool.in_use && html("p", {}, `Clients stay with ${pool.in_use}.`));
  return [
    status.state === "starting" && notice("warning", "Starting: not accepting yet"),
    status.state === "draining" && notice("warning", "Stopping: connections are draining"),
    status.pools.filter((pool) => !pool.upstreams.some(serves)).map(outage),
    status.pools.filter((pool) => pool.primaries.length > 1).map(split),
    health(status),
    rejection && notice("bad", "Config rejected",
      html("p", {}, `The config loaded ${duration(status.time - loaded_at)} ago is still running.`),
      html("pre", {}, rejection.diagnostic)),
  ];
}

export function headline({ pools }) {
  const states = pools.flatMap((pool) => pool.upstreams.map(stateOf));
  const counts = ["down", "drained", "pending"].map((state) => [states.filter((each) => each === state).length, state]);
  const [first, ...rest] = counts.filter(([count]) => count > 0).map(([count, state]) => [number(count), state]);
  const standby = states.filter((state) => state === "standby").length;
  if (!first) return `${counted(states.length - standby, "upstream")} up${standby > 0 ? `, ${number(standby)} on standby` : ""}`;
  return [`${first[0]} of ${counted(states.length, "upstream")} ${first[1]}`, ...rest.map((pair) => pair.join(" "))].join(", ");
}

function health(status) {
  const troubled = status.pools
    .flatMap((pool) => pool.upstreams.filter((each) => !["up", "standby"].includes(stateOf(each))).map((each) => ({ ...each, pool: pool.name })))
    .sort(byState);
  if (troubled.length === 0) return notice("good", `✓ ${headline(status)}, none down`);
  return notice(stateOf(troubled[0]) === "down" ? "bad" : "warning", headline(status),
    html("ul", {}, troubled.slice(0, PROBLEMS_SHOWN).map(problem)),
    troubled.length > PROBLEMS_SHOWN && html("p", { class: "muted" }, `and ${number(troubled.length - PROBLEMS_SHOWN)} more, listed first in their pools`));
}

function problem(upstream) {
  const state = stateOf(upstream);
  const why = {
    down: `, for ${duration(upstream.since_seconds)}: ${upstream.reason ?? "no reason given"}.`,
    drained: `, with ${counted(upstream.connections_open, "connection")} left.`,
    pending: ", not checked yet.",
  };
  return html("li", {}, badge(state), " ", html("b", {}, upstream.name), ` in ${upstream.pool}`, why[state],
    takers(upstream.moved_to));
}

function takers(all) {
  const named = (taker, at) => [at > 0 && ", ", html("b", {}, taker.upstream), ` +${percent(taker.share)}`];
  if (all.length > FEW_TAKERS) return ` Its clients spread over the others; the largest gain is ${percent(all[0].share)}.`;
  return all.length > 0 && [" Its clients went to ", all.map(named), "."];
}

export function events(status) {
  const marks = { ERROR: ["bad", "✕ "], WARN: ["warning", "▲ "] };
  const row = ({ time, level, message, ...fields }) => {
    const [tone, sign] = marks[level] ?? ["", ""];
    const pair = ([name, value]) => [span("pair", span("muted", `${name} `), String(value)), " "];
    return html("tr", {},
      html("td", { class: "number muted", title: time }, `${duration(status.time - Date.parse(time) / 1000)} ago`),
      html("th", { scope: "row", class: tone }, sign, message),
      html("td", {}, Object.entries(fields).map(pair)));
  };
  return html("table", {}, html("tbody", {}, status.events.map(row).reverse()));
}

export function listeners(status) {
  const row = ({ address, pool, routes, connections_open, connections_total, refused }) => {
    const refusals = Object.entries(refused).filter(([, count]) => count > 0);
    return html("tr", {},
      html("th", { scope: "row" }, address),
      html("td", {}, [routes > 0 && counted(routes, "route"), pool].filter(Boolean).join(", else ")),
      html("td", {}, refusals.map(([reason, count]) => `${number(count)} ${reason}`).join(", ") || span("muted", "none")),
      [connections_open, connections_total].map((count) => html("td", { class: "number" }, number(count))));
  };
  return table(["Address", "Pool", "Refused", "#Open", "#Total"], status.listeners.map(row));
}

export function placement({ error, order }) {
  if (error) return span("bad", error);
  if (order.length === 0) return span("bad", "No upstream would take it.");
  const next = order.slice(1, 1 + FALLBACKS_SHOWN).join(", then ");
  return ["→ ", html("b", {}, order[0]), next && span("aside", `if that fails, ${next}`)];
}
