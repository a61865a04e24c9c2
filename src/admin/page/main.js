// Asks the balancer for its status, and keeps the page in step with it.

import { LONGEST_SECONDS, chart } from "./chart.js";
import { html, show } from "./dom.js";
import { entriesOf, eventList } from "./events.js";
import { duration, printable } from "./format.js";
import { POOLS_SHOWN, headline, listeners, notices, poolList, verdict } from "./overview.js";
import { extend, shorten } from "./paging.js";
import { UPSTREAMS_SHOWN, figures, hashes, heading, picture, placement, upstreams } from "./pool.js";
import { worstFirst } from "./states.js";
import { measure } from "./traffic.js";

const INTERVAL_MS = 1000;
const LONGEST_INTERVAL_MS = 5000;
const TIMEOUT_MS = 10000;

const part = (id) => document.getElementById(id);
const typed = (id) => part(id).value.trim();

let status;
let heardAt;
let samples = [];
let range = LONGEST_SECONDS;
// The answer to the question in the box, if there is one.
let answer;

class Refusal extends Error {}

async function get(path) {
  // fetch refuses a URL with a password in it, which a relative one could inherit.
  const response = await fetch(new URL(path, location.origin + location.pathname), { signal: AbortSignal.timeout(TIMEOUT_MS) });
  const text = await response.text();
  if (response.headers.get("content-type") !== "application/json") throw new Refusal(`${response.status}: ${printable(text.trim().slice(0, 200))}`);
  return JSON.parse(text, (_, value) => (typeof value === "string" ? printable(value) : value));
}

// The one that the address names, or else the worst.
function selected() {
  const name = new URLSearchParams(location.hash.slice(1)).get("pool");
  return status.pools.find((pool) => pool.name === name) ?? status.pools[0];
}

// So that another pool's failure does not replace the one that is being worked on.
const keepSelected = () => history.replaceState(null, "", `#${new URLSearchParams({ pool: selected().name })}`);

function draw() {
  const entries = entriesOf(status.events);
  document.title = `${headline(status)[1]} · ringlb`;
  document.querySelector("main").hidden = false;
  show(part("about"), `${status.version} · up ${duration(status.time - status.started_at)} · ${status.config}`);
  show(part("verdict"), verdict(status));
  part("find-pool").hidden = status.pools.length <= POOLS_SHOWN && !typed("find-pool");
  show(part("pools"), poolList(status.pools, selected(), typed("find-pool").toLowerCase(), status.time));
  show(part("notices"), notices(status));
  show(part("traffic"), chart(samples, entries, range, status.time));
  show(part("events"), eventList(entries, status.time));
  show(part("listeners"), listeners(status));
  part("pool").hidden = !selected();
  if (selected()) drawPool(selected());
}

function drawPool(pool) {
  const chosen = answer?.pool === pool.name ? answer.upstream : undefined;
  show(part("pool-heading"), heading(pool));
  show(part("picture"), picture(pool, chosen));
  show(part("figures"), figures(pool));
  part("which").hidden = !hashes(pool);
  part("key").placeholder = pool.balance === "sni" ? "shop.example.com" : "203.0.113.7";
  show(part("answer"), answer && placement(answer));
  part("filter").hidden = pool.upstreams.length <= UPSTREAMS_SHOWN && !typed("filter");
  show(part("upstreams"), upstreams(pool, typed("filter").toLowerCase(), chosen));
}

function showContact(failure) {
  const age = heardAt && ` What follows is ${duration((Date.now() - heardAt) / 1000)} old.`;
  const why = failure instanceof Refusal && ` The answer was ${failure.message}.`;
  document.body.className = failure ? "stale" : "";
  show(part("pulse"), failure ? "○ no contact" : "● live");
  show(part("lost"), failure && [html("b", {}, "Lost the balancer."), why, " Still trying.", age]);
  part("lost").hidden = !failure;
  if (failure) document.title = "No contact · ringlb";
}

const question = () => `${new URLSearchParams({ pool: selected()?.name, key: typed("key") })}`;

async function ask() {
  const asked = question();
  const reply = typed("key") ? await get(`which?${asked}`).catch(() => ({ error: "No answer." })) : undefined;
  // A slow reply must not overwrite the reply to a later question.
  if (asked === question()) answer = reply;
}

async function fetchNews() {
  const [latest, newer] = await Promise.all([get("status.json"), get(`history.json?after=${samples.at(-1)?.time ?? 0}`)]);
  [status, heardAt] = [{ ...latest, pools: worstFirst(latest.pools) }, Date.now()];
  // A sample is far ahead only if the clock has been set back.
  samples = [...samples, ...newer].filter(({ time }) => time > status.time - LONGEST_SECONDS && time < status.time + 60);
  measure(status);
}

async function refresh() {
  const started = performance.now();
  const failure = await fetchNews().catch((error) => error);
  try {
    showContact(failure);
    if (!failure) await ask().then(draw);
  } finally {
    // A status that is slow to make is asked for less often.
    const cost = failure ? 0 : performance.now() - started;
    setTimeout(refresh, Math.min(Math.max(INTERVAL_MS, 4 * cost), LONGEST_INTERVAL_MS));
  }
}

function select(link) {
  history.replaceState(null, "", link.hash);
  [part("filter").value, part("key").value, answer] = ["", "", undefined];
  shorten("upstreams");
  draw();
  part("pool").scrollIntoView();
}

document.addEventListener("click", (event) => {
  const link = event.target.closest(".pool-row");
  const { more, fewer, upstream, range: seconds } = event.target.dataset;
  if (link && !event.ctrlKey && !event.metaKey) {
    event.preventDefault();
    // The end of a drag over a reason is no click.
    if (getSelection().isCollapsed || !link.contains(getSelection().anchorNode)) select(link);
  }
  if (more) extend(more);
  if (fewer) shorten(fewer);
  if (upstream) part("filter").value = upstream;
  if (seconds) range = Number(seconds);
  if (more || fewer || upstream || seconds) draw();
});
addEventListener("hashchange", () => status && draw());
part("pool").addEventListener("click", keepSelected);
part("pool").addEventListener("focusin", keepSelected);
part("which").addEventListener("submit", (event) => event.preventDefault());
part("key").addEventListener("input", () => ask().then(draw));
part("filter").addEventListener("input", draw);
part("find-pool").addEventListener("input", draw);
refresh();
