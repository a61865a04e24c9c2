// The top of the page, which says whether anything is wrong and where. And the listeners.

import { html, span, svg, table } from "./dom.js";
import { bytes, capitalised, counted, duration, moment, number, rate, someOf } from "./format.js";
import { paged } from "./paging.js";
import { STATES, VERDICTS, badge, census, verdictOf, wordFor } from "./states.js";
import { trafficOf } from "./traffic.js";

export const POOLS_SHOWN = 6;
// Pools with a problem are shown unasked, up to this many.
const TROUBLED_SHOWN = 20;
const LISTENERS_SHOWN = 8;

// The worst news, in a few words.
export function headline({ pools, reloads, state, state_problems }) {
  const having = (kind) => pools.filter((pool) => pool.problems.some((problem) => problem.kind === kind));
  const names = (some) => someOf(some.map((pool) => pool.name));
  const [outages, splits, full, addresses] = ["outage", "split", "full", "address"].map(having);
  const { up, down, drained, pending, expected } = census(pools.flatMap((pool) => pool.upstreams));
  const part = (count) => `${number(count)} of ${counted(expected, "upstream")}`;
  if (state === "starting") return ["warning", "Starting: waiting for the first checks"];
  if (outages.length === 1) return ["bad", `Pool ${outages[0].name} has no ${outages[0].role ?? "upstream"} in service`];
  if (outages.length > 1) return ["bad", `${number(outages.length)} pools are down: ${names(outages)}`];
  if (splits.length > 0) return ["bad", `Several primaries in ${names(splits)}`];
  if (reloads.rejection) return ["bad", "The config file is rejected"];
  if (state === "draining") return ["warning", "Stopping: open connections may finish"];
  if (down > 0) return ["warning", `${part(down)} down, in ${names(having("down"))}`];
  if (full.length > 0) return ["warning", `Clients are queued in ${names(full)}`];
  if (addresses.length > 0) return ["warning", `An address is down in ${names(addresses)}`];
  if (state_problems.length > 0) return ["warning", "Trouble with state_dir: drains may be lost"];
  if (drained > 0) return ["calm", `Nothing has failed; ${part(drained)} drained`];
  if (pending > 0) return ["calm", `Nothing has failed; ${part(pending)} not checked yet`];
  return ["good", `All is well: ${counted(up, "upstream")} up`];
}

export function verdict(status) {
  const [tone, text] = headline(status);
  const upstreams = status.pools.flatMap((pool) => pool.upstreams);
  const open = status.listeners.reduce((sum, listener) => sum + listener.connections_open, 0);
  const facts = [counted(status.pools.length, "pool"), upstreams.length > 0 && `upstreams: ${tally(census(upstreams))}`, counted(open, "open connection")];
  return html("div", { class: `verdict ${tone}` },
    span("sign", { bad: "✕", warning: "!", calm: "✓", good: "✓" }[tone]),
    html("div", {}, html("h2", {}, text), html("p", {}, facts.filter(Boolean).join(" · "))));
}

const tally = (counts) =>
  Object.keys(STATES).filter((state) => counts[state] > 0).map((state) => `${number(counts[state])} ${wordFor(state)}`).join(", ");

export function notices({ reloads, time, panics, dropped_log_lines, state_problems }) {
  const notice = (tone, title, ...body) => html("section", { class: `card notice ${tone}` }, html("h2", {}, title), body);
  return [
    reloads.rejection && notice("bad", "Config rejected",
      html("p", {}, `The config loaded ${duration(time - reloads.loaded_at)} ago is still running, and a restart would fail.`),
      html("pre", {}, reloads.rejection.diagnostic)),
    state_problems.length > 0 && notice("warning", "State", ...state_problems.map((text) => html("p", {}, `${capitalised(text)}.`))),
    panics > 0 && notice("warning", `${counted(panics, "connection")} ended in a panic; the log has more`),
    dropped_log_lines > 0 && notice("warning", `${counted(dropped_log_lines, "log line")} could not be written`),
  ];
}

// `pools` come worst first.
export function poolList(pools, selected, filter, now) {
  const found = pools.filter((pool) => pool.name.toLowerCase().includes(filter));
  const troubled = found.filter((pool) => pool.problems.length > 0).length;
  const first = Math.max(POOLS_SHOWN, Math.min(troubled, TROUBLED_SHOWN));
  const row = (pool) => poolRow(pool, pools.length > 1 && pool === selected, now);
  return found.length > 0 ? paged("pools", found, first, (shown) => shown.map(row)) : html("p", { class: "empty" }, "No pool matches.");
}

function poolRow(pool, isSelected, now) {
  const counts = census(pool.upstreams);
  const { connections, throughput } = trafficOf(pool);
  const link = { class: "pool-row", href: `#${new URLSearchParams({ pool: pool.name })}`, "aria-current": isSelected };
  return html("a", link,
    html("div", { class: "who" }, html("h3", {}, pool.name), badge(verdictOf(pool), VERDICTS)),
    html("div", { class: "health" }, bar(counts, pool.upstreams.length), span("muted", tally(counts) || "no upstreams")),
    html("ul", {}, pool.problems.length > 0 ? pool.problems.map((each) => problem(each, now)) : html("li", { class: "muted" }, allWell(pool))),
    html("div", { class: "load" },
      span("", html("b", {}, number(pool.connections_open)), " open"),
      span("muted", `${rate(connections)} new · ${bytes(throughput)}/s`)));
}

const allWell = ({ in_use, role }) =>
  in_use ? ["Clients go to ", html("b", {}, in_use), role === "primary" ? ", the primary." : "."] : "Nothing is wrong.";

function problem({ kind, summary, effect, since_seconds }, now) {
  const sequel = [since_seconds !== null && `since ${moment(now - since_seconds, now)}`, effect].filter(Boolean);
  return html("li", { class: `problem is-${kind}` },
    html("b", {}, `${capitalised(kind)}: `), `${summary}. `,
    span("effect", sequel.map((text) => `${capitalised(text)}.`).join(" ")));
}

// One upstream in 2,000 still gets a visible part of it.
function bar(counts, total) {
  const states = Object.keys(STATES).filter((state) => counts[state] > 0);
  const widths = states.map((state) => Math.max(counts[state] / total, 0.025));
  const whole = widths.reduce((sum, width) => sum + width, 0);
  let end = 0;
  const part = (state, at) => {
    const [x, width] = [end, (100 * widths[at]) / whole];
    end += width;
    return svg("rect", { class: `fill-${state}`, x: `${x}%`, width: `${width}%`, height: "100%" });
  };
  return svg("svg", { class: "bar", "aria-hidden": true }, states.map(part));
}

export function listeners(status) {
  const row = ({ address, pool, routes, connections_open, connections_total, refused }) => {
    const refusals = Object.entries(refused).filter(([, count]) => count > 0);
    const cells = [
      address,
      [routes > 0 && counted(routes, "route"), pool].filter(Boolean).join(", else "),
      refusals.map(([reason, count]) => `${number(count)} ${reason}`).join(", ") || span("muted", "none"),
      number(connections_open),
      number(connections_total),
    ];
    return { cells };
  };
  const draw = (shown) => table(["Address", "Pool", "Refused", "#Open", "#Total"], shown.map(row));
  return paged("listeners", status.listeners, LISTENERS_SHOWN, draw);
}
