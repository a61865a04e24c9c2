// The states of upstreams and pools. Each has a sign and a word, so that none depends on its colour.

import { span } from "./dom.js";

// The worst first.
export const STATES = {
  down: { sign: "✕", tone: "bad" },
  drained: { sign: "◐", tone: "warning" },
  pending: { sign: "○", tone: "warning" },
  up: { sign: "✓", tone: "good" },
  standby: { sign: "◇", tone: "calm" },
  idle: { sign: "–", tone: "calm", word: "weight 0" },
};

// By the kind of a pool's worst problem, the worst first.
export const VERDICTS = {
  outage: { sign: "✕", tone: "bad solid" },
  split: { sign: "✕", tone: "bad solid" },
  down: { sign: "▲", tone: "warning", word: "degraded" },
  full: { sign: "▲", tone: "warning" },
  address: { sign: "▲", tone: "warning", word: "degraded" },
  drained: { sign: "◐", tone: "calm", word: "maintenance" },
  pending: { sign: "○", tone: "calm", word: "checking" },
  none: { sign: "✓", tone: "good", word: "healthy" },
};

// One that the operator has taken out may well be down, and that is no failure.
export const stateOf = ({ health, drained, weight }) => (drained ? "drained" : weight === 0 ? "idle" : health);

export const verdictOf = (pool) => pool.problems[0]?.kind ?? "none";

export const wordFor = (state, among = STATES) => among[state].word ?? state;

export const badge = (state, among = STATES) => span(`badge ${among[state].tone}`, `${among[state].sign} ${wordFor(state, among)}`);

// How many are in each state, and how many ought to be up.
export function census(upstreams) {
  const counts = Object.fromEntries(Object.keys(STATES).map((state) => [state, 0]));
  for (const upstream of upstreams) counts[stateOf(upstream)] += 1;
  return { ...counts, expected: upstreams.length - counts.standby - counts.idle };
}

export function worstFirst(pools) {
  const order = Object.keys(VERDICTS);
  const ranked = pools.map((pool) => {
    const { down, expected } = census(pool.upstreams);
    return { pool, rank: order.indexOf(verdictOf(pool)), lost: down / (expected || 1) };
  });
  return ranked.sort((a, b) => a.rank - b.rank || b.lost - a.lost).map(({ pool }) => pool);
}
