use super::*;

pub const TRUST_LOOPBACK: &str = "accept_proxy_from = ['127.0.0.1']";
const LOCAL: u8 = 0x20;
pub const PROXY: u8 = 0x21;
/// From 192.0.2.7:1234 to 192.0.2.255:443.
pub const ADDRESSES: &[u8] = &[192, 0, 2, 7, 192, 0, 2, 255, 4, 210, 1, 187];

pub fn v2(command: u8, family: u8, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    let length = (body.len() as u16).to_be_bytes();
    [
        &b"\r\n\r\n\0\r\nQUIT\n"[..],
        &[command, family],
        &length,
        &body,
    ]
    .concat()
}

fn sending(version: &str) -> String {
    format!("send_proxy = '{version}'\n{NO_CHECKS}")
}

/// The version 1 line that describes `client`'s connection.
fn own_line(client: &TcpStream) -> String {
    let (from, to) = (client.local_addr().unwrap(), client.peer_addr().unwrap());
    format!(
        "PROXY TCP4 {} {} {} {}\r\n",
        from.ip(),
        to.ip(),
        from.port(),
        to.port()
    )
}

#[test]
fn a_header_cut_at_any_byte_leaves_exactly_the_payload() {
    let backend = Backend::echo();
    let listener = format!("{TRUST_LOOPBACK}\nhello_timeout = '20s'");
    let lb = Balancer::start(&listener_and_pool(&listener, &sending("v1"), &[&backend]));
    let claimed = header_from("192.0.2.7");
    let headers = [
        (claimed.clone().into_bytes(), true),
        (b"PROXY UNKNOWN\r\n".to_vec(), false),
        (v2(PROXY, 0x11, &[ADDRESSES]), true),
        (
            v2(
                PROXY,
                0x11,
                &[ADDRESSES, b"\xea\0\x02id", b"\x04\0\x03\0\0\0"],
            ),
            true,
        ),
        (v2(PROXY, 0x00, &[]), false),
        (v2(LOCAL, 0x11, &[ADDRESSES]), false),
    ];
    let payload = "PROXY UNKNOWN\r\nis payload";
    for (header, names_client) in headers {
        let bytes = [&header, payload.as_bytes()].concat();
        let start = |cut| (cut, opened_with(lb.address(), &bytes[..cut]));
        let clients: Vec<_> = (0..header.len()).map(start).collect();
        assert!(clients[header.len() - 1].1.is_quiet_for(ms(30)));
        for (cut, client) in clients {
            let line = if names_client {
                claimed.clone()
            } else {
                own_line(&client)
            };
            client.send(&bytes[cut..]);
            client.finish();
            assert_eq!(
                String::from_utf8_lossy(&client.rest()),
                line + payload,
                "cut at {cut}"
            );
        }
    }
}

#[test]
fn the_claimed_address_is_hashed_guarded_and_logged() {
    let backends = ["a", "b", "c"].map(Backend::named);
    let listener = format!("{TRUST_LOOPBACK}\nallow = ['192.0.2.0/25', '2001:db8::/32']");
    let config = listener_and_pool(&listener, NO_CHECKS, &backends.each_ref());
    let lb = Balancer::start(&format!("log.connections = true\n{config}"));
    let sources = (1..12).flat_map(|n| [format!("192.0.2.{n}"), format!("2001:db8::{n}")]);
    let sources: Vec<_> = sources.chain(["::ffff:192.0.2.99".into()]).collect();
    let reach = |source: &String| opened_with(lb.address(), header_from(source)).line();
    assert_eq!(
        Vec::from_iter(sources.iter().map(reach)),
        lb.which(&[], &sources)
    );
    let line = lb.wait_log_with("connection closed", &[("key", "192.0.2.99")]);
    assert_eq!(line.field("client"), "192.0.2.99:1234");

    opened_with(lb.address(), header_from("192.0.2.200")).expect_closed();
    expect_refused(&lb, "denied", 1);
}

#[test]
fn a_strangers_header_is_only_payload() {
    let backend = Backend::echo();
    let lb = Balancer::start(&listener_and_pool(
        TRUST_LOOPBACK,
        &sending("v1"),
        &[&backend],
    ));
    let stranger = connect_from(client(1), lb.address());
    stranger.send(header_from("192.0.2.7"));
    stranger.expect_bytes(own_line(&stranger) + &header_from("192.0.2.7"));
}

#[test]
fn a_trusted_peer_without_a_sound_header_is_closed() {
    let backend = Backend::echo();
    let lb = Balancer::start(&listener_and_pool(TRUST_LOOPBACK, NO_CHECKS, &[&backend]));
    let over_the_limit = v2(PROXY, 0x11, &[&[0; 65_535]])[..16].to_vec();
    for opening in [
        b"GET /".to_vec(),
        b"PROXY TCP4 x\r\n".to_vec(),
        over_the_limit,
    ] {
        opened_with(lb.address(), opening).expect_closed();
    }
    expect_refused(&lb, "bad-proxy-header", 3);

    let hasty = format!("{TRUST_LOOPBACK}\nhello_timeout = '100ms'");
    lb.reload(&listener_and_pool(&hasty, NO_CHECKS, &[&backend]));
    for opening in ["", "PROXY TCP4 192."] {
        opened_with(lb.address(), opening).expect_closed();
    }
    expect_refused(&lb, "hello-timeout", 2);
    assert_eq!(backend.accepted(), 0);
}

#[test]
fn version_2_carries_the_server_name_as_data() {
    let backend = Backend::echo();
    let settings = format!("balance = 'sni'\n{}", sending("v2"));
    let lb = Balancer::start(&listener_and_pool(TRUST_LOOPBACK, &settings, &[&backend]));
    let largest = v2(PROXY, 0x11, &[ADDRESSES, &[0; 65_536 - 28]]);
    for (name, header) in [
        ("a.test", largest),
        ("a\r\n\"<b>", v2(PROXY, 0x11, &[ADDRESSES])),
    ] {
        let hello = Hello::named(name).bytes();
        let client = opened_with(lb.address(), [header, hello.clone()].concat());
        let authority = [2, 0, name.len() as u8];
        client.expect_bytes(v2(PROXY, 0x11, &[ADDRESSES, &authority, name.as_bytes()]));
        client.expect_bytes(hello);
    }
}

#[test]
fn an_ipv4_client_of_a_dual_stack_listener_is_ipv4_throughout() {
    let backend = Backend::echo();
    let listener = format!("{TRUST_LOOPBACK}\ndeny = ['{}']", client(2));
    let config = listener_and_pool(&listener, &sending("v1"), &[&backend]);
    let lb = Balancer::start(&config.replace("127.0.0.1:0", "*:0"));
    let direct = connect_from(client(1), lb.address());
    direct.expect_bytes(own_line(&direct));
    connect_from(client(2), lb.address()).expect_closed();
    let header = header_from("192.0.2.7");
    opened_with(lb.address(), &header).expect_bytes(&header);
}

#[test]
fn a_retry_sends_one_header() {
    let (dead, live) = (Backend::refusing("dead"), Backend::echo().called("live"));
    let lb = Balancer::start(&one_pool(&sending("v1"), &[&dead, &live]));
    for n in 0..10 {
        let stream = connect_from(client(n), lb.address());
        let line = own_line(&stream);
        stream.send("payload");
        stream.finish();
        assert_eq!(String::from_utf8_lossy(&stream.rest()), line + "payload");
    }
    assert_ne!(lb.status()["pools"][0]["retries"], 0);
}

#[test]
fn checks_send_the_header_too() {
    let check = "check = 'expect', send = 'PING', expect = 'PONG'";
    for version in ["v1", "v2"] {
        let backend = Backend::manual().called("a");
        let settings = format!(
            "send_proxy = '{version}'\nhealth = {{ {check}, interval = '1m', timeout = '20s' }}"
        );
        let lb = Balancer::with(&one_pool(&settings, &[&backend])).spawn();
        let probe = backend.accept();
        let (from, to) = (probe.peer_addr().unwrap().port(), backend.address().port());
        probe.expect_bytes(match version {
            "v1" => format!("PROXY TCP4 127.0.0.1 127.0.0.1 {from} {to}\r\n").into_bytes(),
            _ => v2(LOCAL, 0, &[]),
        });
        probe.expect_bytes("PING");
        probe.send("PONG");
        lb.wait_log("ready");
        assert_eq!(verdict(&lb, "a"), "up");
    }
}

#[test]
fn a_hostile_server_name_is_data_in_the_header_and_absent_from_metrics_and_status() {
    let backend = Backend::echo();
    let settings = format!("balance = 'sni'\n{}", sending("v2"));
    let config = listener_and_pool(TRUST_LOOPBACK, &settings, &[&backend]);
    let lb = Balancer::start(&format!("admin.address = '127.0.0.1:0'\n{config}"));
    let name = "hostile\"} 1\nforged 1\r\n\x1b[2j<script>\\";
    let hello = Hello::named(name).bytes();
    let client = opened_with(
        lb.address(),
        [v2(PROXY, 0x11, &[ADDRESSES]), hello.clone()].concat(),
    );
    let authority = [2, 0, name.len() as u8];
    client.expect_bytes(v2(PROXY, 0x11, &[ADDRESSES, &authority, name.as_bytes()]));
    client.expect_bytes(hello);

    let [metrics, status] =
        ["/metrics", "/status.json"].map(|path| crate::operate::web::get(&lb, path));
    assert_eq!(status.json()["pools"][0]["connections_open"], 1);
    assert!(metrics.body.contains("ringlb_"));
    for text in [metrics.body, status.body, lb.status().to_string()] {
        for part in ["hostile", "forged", "\x1b", "<script>"] {
            assert!(!text.contains(part), "{part:?} is in:\n{text}");
        }
    }
}
