// The pool that is selected: its picture, its figures and its upstreams.

import { html, span, table } from "./dom.js";
import { bytes, duration, number, percent, rate } from "./format.js";
import { grid, tiles } from "./grid.js";
import { paged } from "./paging.js";
import { COLOURS, ring } from "./ring.js";
import { STATES, VERDICTS, badge, stateOf, verdictOf, wordFor } from "./states.js";
import { trafficOf } from "./traffic.js";

export const UPSTREAMS_SHOWN = 10;
const ADDRESSES_SHOWN = 6;
const FALLBACKS_SHOWN = 3;

export const hashes = (pool) => ["client-ip", "sni"].includes(pool.balance);

const hasRing = (pool) => pool.balance !== "first" && pool.upstreams.length <= COLOURS;

export const heading = (pool) => [
  html("h2", {}, span("muted", "Pool "), pool.name),
  badge(verdictOf(pool), VERDICTS),
  pool.role && span("tag", `role ${pool.role}`),
  span("tag", `balance ${pool.balance}`),
  hashes(pool) && span("tag", `layout ${pool.layout}`),
  span("fingerprint", "fingerprint ", html("code", {}, pool.fingerprint)),
];

export function picture(pool, chosen) {
  if (hasRing(pool)) return ring(pool, chosen);
  return pool.upstreams.length <= COLOURS ? tiles(pool) : grid(pool, chosen);
}

export function figures(pool) {
  const { connections, throughput } = trafficOf(pool);
  const figure = (name, value, meaning) => html("div", { title: meaning }, html("dt", {}, name), html("dd", {}, value));
  const unlessZero = (name, count, meaning) => count > 0 && figure(name, number(count), meaning);
  return [
    figure("Open", number(pool.connections_open), "Connections that are open now"),
    figure("New", rate(connections), "New connections"),
    figure("Traffic", `${bytes(throughput)}/s`, "Both directions together"),
    unlessZero("Queued", pool.queued, "Clients that wait for a place"),
    unlessZero("Retries", pool.retries, "Connects that followed a failed one"),
    unlessZero("Clients saved", pool.clients_saved, "An upstream accepted and failed them, and another served them"),
    unlessZero("Clients lost", pool.clients_lost, "An upstream accepted and failed them, and no other served them"),
  ];
}

export function placement({ error, warning, order }) {
  if (error) return span("bad", error);
  const next = order.slice(1, 1 + FALLBACKS_SHOWN).join(", then ");
  return [
    order.length === 0 ? span("bad", "No upstream would take it.") : ["→ ", html("b", {}, order[0])],
    next && span("aside", `if that fails, ${next}`),
    warning && html("p", { class: "warning" }, `${warning}.`),
  ];
}

export function upstreams(pool, filter, chosen) {
  const order = Object.keys(STATES);
  const hasBadAddress = (upstream) => upstream.address_health.some(({ health }) => health === "down");
  const rank = (upstream) =>
    order.indexOf(stateOf(upstream)) - (upstream.name === pool.in_use ? 0.5 : hasBadAddress(upstream) ? 0.25 : 0);
  const matches = (upstream) =>
    [upstream.name, wordFor(stateOf(upstream)), upstream.reason ?? "", ...upstream.addresses].some((text) => text.toLowerCase().includes(filter));
  const found = pool.upstreams.filter(matches).sort((a, b) => rank(a) - rank(b));
  if (found.length === 0) return html("p", { class: "empty" }, filter ? "No upstream matches." : "No upstreams yet.");
  const titles = ["Upstream", "State", "#Weight", "#Share", "#Open", "#Total", "#Traffic"];
  return paged("upstreams", found, UPSTREAMS_SHOWN, (shown) => table(titles, shown.map((each) => row(each, pool, chosen))));
}

function row(upstream, pool, chosen) {
  const { name, health, weight, effective_weight, max_connections } = upstream;
  const state = stateOf(upstream);
  const ramping = state === "up" && effective_weight < weight;
  const age = `for ${duration(upstream.since_seconds)}`;
  const notes = [
    // The time is that of its health, which says nothing of a drain.
    state === health ? age : `${health} ${age}`,
    upstream.backup && "backup",
    upstream.priority > 0 && `priority ${upstream.priority}`,
    ramping && "slow start",
    upstream.reason,
  ];
  const colour = upstream.share > 0 ? `colour-${pool.upstreams.indexOf(upstream)}` : "hollow";
  const totals = `${bytes(upstream.bytes_sent)} sent, ${bytes(upstream.bytes_received)} received`;
  const cells = [
    [hasRing(pool) && span(`swatch ${colour}`), span("name", name), addresses(upstream)],
    [badge(state), name === pool.in_use && span("badge good solid", "in use"), " ", span("note", notes.filter(Boolean).join(" · "))],
    [ramping && `${effective_weight.toFixed(2)} of `, number(weight)],
    percent(upstream.share),
    [number(upstream.connections_open), max_connections && ` / ${number(max_connections)}`],
    number(upstream.connections_total),
    html("span", { title: totals }, `${bytes(trafficOf(pool).rates.get(name))}/s`),
  ];
  return { kind: name === chosen ? `${state} chosen` : state, cells };
}

function addresses({ name, address_health }) {
  if (address_health.length < 2) return address_health.filter(({ address }) => address !== name).map(({ address }) => span("address", address));
  const line = ({ address, health, reason }) =>
    span("address", span(STATES[health].tone, `${STATES[health].sign} `), `${address} `, span(STATES[health].tone, reason ? `${health}: ${reason}` : health));
  const all = [...address_health].sort((a, b) => (b.health === "down") - (a.health === "down"));
  return paged(`addresses of ${name}`, all, ADDRESSES_SHOWN, (shown) => shown.map(line));
}
