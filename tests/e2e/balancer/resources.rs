//! Descriptors, ports and workers.

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

use super::*;

/// While this lives, the balancer has a lower limit on descriptors.
pub struct Shortage {
    pid: Option<Pid>,
    usual: Rlimit,
}

impl Shortage {
    /// It can open none.
    pub fn begin(lb: &Balancer) -> Self {
        Self::with_limit(lb, 3)
    }

    fn with_limit(lb: &Balancer, files: usize) -> Self {
        let pid = Pid::from_raw(lb.pid() as i32);
        let lower = Rlimit {
            current: Some(files as u64),
            ..getrlimit(Resource::Nofile)
        };
        Self {
            pid,
            usual: prlimit(pid, Resource::Nofile, lower).unwrap(),
        }
    }
}

impl Drop for Shortage {
    fn drop(&mut self) {
        let _ = prlimit(self.pid, Resource::Nofile, self.usual);
    }
}

#[test]
fn it_raises_its_own_file_limit() {
    let a = Backend::named("a");
    let config = format!("workers = 2\n{}", one_pool("", &[&a]));
    let lb = Balancer::with(&config).file_limit(64, 1000).start();
    let held: Vec<_> = (0..100).map(|n| hold(&lb, client(n))).collect();
    held.iter().for_each(|(stream, _)| stream.ping());
}

#[test]
fn clients_beyond_the_file_limit_wait_in_the_backlog_and_none_is_lost() {
    let a = Backend::named("a");
    let config = format!("workers = 2\n{}", one_pool(CHECKED_OFTEN, &[&a]));
    let lb = Balancer::with(&config).file_limit(128, 128).start();
    let clients: Vec<_> = (0..120).map(|_| connect(lb.address())).collect();
    lb.wait_log("out of resources");
    assert_eq!(
        lb.upstream("a")["health"],
        "up",
        "commands and probes still have descriptors"
    );
    expect_all_served(clients);
}

/// In any order. Each leaves once it is served, which makes room for the next.
fn expect_all_served(mut clients: Vec<TcpStream>) {
    eventually("all are served", || {
        for stream in clients.extract_if(.., |stream| !stream.is_quiet_for(ms(0))) {
            assert_eq!(stream.line(), "a");
        }
        clients.is_empty()
    });
}

#[test]
fn out_of_descriptors_it_neither_spins_nor_blames_and_then_resumes() {
    let a = Backend::named("a");
    let settings = "when_all_down = 'reject'\nhealth = { interval = '50ms', fall = 1 }";
    let lb = Balancer::start(&format!("workers = 2\n{}", one_pool(settings, &[&a])));
    let (open, _) = hold(&lb, client(0));

    let shortage = Shortage::begin(&lb);
    let waiting = [(); 5].map(|()| connect(lb.address()));
    lb.wait_log("out of resources");
    let busy = lb.cpu_time();
    assert!(waiting[4].is_quiet_for(ms(1000)));
    assert!(lb.cpu_time() - busy < ms(200), "it spins");
    open.ping();

    drop(shortage);
    assert_eq!(waiting.each_ref().map(Peer::line), ["a"; 5]);
    assert!(lb.logged("upstream down").is_empty());
    assert!(
        lb.logged("out of resources").len() < 5,
        "a flood of one error is a count"
    );
}

#[test]
fn a_burst_leaves_descriptors_to_dial_with() {
    let a = Backend::named("a");
    let pool = one_pool(&format!("{UNCHECKED}\nconnect_timeout = '1h'"), &[&a]);
    let lb = Balancer::start(&format!("workers = 1\n{pool}"));
    let (address, _shortage) = (
        lb.address(),
        Shortage::with_limit(&lb, lb.descriptors() + 8),
    );
    expect_all_served(lb.while_stopped(|| [(); 30].map(|()| connect(address)).into()));
}

#[test]
fn a_connect_that_lacks_a_descriptor_blames_no_upstream() {
    let a = Backend::named("a");
    let pool = one_pool(
        &format!("{CHECKED_ONCE}\nhealth.fall = 1\nbalance = 'sni'"),
        &[&a],
    );
    let lb = Balancer::start(&on_listener("hello_timeout = '1h'", &pool));
    let accepted = connect(lb.address());
    eventually("it is accepted", || {
        lb.status()["listeners"][0]["connections_open"] == 1
    });
    let shortage = Shortage::begin(&lb);
    accepted.send(Hello::named("a.test").bytes());
    lb.wait_log("out of resources");
    drop(shortage);
    let a = lb.upstream("a");
    assert_eq!(
        (&a["health"], &a["connect_failures"]),
        (&"up".into(), &0.into())
    );
}

#[test]
#[ignore = "needs root and iproute2"]
fn out_of_ports_it_blames_no_upstream_and_then_resumes() {
    let namespace = Namespace::new();
    namespace.enter(|| {
        let a = Backend::named("a");
        let lb = Balancer::start(&one_pool("health = { interval = '50ms', fall = 1 }", &[&a]));
        namespace.sysctl("net.ipv4.ip_local_port_range", "20000 20019");
        // Clients bring ports from outside that range.
        let visit = |port: u16| {
            let socket =
                socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
            socket
                .bind(&std::net::SocketAddr::new(client(0), port).into())
                .unwrap();
            socket.connect(&lb.address().into()).ok()?;
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            let stream = TcpStream::from(socket);
            stream.try_line().is_ok().then_some(stream)
        };
        let held: Vec<_> = (10_000..10_030).map_while(visit).collect();
        assert!(held.len() <= 20);
        lb.wait_log("out of resources");
        assert!(held[0].is_quiet_for(ms(300)));
        held.iter().for_each(Peer::ping);

        namespace.sysctl("net.ipv4.ip_local_port_range", "20000 30000");
        assert!(visit(11_000).is_some());
        assert!(lb.logged("upstream down").is_empty());
    });
}

#[test]
fn every_worker_carries_connections() {
    let a = Backend::named("a");
    let lb = Balancer::start(&format!("workers = 4\n{}", one_pool(UNCHECKED, &[&a])));
    let _held: Vec<_> = (0..120).map(|n| hold(&lb, client(n))).collect();
    // Each worker has an epoll instance, whose fdinfo has a line for each socket that it watches.
    // A set, because several descriptors may lead to one instance.
    let infos: std::collections::BTreeSet<_> =
        std::fs::read_dir(format!("/proc/{}/fdinfo", lb.pid()))
            .unwrap()
            .filter_map(|entry| std::fs::read_to_string(entry.ok()?.path()).ok())
            .filter_map(|info| Some(info[info.find("tfd:")?..].to_owned()))
            .collect();
    let watched: Vec<_> = infos.iter().map(|info| info.lines().count()).collect();
    assert_eq!(
        watched.iter().filter(|&&sockets| sockets >= 24).count(),
        4,
        "{watched:?}"
    );
}

#[test]
fn by_default_there_is_a_worker_for_each_cpu() {
    let lb = Balancer::start(&one_pool(UNCHECKED, &[&Backend::echo()]));
    assert_eq!(
        lb.status()["workers"],
        std::thread::available_parallelism().unwrap().get()
    );
}
