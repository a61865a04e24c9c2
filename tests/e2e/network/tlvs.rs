//! `forward_tlvs`.

use std::net::SocketAddr;

use super::proxy_protocol::{ADDRESSES, PROXY, TRUST_LOOPBACK, v2};
use super::*;

const FORWARDING: &str = "send_proxy = 'v2'\nforward_tlvs = true\nhealth.check = 'none'";
const ENDPOINT_ID: &[u8] = b"\xea\0\x09\x01vpce-123";

fn header(tlvs: &[u8]) -> Vec<u8> {
    v2(PROXY, 0x11, &[ADDRESSES, tlvs])
}

fn expect_header(to: SocketAddr, sent: &[u8], arrives: &[u8]) {
    let stream = opened_with(to, [sent, b"payload"].concat());
    stream.expect_bytes([arrives, b"payload"].concat());
}

#[test]
fn they_are_passed_on_only_when_asked_for_and_only_if_sound() {
    let backend = Backend::echo();
    let file = |pool: &str| listener_and_pool(TRUST_LOOPBACK, pool, &[&backend]);
    let lb = Balancer::start(&file(&FORWARDING.replace("true", "false")));
    let bad_checksum = header(b"\x03\0\x04abcd");
    expect_header(lb.address(), &header(ENDPOINT_ID), &header(b""));
    expect_header(lb.address(), &bad_checksum, &header(b""));

    lb.reload(&file(FORWARDING));
    expect_header(lb.address(), &header(ENDPOINT_ID), &header(ENDPOINT_ID));
    expect_header(
        lb.address(),
        header_from("192.0.2.7").as_bytes(),
        &header(b""),
    );
    opened_with(lb.address(), bad_checksum).expect_closed();
    expect_refused(&lb, "bad-proxy-header", 1);

    let stranger = connect_from(client(1), lb.address());
    stranger.send(header(ENDPOINT_ID));
    assert_eq!(
        stranger.receive(28)[14..16],
        [0, 12],
        "the header that we made has no TLV"
    );
}

#[test]
fn they_outlast_a_queue_an_upgrade_and_a_retry() {
    let (a, b) = (Backend::manual(), Backend::manual());
    let upstreams = [
        a.upstream("max_connections = 1"),
        b.upstream("backup = true"),
    ]
    .join(", ");
    let pool = pool_of(&format!("{FORWARDING}\nqueue_timeout = 'off'"), &upstreams);
    let lb = Balancer::start(&pool.replacen("pool =", &format!("{TRUST_LOOPBACK}\npool ="), 1));
    let [first, second] = [b"\xe0\0\x011", b"\xe0\0\x012"].map(|tlv| header(tlv));
    let _relayed = opened_with(lb.address(), &first);
    let failing = a.accept();
    failing.expect_bytes(&first);
    let _queued = opened_with(lb.address(), &second);
    eventually("it is queued", || lb.status()["pools"][0]["queued"] == 1);

    lb.run(["upgrade"]).success();
    failing.reset();
    b.accept().expect_bytes(&first);
    a.accept().expect_bytes(&second);
}

#[test]
#[ignore = "needs haproxy"]
fn haproxy_accepts_the_checksum_after_ringlb_has_added_a_name() {
    let (backend, near, far) = (Backend::named("a"), Port::reserve(), Port::reserve());
    let pool = pool_of(
        &format!("{FORWARDING}\nbalance = 'sni'"),
        &format!("'{far}'"),
    );
    let lb = Balancer::start(&pool.replacen("pool =", &format!("{TRUST_LOOPBACK}\npool ="), 1));
    let config = format!(
        "defaults\n mode tcp\n timeout connect 5s\n timeout client 20s\n timeout server 20s\n\
         listen far\n bind {far} accept-proxy\n\
          tcp-request content reject unless {{ fc_pp_unique_id -m str id-7 }} {{ fc_pp_authority -m str a.test }}\n\
          server a {backend}\n\
         listen near\n bind {near}\n unique-id-format id-7\n\
          server lb {} send-proxy-v2 proxy-v2-options crc32c,unique-id\n",
        lb.address()
    );
    let path = lb.dir().join("haproxy.cfg");
    std::fs::write(&path, config).unwrap();
    let _haproxy = Program::start(tool("haproxy", ["-db", "-f"]).arg(&path));
    let stream = eventually_some("HAProxy listens", || {
        try_connect_from(client(1), near.address()).ok()
    });
    stream.send(Hello::named("a.test").bytes());
    assert_eq!(stream.line(), "a");
}
