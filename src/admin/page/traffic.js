// Each pool's present rates, from the totals of one status after another.

// By pool name: { time, totals, rates, connections, throughput }.
let pools = new Map();

export const trafficOf = (pool) => pools.get(pool.name);

export function measure(status) {
  pools = new Map(status.pools.map((pool) => [pool.name, advance(trafficOf(pool), pool, status)]));
}

// A restart sets totals back, which is not negative traffic.
export const perSecond = (total, earlier, seconds) => (seconds > 0 ? Math.max(0, total - earlier) / seconds : 0);

function advance(before, pool, { time, pid }) {
  const now = { time, pid, totals: new Map(), rates: new Map(), connections: 0, throughput: 0 };
  for (const { name, bytes_sent, bytes_received, connections_total } of pool.upstreams) {
    const totals = { bytes: bytes_sent + bytes_received, connections: connections_total };
    const earlier = before?.pid === pid && before.totals.get(name);
    const rate = (what) => (earlier ? perSecond(totals[what], earlier[what], time - before.time) : 0);
    now.totals.set(name, totals);
    now.rates.set(name, rate("bytes"));
    now.connections += rate("connections");
    now.throughput += rate("bytes");
  }
  return now;
}
