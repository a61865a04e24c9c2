//! `expect` checks with bytes and dialogues.

use std::io::Write;

use super::*;

#[test]
fn hex_stands_for_bytes() {
    let echo = Backend::echo();
    expect_verdicts(&[
        (
            "check = 'expect', send_hex = '00 FF 80', expect_hex = 'ff80'",
            &echo,
            "up",
        ),
        (
            "check = 'expect', send = 'ok', expect_hex = '6f 6b'",
            &echo,
            "up",
        ),
        (
            "check = 'expect', expect_hex = 'ff00'",
            &Backend::script(|mut stream| stream.write_all(b"\xff\x01")),
            r#"expected "\xff\x00", got "\xff\x01""#,
        ),
    ]);
}

#[test]
fn steps_run_in_turn_and_the_reason_names_the_one_that_failed() {
    let mail = |answer: &'static str| {
        Backend::script(move |mut stream| {
            assert!(stream.is_quiet_for(ms(20)), "it spoke before the greeting");
            stream.write_all(b"220 250 hello\r\n")?;
            stream.expect_bytes("NOOP\r\n");
            stream.write_all(answer.as_bytes())
        })
    };
    let dialogue = r#"check = 'expect', steps = [{ expect = "hello\r\n" }, { send = "NOOP\r\n", expect = '250 ' }]"#;
    let both_at_once =
        "check = 'expect', steps = [{ expect = 'one' }, { expect = 'two' }, { send = 'bye' }]";
    expect_verdicts(&[
        (dialogue, &mail("250 fine\r\n"), "up"),
        (
            dialogue,
            &mail("421 busy\r\n"),
            r#"step 2: expected "250 ", got "421 busy\r\n""#,
        ),
        (
            dialogue,
            &mail(""),
            r#"step 2: expected "250 ", got nothing: connection closed"#,
        ),
        (both_at_once, &Backend::named("one two"), "up"),
        (
            both_at_once,
            &Backend::script(|mut stream| stream.write_all(b"two one!")),
            r#"step 2: expected "two", got "!""#,
        ),
    ]);
}
