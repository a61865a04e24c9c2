//! Refusals of the keys of checks. `»` marks the place.

use super::file;
use super::refusals::assert_refused;

#[rustfmt::skip]
const REFUSED: &[(&str, &str)] = &[
    ("check = »'mysql'", "a mysql check needs `user`"),
    ("check = 'postgres', »password = 'x'", "has no effect without `user`"),
    ("check = 'postgres', »password_file = 'x'", "has no effect without `user`"),
    ("check = 'redis', password = 'x', »password_file = 'y'", "beside `password`"),
    ("check = 'redis', password = »''", "`password` is empty"),
    ("check = 'redis', password = »0x10", "text in quotes"),
    ("check = 'redis', password = »\"a\\u0000b\"", "without a zero byte"),
    ("check = 'redis', database = »'shop'", "a number for Redis"),
    ("check = 'redis', »verify = true", "add tls = true"),
    ("check = 'redis', »host = 'a.test'", "add tls = true"),
    ("check = 'redis', tls = true, »ca_file = 'x'", "add verify = true"),
    ("check = 'postgres', role = »'primary'", "`role` needs `user`"),
    ("check = 'redis', role = »'master'", "ringlb calls it `primary`"),
    ("check = 'http', »role = 'primary'", "set check = \"mysql\" or \"postgres\" or \"redis\""),
    ("»role = 'primary'", "has no effect with check = \"tcp\""),
    ("check = 'http', »user = 'x'", "set check = \"mysql\" or \"postgres\" or \"redis\""),
    ("check = 'https', »tls = true", "has no effect with check = \"https\""),
    ("check = 'expect', expect_hex = »'abc'", "an odd number of hex digits"),
    ("check = 'expect', expect_hex = »'0xab'", "no hex digit"),
    ("check = 'expect', expect_hex = »' '", "`expect_hex` is empty"),
    ("check = 'expect', expect = 'a', send_hex = »0x0d0a", "in quotes"),
    ("check = 'expect', expect = 'a', »expect_hex = '61'", "beside `expect`"),
    ("check = 'expect', expect = 'a', send = 'a', »send_hex = '61'", "beside `send`"),
    ("check = 'expect', »send = 'a', steps = [{ expect = 'a' }]", "move it into a step"),
    ("check = 'expect', steps = »[]", "no step expects anything"),
    ("check = 'expect', steps = »[{ send = 'a' }]", "no step expects anything"),
    ("check = 'expect', steps = [{ »expct = 'a' }]", "did you mean `expect`?"),
    ("check = 'expect', steps = [»'a']", "must be a table"),
    ("check = 'http', method = »'GET /'", "one word"),
    ("check = 'http', method = 'HEAD', »expect = 'a'", "gets no body"),
    ("check = 'http', headers = »'A: b'", "must be a table"),
    ("check = 'http', headers = { 'A b' = »'c' }", "this header's name"),
    ("check = 'http', headers = { A = »\"b\\r\\nC: d\" }", "must be one line"),
    ("check = 'command', command = »[]", "names no program"),
    ("check = 'command', command = »'test -f ready'", "no shell will split it"),
    ("check = 'command', command = »['a', \"\\u0000\"]", "a zero byte"),
    ("check = 'command', command = 'true', »send_proxy = false", "has no effect"),
];

#[test]
fn keys_that_cannot_work_are_refused_in_their_place() {
    for (health, reason) in REFUSED {
        assert_refused(&file("", "", &format!("health = {{ {health} }}")), reason);
    }
    for (pool, when) in [
        (
            "upstreams = [{ address = 'unix:a', »health_port = 1 }]",
            "on a Unix socket",
        ),
        (
            "health.check = 'none'\nupstreams = [{ address = 'a:1', »health_port = 1 }]",
            "with check = \"none\"",
        ),
    ] {
        assert_refused(&file("", "", pool), when);
    }
    assert_refused(
        &file("", "", "health = »{ check = 'command' }"),
        "`command` is missing",
    );
}
