// One pool's card: its ring, its traffic and its upstreams.

import { html, span, svg, table } from "./dom.js";
import { bytes, duration, number, percent } from "./format.js";
import { colourOf, takeovers, ring } from "./ring.js";
import { trafficOf } from "./traffic.js";

const FILTER_FROM = 10;
const MAX_ROWS = 500;

// The worst first. Each has a sign and a word, so that none depends on its colour.
const STATES = {
  down: { rank: 0, sign: "✕", tone: "bad" },
  drained: { rank: 1, sign: "◐", tone: "warning" },
  pending: { rank: 2, sign: "○", tone: "warning" },
  up: { rank: 3, sign: "✓", tone: "good" },
  standby: { rank: 4, sign: "◇", tone: "muted" },
};

export const stateOf = ({ health, drained }) => (drained && health !== "down" ? "drained" : health);

export const byState = (a, b) => STATES[stateOf(a)].rank - STATES[stateOf(b)].rank;

export const badge = (state) => span(`badge ${STATES[state].tone}`, `${STATES[state].sign} ${state}`);

export function poolCard(pool, filter, chosen) {
  const hasTakers = takeovers(pool).length > 0;
  return html("section", { class: "card pool" },
    html("div", { class: "heading" },
      html("h2", {}, pool.name),
      pool.role && span("tag", `role ${pool.role}`),
      span("tag", pool.balance),
      ["client-ip", "sni"].includes(pool.balance) && span("tag", pool.layout),
      span("fingerprint", "fingerprint ", html("code", {}, pool.fingerprint))),
    html("figure", {},
      ring(pool, chosen),
      hasTakers && html("figcaption", {}, span("stripe"), "keys taken over from another upstream")),
    html("div", { class: "details" },
      figures(pool),
      (pool.upstreams.length >= FILTER_FROM || filter) && html("input", {
        type: "search", "data-pool": pool.name, "aria-label": `Filter the upstreams of ${pool.name}`,
        placeholder: "Filter by name, address or state",
      }),
      html("div", { class: "scroll", tabindex: 0 }, upstreams(pool, filter.trim().toLowerCase(), chosen))));
}

function figures(pool) {
  const { accepts, history } = trafficOf(pool);
  const figure = (name, value) => html("div", {}, html("dt", {}, name), html("dd", {}, value));
  return html("div", { class: "figures" },
    html("dl", {},
      figure("Open", number(pool.connections_open)),
      figure("New", `${number(Math.round(accepts))}/s`),
      figure("Retries", number(pool.retries)),
      pool.clients_saved > 0 && figure("Saved", number(pool.clients_saved)),
      pool.clients_lost > 0 && figure("Lost", number(pool.clients_lost)),
      pool.queued > 0 && figure("Queued", number(pool.queued)),
      figure("Traffic", `${bytes(history.at(-1) ?? 0)}/s`)),
    sparkline(history));
}

function sparkline(history) {
  const values = history.length > 1 ? history : [0, 0];
  const top = Math.max(1, ...values);
  const points = values.map((value, at) => `${(at * 100) / (values.length - 1)},${39 - (value / top) * 36}`).join(" ");
  return svg("svg", { class: "sparkline", viewBox: "0 0 100 40", preserveAspectRatio: "none", role: "img" },
    svg("title", {}, `Traffic in the last minute, at most ${bytes(Math.max(...values))}/s`),
    svg("polygon", { points: `0,40 ${points} 100,40` }),
    svg("polyline", { points }));
}

function upstreams(pool, filter, chosen) {
  const matches = (upstream) =>
    [upstream.name, stateOf(upstream), ...upstream.addresses].some((text) => text.toLowerCase().includes(filter));
  const { rates } = trafficOf(pool);
  const found = pool.upstreams
    .map((upstream, at) => ({ ...upstream, colour: colourOf(at, pool.upstreams.length), rate: rates.get(upstream.name) }))
    .filter(matches)
    .sort(byState);
  const rows = found.slice(0, MAX_ROWS).map((upstream) => row(upstream, upstream.name === chosen, upstream.name === pool.in_use));
  return [
    table(["Upstream", "State", "#Weight", "#Share", "#Open", "#Total", "#Traffic"], rows),
    found.length === 0 && html("p", { class: "empty" }, filter ? "No upstream matches." : "No upstreams yet."),
    found.length > MAX_ROWS && html("p", { class: "empty" }, `And ${number(found.length - MAX_ROWS)} more: use the filter.`),
  ];
}

function row(upstream, chosen, inUse) {
  const state = stateOf(upstream);
  const addresses = upstream.addresses.join(", ");
  const ramping = state === "up" && upstream.effective_weight < upstream.weight;
  const notes = [inUse && "in use", upstream.backup && "backup", upstream.drained && state === "down" && "drained", ramping && "slow start"];
  const totals = `${bytes(upstream.bytes_sent)} sent, ${bytes(upstream.bytes_received)} received`;
  const cell = (...content) => html("td", { class: "number" }, content);
  return html("tr", { class: chosen ? `${state} chosen` : state },
    html("th", { scope: "row" },
      span(upstream.share > 0 ? `swatch ${upstream.colour}` : "swatch hollow"),
      span("name", upstream.name),
      addresses !== upstream.name && span("aside", addresses)),
    html("td", {},
      badge(state),
      span("aside", [state !== "drained" && duration(upstream.since_seconds), ...notes, upstream.reason].filter(Boolean).join(" · "))),
    cell(ramping && `${upstream.effective_weight.toFixed(2)} of `, number(upstream.weight)),
    cell(percent(upstream.share)),
    cell(number(upstream.connections_open), upstream.max_connections && ` / ${number(upstream.max_connections)}`),
    cell(number(upstream.connections_total)),
    cell(html("span", { title: totals }, `${bytes(upstream.rate)}/s`)));
}
