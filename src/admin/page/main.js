// Asks the balancer for its status, and keeps the page in step with it.

import { html, show } from "./dom.js";
import { duration, printable } from "./format.js";
import { events, headline, listeners, notices, placement } from "./overview.js";
import { poolCard } from "./pool.js";
import { measure } from "./traffic.js";

const INTERVAL_MS = 1000;
const TIMEOUT_MS = 5000;

const part = (id) => document.getElementById(id);

let status;
let heardAt;
// The answer to the question in the box, if there is one.
let answer;
const filters = new Map();

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  return JSON.parse(await response.text(), (_, value) => (typeof value === "string" ? printable(value) : value));
}

function draw() {
  const card = (pool) =>
    poolCard(pool, filters.get(pool.name) ?? "", answer?.pool === pool.name ? answer.upstream : undefined);
  document.title = `${headline(status)} · ringlb`;
  document.querySelector("main").hidden = false;
  show(part("about"), `${status.version} · up ${duration(status.time - status.started_at)} · ${status.config}`);
  show(part("notices"), notices(status));
  show(part("pools"), status.pools.map(card));
  show(part("events"), events(status));
  show(part("listeners"), listeners(status));
  show(part("answer"), answer && placement(answer));
}

function showContact(live) {
  const age = heardAt && ` What follows is ${duration((Date.now() - heardAt) / 1000)} old.`;
  document.body.className = live ? "" : "stale";
  show(part("pulse"), live ? "● live" : "○ no contact");
  show(part("lost"), !live && [html("b", {}, "Lost the balancer."), " Still trying.", age]);
  part("lost").hidden = live;
  if (!live) document.title = "No contact · ringlb";
}

const question = () => new URLSearchParams({ pool: part("pool").value, key: part("key").value.trim() });

async function ask() {
  const asked = question();
  const reply = asked.get("key") ? await get(`which?${asked}`).catch(() => ({ error: "No answer." })) : undefined;
  // A slow reply must not overwrite the reply to a later question.
  if (`${asked}` === `${question()}`) answer = reply;
}

async function refresh() {
  const started = performance.now();
  const latest = await get("status.json").catch(() => undefined);
  try {
    if (latest) {
      [status, heardAt] = [latest, Date.now()];
      measure(status);
      show(part("pool"), status.pools.map(({ name }) => html("option", { value: name }, name)));
      part("pool").hidden = status.pools.length < 2;
      await ask();
      draw();
    }
    showContact(Boolean(latest));
  } finally {
    // A status that is slow to make is asked for less often.
    const cost = latest ? performance.now() - started : 0;
    setTimeout(refresh, Math.max(INTERVAL_MS, 4 * cost));
  }
}

part("which").addEventListener("submit", (event) => event.preventDefault());
part("which").addEventListener("input", () => ask().then(draw));
part("pools").addEventListener("input", ({ target }) => {
  filters.set(target.dataset.pool, target.value);
  draw();
});
refresh();
