//! Database checks against servers that are broken, hostile or of another kind.

use std::io::{self, Write};

use super::*;

const MYSQL: &str = "check = 'mysql', user = 'probe'";
const POSTGRES: &str = "check = 'postgres'";
const REDIS: &str = "check = 'redis'";

/// Says `opening`, then `filler` over and over unless it is empty, and reads to the end.
fn saying(opening: &[u8], filler: &[u8]) -> Backend {
    let (opening, filler) = (opening.to_vec(), filler.repeat(100));
    Backend::script(move |mut stream| {
        stream.write_all(&opening)?;
        (0..10_000).try_for_each(|_| stream.write_all(&filler))?;
        io::copy(&mut stream, &mut io::sink()).map(drop)
    })
}

fn postgres_error(code: &str, message: &str) -> Backend {
    let fields = format!("SFATAL\0C{code}\0M{message}\0\0");
    let length = (fields.len() as u32 + 4).to_be_bytes();
    saying(&[b"E", &length[..], fields.as_bytes()].concat(), b"")
}

#[test]
fn another_protocol_is_named_as_such() {
    let ssh = saying(b"SSH-2.0\r\n", b"");
    expect_verdicts(&[
        (MYSQL, &ssh, r#"not MySQL: "SSH-2.0\r\n""#),
        (POSTGRES, &ssh, r#"not PostgreSQL: "SSH-2.0\r\n""#),
        (
            "check = 'postgres', tls = true",
            &ssh,
            r#"not PostgreSQL: "SSH-2.0\r\n""#,
        ),
        (REDIS, &ssh, r#"not Redis: "SSH-2.0\r\n""#),
        (
            MYSQL,
            &saying(b"\x02\0\0\0\x0ax", b""),
            r#"not MySQL: "\nx""#,
        ),
        (REDIS, &saying(b"+OK\r\n", b""), r#"not Redis: "OK""#),
    ]);
}

#[test]
fn a_servers_words_are_escaped_and_cut_to_one_short_line() {
    let long = "x".repeat(300);
    expect_verdicts(&[
        (
            MYSQL,
            &saying(b"\x0c\0\0\0\xff\x10\x04Full\x1b[0m\xff", b""),
            "Full\\u{1b}[0m\u{fffd}",
        ),
        (
            POSTGRES,
            &postgres_error("57P03", "starting\nup"),
            "starting",
        ),
        (
            POSTGRES,
            &postgres_error("53300", &long),
            &format!("{}...", &long[..200]),
        ),
        (REDIS, &saying(b"-LOADING \x07\r\n", b""), "LOADING \\u{7}"),
    ]);
}

#[test]
fn without_a_login_being_asked_for_one_passes() {
    expect_verdicts(&[
        (POSTGRES, &saying(b"R\0\0\0\x08\0\0\0\x03", b""), "up"),
        (
            POSTGRES,
            &postgres_error("28000", "no pg_hba.conf entry"),
            "up",
        ),
        (
            REDIS,
            &saying(b"-NOAUTH Authentication required.\r\n", b""),
            "up",
        ),
    ]);
}

#[test]
fn replies_are_bounded_in_time_and_size() {
    let (mute, late) = (saying(b"", b""), "timed out after 300ms");
    let hasty = |check| format!("{check}, timeout = '300ms'");
    let too_much = "gave up after 16 KiB";
    expect_verdicts(&[
        (&hasty(MYSQL), &mute, late),
        (&hasty(POSTGRES), &mute, late),
        (&hasty(REDIS), &mute, late),
        (REDIS, &saying(b"+", b"x"), too_much),
        (POSTGRES, &saying(b"", b"N\0\0\0\x05\0"), too_much),
        (
            POSTGRES,
            &saying(b"R\x7f\xff\xff\xff", b""),
            r#"not PostgreSQL: "R\x7f\xff\xff\xff""#,
        ),
        (
            MYSQL,
            &saying(b"\xff\xff\xff\0", b""),
            r#"not MySQL: "\xff\xff\xff\x00""#,
        ),
    ]);
}

#[test]
fn a_password_file_is_read_at_each_reload_and_refused_with_its_line_if_unusable() {
    let redis = Backend::script(|mut stream| {
        let auth = [(); 5].map(|()| stream.line());
        let is_right = auth[3].trim_end() == "$3" && auth[4].trim_end() == "new";
        stream.write_all(if is_right {
            b"+OK\r\n+PONG\r\n"
        } else {
            b"-WRONGPASS no\r\n"
        })?;
        io::copy(&mut stream, &mut io::sink()).map(drop)
    })
    .called("a");
    let config = |file| {
        let settings = "health.check = 'redis'\nhealth.interval = '20ms'\nhealth.timeout = '15s'";
        one_pool(
            &format!("{settings}\nhealth.password_file = '{file}'"),
            &[&redis],
        )
    };
    let launch = Balancer::with(&config("secret"));
    let write =
        |name: &str, content: &str, dir: &Path| std::fs::write(dir.join(name), content).unwrap();
    write("secret", "old\n", launch.dir());
    let lb = launch.start();
    assert_eq!(verdict(&lb, "a"), "wrong password or user: WRONGPASS no");
    write("secret", "new\r\n", lb.dir());
    lb.run(["reload"]).success();
    lb.wait_log("upstream up");

    write("empty", "\n", lb.dir());
    write("large", &"x".repeat(9000), lb.dir());
    for (file, why) in [
        ("gone", "no such file"),
        ("empty", "it is empty"),
        ("large", "larger than"),
        ("/dev/null", "not a regular file"),
    ] {
        let rejected = lb.reload_rejected(&config(file));
        assert!(rejected.field("reason").contains(why), "{}", rejected.text);
        assert!(
            rejected.field("at").contains("lb.toml:9:"),
            "{}",
            rejected.text
        );
        let complaint = lb.run(["check"]).failure(1);
        assert!(
            complaint.contains(why) && complaint.contains("lb.toml:9:"),
            "{complaint}"
        );
    }
    let passed = lb.checks_passed("a");
    eventually("the old check goes on", || lb.checks_passed("a") > passed);
}
