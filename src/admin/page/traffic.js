// Rates, from the totals of one status after another.

const HISTORY = 60;

// By pool name: { time, totals, rates, accepts, history }.
let pools = new Map();

export const trafficOf = (pool) => pools.get(pool.name);

export function measure(status) {
  pools = new Map(status.pools.map((pool) => [pool.name, advance(trafficOf(pool), pool, status.time)]));
}

function advance(before, pool, time) {
  const now = { time, totals: new Map(), rates: new Map(), accepts: 0, history: before?.history ?? [] };
  // A restart sets totals back, which is not negative traffic.
  const rate = (total, earlier) => Math.max(0, (total - earlier) / (time - before.time)) || 0;
  let throughput = 0;
  for (const { name, bytes_sent, bytes_received, connections_total } of pool.upstreams) {
    const totals = { bytes: bytes_sent + bytes_received, connections: connections_total };
    const earlier = before?.totals.get(name);
    now.totals.set(name, totals);
    now.rates.set(name, earlier ? rate(totals.bytes, earlier.bytes) : 0);
    now.accepts += earlier ? rate(totals.connections, earlier.connections) : 0;
    throughput += now.rates.get(name);
  }
  if (before) now.history = [...now.history, throughput].slice(-HISTORY);
  return now;
}
