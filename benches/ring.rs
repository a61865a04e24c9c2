//! Times the default layout: `cargo bench --bench ring`.

use std::hint::black_box;
use std::net::Ipv4Addr;
use std::time::Duration;

use criterion::{BenchmarkId, Criterion, SamplingMode, criterion_group, criterion_main};
use ringlb::ring::{Key, Layout, Node, Ring, Weight};

const SIZES: [usize; 4] = [10, 100, 1000, 10_000];
/// Enough that a large ring's points do not stay in the processor's nearest caches.
const KEYS: usize = 1 << 18;

fn nodes(count: usize) -> Vec<Node> {
    let node = |i| Node::new(format!("10.0.{}.{}:443", i / 250, i % 250), Weight::ONE);
    (0..count).map(node).collect()
}

fn ring(nodes: Vec<Node>) -> Ring {
    Ring::new(Layout::Murmur3, None, nodes).unwrap()
}

fn lookup(criterion: &mut Criterion) {
    let mut random = fastrand::Rng::with_seed(1);
    let key = |_| Key::address(Ipv4Addr::from_bits(random.u32(..)).into(), 32, 128);
    let keys: Vec<_> = (0..KEYS).map(key).collect();
    let mut group = criterion.benchmark_group("lookup");
    for size in SIZES {
        let equal = ring(nodes(size));
        let mut one_heavy = equal.clone();
        let first = equal.nodes()[0].name();
        one_heavy.reweight(first, Weight::whole(10_000)).unwrap();
        let listed = nodes(size).into_iter().enumerate();
        let mostly_down = listed.map(|(i, node)| node.with_down(i % 10 > 1)).collect();
        let mostly_down = equal.with_nodes(mostly_down).unwrap();
        for (case, ring) in [
            ("equal", equal),
            ("80%-down", mostly_down),
            ("one-heavy", one_heavy),
        ] {
            let mut keys = keys.iter().cycle();
            group.bench_function(BenchmarkId::new(case, size), |bencher| {
                bencher.iter(|| ring.owner(black_box(keys.next().unwrap().as_bytes())));
            });
        }
    }
}

fn build(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("build");
    group.sample_size(10).sampling_mode(SamplingMode::Flat);
    for size in SIZES {
        let nodes = nodes(size);
        group.bench_function(BenchmarkId::from_parameter(size), |bencher| {
            bencher.iter(|| ring(nodes.clone()));
        });
    }
}

fn reweight(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("reweight");
    for size in SIZES {
        let mut ring = ring(nodes(size));
        let name = ring.nodes()[size / 2].name().to_owned();
        let mut weights = [2, 1].map(Weight::whole).into_iter().cycle();
        group.bench_function(BenchmarkId::from_parameter(size), |bencher| {
            bencher.iter(|| ring.reweight(&name, weights.next().unwrap()).unwrap());
        });
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(2));
    targets = lookup, build, reweight
}
criterion_main!(benches);
