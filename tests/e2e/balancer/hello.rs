//! `balance = "sni"`: reading a ClientHello, and passing it on untouched.

use std::io::Write;
use std::time::Instant;

use super::*;

const NAME: &str = "a.example.test";

/// Three backends behind `balance = "sni"`, and a client whose address leads elsewhere than
/// [`NAME`] does, so that a fall back to the address shows.
struct Site {
    lb: Balancer,
    backends: [Backend; 3],
    source: IpAddr,
    by_name: String,
    by_address: String,
}

impl Site {
    fn new(hello_timeout: &str) -> Self {
        let backends = three();
        let pool = one_pool(
            &format!("balance = 'sni'\n{UNCHECKED}"),
            &backends.each_ref(),
        );
        let config = on_listener(&format!("hello_timeout = '{hello_timeout}'"), &pool);
        let lb = Balancer::start(&format!("workers = 1\n{config}"));
        let by_name = lb.owner(NAME);
        let by_address = if by_name == "a" { "b" } else { "a" }.to_owned();
        let source = client_of(&lb, &[&by_address]);
        Self {
            lb,
            backends,
            source,
            by_name,
            by_address,
        }
    }

    fn connect(&self) -> TcpStream {
        connect_from(self.source, self.lb.address())
    }

    /// Which backend gets `opening`. Asserts that it gets exactly that.
    #[track_caller]
    fn place(&self, opening: &[u8]) -> String {
        let stream = self.connect();
        stream.send(opening);
        delivered(&stream, opening)
    }

    fn connections_to_backends(&self) -> usize {
        self.backends.iter().map(Backend::accepted).sum()
    }
}

#[track_caller]
fn delivered(stream: &TcpStream, sent: &[u8]) -> String {
    let name = stream.line();
    stream.expect_bytes(sent);
    stream.ping();
    name
}

/// As large as one with an ML-KEM key share, and with the name at its end.
fn post_quantum() -> Hello {
    Hello::nameless()
        .extension(51, &Seeded::new(1).bytes(1900))
        .name(NAME)
        .alpn(&["h2"])
}

#[test]
fn names_go_where_which_says_from_any_client() {
    let site = Site::new("1h");
    let names: Vec<_> = (0..30).map(|n| format!("site{n}.example.test")).collect();
    for (n, (name, owner)) in names.iter().zip(site.lb.which(&[], &names)).enumerate() {
        let (stream, hello) = (
            connect_from(client(n), site.lb.address()),
            rustls_hello(name, &["h2"]),
        );
        stream.send(&hello);
        assert_eq!(delivered(&stream, &hello), owner, "{name}");
    }
}

#[test]
fn a_hello_may_be_cut_at_any_byte() {
    let site = Site::new("1h");
    let hello = post_quantum().bytes();
    let cuts: Vec<_> = (1..hello.len()).collect();
    for cuts in cuts.chunks(100) {
        let streams: Vec<_> = cuts.iter().map(|_| site.connect()).collect();
        streams
            .iter()
            .zip(cuts)
            .for_each(|(stream, &cut)| stream.send(&hello[..cut]));
        // The one worker has read those parts by the time it has served a later client.
        site.place(&hello);
        streams
            .iter()
            .zip(cuts)
            .for_each(|(stream, &cut)| stream.send(&hello[cut..]));
        for (stream, cut) in streams.iter().zip(cuts) {
            assert_eq!(delivered(stream, &hello), site.by_name, "cut at {cut}");
            stream.reset();
        }
    }
}

#[test]
fn a_hello_may_be_spread_over_records() {
    let site = Site::new("1h");
    for size in [1, 2, 3, 5, 7, 64, 512, 1965] {
        assert_eq!(
            site.place(&post_quantum().records_of(size).bytes()),
            site.by_name,
            "{size}"
        );
    }
    let nearly_too_large = Hello::nameless().padding(65_000).name(NAME).bytes();
    assert_eq!(site.place(&nearly_too_large), site.by_name);
}

#[test]
fn letter_case_and_a_trailing_dot_do_not_matter() {
    let site = Site::new("1h");
    let names: Vec<_> = (0..12).map(|n| format!("a{n}.example.test")).collect();
    for (n, owner) in site.lb.which(&[], names).into_iter().enumerate() {
        assert_eq!(
            site.place(&Hello::named(format!("A{n}.Example.Test.")).bytes()),
            owner
        );
    }
}

#[test]
fn unusual_hellos_pass_unchanged_by_their_name() {
    let site = Site::new("1h");
    let early_data = [&[20, 3, 3, 0, 1, 1, 23, 3, 3, 0, 5][..], b"early"].concat();
    let cases = [
        ("TLS 1.0", Hello::named(NAME).version(0x0301).bytes()),
        (
            "GREASE",
            Hello::nameless()
                .extension(0x0a0a, &[])
                .name(NAME)
                .extension(0xfafa, &[0])
                .bytes(),
        ),
        (
            "ECH",
            Hello::nameless()
                .extension(0xfe0d, &Hello::named("inner.test").bytes())
                .name(NAME)
                .bytes(),
        ),
        (
            "early data",
            [Hello::named(NAME).extension(42, &[]).bytes(), early_data].concat(),
        ),
    ];
    for (case, opening) in cases {
        assert_eq!(site.place(&opening), site.by_name, "{case}");
    }
    let names: Vec<_> = (0..12).map(|n| format!("_under_score{n}.test")).collect();
    for (name, owner) in names.iter().zip(site.lb.which(&[], &names)) {
        assert_eq!(site.place(&Hello::named(name).bytes()), owner, "{name}");
    }
}

#[test]
fn more_than_the_limit_may_follow_a_hello_at_once() {
    let site = Site::new("1h");
    let opening = [Hello::named(NAME).bytes(), Seeded::new(1).bytes(MIB)].concat();
    let stream = site.connect();
    std::thread::scope(|scope| {
        scope.spawn(|| stream.send(&opening));
        assert_eq!(delivered(&stream, &opening), site.by_name);
    });
}

#[test]
fn a_client_may_finish_right_behind_its_hello() {
    let site = Site::new("1h");
    let hello = Hello::named(NAME).bytes();
    site.lb.signal(Signal::STOP);
    let stream = site.connect();
    stream.send(&hello);
    stream.finish();
    site.lb.signal(Signal::CONT);
    assert_eq!(stream.line(), site.by_name);
    assert_eq!(stream.rest(), hello);
}

#[test]
fn without_a_name_the_address_decides_at_once() {
    let site = Site::new("1h");
    let nameless = [
        Hello::nameless(),
        Hello::nameless().alpn(&["h2"]),
        Hello::named(""),
    ];
    let not_tls = [&b"GET / HTTP/1.1\r\n\r\n"[..], b"x", b"\x16not a record"];
    for opening in nameless
        .map(|hello| hello.bytes())
        .into_iter()
        .chain(not_tls.map(Vec::from))
    {
        assert_eq!(
            site.place(&opening),
            site.by_address,
            "{}",
            opening.escape_ascii()
        );
    }
}

#[test]
fn a_silent_client_is_placed_by_its_address_at_hello_timeout() {
    let site = Site::new("300ms");
    let start = Instant::now();
    assert_eq!(site.place(b""), site.by_address);
    assert!(
        start.elapsed() >= ms(290),
        "placed after {:?}",
        start.elapsed()
    );
}

#[test]
fn an_unfinished_hello_is_closed_at_hello_timeout() {
    let site = Site::new("1s");
    let baseline = site.lb.descriptors();
    let stream = site.connect();
    stream.send(&post_quantum().bytes()[..100]);
    stream.expect_closed();
    wait_refusal(&site.lb, "hello-timeout");
    assert_eq!(site.connections_to_backends(), 0);
    eventually("its descriptor is closed", || {
        site.lb.descriptors() <= baseline
    });
}

#[test]
fn a_client_that_leaves_within_its_hello_reaches_no_backend() {
    let site = Site::new("1h");
    let stream = site.connect();
    stream.send(&post_quantum().bytes()[..100]);
    stream.finish();
    stream.expect_closed();
    assert_eq!(
        site.lb.status()["listeners"][0]["refused"]["client-left"],
        1
    );
    assert_eq!(site.connections_to_backends(), 0);
}

#[test]
fn a_hello_over_the_limit_is_closed() {
    let site = Site::new("1h");
    let announced = Hello::named(NAME).padding(65_500);
    let by_its_framing = Hello::nameless().padding(20_000).name(NAME).records_of(1);
    for hello in [announced, by_its_framing] {
        let mut stream = site.connect();
        // The balancer may close before it has all of it.
        let _ = stream.write_all(&hello.bytes());
        stream.expect_closed();
    }
    wait_refusal(&site.lb, "hello-too-large");
    assert_eq!(site.connections_to_backends(), 0);
}

#[test]
fn a_connection_outlives_hello_timeout() {
    let site = Site::new("1s");
    let (stream, hello) = (site.connect(), Hello::named(NAME).bytes());
    stream.send(&hello);
    assert_eq!(delivered(&stream, &hello), site.by_name);
    assert!(stream.is_quiet_for(ms(1500)));
    stream.ping();
}

#[test]
fn a_dripped_hello_has_one_deadline() {
    let site = Site::new("1s");
    let (stream, hello) = (site.connect(), post_quantum().bytes());
    let drip = |byte: &&u8| (&stream).write_all(&[**byte]).is_ok() && stream.is_quiet_for(ms(50));
    let dripped = hello[..200].iter().take_while(drip).count();
    assert!(dripped < 200, "still open after ten seconds");
    wait_refusal(&site.lb, "hello-timeout");
    assert_eq!(site.connections_to_backends(), 0);
}

#[test]
fn a_hello_dripped_in_time_is_placed() {
    let site = Site::new("1h");
    let (stream, hello) = (site.connect(), Hello::named(NAME).records_of(9).bytes());
    for byte in &hello {
        assert!(stream.is_quiet_for(ms(1)));
        stream.send([*byte]);
    }
    assert_eq!(delivered(&stream, &hello), site.by_name);
}

#[test]
fn an_announced_length_takes_no_memory() {
    const WAITING: u64 = 300;
    let site = Site::new("1h");
    let large = Hello::named(NAME).padding(60_000).bytes();
    site.place(&large);
    // Room that is reserved but not yet written shows only in the size of the data segment.
    let reserved = || -> u64 {
        let status = site.lb.proc_file("status");
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix("VmData:"))
            .unwrap();
        line.trim_end_matches("kB").trim().parse().unwrap()
    };
    let before = reserved();
    let waiting: Vec<_> = (0..WAITING).map(|_| site.connect()).collect();
    waiting.iter().for_each(|stream| stream.send(&large[..20]));
    site.place(&large);
    let each = reserved().saturating_sub(before) / WAITING;
    assert!(each < 12, "{each} KiB for each client");
}

#[test]
fn a_damaged_hello_never_panics() {
    let site = Site::new("1h");
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let mut hello = Hello::named(NAME)
            .alpn(&["h2"])
            .records_of(random.usize(20..200))
            .bytes();
        let place = random.usize(..hello.len());
        hello[place] = random.u8(..);
        let stream = site.connect();
        stream.send(&hello);
        // It may have been refused already.
        let _ = stream.shutdown(std::net::Shutdown::Write);
        if stream.try_line().is_ok() {
            assert_eq!(stream.rest(), hello);
        }
    }
    assert_eq!(site.lb.status()["panics"], 0);
}
