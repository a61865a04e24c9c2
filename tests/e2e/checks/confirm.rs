//! The probes of a suspect, each against servers that it must tell apart.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::mpsc;
use std::thread;

use ringlb::config::Endpoint;
use ringlb::health::{Checker, ServiceTest, Target, Verdict};

use super::*;

const HANGS_UP: &str = "it accepts connections and hangs up";
const SILENT: &str = "it accepts connections and does not answer";
const STAYS_OPEN: ServiceTest = ServiceTest::StaysOpen { wait: ms(1000) };

/// `passed`, or the reason.
fn confirm_with(settings: &str, endpoint: Endpoint, test: &ServiceTest) -> String {
    let text = pool_of(
        &format!("health.timeout = '2s'\n{settings}"),
        "'192.0.2.1:1'",
    );
    let config = ringlb::config::parse(text.as_bytes(), "lb.toml".as_ref()).unwrap();
    let checker = Checker::new(&config.pools[0]).unwrap();
    let target = Target {
        pool: "web".into(),
        upstream: "a".into(),
        endpoint,
        host: Some("app.test".into()),
        health_port: Some(1),
    };
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    match runtime
        .enable_all()
        .build()
        .unwrap()
        .block_on(checker.confirm(&target, test))
    {
        Verdict::Passed => "passed".into(),
        Verdict::Failed(reason) => reason,
        other => panic!("{other:?}"),
    }
}

/// Runs the cases side by side, since many wait out a timeout.
fn expect_outcomes(test: &ServiceTest, cases: &[(&Backend, &str)]) {
    let outcomes = thread::scope(|scope| {
        let probes = cases.iter().map(|(backend, _)| {
            scope.spawn(|| confirm_with("", Endpoint::Tcp(backend.address()), test))
        });
        Vec::from_iter(
            Vec::from_iter(probes)
                .into_iter()
                .map(|probe| probe.join().unwrap()),
        )
    });
    assert_eq!(outcomes, Vec::from_iter(cases.iter().map(|case| case.1)));
}

fn closing() -> Backend {
    Backend::script(|_| Ok(()))
}

fn resetting() -> Backend {
    Backend::script(|stream| {
        stream.reset();
        Ok(())
    })
}

/// Half-closes at once, and reports all that it then reads.
fn sink() -> (Backend, mpsc::Receiver<Vec<u8>>) {
    let (sender, receiver) = mpsc::channel();
    let backend = Backend::script(move |stream| {
        stream.finish();
        sender.send(stream.rest()).map_err(io::Error::other)
    });
    (backend, receiver)
}

/// Its kernel accepts, and the process never does.
fn frozen() -> (Port, std::net::TcpListener) {
    let port = Port::reserve();
    let listener = port.listen(16);
    (port, listener)
}

/// As docker-proxy does it: accept, then dial, and pass each direction's end on.
fn forwarder(to: &Backend) -> Backend {
    let to = to.address();
    Backend::script(move |front| {
        let back = TcpStream::connect(to)?;
        let pass = |mut from: &TcpStream, mut to: &TcpStream| {
            let _ = io::copy(&mut from, &mut to);
            to.shutdown(Shutdown::Write)
        };
        thread::scope(|scope| {
            scope.spawn(|| pass(&back, &front));
            pass(&front, &back)
        })
    })
}

#[test]
fn stays_open_tells_a_hang_up_from_silence_and_from_a_half_close() {
    let ((direct, read_directly), (behind, read_behind)) = (sink(), sink());
    let (dead, quiet) = (Backend::refusing("a"), Backend::echo());
    let lingering = Backend::script(|stream| {
        stream.finish();
        thread::sleep(ms(50));
        Ok(())
    });
    expect_outcomes(
        &STAYS_OPEN,
        &[
            (&Backend::named("a"), "passed"),
            (
                &Backend::script(|mut stream| stream.write_all(b"12:00")),
                "passed",
            ),
            (&quiet, "passed"),
            (&direct, "passed"),
            (&forwarder(&behind), "passed"),
            (&forwarder(&quiet), "passed"),
            (&closing(), HANGS_UP),
            (&lingering, HANGS_UP),
            (&resetting(), HANGS_UP),
            (&forwarder(&dead), HANGS_UP),
            (&dead, "connection refused"),
            (&Backend::silent("a"), "timed out after 2s"),
        ],
    );
    for read in [read_directly, read_behind] {
        assert_eq!(read.recv_timeout(PATIENCE).unwrap(), b"");
    }
}

#[test]
fn stays_open_tells_a_hang_up_from_a_half_close_on_a_unix_socket() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("s");
    let listener = listen_unix(&path, 4);
    let server = thread::spawn(move || {
        drop(listener.accept().unwrap());
        let (stream, _) = listener.accept().unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        io::read_to_string(stream).unwrap()
    });
    for expected in [HANGS_UP, "passed"] {
        assert_eq!(
            confirm_with("", Endpoint::Unix(path.clone()), &STAYS_OPEN),
            expected
        );
    }
    assert_eq!(server.join().unwrap(), "");
}

#[test]
fn responds_and_greets_find_a_frozen_process() {
    let (port, _listener) = frozen();
    let (greeter, reader, (sink, _read)) = (Backend::named("a"), Backend::echo(), sink());
    let (closing, resetting) = (closing(), resetting());
    let tests = [
        (
            ServiceTest::Responds,
            ["passed", "passed", "passed", HANGS_UP, HANGS_UP],
        ),
        (
            ServiceTest::Greets,
            ["passed", SILENT, HANGS_UP, HANGS_UP, HANGS_UP],
        ),
    ];
    thread::scope(|scope| {
        for (test, outcomes) in &tests {
            let backends = [&greeter, &reader, &sink, &closing, &resetting];
            scope.spawn(move || {
                expect_outcomes(test, &Vec::from_iter(backends.into_iter().zip(*outcomes)))
            });
            scope.spawn(|| {
                assert_eq!(
                    confirm_with("", Endpoint::Tcp(port.address()), test),
                    SILENT
                )
            });
        }
    });
}

fn read_hello(mut stream: &TcpStream) -> io::Result<Vec<u8>> {
    let mut hello = vec![0; 5];
    stream.read_exact(&mut hello)?;
    hello.resize(5 + usize::from(u16::from_be_bytes([hello[3], hello[4]])), 0);
    stream.read_exact(&mut hello[5..])?;
    Ok(hello)
}

#[test]
fn a_hello_is_replayed_and_then_one_of_our_own_is_tried() {
    let hello = Hello::named("client.test").bytes();
    let answering_only = |name: &'static str| {
        Backend::script(move |mut stream| {
            match String::from_utf8_lossy(&read_hello(&stream)?).contains(name) {
                true => stream.write_all(b"\x16"),
                false => Ok(()),
            }
        })
    };
    let (first, second) = (answering_only("client.test"), answering_only("app.test"));
    let mute = Backend::script(|mut stream| io::copy(&mut stream, &mut io::sink()).map(drop));
    let test = ServiceTest::AnswersHello {
        hello: hello.into(),
        postgres: false,
    };
    expect_outcomes(
        &test,
        &[
            (&first, "passed"),
            (&second, "passed"),
            (&closing(), HANGS_UP),
            (&mute, SILENT),
        ],
    );
    assert_eq!(
        [first.accepted(), second.accepted(), mute.accepted()],
        [1, 2, 2]
    );
}

#[test]
fn the_proxy_header_and_the_ssl_request_come_before_the_hello() {
    let hello = Hello::named("db.test").bytes();
    let test = ServiceTest::AnswersHello {
        hello: hello.clone().into(),
        postgres: true,
    };
    let backend = Backend::manual();
    thread::scope(|scope| {
        let endpoint = Endpoint::Tcp(backend.address());
        let probe = scope.spawn(|| confirm_with("send_proxy = 'v1'", endpoint, &test));
        let stream = backend.accept();
        assert!(stream.line().starts_with("PROXY TCP4 127.0.0.1 "));
        stream.expect_bytes(ringlb::wire::postgres::SSL_REQUEST);
        stream.send("S");
        stream.expect_bytes(&hello);
        stream.send("\x16");
        assert_eq!(probe.join().unwrap(), "passed");
    });
    let plain = Backend::named("N");
    expect_outcomes(&test, &[(&plain, "it accepts connections and refuses TLS")]);
}
