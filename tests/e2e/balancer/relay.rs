//! How connections begin and end.

use std::time::Instant;

use super::*;

#[test]
fn an_answer_arrives_whole_after_the_asker_has_finished() {
    let relay = Relay::new("");
    for (asker, answerer) in relay.both_ways() {
        asker.send("question");
        asker.finish();
        assert_eq!(answerer.rest(), b"question");
        assert!(asker.is_quiet_for(ms(100)));
        transfer(&answerer, &asker, 1, 2 * MIB);
        answerer.finish();
        assert_eq!(asker.rest(), b"");
        relay.wait_closed("finished");
    }
}

#[test]
fn a_client_that_finishes_before_it_is_accepted_is_answered() {
    let relay = Relay::new("");
    for question in ["", "question"] {
        relay.lb.signal(Signal::STOP);
        let client = connect(relay.lb.address());
        client.send(question);
        client.finish();
        relay.lb.signal(Signal::CONT);
        let server = relay.backend.accept();
        assert_eq!(server.rest(), question.as_bytes());
        server.send("answer");
        drop(server);
        assert_eq!(client.rest(), b"answer");
    }
}

#[test]
fn data_and_its_end_that_arrive_together_are_both_passed_on() {
    let relay = Relay::new("");
    for length in [1, 1000, 16 * 1024, 32 * 1024] {
        for (from, to) in relay.both_ways() {
            relay.lb.while_stopped(|| {
                from.send(Seeded::new(1).bytes(length));
                from.finish();
            });
            assert_eq!(Seeded::new(1).read_to_end(&to).unwrap(), length);
        }
    }
}

#[test]
fn data_followed_by_a_close_arrives_whole_at_a_late_reader() {
    let relay = Relay::new("");
    for (from, to) in relay.both_ways() {
        let length = fill(&from, 1);
        drop(from);
        assert_eq!(Seeded::new(1).read_to_end(&to).unwrap(), length);
    }
}

#[test]
fn a_reset_is_passed_on_as_a_reset() {
    let relay = Relay::new("");
    for ((from, to), reason) in relay.both_ways().zip(["client-reset", "upstream-reset"]) {
        transfer(&from, &to, 1, 100);
        from.reset();
        assert_eq!(to.expect_reset(), b"");
        relay.wait_closed(reason);
    }
}

#[test]
fn a_reset_right_behind_data_is_no_clean_end() {
    let relay = Relay::new("");
    for (from, to) in relay.both_ways() {
        relay.lb.while_stopped(|| {
            from.send("half an answ");
            from.reset();
        });
        assert!(b"half an answ".starts_with(&to.expect_reset()));
    }
}

#[test]
fn a_reset_during_a_bulk_transfer_is_no_clean_end() {
    let relay = Relay::new("");
    for (from, to) in relay.both_ways() {
        transfer(&from, &to, 1, 2 * MIB);
        fill(&from, 2);
        from.reset();
        Seeded::new(2).check(&to.expect_reset());
    }
}

#[test]
fn a_reset_after_a_half_close_reaches_the_side_that_still_reads() {
    let relay = Relay::new("");
    for (asker, answerer) in relay.both_ways() {
        asker.finish();
        assert_eq!(answerer.rest(), b"");
        transfer(&answerer, &asker, 1, 100);
        answerer.reset();
        asker.expect_reset();
    }
}

#[test]
fn a_reset_from_the_side_that_has_finished_frees_the_connection() {
    let relay = Relay::new("");
    for ((asker, answerer), reason) in relay.both_ways().zip(["client-reset", "upstream-reset"]) {
        asker.finish();
        assert_eq!(answerer.rest(), b"");
        asker.reset();
        relay.wait_closed(reason);
    }
}

#[test]
fn two_small_writes_do_not_wait_for_a_delayed_ack() {
    let relay = Relay::new("");
    let (client, server) = relay.open();
    let exchange = |_| {
        let start = Instant::now();
        for (from, to) in [
            (&client, &server),
            (&client, &server),
            (&server, &client),
            (&server, &client),
        ] {
            from.send("x");
            to.expect_bytes("x");
        }
        start.elapsed()
    };
    // The stall is 40 ms in nearly every exchange, where a busy machine slows only some.
    let mut times: Vec<_> = (0..60).map(exchange).collect();
    times.sort();
    assert!(times[20] < ms(38), "{times:?}");
}

#[test]
fn a_server_that_speaks_first_is_heard_although_another_listener_needs_a_hello() {
    let mail = Backend::named("220 mail");
    let lb = Balancer::start(&format!(
        "listener = [
           {{ address = '127.0.0.1:0', pool = 'mail', hello_timeout = '1h' }},
           {{ address = '127.0.0.2:0', pool = 'tls', hello_timeout = '1h' }},
         ]
         pool.mail = {{ upstreams = ['{mail}'] }}
         pool.tls = {{ upstreams = ['{mail}'], balance = 'sni' }}"
    ));
    assert_eq!(connect(lb.listeners()[0]).line(), "220 mail");
    assert!(connect(lb.listeners()[1]).is_quiet_for(ms(200)));
}

#[test]
fn bytes_behind_urgent_data_are_not_held_back() {
    let relay = Relay::new("");
    // After bulk the flow is spliced, and otherwise copied.
    let flows = [0, MIB]
        .into_iter()
        .flat_map(|earlier| relay.both_ways().map(move |ends| (ends, earlier)));
    for ((from, to), earlier) in flows {
        transfer(&from, &to, 1, earlier);
        socket2::SockRef::from(&to)
            .set_out_of_band_inline(true)
            .unwrap();
        // A read stops short at the urgent byte, with more waiting behind it.
        relay.lb.while_stopped(|| {
            from.send("before");
            socket2::SockRef::from(&from)
                .send_out_of_band(b"!")
                .unwrap();
            from.send("after\n");
        });
        assert_eq!(to.line().replace('!', ""), "beforeafter");
    }
}

#[test]
fn bytes_behind_a_passed_descriptor_are_not_held_back() {
    use std::os::fd::AsFd;
    use std::os::unix::net::UnixStream;

    use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};

    let (folder, a) = (tempfile::tempdir().unwrap(), Backend::named("a"));
    let path = folder.path().join("lb.sock");
    let address = format!("unix:{}", path.display());
    let lb = Balancer::start(&one_pool(UNCHECKED, &[&a]).replacen("127.0.0.1:0", &address, 1));
    let client = UnixStream::connect(path).unwrap();
    // Only for the helpers, which work on any stream socket.
    let client = std::net::TcpStream::from(std::os::fd::OwnedFd::from(client));
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(client.line(), "a");

    // A read stops short at the descriptor, with more waiting behind it.
    lb.signal(Signal::STOP);
    let mut space = [std::mem::MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let (mut rights, passed) = (SendAncillaryBuffer::new(&mut space), [client.as_fd()]);
    rights.push(SendAncillaryMessage::ScmRights(&passed));
    let before = [std::io::IoSlice::new(b"before")];
    sendmsg(&client, &before, &mut rights, SendFlags::empty()).unwrap();
    client.send("after\n");
    lb.signal(Signal::CONT);
    assert_eq!(client.line(), "beforeafter");
}

#[test]
fn more_than_one_read_arrives_though_nothing_follows_it() {
    let relay = Relay::new("");
    for (from, to) in relay.both_ways() {
        let bytes = vec![7; 80_000];
        relay.lb.while_stopped(|| {
            from.send(&bytes);
        });
        to.expect_bytes(bytes);
    }
}
